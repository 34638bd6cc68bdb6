//! The leader's sessions, with their leases and locks. It does no network I/O and takes the time as an argument.
//!
//! None of this is replicated. A new leader grants nothing until every session has said what it holds, or has
//! expired; so a deposed leader's grants are harmless too, since their holder has not yet reached the new one.

use super::custody::Seized;
use super::fetches::Fetch;
use super::leases::LeaseTable;
use super::lock_table::{Answer, LockRequest, LockTable};
use crate::state::Txn;
use dfs_common::clock::Moment;
use dfs_common::ids::{InodeId, SessionId};
use dfs_common::locks::LockKind;
use dfs_common::namespace::Rights;
use dfs_common::wire::meta::MetaError;
use dfs_common::wire::session::*;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::time::Duration;
use tokio::sync::mpsc;

/// A silent session that is in nobody's way keeps its leases this long, so that a short cut loses no writes.
const ABANDONED_AFTER: Duration = Duration::from_secs(120);
const MAX_HOLDS_PER_SESSION: usize = 4 << 20;
const MAX_WANTS: usize = 1 << 17;

struct Standing {
    owner: String,
    rights: Rights,
    /// What it claims to hold, but may not have: see [`Coordinator::unproven_claims`].
    unproven: HashSet<InodeId>,
    heard_at: Moment,
    /// Of the current stream: its attempt, and how many messages it has brought.
    attempt: u64,
    heard: u64,
    outbox: Option<mpsc::Sender<Down>>,
    /// The last `Flush` that it has answered.
    flushed: u64,
    ending: bool,
}

#[derive(Default)]
pub struct Coordinator {
    sessions: BTreeMap<SessionId, Standing>,
    /// Sessions from before this leader that have not yet attached.
    unheard: BTreeSet<SessionId>,
    /// Sessions that others have waited for since the last call to [`Self::take_expired`].
    pub(super) in_the_way: HashSet<SessionId>,
    pub(super) leases: LeaseTable,
    pub(super) fetches: Vec<Fetch>,
    /// Orphans on their way out, on which nothing may be granted.
    pub(super) purging: HashSet<InodeId>,
    pub(super) custody: Seized,
    locks: LockTable,
    /// Lock requests that cannot be judged until some session reclaims or expires.
    deferred_locks: Vec<LockRequest>,
}

