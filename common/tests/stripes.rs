//! Coding, checksums and placement.

use bytes::Bytes;
use dfs_common::ids::{ServerId, StripeId};
use dfs_common::rhythm::Hours;
use dfs_common::stripe::odds::too_many_out;
use dfs_common::stripe::placement::{BlockServer, Wishes, place, usable_bytes};
use dfs_common::stripe::*;
use proptest::prelude::*;

fn stripe(number: u64) -> StripeId {
    StripeId { number, ..Default::default() }
}

fn noise(seed: u64, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes.into()
}

fn code_and_shard_order() -> impl Strategy<Value = (Code, Vec<usize>)> {
    let code = (1..=40u8, 1..=20u8).prop_map(|shape| Code::try_from(shape).unwrap());
    code.prop_flat_map(|code| (Just(code), Just((0..code.width()).collect::<Vec<_>>()).prop_shuffle()))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_k_shards_rebuild_any_aligned_range((code, order) in code_and_shard_order(), len in 1..100_000usize, at: prop::sample::Index) {
        let data = noise(len as u64, len);
        let shards = encode(code, &data).unwrap();
        let layout = Layout { stripe: stripe(0), code, len: len as u32, servers: vec![] };
        let tail = at.index(len);
        let located = layout.locate(tail as u32..len as u32).flat_map(|(index, part)| shards[index].slice(part.start as usize..part.end as usize));
        prop_assert!(located.eq(data.slice(tail..)));

        let start = at.index(shards[0].len() / 64) * 64;
        let (kept, lost) = order.split_at(code.data());
        let others: Vec<_> = kept.iter().map(|&index| (index, shards[index].slice(start..))).collect();
        for &index in lost.iter().filter(|&&index| index < code.data()).take(2) {
            prop_assert_eq!(decode(code, index, &others).unwrap(), shards[index].slice(start..));
        }
    }

    #[test]
    fn a_checksum_holds_only_for_its_own_bytes_in_their_own_place(len in 1..70_000usize, at: prop::sample::Index) {
        let (shard, data) = (ShardId { stripe: stripe(1), code: Code::DEFAULT, index: 0 }, noise(0, len));
        let pieces = checksum_pieces(shard, &data);
        prop_assert!(verify_pieces(shard, 0, &pieces, &data));
        let mut flipped = data.to_vec();
        *at.get_mut(&mut flipped) ^= 1;
        prop_assert!(!verify_pieces(shard, 0, &pieces, &flipped) && !verify_pieces(shard, 0, &pieces, &data[..len - 1]));
        for other in [ShardId { index: 1, ..shard }, ShardId { stripe: stripe(2), ..shard }] {
            prop_assert!(!verify_pieces(other, 0, &pieces, &data));
        }
        let shifted: Vec<_> = pieces.iter().map(|piece| Piece { end: piece.end + 64, ..*piece }).collect();
        prop_assert!(!verify_pieces(shard, 64, &shifted, &data));
    }
}

fn server(id: u32, host: u32, free_bytes: u64) -> BlockServer {
    BlockServer {
        id: ServerId(id),

        host: host.to_string(),
        up: true,
        takes_shards: true,
        free_bytes,
        ..BlockServer::default()
    }
}

#[test]
fn placement_keeps_parity_and_narrows_data() {
    let servers: Vec<_> = (0..7).map(|id| server(id, 0, 1)).collect();
    let code = |count| {
        place(stripe(0), Code::DEFAULT, Wishes::default(), &servers.iter().take(count).collect::<Vec<_>>())
            .map(|(code, _)| code.to_string())
    };
    assert_eq!([7, 5, 4, 3, 2].map(code).map(Option::unwrap_or_default), ["4+2", "3+2", "2+2", "1+2", ""]);
}

#[test]
fn placement_spreads_over_hosts_and_then_follows_free_space() {
    let servers: Vec<_> = (0..12).map(|id| server(id, id / 4, if id == 0 { 1 } else { 1000 })).collect();
    let mut uses = [0; 12];
    for number in 0..1000 {
        let (code, chosen) =
            place(stripe(number), Code::DEFAULT, Wishes::default(), &servers.iter().collect::<Vec<_>>()).unwrap();
        assert!((0..3).all(|host| chosen.iter().filter(|id| id.0 / 4 == host).count() == 2));
        chosen.iter().for_each(|id| uses[id.0 as usize] += 1);
        assert!(Layout { stripe: stripe(number), code, len: 1, servers: chosen }.is_well_formed());
    }
    assert!(uses[0] < 20 && uses[4..].iter().all(|count| (400..600).contains(count)), "{uses:?}");
}

#[test]
fn placement_keeps_a_share_always_on_and_covers_the_owners_hours() {
    let (day, night) = (Hours::those(|hour| hour >= 10), Hours::those(|hour| hour < 14));
    let mut servers: Vec<_> = (0..20)
        .map(|id| BlockServer { hours: if id < 8 { day } else { night }, ..server(id, id, 1 << (2 * id)) })
        .collect();
    servers[..3].iter_mut().for_each(|server| (server.labels.always_on, server.hours) = (true, Hours::ALL));
    for number in 0..200 {
        let wishes = Wishes { hours: day, always_on_percent: 25 };
        let (_, chosen) = place(stripe(number), Code::DEFAULT, wishes, &servers.iter().collect::<Vec<_>>()).unwrap();
        assert!(chosen.iter().all(|id| id.0 < 8) && chosen.iter().filter(|id| id.0 < 3).count() >= 2, "{chosen:?}");
    }
}

#[test]
fn the_chance_of_loss_is_the_binomial_tail() {
    let loss = too_many_out("5+5".parse().unwrap(), std::iter::repeat_n(0.01, 10));
    assert_eq!(format!("{loss:.2e}"), "2.03e-10");
    assert_eq!(too_many_out("1+1".parse().unwrap(), [0.5, 0.25].into_iter()), 0.125);
}

#[test]
fn usable_space_leaves_out_parity_and_one_large_disks_excess() {
    assert_eq!(usable_bytes(Code::DEFAULT, &[100; 6]), 400);
    assert_eq!(usable_bytes(Code::DEFAULT, &[100; 12]), 800);
    assert_eq!(usable_bytes(Code::DEFAULT, &[100, 100, 100, 100, 100, 9000]), 400);
    assert_eq!(usable_bytes(Code::DEFAULT, &[100; 3]), 100);
    assert_eq!(usable_bytes(Code::DEFAULT, &[100; 2]), 0);
}
