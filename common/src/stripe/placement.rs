//! Which servers get a stripe's shards, and how much the servers can still take.

use super::Code;
use crate::ids::{ServerId, StripeId};
use crate::policy::{Class, Storage};
use crate::rhythm::Hours;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;

/// A server covers a person's hours if it misses no more of them.
pub const MAX_HOURS_MISSED: u32 = 7;
/// Among those that do, each hour missed divides a server's chance by this.
const HOUR_PENALTY: f64 = 4.0;

/// What a writer knows of a block server.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
    pub labels: Labels,
    /// When it is usually online.
    pub hours: Hours,
    /// It is silent, as it usually is at this hour.
    pub asleep: bool,
}

/// What the operator says of a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Labels {
    pub class: Option<Class>,
    pub always_on: bool,
}

/// What makes a stripe likely to be readable when it is wanted. Spreading it over zones and hosts comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wishes {
    /// When its owner is usually at work.
    pub hours: Hours,
    /// Of its shards.
    pub always_on_percent: u8,
}

impl Wishes {
    /// Of so many shards.
    pub fn always_on_shards(self, width: usize) -> usize {
        (width * usize::from(self.always_on_percent)).div_ceil(100)
    }
}

/// How well a stripe is spread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Shape {
    /// What it is asked to be.
    pub storage: Storage,
    pub code: Code,
    /// The shards on disks of another class than that.
    pub strays: u8,
    /// The most shards that one zone has, and one host.
    pub per_zone: u8,
    pub per_host: u8,
}

type Home<'a> = (&'a str, &'a str, Option<Class>);

impl Shape {
    /// `homes` has each shard's zone, host and class.
    pub fn of(storage: Storage, code: Code, homes: &[Home<'_>]) -> Self {
        let most = |same: fn(&Home<'_>, &Home<'_>) -> bool| {
            homes.iter().map(|one| homes.iter().filter(|other| same(one, other)).count()).max().unwrap_or(1) as u8
        };
        let strays = homes.iter().filter(|home| storage.class.is_some() && home.2 != storage.class).count() as u8;
        Self {
            storage,
            code,
            strays,
            per_zone: most(|one, other| one.0 == other.0),
            per_host: most(|one, other| one.1 == other.1),
        }
    }

    pub fn on(storage: Storage, code: Code, servers: &[&BlockServer]) -> Self {
        let homes: Vec<_> = servers.iter().map(|server| (&*server.zone, &*server.host, server.labels.class)).collect();
        Self::of(storage, code, &homes)
    }

    /// Less is better.
    pub fn crowding(self) -> (u8, u8) {
        (self.per_zone, self.per_host)
    }

    /// How many hosts can be lost together, whichever they are.
    pub fn spare_hosts(self) -> usize {
        self.code.parity() / usize::from(self.per_host)
    }

    pub fn spare_zones(self) -> usize {
        self.code.parity() / usize::from(self.per_zone)
    }
}

/// The candidates of a class; or all of them, if those are too few for the code's redundancy.
pub fn of_class(class: Option<Class>, code: Code, mut candidates: Vec<&BlockServer>) -> Vec<&BlockServer> {
    let belongs = |server: &&BlockServer| server.labels.class == class;
    if class.is_some() && candidates.iter().copied().filter(belongs).count() > code.parity() {
        candidates.retain(belongs);
    }
    candidates
}

/// Picks a different server for each shard: spread over zones, then hosts, then as wished, and weighted by free space.
/// With too few candidates the code narrows; with fewer than m+1 there is no placement.
///
/// The stripe's id is the source of chance, so losing one candidate moves as few shards as it can.
pub fn place(
    stripe: StripeId,
    wanted: Code,
    wishes: Wishes,
    candidates: &[&BlockServer],
) -> Option<(Code, Vec<ServerId>)> {
    let code = wanted.narrowed_to(candidates.len())?;
    let mut chosen: Vec<_> =
        choose(stripe, wishes, &[], code.width(), candidates)?.iter().map(|server| server.id).collect();
    // Reads go to data shards, so the emptiest servers must not always hold those.
    chosen.rotate_left(stripe.number as usize % code.width());
    Some((code, chosen))
}

/// Picks `count` more servers for a stripe that has shards on `kept`, in the same way.
pub fn choose<'a>(
    stripe: StripeId,
    wishes: Wishes,
    kept: &[&'a BlockServer],
    count: usize,
    candidates: &[&'a BlockServer],
) -> Option<Vec<&'a BlockServer>> {
    let others = candidates.iter().filter(|server| kept.iter().all(|other| other.id != server.id));
    let mut ranked: Vec<_> = others.map(|&server| (rank(stripe, wishes, server), server)).collect();
    ranked.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.id.cmp(&b.1.id)));
    let mut per_zone = HashMap::<&str, usize>::new();
    let mut per_host = HashMap::<&str, usize>::new();
    let mut chosen = Vec::with_capacity(kept.len() + count);
    let mut always_on_owed = wishes.always_on_shards(kept.len() + count);
    while chosen.len() < kept.len() + count {
        let load = |server: &BlockServer| {
            let unwished = (
                always_on_owed > 0 && !server.labels.always_on,
                server.hours.misses(wishes.hours).max(MAX_HOURS_MISSED),
            );
            (per_zone.get(&*server.zone).copied(), per_host.get(&*server.host).copied(), unwished)
        };
        let server = match kept.get(chosen.len()) {
            Some(&server) => server,
            None => ranked.remove((0..ranked.len()).min_by_key(|&i| load(ranked[i].1))?).1,
        };
        *per_zone.entry(&server.zone).or_default() += 1;
        *per_host.entry(&server.host).or_default() += 1;
        always_on_owed = always_on_owed.saturating_sub(server.labels.always_on.into());
        chosen.push(server);
    }
    Some(chosen.split_off(kept.len()))
}

/// An exponential draw over the weight: sorting by it samples in proportion to free space.
fn rank(stripe: StripeId, wishes: Wishes, server: &BlockServer) -> f64 {
    let hash = blake3::Hasher::new().update(&stripe.to_bytes()).update(&server.id.0.to_be_bytes()).finalize();
    let [a, b, c, d, ..] = *hash.as_bytes();
    let uniform = (f64::from(u32::from_be_bytes([a, b, c, d])) + 0.5) / 2f64.powi(32);
    -uniform.ln() * HOUR_PENALTY.powi(server.hours.misses(wishes.hours) as i32) / server.free_bytes.max(1) as f64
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
