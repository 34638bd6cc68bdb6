//! Checks the replicated state against itself, in bounded memory.
//!
//! Inodes and stripes are walked, and each says which other rows must exist. A table with more rows than were asked
//! for has some that belong to nothing.

use super::MAX_LISTED;
use crate::state::keys::{self, Key, Table};
use crate::state::{BackupRecord, BlockRecord, Session, Totals, Txn};
use dfs_common::codec;
use dfs_common::ids::{InodeId, ServerId, StripeId};
use dfs_common::kv::Kv;
use dfs_common::quota::Amount;
use dfs_common::rhythm::Rhythm;
use dfs_common::stripe::ShardId;
use dfs_common::wire::report::FsckReport;
use serde::de::DeserializeOwned;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io;

const ROWS_PER_PROGRESS: u64 = 1024;

/// The tables whose every row belongs to an inode or a stripe.
const DEPENDENT: [(Table, &str); 20] = [
    (Table::Chunks, "the index of chunks"),
    (Table::Tallies, "the tallies of trees and users"),
    (Table::Trashed, "the index of the trash"),
    (Table::Realms, "the index of snapshots"),
    (Table::Shadows, "the index of snapshots' extents"),
    (Table::Entries, "directory entries"),
    (Table::Extents, "extents"),
    (Table::Xattrs, "extended attributes"),
    (Table::Parents, "the index of names"),
    (Table::Orphans, "the index of orphans"),
    (Table::Packable, "the index of extents to pack"),
    (Table::StripeUses, "the index of stripes' uses"),
    (Table::ServerStripes, "the index of servers' stripes"),
    (Table::Shapes, "the index of shapes"),
    (Table::Sparse, "the index of partly dead stripes"),
    (Table::Exposed, "the index of stripes with plain bytes of encrypted files"),
    (Table::Pinned, "the index of pinned stripes"),
    (Table::BadShards, "the marks of bad shards"),
    (Table::Loads, "the servers' loads"),
    (Table::ShapeCounts, "the counts of shapes"),
];

/// Reports the inodes, the stripes, every inconsistency, and files with damaged inline bytes. Nothing may write to
/// `state` meanwhile: on a live store, pass a view.
pub fn check_metadata(state: &dyn Kv) -> io::Result<FsckReport> {
    check(state, &mut |_, _| true)
}

/// `go_on` gets the rows done and their total.
pub fn check(state: &dyn Kv, go_on: &mut dyn FnMut(u64, u64) -> bool) -> io::Result<FsckReport> {
    let (report, stated, counted, claimed, reachable, owned, lent) = Default::default();
    let mut audit =
        Audit { kv: state, state: Txn::new(state), go_on, report, stated, counted, claimed, reachable, owned, lent };
    audit.guarded("the totals", |audit| audit.state.totals().map(|totals| audit.stated = totals))?;
    audit.guarded("the settings", |audit| audit.state.settings().map(drop))?;
    audit.guarded("the cluster's authority", |audit| audit.state.authority().map(drop))?;
    audit.check_namespace()?;
    audit.check_people()?;
    audit.check_stripes()?;
    audit.check_small_tables()?;
    audit.check_for_strays()?;
    audit.check_totals();
    Ok(FsckReport { inodes: audit.counted.inodes, stripes: audit.counted.stripes, ..audit.report })
}

pub fn progress(done: u64, total: u64) -> FsckReport {
    FsckReport { phase: "metadata".into(), done, total, ..FsckReport::default() }
}

pub fn note(report: &mut FsckReport, problem: String) {
    report.inconsistency_count += 1;
    if report.inconsistencies.len() < MAX_LISTED {
        report.inconsistencies.push(problem);
    }
}

fn name_of(table: u8) -> &'static str {
    DEPENDENT.iter().find(|(known, _)| *known as u8 == table).map_or("a table", |(_, name)| name)
}

pub struct Audit<'a> {
    kv: &'a dyn Kv,
    pub state: Txn<'a>,
    go_on: &'a mut dyn FnMut(u64, u64) -> bool,
    pub report: FsckReport,
    pub stated: Totals,
    pub counted: Totals,
    /// For each table, how many of its rows something has accounted for.
    claimed: BTreeMap<u8, u64>,
    /// Some directories that are known to hang from the root.
    pub reachable: BTreeSet<InodeId>,
    /// By uid.
    pub owned: BTreeMap<u32, Amount>,
    /// The bytes that are lent of each stripe.
    pub lent: BTreeMap<StripeId, u64>,
}

/// Whose fault it is.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Inode(InodeId),
    Other(&'a dyn Display),
}

