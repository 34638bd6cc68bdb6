//! Putting stripes right that are whole, but narrow, crowded on one host, or on the wrong or the fullest disks.
//!
//! Both wait while any server is silent and not just asleep: what looks wrong then may only be the outage.

use super::mend::{Mending, Sight};
use super::walk::{Policy, Source};
use crate::leader::Leader;
use crate::state::keys::{self, Table};
use crate::state::{Command, Cursor, RELABELLED, StripeRecord};
use dfs_common::MIB;
use dfs_common::ids::ServerId;
use dfs_common::stripe::Code;
use std::collections::BTreeMap;
use std::io;

/// A disk starts a rebalancing when it lacks a quarter of its share, and this much; chance alone does not do that.
const LEAST_SHORTFALL_BYTES: i64 = 8 * MIB as i64;

fn is_calm(sight: &Sight) -> bool {
    sight.servers.iter().all(|server| server.up || server.asleep)
}

/// Only k grows: the redundancy that a stripe was written with stays.
fn could_widen(sight: &Sight, code: Code) -> bool {
    sight
        .best_shape(sight.code)
        .is_some_and(|best| best.code.parity() == code.parity() && best.code.data() > code.data())
}

/// Whether enough disks of the class are up for a stripe to be on those alone.
fn has_class(sight: &Sight) -> bool {
    sight.storage.class.is_some() && sight.usable().iter().all(|server| server.labels.class == sight.storage.class)
}

pub struct Spread;

impl Policy for Spread {
    const NAME: &str = "spread";
    const STUCK: &str = "the servers that they should be on have no room, or sleep while their owners work";

    fn sources(&mut self, leader: &Leader, sight: &Sight) -> io::Result<Vec<Source>> {
        let (state, mut sources) = (leader.state(), Vec::new());
        if !is_calm(sight) {
            return Ok(sources);
        }
        for (shape, stripes) in state.shapes()? {
            let sight = &*sight.on_behalf_of(shape.storage, None);
            let crowded = sight
                .best_shape(shape.code)
                .is_some_and(|best| best.code == shape.code && best.crowding() < shape.crowding());
            if crowded || (shape.strays > 0 && has_class(sight)) || could_widen(sight, shape.code) {
                sources.push(Source { prefix: keys::shape(Table::Shapes, shape), tier: 0, stripes, then: None });
            }
        }
        for server in sight.servers.iter().map(|server| server.id) {
            if state.cursor(RELABELLED, server)?.is_some_and(|cursor| cursor.done > 0) {
                let then = Some(Command::SaveCursor { job: RELABELLED.into(), server, cursor: Cursor::default() });
                let (prefix, stripes) = (Table::ServerStripes.key().server(server), state.load(server)?.shards);
                sources.push(Source { prefix, tier: 0, stripes, then });
            }
        }
        Ok(sources)
    }

    fn mend(&mut self, sight: &Sight, _: usize, record: &StripeRecord, _: u64) -> Option<Mending> {
        let layout = &record.layout;
        if sight.unreachable(layout) != 0 {
            None
        } else if let Some(wider) = could_widen(sight, layout.code).then(|| sight.recode(layout, sight.code)).flatten()
            && !sight.is_setback(layout, &wider.to)
        {
            Some(wider)
        } else if sight.shape(layout).strays > 0 && has_class(sight) {
            sight.rehome(
                layout,
                sight.mask(layout, |server| server.is_some_and(|server| server.labels.class != sight.storage.class)),
                0,
            )
        } else {
            let reshaped = || (sight.shape(layout) != record.shape).then(|| Mending { to: layout.clone(), store: 0 });
            sight.best_shape(layout.code).and_then(|best| sight.respread(layout, best)).or_else(reshaped)
        }
    }
}

/// A server's share of the shards goes by its room: what it has, and what is free.
#[derive(Default)]
pub struct Rebalance {
    /// How many bytes each has beyond its share.
    excess: BTreeMap<ServerId, i64>,
}

impl Policy for Rebalance {
    const NAME: &str = "rebalance";
    const STUCK: &str = "moving more would crowd a stripe's shards on one host, or put them on less suitable disks";

    fn sources(&mut self, leader: &Leader, sight: &Sight) -> io::Result<Vec<Source>> {
        let (usable, mut servers) = (sight.usable(), Vec::new());
        if !is_calm(sight) || usable.len() <= sight.code.width() {
            return Ok(Vec::new());
        }
        for server in usable {
            let load = leader.state().load(server.id)?;
            servers.push((server.id, load, (load.bytes + leader.fleet.lock().room(server.id)) as f64));
        }
        let stored: u64 = servers.iter().map(|(_, load, _)| load.bytes).sum();
        let fill = stored as f64 / servers.iter().map(|(.., room)| room).sum::<f64>().max(1.0);
        // No server has two shards of one stripe.
        let share = |room: f64| ((fill * room) as i64).min((stored / sight.code.width() as u64) as i64);
        self.excess = servers.iter().map(|(id, load, room)| (*id, load.bytes as i64 - share(*room))).collect();
        if !servers.iter().any(|(id, _, room)| -self.excess[id] > (share(*room) / 4).max(LEAST_SHORTFALL_BYTES)) {
            return Ok(Vec::new());
        }
        servers.retain(|(id, ..)| self.excess[id] > 0);
        servers.sort_by_key(|(id, ..)| -self.excess[id]);
        let sources = servers.into_iter().map(|(id, load, _)| Source {
            prefix: Table::ServerStripes.key().server(id),
            tier: id.0 as usize,
            stripes: (load.shards as f64 * self.excess[&id] as f64 / load.bytes as f64) as u64,
            then: None,
        });
        Ok(sources.collect())
    }

    /// The tier is the server to take from.
    fn mend(&mut self, sight: &Sight, tier: usize, record: &StripeRecord, _: u64) -> Option<Mending> {
        let (layout, from, bytes) = (&record.layout, ServerId(tier as u32), i64::from(record.layout.shard_bytes()));
        let index = layout.servers.iter().position(|&id| id == from)?;
        self.excess.get(&from).filter(|&&excess| excess > bytes / 2)?;
        let moved_to = |home: ServerId| {
            let mut to = layout.clone();
            to.servers[index] = home;
            to
        };
        let before = sight.shape(layout);
        let fits = |home: &ServerId| {
            let after = sight.shape(&moved_to(*home));
            !layout.servers.contains(home)
                && sight.serves_as_well(from, *home)
                && !sight.is_setback(layout, &moved_to(*home))
                && after.per_zone <= before.per_zone
                && after.per_host <= before.per_host
        };
        let short = self.excess.iter().filter(|(home, excess)| -**excess > bytes / 2 && fits(home));
        let home = *short.min_by_key(|(_, excess)| **excess)?.0;
        *self.excess.get_mut(&home)? += bytes;
        *self.excess.get_mut(&from)? -= bytes;
        Some(Mending { to: moved_to(home), store: 1 << index })
    }
}
