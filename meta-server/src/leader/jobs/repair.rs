//! Rebuilding shards that are bad or gone, standing in for sleeping servers, and emptying those about to go.
//!
//! Each reads only the index of the servers concerned, so its cost does not grow with the filesystem.

use super::mend::{Mending, Sight};
use super::walk::{Policy, Source};
use crate::leader::Leader;
use crate::state::keys::Table;
use crate::state::{BlockRecord, StripeRecord};
use dfs_common::ids::ServerId;
use std::io;
use std::time::Duration;

/// Only for showing progress.
const MAX_BAD_COUNTED: usize = 4096;

/// The servers that meet the condition and have shards, each with how many.
fn loaded(leader: &Leader, condition: impl Fn(&BlockRecord) -> bool) -> io::Result<Vec<(ServerId, u64)>> {
    let records = leader.fleet.lock().records().to_vec();
    let load = |record: &BlockRecord| Ok((record.id, leader.state().load(record.id)?.shards));
    let mut loads = records.iter().filter(|record| condition(record)).map(load).collect::<io::Result<Vec<_>>>()?;
    loads.retain(|&(_, shards)| shards > 0);
    Ok(loads)
}

/// Walks once for each number of shards that a stripe can still lose, fewest first.
pub struct Repair;

impl Policy for Repair {
    const NAME: &str = "repair";
    const STUCK: &str = "too few of their shards can be read, or no server has room for new ones";

    fn sources(&mut self, leader: &Leader, _: &Sight) -> io::Result<Vec<Source>> {
        let gone = loaded(leader, BlockRecord::is_gone)?;
        let mut indexes: Vec<_> =
            gone.into_iter().map(|(id, shards)| (Table::ServerStripes.key().server(id), shards)).collect();
        let table = Table::BadShards.key();
        let bad = leader.state().stripes_in(&table, &table, MAX_BAD_COUNTED)?.len() as u64;
        indexes.extend((bad > 0).then_some((table, bad)));
        if indexes.is_empty() {
            return Ok(Vec::new());
        }
        let tiers = leader.state().shapes()?.iter().map(|(shape, _)| shape.code.parity()).max().unwrap_or(0).max(1);
        let sources = (0..tiers).flat_map(|tier| {
            let stripes = move |count| if tier == 0 { count } else { 0 };
            indexes.iter().map(move |(prefix, count)| Source {
                prefix: prefix.clone(),
                tier,
                stripes: stripes(*count),
                then: None,
            })
        });
        Ok(sources.collect())
    }

    /// A stripe with more than m bad shards is tried all the same: they may be bad in different places.
    fn mend(&mut self, sight: &Sight, tier: usize, record: &StripeRecord, bad: u64) -> Option<Mending> {
        let layout = &record.layout;
        let unreachable = sight.unreachable(layout);
        let spare = layout.code.parity().checked_sub(unreachable.count_ones() as usize)?;
        let bad = bad & !unreachable;
        if spare.saturating_sub(bad.count_ones() as usize) > tier {
            return None;
        }
        let closed = sight.mask(layout, |server| server.is_some_and(|server| !server.takes_shards));
        sight.rehome_anywhere(layout, sight.mask(layout, |server| server.is_none()) | bad & closed, bad)
    }
}

/// A server's usual sleep starts no repair, except of the stripes that it leaves without a shard to spare.
pub struct Cover;

impl Policy for Cover {
    const NAME: &str = "cover";
    const STUCK: &str = "their servers are asleep, and none of them needs or can get a stand-in";

    fn sources(&mut self, leader: &Leader, sight: &Sight) -> io::Result<Vec<Source>> {
        if !sight.servers.iter().any(|server| server.asleep) {
            return Ok(Vec::new());
        }
        let patience = leader.state().settings()?.repair_after().unwrap_or(Duration::MAX);
        let asleep = loaded(leader, |record| {
            sight.server(record.id).is_some_and(|server| server.asleep)
                && leader.fleet.lock().silence(record, leader.now()) >= patience
        })?;
        let source =
            |(id, stripes)| Source { prefix: Table::ServerStripes.key().server(id), tier: 0, stripes, then: None };
        Ok(asleep.into_iter().map(source).collect())
    }

    fn mend(&mut self, sight: &Sight, _: usize, record: &StripeRecord, bad: u64) -> Option<Mending> {
        sight.wake(&record.layout, bad)
    }
}

pub struct Drain;

impl Policy for Drain {
    const NAME: &str = "drain";
    const STUCK: &str = "no other server can take their shards";

    fn sources(&mut self, leader: &Leader, sight: &Sight) -> io::Result<Vec<Source>> {
        let leaving =
            loaded(leader, |record| sight.server(record.id).is_some() && leader.fleet.lock().is_leaving(record))?;
        let source = |(id, stripes): (ServerId, u64)| Source {
            prefix: Table::ServerStripes.key().server(id),
            tier: id.0 as usize,
            stripes,
            then: None,
        };
        Ok(leaving.into_iter().map(source).collect())
    }

    /// The tier is the server.
    fn mend(&mut self, sight: &Sight, tier: usize, record: &StripeRecord, _: u64) -> Option<Mending> {
        let leaving = sight.mask(&record.layout, |server| server.is_some_and(|server| server.id.0 as usize == tier));
        sight.rehome_anywhere(&record.layout, leaving, 0)
    }
}
