//! Targets for what travels on the wire and lies on disks.

use super::{in_file, namespace};
use dfs_block_server::store::record::{Header, Location, PREAMBLE_BYTES, Position};
use dfs_common::codec::{self, FORMAT_VERSION, MAX_ENCODED_BYTES};
use dfs_common::grant::{Grant, GrantSigner, SignedGrant};
use dfs_common::ids::{ServerId, StripeId};
use dfs_common::kv::{Chunk, Kv};
use dfs_common::namespace::{Entry, Extent, Inode};
use dfs_common::stripe::{self, Code, Layout, MAX_STRIPE_BYTES, ShardId};
use dfs_common::wire::block::{BlockCall, BlockResult};
use dfs_common::wire::meta::{MetaRequest, MetaResult};
use dfs_common::wire::session::{Down, Up};
use dfs_meta_server::raft::stored;
use dfs_meta_server::state::{self, keys};
use serde::{Serialize, de::DeserializeOwned};
use std::sync::Arc;

/// Zeros decode as most types, so these reach nearly every variant of a message.
pub fn blank_values() -> Vec<Vec<u8>> {
    let starts = (0..34).flat_map(|variant| [vec![variant], vec![0, variant], vec![1, variant]]);
    starts
        .flat_map(|start| (0..72).map(move |zeros| [&[FORMAT_VERSION], &start[..], &vec![0; zeros]].concat()))
        .collect()
}

/// What decodes must encode to bytes that decode, and then encode alike.
fn round_trip<T: Serialize + DeserializeOwned>(input: &[u8]) -> bool {
    let Ok(bytes) = codec::decode::<T>(input).map(|value| codec::encode(&value)) else { return false };
    assert_eq!(codec::decode::<T>(&bytes).map(|value| codec::encode(&value)), Ok(bytes));
    true
}

pub fn frame_lengths(input: &[u8]) -> bool {
    let Some(&prefix) = input.as_chunks().0.first_chunk() else { return false };
    let Ok([head, body]) = dfs_common::net::frame_lengths(prefix) else { return false };
    assert!(head <= MAX_ENCODED_BYTES && body <= MAX_STRIPE_BYTES);
    true
}

pub fn meta_messages(input: &[u8]) -> bool {
    round_trip::<MetaRequest>(input) | round_trip::<MetaResult>(input)
}

pub fn session_messages(input: &[u8]) -> bool {
    round_trip::<Up>(input) | round_trip::<Down>(input)
}

pub fn block_messages(input: &[u8]) -> bool {
    round_trip::<BlockCall>(input) | round_trip::<BlockResult>(input)
}

pub fn raft_messages(input: &[u8]) -> bool {
    drop(codec::decode::<stored::Entry>(input).map(stored::Entry::into_raft));
    round_trip::<stored::PeerRequest>(input)
        | round_trip::<stored::PeerReply>(input)
        | round_trip::<state::Command>(input)
}

pub fn stored_records(input: &[u8]) -> bool {
    let types = [
        round_trip::<Inode>,
        round_trip::<Entry>,
        round_trip::<Extent>,
        round_trip::<Location>,
        round_trip::<state::Totals>,
        round_trip::<state::Session>,
        round_trip::<state::StripeRecord>,
        round_trip::<state::BlockRecord>,
        round_trip::<state::BackupRecord>,
        round_trip::<stored::Applied>,
    ];
    types.into_iter().filter(|decodes| decodes(input)).count() > 0
}

pub fn grant(input: &[u8]) -> bool {
    static SIGNER: std::sync::LazyLock<GrantSigner> = std::sync::LazyLock::new(|| GrantSigner::from_seed(&[1; 32]));
    if let Ok(forged) = codec::decode::<SignedGrant>(input) {
        assert_eq!(SIGNER.key().open(&forged), None);
    }
    round_trip::<Grant>(input)
}

pub fn layout_examples() -> Vec<Vec<u8>> {
    let servers = (0..6).map(ServerId).collect();
    vec![codec::encode(&Layout { stripe: StripeId::default(), code: Code::DEFAULT, len: 70_000, servers })]
}

pub fn layout(input: &[u8]) -> bool {
    let Some(layout) = codec::decode::<Layout>(input).ok().filter(Layout::is_well_formed) else { return false };
    let parts = || layout.locate(0..layout.len);
    assert!(parts().all(|(index, range)| index < layout.code.data() && range.end <= layout.shard_bytes()));
    assert_eq!(parts().map(|(_, range)| range.len()).sum::<usize>(), layout.len as usize);
    true
}

pub fn segment_record_examples() -> Vec<Vec<u8>> {
    let shard = ShardId { stripe: StripeId::default(), code: Code::DEFAULT, index: 1 };
    let header = Header { shard, pieces: stripe::checksum_pieces(shard, &[7; 20_000]) };
    vec![codec::encode(&header), header.to_prefix(Position::default())]
}

pub fn segment_record(input: &[u8]) -> bool {
    let (here, elsewhere) = (Position::default(), Position { segment: 1, offset: 0 });
    assert!(Header::prefix_len(input).is_none_or(|len| (PREAMBLE_BYTES..MAX_ENCODED_BYTES).contains(&len)));
    let is_record = matches!(Header::from_prefix(here, input), Ok(Some(_)));
    let Ok(header) = codec::decode::<Header>(input) else { return is_record };
    let prefix = header.to_prefix(here);
    assert!(matches!(Header::from_prefix(elsewhere, &prefix), Ok(None)));
    let data = [7; 20_000];
    let is_intact = stripe::verify_pieces(header.shard, 0, &header.pieces, &data);
    let intact = stripe::intact_ranges(header.shard, 0, &header.pieces, &data);
    assert!(!is_intact || intact.iter().map(|range| range.len()).sum::<usize>() == data.len());
    true
}

pub fn shard_key(input: &[u8]) -> bool {
    ShardId::from_bytes(input).inspect(|shard| assert_eq!(shard.to_bytes(), input)).is_some()
}

/// The file that holds this one encoded chunk.
fn backup_of(chunk: &[u8]) -> Vec<u8> {
    let (mut file, mut hash) = ([&b"dfs backup\n"[..], &[FORMAT_VERSION]].concat(), [0; 32]);
    for record in [&codec::encode(&0i64), chunk, &codec::encode(&Chunk::new())] {
        hash = blake3::keyed_hash(&hash, record).into();
        let lengths = [record.len() as u32, !(record.len() as u32)].map(u32::to_le_bytes);
        file.extend([lengths.as_flattened(), &hash, record].concat());
    }
    file
}

pub fn backup_examples() -> Vec<Vec<u8>> {
    let export = Arc::new(namespace::new_state()).export(&[], &[u8::MAX]).expect("memory can be read");
    let mut chunk: Chunk = export.flatten().flatten().collect();
    chunk.push((keys::APPLIED.into(), codec::encode(&stored::Applied::default()).into()));
    chunk.sort();
    vec![backup_of(&codec::encode(&chunk)), codec::encode(&chunk)]
}

pub fn backup(input: &[u8]) -> bool {
    let is_backup = |bytes: &[u8]| in_file(bytes, |path| dfs_meta_server::backup::inspect(path).is_ok());
    is_backup(input) | is_backup(&backup_of(input))
}
