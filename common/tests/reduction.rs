//! Compression, encryption and deduplication give back the bytes that went in, however an extent is cut.

use bytes::Bytes;
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::namespace::Extent;
use dfs_common::policy::{Compression, Form};
use dfs_common::reduction::{CHUNK_BYTES, Chunks, FRAME_BYTES, Owner, Reduced, Run};
use proptest::prelude::*;

const OWNER: Owner = Owner { uid: 7, top: InodeId::ROOT };

fn stripe(number: u64) -> StripeId {
    StripeId { number, ..StripeId::default() }
}

/// Text and noise by turns.
fn mixed(len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    for part in bytes.chunks_mut(150_000).step_by(2) {
        part.iter_mut().zip(b"a secret line\n".iter().cycle()).for_each(|(byte, text)| *byte = *text);
    }
    bytes.into()
}

fn run(offset: u64, bytes: Bytes, form: Form) -> Run {
    Run { offset, chunks: Some(Chunks::cut(OWNER, offset, &bytes)), bytes, form, known: Vec::new() }
}

/// `stripes` is by number.
fn read(extent: &Extent, stripes: &[&Bytes]) -> Option<Bytes> {
    let (stripe, range) = extent.place()?;
    extent.decode(stripes[stripe.number as usize].slice(range.start as usize..range.end as usize))
}

fn any_form() -> impl Strategy<Value = Form> {
    let compression = prop::sample::select(&[Compression::Off, Compression::Lz4, Compression::Zstd][..]);
    (compression, any::<bool>()).prop_map(|(compression, encrypt)| Form { compression, encrypt })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_part_of_any_part_reads_back(form in any_form(), len in 1..500_000_usize, cuts in any::<[u32; 4]>()) {
        let bytes = mixed(len);
        let Reduced { mut extents, stored } = run(0, bytes.clone(), form).reduce(stripe(0), 0).unwrap();
        prop_assert!(extents.len() == 1 && stored.len() <= len);
        let mut extent = extents.remove(0);
        for cut in cuts.chunks(2) {
            let start = extent.offset + u64::from(cut[0] % extent.len);
            extent = extent.clip(start..start + 1 + u64::from(cut[1] % extent.len)).unwrap();
            prop_assert!(extent.is_well_formed());
            prop_assert!(extent.place().unwrap().1.len() as u32 <= extent.len + 2 * FRAME_BYTES);
            prop_assert_eq!(read(&extent, &[&stored]).unwrap(), bytes.slice(extent.offset as usize..extent.end() as usize));
        }
    }

    #[test]
    fn only_unknown_chunks_are_stored(form in any_form(), offset in 0..2 * CHUNK_BYTES, missing in any::<u8>()) {
        let (offset, bytes) = (u64::from(offset), mixed(700_000));
        let first = run(offset, bytes.clone(), form).reduce(stripe(0), 0).unwrap();
        let mut again = run(offset, bytes.clone(), form);
        let chunks = again.chunks.clone().unwrap().list;
        let is_missing = |index: usize| missing >> index & 1 == 1;
        again.known = chunks.iter().enumerate().map(|(index, chunk)| {
            let range = offset + u64::from(chunk.start)..offset + u64::from(chunk.range().end);
            let found = first.extents.iter().find_map(|extent| extent.clip(range.clone())).unwrap();
            assert_eq!(found.decoded_len(), chunk.len, "its frames hold more than the chunk");
            Some(found).filter(|_| !is_missing(index))
        }).collect();
        let second = again.reduce(stripe(1), 0).unwrap();
        let unknown: u32 = chunks.iter().enumerate().filter(|(index, _)| is_missing(*index)).map(|(_, chunk)| chunk.len).sum();
        prop_assert!(second.stored.len() as u32 <= unknown && second.extents.iter().all(Extent::is_well_formed));
        let parts: Vec<_> = second.extents.iter().map(|extent| read(extent, &[&first.stored, &second.stored]).unwrap()).collect();
        prop_assert_eq!(parts.concat(), bytes);
    }
}

#[test]
fn encrypted_bytes_show_nothing_and_cannot_be_changed_or_swapped() {
    let bytes = mixed(2 * FRAME_BYTES as usize);
    let seal = || run(0, bytes.clone(), Form { encrypt: true, ..Form::default() }).reduce(stripe(0), 0).unwrap();
    let (Reduced { extents, stored }, other) = (seal(), seal().stored);
    assert!(stored != other && !stored.windows(6).any(|six| six == b"secret"));
    let (mut flipped, (front, back)) = (stored.to_vec(), stored.split_at(FRAME_BYTES as usize));
    flipped[70_000] ^= 1;
    for forged in [flipped.into(), [back, front].concat().into(), other] {
        assert_eq!(read(&extents[0], &[&forged]), None);
    }
}

#[test]
fn a_part_of_an_encrypted_extent_has_no_key_to_the_rest() {
    let form = Form { encrypt: true, ..Form::default() };
    let whole = Run { chunks: None, ..run(0, mixed(2 * CHUNK_BYTES as usize), form) }.reduce(stripe(0), 0).unwrap();
    let part = |range| dfs_common::codec::encode(&whole.extents[0].clip(range).unwrap().encoding);
    let (first, second) = (part(0..CHUNK_BYTES.into()), part(CHUNK_BYTES.into()..u64::MAX));
    assert!(first.len() > 64 && !first.windows(32).any(|key| second.windows(32).any(|other| other == key)));
}
