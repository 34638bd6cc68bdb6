//! Lets the leader itself change what sessions cache, and brings every mount to one moment.
//!
//! The leader takes no lease. It withholds the inodes from every fetch, and recalls them from their holders.

use super::Leader;
use super::coordinator::Coordinator;
use crate::state::{Command, Outcome, Txn};
use dfs_common::clock::Moment;
use dfs_common::ids::{InodeId, Realm, SessionId};
use dfs_common::quota::{Account, Allowance};
use dfs_common::wire::meta::MetaError;
use dfs_common::wire::session::{Down, Hold};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::time::Duration;
use tokio::time::{sleep, timeout};

/// No session has generation 0.
const NOBODY: SessionId = SessionId { generation: 0, number: 0 };
/// Long enough for a silent session to expire.
const WAIT_LIMIT: Duration = Duration::from_secs(20);
/// Well within the time after which a session resumes by itself.
const PAUSED_WAIT_LIMIT: Duration = Duration::from_secs(11);
const SETTLE_LIMIT: Duration = Duration::from_secs(2);
const FIRST_POLL: Duration = Duration::from_millis(1);
const LONGEST_POLL: Duration = Duration::from_millis(32);
const RECALLS_PER_MESSAGE: usize = 8192;

#[derive(Default)]
pub struct Seized {
    inodes: BTreeSet<InodeId>,
    realm: Option<Realm>,
    /// How often sessions have been asked to flush.
    pub flushes: u64,
    pub paused: bool,
}

impl Seized {
    pub fn covers(&self, inode: InodeId) -> bool {
        self.inodes.contains(&inode) || self.realm == Some(inode.realm())
    }
}

/// The flush that was asked for on behalf of a session that has reached a quota, and when.
pub struct Inquiry(u64, Moment);

impl Coordinator {
    /// Returns the sessions that still have some of it.
    fn recall_seized(&mut self) -> Vec<SessionId> {
        let mut inodes = self.custody.inodes.clone();
        if let Some(realm) = self.custody.realm {
            inodes.extend(self.leases.inodes().filter(|inode| inode.realm() == realm));
        }
        let (mut recalls, mut holders) = (BTreeMap::<SessionId, Vec<_>>::new(), BTreeSet::new());
        for inode in inodes {
            for holder in self.leases.recall(NOBODY, inode, Hold::Exclusive) {
                recalls.entry(holder).or_default().push((inode, Hold::Reference));
            }
            holders.extend(self.leases.blockers(NOBODY, inode, Hold::Exclusive));
        }
        for (holder, inodes) in recalls {
            inodes.chunks(RECALLS_PER_MESSAGE).for_each(|some| self.send(holder, Down::Recall(some.into())));
        }
        self.in_the_way.extend(&holders);
        holders.into_iter().collect()
    }

    fn ask_to_flush(&mut self, pause: bool) -> u64 {
        self.custody.flushes += 1;
        self.custody.paused |= pause;
        self.broadcast(&Down::Flush { id: self.custody.flushes, pause });
        self.custody.flushes
    }

    fn unflushed(&self, flush: u64) -> Vec<SessionId> {
        let mut behind = self.behind(flush);
        behind.retain(|&session| self.leases.exclusive(session).next().is_some());
        behind
    }

    /// Another mount may have freed some of a quota and not yet sent that, so none is called used up before they all have.
    pub(super) fn defer_refusals(
        &mut self,
        session: SessionId,
        allowances: &mut [(Account, Allowance)],
        inquiry: Option<Inquiry>,
        now: Moment,
    ) -> Option<Inquiry> {
        allowances.iter().find(|(_, allowance)| matches!(allowance, Allowance::Last(_)))?;
        let flush = inquiry.as_ref().map_or(u64::MAX, |inquiry| inquiry.0);
        self.unflushed(flush).into_iter().find(|&other| other != session)?;
        let inquiry = match inquiry {
            Some(Inquiry(_, since)) if now.since(since) > SETTLE_LIMIT => return None,
            Some(inquiry) => inquiry,
            None => Inquiry(self.ask_to_flush(false), now),
        };
        for (_, allowance) in allowances {
            if let Allowance::Last(more) = *allowance {
                *allowance = Allowance::Contended(more);
            }
        }
        Some(inquiry)
    }

    /// As [`Self::unflushed`]. A silent session must expire if it was at work in the tree, and is otherwise left alone.
    fn unflushed_in(&mut self, state: &Txn<'_>, flush: u64, tree: InodeId, now: Moment) -> io::Result<Vec<SessionId>> {
        let mut awaited = Vec::new();
        for session in self.unflushed(flush) {
            if !self.is_overdue(session, now) {
                awaited.push(session);
            } else if is_any_within(state, self.leases.exclusive(session), tree)? {
                self.in_the_way.insert(session);
                awaited.push(session);
            }
        }
        Ok(awaited)
    }
}

