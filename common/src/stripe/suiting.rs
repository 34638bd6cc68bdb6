//! Moving shards of a stripe that its owner would find asleep: it was placed before the habits were known, or they
//! have changed.

use super::placement::{BlockServer, Shape, Wishes, choose};
use super::{Code, Layout};
use crate::policy::Storage;
use crate::rhythm::{HOURS_PER_DAY, Hours};
use std::cmp::Reverse;

/// By how many the shards that are usually online fall short of `wanted`, summed over these hours.
pub fn shortfall(homes: &[&BlockServer], hours: Hours, wanted: usize) -> usize {
    let online = |hour| homes.iter().filter(|server| server.hours.contains(hour)).count();
    (0..HOURS_PER_DAY as i64).filter(|&hour| hours.contains(hour)).map(|hour| wanted.saturating_sub(online(hour))).sum()
}

/// What a move must not make worse: the spread, the class, and the share on servers that are always on.
fn faults(storage: Storage, code: Code, wishes: Wishes, homes: &[&BlockServer]) -> [usize; 4] {
    let shape = Shape::on(storage, code, homes);
    let owed = wishes.always_on_shards(homes.len());
    let always_on = homes.iter().filter(|server| server.labels.always_on).count();
    [shape.per_zone.into(), shape.per_host.into(), shape.strays.into(), owed.saturating_sub(always_on)]
}

/// A layout that can be read in more of its owner's hours. `homes` has each shard's server.
///
/// Only a stripe with under k shards online in one of those hours is moved, and then towards k+1. The margin keeps a
/// habit that wavers from moving it back and forth.
pub fn suit(
    layout: &Layout,
    storage: Storage,
    wishes: Wishes,
    homes: &[&BlockServer],
    candidates: &[&BlockServer],
) -> Option<Layout> {
    let (code, hours) = (layout.code, wishes.hours);
    let before = Some(shortfall(homes, hours, code.data())).filter(|&before| before > 0)?;
    let others: Vec<_> = candidates.iter().copied().filter(|server| !layout.servers.contains(&server.id)).collect();
    let (mut homes, mut worst_first) = (homes.to_vec(), Vec::from_iter(0..homes.len()));
    worst_first.sort_by_key(|&index| Reverse(homes[index].hours.misses(hours)));
    for index in worst_first {
        let (lacking, allowed) = (shortfall(&homes, hours, code.data() + 1), faults(storage, code, wishes, &homes));
        let helps = |server: &&BlockServer| {
            let mut moved = homes.clone();
            moved[index] = server;
            shortfall(&moved, hours, code.data() + 1) < lacking
                && faults(storage, code, wishes, &moved).iter().zip(allowed).all(|(&fault, most)| fault <= most)
        };
        let kept = [&homes[..index], &homes[index + 1..]].concat();
        if let Some(chosen) =
            choose(layout.stripe, wishes, &kept, 1, &Vec::from_iter(others.iter().copied().filter(helps)))
        {
            homes[index] = chosen[0];
        }
    }
    (shortfall(&homes, hours, code.data()) < before)
        .then(|| Layout { servers: homes.iter().map(|server| server.id).collect(), ..layout.clone() })
}
