//! Written bytes that are still gathering into an extent: one contiguous run for each file.
//!
//! A file with a run is leased exclusively, its extents under the run are cached, and the credential may write it.
//! So sealing a run, which turns it into a logged write, neither waits nor fails.

use crate::chunk_heads::ChunkHead;
use crate::state::{State, Upload};
use bytes::Bytes;
use dfs_common::clock::{Moment, Timestamp};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Actor, Change, Extent, MAX_INLINE_BYTES, Op};
use dfs_common::policy::Policy;
use dfs_common::reduction::{CHUNK_BYTES, Owner};
use dfs_common::wire::session::Hold;
use dfs_common::{KIB, MIB};
use std::collections::BTreeMap;

/// With the inline limit, this bounds what one cut adds to a batch.
const MAX_RUNS: usize = 128;
const MAX_BYTES: usize = 48 * MIB;
/// A run this long is probably a stream, and gets a whole stripe's room at once.
const STREAM_BYTES: usize = 256 * KIB;
/// So small an extent stays inline even when the inline backlog is full: a stripe would take more metadata.
const TINY_BYTES: usize = KIB;

pub struct Run {
    pub offset: u64,
    pub bytes: Vec<u8>,
    pub modified: Timestamp,
    pub began: Moment,
    pub by: Actor,
}

impl Run {
    pub fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }
}

#[derive(Default)]
pub struct DirtyRuns(BTreeMap<InodeId, Run>);

impl DirtyRuns {
    pub fn get(&self, inode: InodeId) -> Option<&Run> {
        self.0.get(&inode)
    }

    pub fn bytes(&self) -> u64 {
        self.0.values().map(|run| run.bytes.len() as u64).sum()
    }

    /// When the oldest run began.
    pub fn oldest(&self) -> Option<Moment> {
        self.0.values().map(|run| run.began).min()
    }

    fn memory(&self) -> usize {
        self.0.values().map(|run| run.bytes.capacity()).sum()
    }

    pub fn inodes(&self) -> impl Iterator<Item = InodeId> {
        self.0.keys().copied()
    }

    pub fn discard(&mut self, inode: InodeId) {
        self.0.remove(&inode);
    }
}

impl State {
    /// The caller holds the lease, has checked its rights, and has the extents of the range cached.
    pub fn buffer(&mut self, inode: InodeId, mut offset: u64, mut data: &[u8], by: Actor) {
        let (policy, modified) = (self.policy_of(inode).0, self.clock.wall());
        let full_bytes = policy.storage.code.unwrap_or(self.session.map.code).full_stripe_bytes();
        // A chunk that two stripes had parts of would never be recognised.
        let limit = |start: u64| full_bytes - if policy.dedup { (start % u64::from(CHUNK_BYTES)) as usize } else { 0 };
        while !data.is_empty() {
            let continues = |run: &Run| {
                (run.offset..=run.end()).contains(&offset)
                    && run.bytes.len() < limit(run.offset)
                    && run.by.uid == by.uid
            };
            if !self.dirty.get(inode).is_some_and(continues) {
                self.seal(inode);
            }
            let roomy = self.dirty.memory() < MAX_BYTES / 2;
            let run =
                self.dirty.0.entry(inode).or_insert(Run { offset, bytes: Vec::new(), modified, began: self.now, by });
            let (at, stripe_bytes) = ((offset - run.offset) as usize, limit(run.offset));
            let (now, later) = data.split_at(data.len().min(stripe_bytes - at));
            let (over, after) = now.split_at(now.len().min(run.bytes.len() - at));
            if roomy && at + now.len() >= STREAM_BYTES {
                run.bytes.reserve_exact(stripe_bytes - run.bytes.len());
            }
            run.bytes[at..][..over.len()].copy_from_slice(over);
            run.bytes.extend_from_slice(after);
            run.modified = modified;
            if run.bytes.len() >= stripe_bytes {
                self.seal(inode);
            }
            (offset, data) = (offset + now.len() as u64, later);
        }
        while self.dirty.0.len() > MAX_RUNS || self.dirty.memory() > MAX_BYTES {
            let longest = self.dirty.0.iter().max_by_key(|(_, run)| run.bytes.len()).map_or(inode, |(&inode, _)| inode);
            self.seal(longest);
        }
    }

    /// With its owner's uid. The file is leased.
    fn policy_of(&self, inode: InodeId) -> (Policy, u32) {
        self.cache.under(inode, Hold::Shared).map(|cached| (cached.inode.policy, cached.inode.uid)).unwrap_or_default()
    }

    pub fn seal(&mut self, inode: InodeId) {
        let Some(mut run) = self.dirty.0.remove(&inode) else { return };
        let ((policy, uid), accepted) = (self.policy_of(inode), run.bytes.len());
        let head = policy.dedup.then(|| ChunkHead::carry(self.cache.replace_head(inode, None), &mut run)).flatten();
        let Run { offset, mut bytes, modified, by, .. } = run;
        if bytes.len() > accepted {
            self.spend_credit((bytes.len() - accepted) as u64);
        }
        bytes.shrink_to_fit();
        let bytes = Bytes::from(bytes);
        let inline_limit = if self.session.map.inline_full { TINY_BYTES } else { MAX_INLINE_BYTES };
        let extent = match bytes.len() <= inline_limit {
            true => Extent::inline(offset, bytes.clone()),
            false => Extent::whole_stripe(offset, self.session.next_stripe(), bytes.len() as u32),
        };
        let stripe = extent.stripe();
        let change = Change { time: modified, by, op: Op::Write { inode, extent } };
        let (effects, touches) =
            self.cache.plan(&change).expect("a run's lease and extents stay cached until it is sealed");
        self.cache.apply(effects, self.now);
        if head.is_some() {
            self.cache.replace_head(inode, head);
        }
        let seq = self.log.push(change, touches, Some(bytes.clone()));
        if let Some(stripe) = stripe {
            let rights = self.cache.rights;
            let may_ask = policy.dedup && rights.may_be(uid) && [0, uid].contains(&rights.actor(by).uid);
            let owner = may_ask.then_some(Owner { uid, top: rights.top });
            // The receiver goes only when the client does.
            let _ = self.to_upload.send(Upload { seq, inode, stripe, offset, bytes, policy, uid, owner });
        }
    }

    pub fn seal_where(&mut self, due: impl Fn(&Run) -> bool) {
        let due: Vec<_> = self.dirty.0.iter().filter(|(_, run)| due(run)).map(|(&inode, _)| inode).collect();
        due.into_iter().for_each(|inode| self.seal(inode));
    }
}
