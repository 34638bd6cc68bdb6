//! Which servers get a stripe's shards, and how much the servers can still take.

use super::Code;
use crate::ids::{ServerId, StripeId};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;

/// What a writer knows of a block server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockServer {
    pub id: ServerId,
    pub name: String,
    pub address: String,
    pub zone: String,
    pub host: String,
    pub up: bool,
    /// It is neither being emptied nor failing.
    pub takes_shards: bool,
    pub free_bytes: u64,
}

/// Picks a different server for each shard: spread over zones, then hosts, and among equals weighted by free space.
/// With too few candidates the code narrows; with fewer than m+1 there is no placement.
///
/// The stripe's id is the source of chance, so losing one candidate moves as few shards as it can.
pub fn place(stripe: StripeId, wanted: Code, candidates: &[&BlockServer]) -> Option<(Code, Vec<ServerId>)> {
    let code = wanted.narrowed_to(candidates.len())?;
    let mut ranked: Vec<_> = candidates.iter().map(|&server| (rank(stripe, server), server)).collect();
    ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut per_zone = HashMap::<&str, usize>::new();
    let mut per_host = HashMap::<&str, usize>::new();
    let mut chosen = Vec::with_capacity(code.width());
    while chosen.len() < code.width() {
        let load = |server: &BlockServer| (per_zone.get(&*server.zone).copied(), per_host.get(&*server.host).copied());
        let (_, server) = ranked.remove((0..ranked.len()).min_by_key(|&i| load(ranked[i].1))?);
        *per_zone.entry(&server.zone).or_default() += 1;
        *per_host.entry(&server.host).or_default() += 1;
        chosen.push(server.id);
    }
    // Reads go to data shards, so the emptiest servers must not always hold those.
    chosen.rotate_left(stripe.number as usize % code.width());
    Some((code, chosen))
}

/// An exponential draw over the weight: sorting by it samples in proportion to free space.
fn rank(stripe: StripeId, server: &BlockServer) -> f64 {
    let hash = blake3::Hasher::new().update(&stripe.to_bytes()).update(&server.id.0.to_be_bytes()).finalize();
    let [a, b, c, d, ..] = *hash.as_bytes();
    let uniform = (f64::from(u32::from_be_bytes([a, b, c, d])) + 0.5) / 2f64.powi(32);
    -uniform.ln() / server.free_bytes.max(1) as f64
}

/// File bytes that fit on servers with this much room each. No server takes two shards of a stripe, so the
/// excess of one large server cannot be used.
pub fn usable_bytes(wanted: Code, room: &[u64]) -> u64 {
    let Some(code) = wanted.narrowed_to(room.len()) else { return 0 };
    let mut room = room.to_vec();
    room.sort_unstable();
    // If the `full` largest servers take a shard of every stripe, the others must hold the remaining shards.
    let per_shard = (0..code.width()).map(|full| {
        let rest: u128 = room[..room.len() - full].iter().map(|&bytes| u128::from(bytes)).sum();
        rest / (code.width() - full) as u128
    });
    (per_shard.min().unwrap_or(0) * code.data() as u128).try_into().unwrap_or(u64::MAX)
}