/// A file with several names is taken to have one there.
fn is_any_within(state: &Txn<'_>, inodes: impl Iterator<Item = InodeId>, tree: InodeId) -> io::Result<bool> {
    let mut outside = HashSet::new();
    for mut id in inodes {
        while outside.insert(id)
            && let Some(inode) = state.find_inode(id)?
        {
            if id == tree || (!inode.is_directory() && inode.links > 1) {
                return Ok(true);
            }
            id = inode.parent;
        }
    }
    Ok(false)
}

/// One at a time. Dropping it lets sessions go on.
pub struct Custody<'a> {
    leader: &'a Leader,
    /// A later leader may yet apply a command, so this one must never again grant what it has of those inodes.
    in_doubt: bool,
    _turn: tokio::sync::MutexGuard<'a, ()>,
}

impl Leader {
    pub(super) async fn custody(&self) -> Result<Custody<'_>, MetaError> {
        let busy = |_| MetaError::Refused("the leader is busy with other snapshots or restores: try again".into());
        let _turn = timeout(WAIT_LIMIT, self.custody_turn.lock()).await.map_err(busy)?;
        let coordinator = self.coordinator.lock();
        let is_left_in_doubt = !coordinator.custody.inodes.is_empty();
        if is_left_in_doubt { Err(MetaError::NotLeader) } else { Ok(Custody { leader: self, in_doubt: false, _turn }) }
    }

    /// Waits until `awaited` names no session.
    async fn await_sessions(
        &self,
        limit: Duration,
        mut awaited: impl FnMut(&mut Coordinator) -> io::Result<Vec<SessionId>>,
    ) -> Result<(), MetaError> {
        let (began, mut pause) = (self.now(), FIRST_POLL);
        while self.is_current() {
            {
                let mut coordinator = self.coordinator.lock();
                let unheard = Some(coordinator.unheard()).filter(|unheard| !unheard.is_empty());
                let Some(&first) = self.read(unheard.map_or_else(|| awaited(&mut coordinator), Ok))?.first() else {
                    return Ok(());
                };
                if self.now().since(began) > limit {
                    return Err(MetaError::Refused(format!(
                        "a mount of {} has not sent its changes: see `dfs status` and that mount's log, and try again",
                        coordinator.owner(first)
                    )));
                }
            }
            sleep(pause).await;
            pause = (pause + pause / 2).min(LONGEST_POLL);
        }
        Err(MetaError::NotLeader)
    }

    /// A mount that is slow or silent is left out.
    pub(super) async fn settle(&self) {
        let flush = self.coordinator.lock().ask_to_flush(false);
        let _ = self.await_sessions(SETTLE_LIMIT, |coordinator| Ok(coordinator.unflushed(flush))).await;
    }
}

impl Custody<'_> {
    /// Returns once no session has a lease on the inodes, or on any in the realm.
    pub async fn seize(
        &self,
        inodes: impl IntoIterator<Item = InodeId>,
        realm: Option<Realm>,
    ) -> Result<(), MetaError> {
        {
            let seized = &mut self.leader.coordinator.lock().custody;
            seized.inodes.extend(inodes);
            seized.realm = seized.realm.or(realm);
        }
        self.leader.await_sessions(WAIT_LIMIT, |coordinator| Ok(coordinator.recall_seized())).await
    }

    /// Returns once all that has been accepted in the tree is committed, and no session accepts more.
    pub async fn halt(&self, tree: InodeId) -> Result<(), MetaError> {
        let leader = self.leader;
        // The first round takes the bulk, and finds a mount that is stuck, while the others still work.
        for (pause, limit) in [(false, WAIT_LIMIT), (true, PAUSED_WAIT_LIMIT)] {
            let flush = leader.coordinator.lock().ask_to_flush(pause);
            leader.await_sessions(limit, |them| them.unflushed_in(&leader.state(), flush, tree, leader.now())).await?;
        }
        Ok(())
    }

    pub async fn propose(&mut self, command: Command) -> Result<Outcome, MetaError> {
        self.in_doubt = true;
        let outcome = self.leader.propose(command).await;
        while outcome == Err(MetaError::NotLeader)
            && self.leader.propose(Command::Lead { term: self.leader.term }).await.is_err()
        {
            if !self.leader.is_current() {
                return outcome;
            }
            sleep(LONGEST_POLL).await;
        }
        self.in_doubt = false;
        outcome
    }
}

impl Drop for Custody<'_> {
    fn drop(&mut self) {
        if self.in_doubt {
            return;
        }
        let (leader, mut coordinator) = (self.leader, self.leader.coordinator.lock());
        // One that has come back from the trash is no longer on its way out.
        for inode in std::mem::take(&mut coordinator.custody.inodes) {
            if leader.state().awaits_purge(inode).is_ok_and(|awaits| !awaits) {
                coordinator.purging.remove(&inode);
            }
        }
        coordinator.custody.realm = None;
        if std::mem::take(&mut coordinator.custody.paused) {
            coordinator.broadcast(&Down::Resume);
        }
        let _ = leader.read(coordinator.advance(&leader.state(), leader.now()));
    }
}