impl Audit<'_> {
    pub fn fault(&mut self, subject: Subject<'_>, problem: impl Display) {
        let subject = match subject {
            Subject::Inode(id) if self.report.inconsistencies.len() < MAX_LISTED => {
                self.state.path_of(id).map_or(format!("inode {id}"), |path| format!("{path} (inode {id})"))
            }
            Subject::Inode(_) => String::new(),
            Subject::Other(name) => name.to_string(),
        };
        note(&mut self.report, format!("{subject}: {problem}"));
    }

    pub fn compare(&mut self, subject: Subject<'_>, what: &str, stated: impl Into<u64>, counted: u64) {
        let stated = stated.into();
        if stated != counted {
            self.fault(subject, format_args!("{what} is {stated}, but should be {counted}"));
        }
    }

    /// A row that cannot be decoded is a finding, and no reason to stop.
    pub fn guarded(&mut self, what: impl Display, check: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<()> {
        match check(self) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                self.fault(Subject::Other(&what), format_args!("cannot be read: {error}"));
                Ok(())
            }
            other => other,
        }
    }

    /// Visits the rows whose keys begin with `prefix`.
    pub fn rows<T: DeserializeOwned>(
        &mut self,
        prefix: &Key,
        mut visit: impl FnMut(&mut Self, &[u8], T) -> io::Result<()>,
    ) -> io::Result<()> {
        let kv = self.kv;
        self.guarded(format_args!("the rows under \"{}\"", prefix.0.escape_ascii()), |audit| {
            kv.scan(&prefix.0, &prefix.after_all(), &mut |key, value| {
                let what = format_args!("the row \"{}\", or one that it refers to", key.escape_ascii());
                audit.guarded(what, |audit| visit(audit, key, codec::decode(value)?)).map(|()| true)
            })
        })
    }

    pub fn show_progress(&mut self) -> io::Result<()> {
        let done = self.counted.inodes + self.counted.stripes;
        if done.is_multiple_of(ROWS_PER_PROGRESS) && !(self.go_on)(done, self.stated.inodes + self.stated.stripes) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        Ok(())
    }

    pub fn claim(&mut self, table: Table) {
        *self.claimed.entry(table as u8).or_default() += 1;
    }

    /// The row must exist, with a value that `fits`.
    pub fn expect<T: DeserializeOwned>(
        &mut self,
        subject: Subject<'_>,
        key: &Key,
        fits: impl FnOnce(T) -> bool,
    ) -> io::Result<()> {
        let (table, found) = (key.0[0], self.state.get(key)?.map(fits));
        *self.claimed.entry(table).or_default() += u64::from(found.is_some());
        match found {
            Some(true) => {}
            Some(false) => self.fault(subject, format_args!("has a wrong row in {}", name_of(table))),
            None => self.fault(subject, format_args!("is missing from {}", name_of(table))),
        }
        Ok(())
    }

    fn count_rows(&mut self, table: Table) -> io::Result<u64> {
        let (prefix, mut rows) = (table.key(), 0);
        let mut count = |_: &[u8], _: &[u8]| {
            rows += 1;
            Ok(true)
        };
        self.guarded(name_of(table as u8), |audit| audit.kv.scan(&prefix.0, &prefix.after_all(), &mut count))?;
        Ok(rows)
    }

    fn check_for_strays(&mut self) -> io::Result<()> {
        for (table, name) in DEPENDENT {
            let strays = self.count_rows(table)?.saturating_sub(self.claimed.get(&(table as u8)).copied().unwrap_or(0));
            if strays > 0 {
                self.fault(Subject::Other(&name), format_args!("{strays} of the rows belong to nothing"));
            }
        }
        Ok(())
    }

    fn check_small_tables(&mut self) -> io::Result<()> {
        self.rows(&Table::BlockServers.key(), |_, _, _: BlockRecord| Ok(()))?;
        self.rows(&Table::Rhythms.key(), |_, _, _: (u32, Rhythm)| Ok(()))?;
        self.counted.unpassed = self.count_rows(Table::Unpassed)?;
        self.counted.unconverted = self.count_rows(Table::Unconverted)?;
        self.rows(&Table::Backups.key(), |_, _, _: BackupRecord| Ok(()))?;
        self.rows(&Table::Sessions.key(), |audit, _, Session { id, inodes, .. }| {
            let Totals { generation, next_session, next_inode, .. } = audit.stated;
            if id.generation != generation
                || id.number >= next_session
                || inodes.iter().any(|range| range.end.0 > next_inode)
            {
                audit.fault(Subject::Other(&format_args!("session {id}")), "has numbers that were never issued");
            }
            Ok(())
        })?;
        // A shard that was queued twice leaves the index with the first of the two, so the queue may have more.
        let mut indexed = 0;
        self.rows(&Table::DeadShards.key(), |audit, key, shard: ShardId| {
            audit.counted.dead_shards += 1;
            let server = ServerId(key[1..].first_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes)));
            if keys::last_number(key) >= audit.stated.next_dead_serial || audit.state.block_server(server)?.is_none() {
                let problem = format_args!("a shard is queued where it will never be erased, for server {server}");
                audit.fault(Subject::Other(&format_args!("stripe {}", shard.stripe)), problem);
            }
            indexed += u64::from(audit.state.get::<()>(&Table::Doomed.key().server(server).shard(shard))?.is_some());
            Ok(())
        })?;
        let strays = self.count_rows(Table::Doomed)?.saturating_sub(indexed);
        if strays > 0 {
            self.fault(
                Subject::Other(&"the index of shards to erase"),
                format_args!("{strays} of the rows belong to nothing"),
            );
        }
        Ok(())
    }

    fn check_totals(&mut self) {
        let totals = |of: &Totals| {
            [
                ("the count of inodes", of.inodes),
                ("the count of orphans", of.orphans),
                ("the count of stripes", of.stripes),
                ("the count of stripes' bytes", of.stripe_bytes),
                ("the count of live bytes", of.live_bytes),
                ("the count of pinned bytes", of.pinned_bytes),
                ("the count of inline bytes", of.inline_bytes),
                ("the count of bytes to pack", of.packable_bytes),
                ("the count of dead shards", of.dead_shards),
                ("the count of snapshots", of.snapshots),
                ("the count of loans", of.loans),
                ("the count of directories that have a policy to pass on", of.unpassed),
                ("the count of files to convert", of.unconverted),
                ("the count of items in the trash", of.trash_items),
                ("the count of bytes in the trash", of.trash_bytes),
                ("the count of quotas on trees", of.quotas.trees.into()),
                ("the count of quotas on users", of.quotas.users.into()),
            ]
        };
        for ((what, stated), (_, counted)) in totals(&self.stated).into_iter().zip(totals(&self.counted)) {
            self.compare(Subject::Other(&"the totals"), what, stated, counted);
        }
    }
}
