//! A client's bookkeeping, and the way from an operation to the cache and the log.

use crate::Options;
use crate::cache::Cache;
use crate::credit::Credit;
use crate::dirty::DirtyRuns;
use crate::error::Error;
use crate::handles::Handles;
use crate::op_log::{OpLog, Seq};
use crate::quota::{Purses, Weights};
use crate::session::{Granted, Locks, Session};
use bytes::Bytes;
use dfs_common::clock::{Clock, Moment};
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::namespace::{Change, Op, Refusal, Rights};
use dfs_common::policy::Policy;
use dfs_common::reduction::Owner;
use dfs_common::wire::session::Want;
use std::sync::Arc;
use tokio::sync::{mpsc, oneshot};

/// Why a step cannot finish now. Unless it fails, it runs again, so it must not have done half its work.
#[derive(Debug)]
pub enum Stop {
    Miss(Want),
    /// Until there is progress: a commit, a renewal, the end of a recall.
    Wait,
    Fail(Error),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Fail(refusal.into())
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Fail(error)
    }
}

/// A stripe that a logged write waits for.
pub struct Upload {
    pub seq: Seq,
    pub inode: InodeId,
    pub stripe: StripeId,
    /// In the file.
    pub offset: u64,
    pub bytes: Bytes,
    pub policy: Policy,
    /// The file's.
    pub uid: u32,
    /// Whose chunks these are, if the writer may be told what that owner has stored.
    pub owner: Option<Owner>,
}

pub struct State {
    pub cache: Cache,
    pub dirty: DirtyRuns,
    pub log: OpLog,
    pub session: Session,
    pub handles: Handles,
    pub locks: Locks,
    pub credit: Credit,
    pub purses: Purses,
    pub to_upload: mpsc::UnboundedSender<Upload>,
    pub clock: Arc<dyn Clock>,
    /// Why the servers turn this client away, while they do.
    pub barred: Option<String>,
    /// When the current step began.
    pub now: Moment,
}

impl State {
    pub fn new(
        options: &Options,
        clock: Arc<dyn Clock>,
        nonce: u128,
        rights: Rights,
        to_upload: mpsc::UnboundedSender<Upload>,
    ) -> Self {
        Self {
            cache: Cache::new(options.cache_bytes, rights),
            dirty: DirtyRuns::default(),
            log: OpLog::new(options.writeback),
            session: Session::new(nonce),
            handles: Handles::default(),
            locks: Locks::default(),
            credit: Credit::default(),
            purses: Purses::default(),
            to_upload,
            barred: None,
            now: clock.now(),
            clock,
        }
    }

    pub fn require_welcome(&self) -> Result<(), Error> {
        self.barred.as_ref().map_or(Ok(()), |why| Err(Error::Barred(why.clone())))
    }

    pub fn step<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T, Stop>) -> Result<T, Stop> {
        self.now = self.clock.now();
        if self.session.closed {
            return Err(Error::Cluster("the client has shut down".into()).into());
        }
        self.require_welcome()?;
        if self.now >= self.session.valid_until {
            return Err(Stop::Wait);
        }
        let result = step(self);
        if self.log.needs_cut() {
            self.cut();
        }
        result
    }

    /// Asks for `wants`, and for what is likely to be missed after `latest`. `None` if that must wait.
    pub fn fetch(&mut self, latest: &Want, wants: &[Want]) -> Option<oneshot::Receiver<Granted>> {
        if self.cache.is_recalling(latest.inode) || !self.session.can_fetch() {
            return None;
        }
        Some(self.session.fetch(wants.to_vec(), self.cache.likely_next(latest)))
    }

    /// Holds changes back during a pause, while the log is full, or while it pins more of the cache than may be.
    pub fn make_room(&mut self) -> Result<(), Stop> {
        if self.session.is_paused(self.now) {
            return Err(Stop::Wait);
        }
        self.shrink_cache();
        if self.log.is_full() || (self.cache.is_far_over_budget() && !self.log.is_empty()) {
            self.cut();
            self.log.urge();
            return Err(Stop::Wait);
        }
        Ok(())
    }

    /// Applies the operation to the cache and logs it, or does neither.
    pub fn change(&mut self, op: Op) -> Result<Seq, Stop> {
        self.change_moving(op, &[])
    }

    pub fn change_moving(&mut self, op: Op, weights: &Weights) -> Result<Seq, Stop> {
        self.make_room()?;
        op.changed().for_each(|inode| self.seal(inode));
        let change = Change { time: self.clock.wall(), by: crate::actor::current(), op };
        let (effects, touches) = self.cache.plan(&change)?;
        let bill = self.bill_change(&change.op, &effects, weights)?;
        self.cache.apply(effects, self.now);
        let seq = self.log.push(change, touches, None);
        self.pay(bill, seq);
        Ok(seq)
    }

    /// Lets everything logged so far be sent.
    pub fn cut(&mut self) {
        if self.log.is_ordered() {
            self.seal_where(|_| true);
        }
        self.log.cut();
    }

    /// As [`Self::cut`], for a caller who will wait. New files go first, so they are durable with it.
    pub fn cut_durably(&mut self) {
        for inode in std::mem::take(&mut self.handles.new_files) {
            self.seal(inode);
            self.log.forbid_overtaking(inode);
        }
        self.cut();
        self.log.urge();
    }
}
