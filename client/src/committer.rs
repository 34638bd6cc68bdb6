//! The background work that empties the log: sending batches, and the timer.

use crate::core::{Core, Deadline};
use crate::error::{Error, Result};
use crate::op_log::Seq;
use crate::state::State;
use dfs_common::ids::InodeId;
use dfs_common::wire::meta::{Batch, MetaError, MetaReply, MetaRequest};
use dfs_common::wire::session::Hold;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

const TICK: Duration = Duration::from_millis(400);
/// Where order does not force it sooner, a slow writer gets this long to fill a stripe.
const RUN_AGE: Duration = Duration::from_secs(2);

impl Core {
    /// Sends one batch at a time; whatever is logged meanwhile shares the next.
    pub async fn send_log(self: Arc<Self>) {
        let sendable = self.state.lock().log.sendable.clone();
        loop {
            let next = self.state.lock().next_batch();
            let Some((seqs, batch)) = next else {
                sendable.notified().await;
                continue;
            };
            let session = batch.session;
            let reply = self.leader.call(&MetaRequest::Commit(batch)).await;
            let mut state = self.state.lock();
            match reply {
                _ if state.session.id != Some(session) => {}
                Ok(_) => {
                    state.session.batches_sent += 1;
                    seqs.into_iter().for_each(|seq| drop(state.log.remove(seq)));
                    state.answer_flushes();
                    state.trim_outdated();
                }
                Err(error) => state.lose_session(&error),
            }
            drop(state);
            self.progress.notify_waiters();
        }
    }

    /// The cache shows changes that the servers will never have, so the inodes concerned are dropped from it.
    pub fn abandon(self: &Arc<Self>, state: &mut State, seq: Seq, error: &Error) {
        let mut inodes = state.log.abandon(seq);
        if state.log.is_ordered() {
            inodes.extend(state.dirty.inodes());
        }
        state.discard_changes(&inodes, error);
        state.answer_flushes();
        for inode in inodes {
            self.recall(state, inode, Hold::Reference);
            state.cache.distrust(inode);
        }
    }

    /// Sends what nobody waits for, lets go of what is no longer needed, and keeps inode numbers in stock.
    pub async fn keep_up(self: Arc<Self>) {
        let tick = async {
            loop {
                sleep(TICK).await;
                self.leader.refusal().into_iter().for_each(|why| self.note_refusal(why));
                let mut state = self.state.lock();
                let now = self.clock.now();
                state.now = now;
                state.seal_where(|run| now.since(run.began) >= RUN_AGE);
                state.cut();
                if state.session.reservations.has_lapsed(now) {
                    state.log.sendable.notify_one();
                }
                state.trim_outdated();
                state.release_unneeded();
                state.shrink_cache();
                let evicted = std::mem::take(&mut state.cache.evicted);
                drop(state);
                self.kernel.get().filter(|_| !evicted.is_empty()).inspect(|kernel| kernel.evicted(evicted));
            }
        };
        tokio::join!(tick, self.stock_inodes());
    }

    async fn stock_inodes(&self) {
        let running_low = self.state.lock().session.inodes_low.clone();
        loop {
            running_low.notified().await;
            let Some((session, count)) = self.state.lock().session.inodes_to_ask_for() else { continue };
            let reply = self.leader.call(&MetaRequest::GrantInodes { session, count }).await;
            let mut state = self.state.lock();
            match reply {
                _ if state.session.id != Some(session) => {}
                Ok(MetaReply::Inodes(inodes)) => state.session.add_inodes(inodes),
                other => state.lose_session(&other.err().unwrap_or(MetaError::Refused("an unexpected reply".into()))),
            }
            self.progress.notify_waiters();
        }
    }

    /// Waits until the entry is durable.
    pub async fn committed(&self, seq: Seq) -> Result<()> {
        let settled = |state: &mut State| match state.log.is_pending(seq) {
            true => state.require_welcome().err().map(Err),
            false => Some(if state.log.was_lost(seq) { Err(Error::Undelivered) } else { Ok(()) }),
        };
        self.until(self.deadline(), settled).await?
    }

    /// Waits until everything accepted so far is durable, and reports any loss that no call has yet reported.
    pub async fn drain(&self, limit: Option<Duration>) -> Result<()> {
        let last = {
            let mut state = self.state.lock();
            state.seal_where(|_| true);
            state.cut_durably();
            state.log.last()
        };
        let drained = |state: &mut State| match state.log.has_pending_up_to(last) {
            true => state.barred.is_some().then_some(Err(Error::Undelivered)),
            false => Some(state.handles.take_all_unreported()),
        };
        self.until(Deadline::after(limit), drained).await?
    }
}

impl State {
    /// Only while attached: the leader learns of new inodes from the batch, and attaching replaces what it knows.
    fn next_batch(&mut self) -> Option<(Vec<Seq>, Batch)> {
        let session = self.session.id.filter(|_| self.session.attached)?;
        let reserved = &mut self.session.reservations;
        let seqs = Some(self.log.next_batch()).filter(|seqs| !seqs.is_empty() || reserved.has_lapsed(self.now))?;
        let (mut stripes, changes) = self.log.contents(&seqs);
        stripes.extend(reserved.take_lapsed(self.now));
        let (sent, first_left) = self.log.stripe_numbers(&seqs);
        let unsettled = first_left.into_iter().chain(reserved.first_number());
        let settled_below = unsettled.min().unwrap_or(self.session.stripes_named + 1);
        let (number, also_settled) = (self.session.batches_sent + 1, sent.range(settled_below..).copied().collect());
        Some((seqs, Batch { session, number, stripes, settled_below, also_settled, changes }))
    }

    pub fn discard_changes(&mut self, inodes: &BTreeSet<InodeId>, error: &Error) {
        if !inodes.is_empty() {
            tracing::error!("changes to {} files and directories were not delivered", inodes.len());
        }
        for &inode in inodes {
            // The kernel's size still counts the writes that are lost.
            let (buffered_end, now) = (self.dirty.get(inode).map_or(0, |run| run.end()), self.clock.now());
            if let Some(node) = self.cache.node(inode) {
                let size = node.cached().map_or(0, |cached| cached.inode.size);
                node.kernel.doubt_size(size.max(buffered_end), now);
            }
            self.dirty.discard(inode);
        }
        let untold = self.handles.fail_writers(inodes, error);
        // A directory's loss goes with that of the new file in it, whose writer has just been told.
        let is_directory =
            |&inode: &InodeId| self.cache.under(inode, Hold::Shared).is_some_and(|cached| cached.inode.is_directory());
        let all_told = untold.is_empty() || (untold.len() < inodes.len() && untold.iter().all(is_directory));
        if self.log.is_ordered() && !all_told {
            self.handles.broken_order = Some(error.clone());
        }
        self.handles.report_later(untold, error);
    }
}