/// Why a session's stream ends.
#[derive(Debug, thiserror::Error)]
pub enum Hangup {
    #[error("the session has ended, or has a newer stream")]
    Displaced,
    #[error("{0}")]
    Misuse(&'static str),
    #[error(transparent)]
    Disk(#[from] io::Error),
}

impl Coordinator {
    /// `inherited` says that it may hold leases from an earlier leader.
    pub fn add_session(&mut self, id: SessionId, owner: String, rights: Rights, inherited: bool, now: Moment) {
        self.sessions.entry(id).or_insert(Standing {
            owner,
            rights,
            unproven: HashSet::new(),
            heard_at: now,
            attempt: 0,
            heard: 0,
            outbox: None,
            flushed: 0,
            ending: false,
        });
        self.unheard.extend(inherited.then_some(id));
    }

    pub fn session_count(&self) -> usize {
        self.sessions.len()
    }

    pub fn check_owner(&self, id: SessionId, owner: &str) -> Result<(), MetaError> {
        match self.sessions.get(&id).filter(|standing| !standing.ending) {
            Some(standing) if standing.owner == owner => Ok(()),
            Some(_) => Err(MetaError::Refused("the session belongs to another credential".into())),
            None => Err(MetaError::SessionExpired),
        }
    }

    pub fn sessions_of(&self, owners: &[String]) -> Vec<SessionId> {
        self.sessions.iter().filter(|(_, standing)| owners.contains(&standing.owner)).map(|(&id, _)| id).collect()
    }

    /// One that has ended has none.
    pub(super) fn rights(&self, id: SessionId) -> Rights {
        self.sessions
            .get(&id)
            .map_or(Rights { top: InodeId(0), read_only: true, squash_root: true, person: None }, |standing| {
                standing.rights
            })
    }

    pub(super) fn is_unproven(&self, id: SessionId, inode: InodeId) -> bool {
        self.sessions.get(&id).is_some_and(|standing| standing.unproven.contains(&inode))
    }

    /// The session has been granted the inode, at least as strongly as it claimed to have it.
    pub(super) fn prove(&mut self, id: SessionId, inode: InodeId) {
        self.sessions
            .get_mut(&id)
            .filter(|standing| !standing.unproven.is_empty())
            .map(|standing| standing.unproven.remove(&inode));
    }

    pub(super) fn is_unheard(&self, id: SessionId) -> bool {
        self.unheard.contains(&id)
    }

    pub(super) fn is_reclaiming(&self) -> bool {
        !self.unheard.is_empty()
    }

    pub(super) fn unheard(&self) -> Vec<SessionId> {
        self.unheard.iter().copied().collect()
    }

    /// Those that have yet to answer this `Flush`.
    pub(super) fn behind(&self, flush: u64) -> Vec<SessionId> {
        self.sessions.iter().filter(|(_, standing)| standing.flushed < flush).map(|(&id, _)| id).collect()
    }

    pub(super) fn owner(&self, id: SessionId) -> &str {
        self.sessions.get(&id).map_or("", |standing| &standing.owner)
    }

    pub(super) fn heard_from(&self, id: SessionId) -> u64 {
        self.sessions.get(&id).map_or(0, |standing| standing.heard)
    }

    /// A session that falls too far behind loses its stream, and catches up by attaching again.
    pub fn send(&mut self, id: SessionId, mut message: Down) {
        if let Some(standing) = self.sessions.get_mut(&id) {
            if let Down::Map(map) = &mut message {
                map.habits.people.retain(|&uid, _| standing.rights.may_be(uid));
            }

            standing.outbox.take_if(|outbox| outbox.try_send(message).is_err());
        }
    }

    pub fn broadcast(&mut self, message: &Down) {
        for id in self.sessions.keys().copied().collect::<Vec<_>>() {
            self.send(id, message.clone());
        }
    }

    /// Tells those who may have cached these files' extents that their bytes are now kept elsewhere.
    pub fn announce_moves(&mut self, inodes: Vec<InodeId>) {
        let mut moved = BTreeMap::<SessionId, Vec<InodeId>>::new();
        for inode in BTreeSet::from_iter(inodes) {
            for holder in
                self.leases.sessions_on(inode).filter(|&holder| self.leases.hold(holder, inode) >= Hold::Shared)
            {
                moved.entry(holder).or_default().push(inode);
            }
        }
        moved.into_iter().for_each(|(holder, inodes)| self.send(holder, Down::Moved(inodes)));
    }

    /// Ends every stream.
    pub fn resign(&mut self) {
        self.sessions.values_mut().for_each(|standing| standing.outbox = None);
    }

    /// The caller advances afterwards.
    pub fn attach(
        &mut self,
        attach: &Attach,
        unproven: HashSet<InodeId>,
        outbox: mpsc::Sender<Down>,
        now: Moment,
    ) -> Result<(), MetaError> {
        let session = attach.session;
        let standing = self.sessions.get(&session).ok_or(MetaError::SessionExpired)?;
        if attach.attempt <= standing.attempt {
            return Err(MetaError::NotLeader);
        }
        let as_request = |&(inode, lock)| LockRequest { session, id: 0, inode, lock, mode: LockMode::Try };
        let is_taken = |&(inode, hold)| self.leases.blockers(session, inode, hold).any(|holder| holder != session);
        let held: HashSet<InodeId> =
            attach.holds.iter().filter(|_| !attach.locks.is_empty()).map(|&(inode, _)| inode).collect();
        let is_limited = standing.rights != Rights::ALL;
        let is_wild = |(inode, lock): &(InodeId, dfs_common::locks::Lock)| {
            lock.first > lock.last || (is_limited && (!held.contains(inode) || unproven.contains(inode)))
        };
        if attach.holds.iter().any(is_taken) || attach.locks.iter().any(is_wild) {
            return Err(MetaError::SessionExpired);
        }
        self.forget_holdings(session);
        for &(inode, hold) in attach.holds.iter().filter(|(_, hold)| *hold > Hold::Nothing) {
            self.leases.grant(session, inode, hold);
        }
        attach.locks.iter().for_each(|lock| self.locks.set(&as_request(lock)));
        if let Some(standing) = self.sessions.get_mut(&session) {
            (standing.heard_at, standing.attempt, standing.heard) = (now, attach.attempt, 0);
            (standing.outbox, standing.unproven) = (Some(outbox), unproven);
            // The question may have gone with the last stream, and a pause certainly has.
            let Seized { flushes, paused, .. } = self.custody;
            standing.flushed *= u64::from(!paused);
            if standing.flushed < flushes {
                self.send(session, Down::Flush { id: flushes, pause: paused });
            }
        }
        Ok(())
    }

    fn forget_holdings(&mut self, session: SessionId) {
        self.unheard.remove(&session);
        self.leases.release_all(session);
        self.locks.release_all(session);
        self.fetches.retain(|fetch| fetch.session != session);
        self.deferred_locks.retain(|request| request.session != session);
    }

    /// Only once its end is committed: until then a batch of its own may still apply. The caller advances afterwards.
    pub fn remove_session(&mut self, session: SessionId) {
        self.forget_holdings(session);
        self.sessions.remove(&session);
    }

    /// Counts a message in, and returns how many there have been.
    pub fn hear(&mut self, session: SessionId, attempt: u64, now: Moment) -> Result<u64, Hangup> {
        let current =
            |standing: &&mut Standing| standing.attempt == attempt && !standing.ending && standing.outbox.is_some();
        let standing = self.sessions.get_mut(&session).filter(current).ok_or(Hangup::Displaced)?;
        standing.heard_at = now;
        standing.heard += 1;
        Ok(standing.heard)
    }

    /// Handles a message other than `Renew`, after [`Self::hear`].
    pub fn handle(&mut self, state: &Txn<'_>, session: SessionId, message: Up, now: Moment) -> Result<(), Hangup> {
        match message {
            Up::Renew { .. } => {}
            Up::Flushed(id) => {
                let id = id.min(self.custody.flushes);
                self.sessions.entry(session).and_modify(|standing| standing.flushed = id);
            }
            Up::Fetch { id, wants, extras } => {
                let waiting = self.fetches.iter().filter(|fetch| fetch.session == session).count();
                if waiting >= MAX_FETCHES_IN_FLIGHT || self.leases.count(session) > MAX_HOLDS_PER_SESSION {
                    return Err(Hangup::Misuse("too many fetches or leases"));
                }
                if wants.len() + extras.len() > MAX_WANTS
                    || wants.iter().chain(&extras).any(|want| want.hold < Hold::Shared)
                {
                    return Err(Hangup::Misuse("a fetch asks for too much, or for no lease"));
                }
                let fetch = Fetch { session, id, wants, extras };
                self.presume_unsent(state, &fetch)?;
                self.fetches.push(fetch);
                self.advance_fetches(state)?;
            }
            Up::Release(holds) => {
                holds.into_iter().for_each(|(inode, keep)| self.leases.release(session, inode, keep));
                self.advance_fetches(state)?;
            }
            Up::Lock { id, inode, lock, mode } => {
                let waiting = self.locks.waiting().iter().chain(&self.deferred_locks);
                if lock.first > lock.last
                    || waiting.filter(|other| other.session == session).count() > MAX_LOCK_REQUESTS_IN_FLIGHT
                {
                    return Err(Hangup::Misuse("too many lock requests, or an empty range"));
                }
                let request = LockRequest { session, id, inode, lock, mode };
                if lock.kind != LockKind::Unlock && !self.may_lock(state, session, inode)? {
                    self.answer_locks([(request, LockOutcome::TooMany)]);
                } else {
                    self.request_lock(request, now);
                }
            }
            Up::CancelLock { id } => {
                let deferred = self.deferred_locks.iter().position(|other| (other.session, other.id) == (session, id));
                let request =
                    deferred.map(|index| self.deferred_locks.remove(index)).or_else(|| self.locks.cancel(session, id));
                self.answer_locks(request.map(|request| (request, LockOutcome::Cancelled)));
            }
        }
        Ok(())
    }

    pub(super) fn is_overdue(&self, session: SessionId, now: Moment) -> bool {
        self.sessions.get(&session).is_some_and(|standing| now.since(standing.heard_at) > EXPIRY_TIME)
    }

    fn request_lock(&mut self, request: LockRequest, now: Moment) {
        let holders = self.locks.conflicts(&request).into_iter().map(|held| held.owner.0);
        let overdue: Vec<_> = holders.filter(|&holder| self.is_overdue(holder, now)).collect();
        if self.is_reclaiming() || !overdue.is_empty() {
            self.in_the_way.extend(overdue);
            self.deferred_locks.push(request);
        } else {
            let answers = self.locks.request(request);
            self.answer_locks(answers);
        }
    }

    fn answer_locks(&mut self, answers: impl IntoIterator<Item = Answer>) {
        for (request, outcome) in answers {
            self.send(request.session, Down::Locked { id: request.id, outcome });
        }
    }

    /// Moves on everything that waits. Due after a session attaches or ends, and before [`Self::take_expired`].
    pub fn advance(&mut self, state: &Txn<'_>, now: Moment) -> io::Result<()> {
        let served = self.locks.serve_waiters();
        self.answer_locks(served);
        for request in std::mem::take(&mut self.deferred_locks) {
            self.request_lock(request, now);
        }
        let holders = self.locks.waiting().iter().flat_map(|waiter| self.locks.conflicts(waiter));
        self.in_the_way.extend(holders.map(|held| held.owner.0).chain(self.unheard.iter().copied()));
        self.advance_fetches(state)
    }

    /// The sessions whose end the caller must commit. They are refused from now on.
    pub fn take_expired(&mut self, now: Moment) -> Vec<SessionId> {
        let in_the_way = std::mem::take(&mut self.in_the_way);
        let patience = |id| if in_the_way.contains(&id) { EXPIRY_TIME } else { ABANDONED_AFTER };
        let expired = self
            .sessions
            .iter_mut()
            .filter(|(id, standing)| standing.ending || now.since(standing.heard_at) > patience(**id));
        expired
            .map(|(id, standing)| {
                (standing.ending, standing.outbox) = (true, None);
                *id
            })
            .collect()
    }

    /// The leader itself was stalled or cut off, so the sessions' silence says nothing about them.
    pub fn forgive_silence(&mut self, now: Moment) {
        self.sessions.values_mut().for_each(|standing| standing.heard_at = now);
    }

    /// Picks the orphans that nobody holds, and refuses them to everyone until the next call.
    pub fn begin_purge(&mut self, mut orphans: Vec<InodeId>) -> Vec<InodeId> {
        if self.is_reclaiming() {
            orphans.clear();
        }
        self.in_the_way.extend(orphans.iter().flat_map(|&inode| self.leases.sessions_on(inode)));
        orphans.retain(|&inode| self.leases.sessions_on(inode).next().is_none());
        self.purging = orphans.iter().copied().collect();
        orphans
    }
}
