//! Keeps a session open and attached, through failovers and expiry.

use super::{Granted, Line, Session};
use crate::core::{Core, Deadline};
use crate::error::{Error, Result};
use crate::state::State;
use dfs_common::ids::SessionId;
use dfs_common::net::{Frame, FrameSource, NetError, Seat, Stream};
use dfs_common::wire::meta::{MetaError, MetaReply, MetaRequest, MetaResult};
use dfs_common::wire::session::{Attach, Down, Grant, LEASE_TIME, RENEW_INTERVAL, Space, Up};
use futures::StreamExt;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
const CLOSE_LIMIT: Duration = Duration::from_secs(3);
/// How long a recall waits for a caller to use the grant before it.
const USE_LIMIT: Duration = Duration::from_millis(100);
/// A leader that keeps the connection up but does not answer for this long is given a new stream.
const ANSWER_LIMIT: Duration = Duration::from_secs(20);
const PARALLEL_INVALIDATIONS: usize = 32;

type Ended = std::result::Result<(), NetError>;

impl Core {
    pub async fn open_session(&self, limit: Duration) -> Result<()> {
        let nonce = self.state.lock().session.nonce;
        let reply = self.leader.call_within(limit, &MetaRequest::OpenSession { nonce }).await;
        let MetaReply::Session { session, inodes } = reply.map_err(|error| Error::Cluster(error.to_string()))? else {
            return Err(Error::Cluster("the leader gave an unexpected reply".into()));
        };
        let mut state = self.state.lock();
        state.session.id = Some(session);
        state.session.add_inodes(inodes);
        Ok(())
    }

    pub async fn close_session(&self) {
        let session = {
            let mut state = self.state.lock();
            state.session.closed = true;
            state.session.hang_up();
            state.session.id
        };
        self.progress.notify_waiters();
        if let Some(session) = session {
            // If this fails, the session expires.
            let _ = self.leader.call_within(CLOSE_LIMIT, &MetaRequest::CloseSession(session)).await;
        }
    }

    pub async fn keep_session(self: Arc<Self>) {
        let mut complaint = None;
        loop {
            let (session, stale) = {
                let mut state = self.state.lock();
                if state.session.closed {
                    return;
                }
                (state.session.id, std::mem::take(&mut state.session.stale))
            };
            if let Some(kernel) = self.kernel.get() {
                futures::stream::iter(stale)
                    .for_each_concurrent(PARALLEL_INVALIDATIONS, |one| kernel.invalidate(one))
                    .await;
            }
            let Some(session) = session else {
                if let Err(error) = self.open_session(Duration::from_secs(60)).await {
                    if complaint.replace(error.clone()).as_ref() != Some(&error) {
                        tracing::warn!("cannot open a session yet: {error}");
                    }
                    sleep(RENEW_INTERVAL).await;
                }
                continue;
            };
            complaint = None;
            let seat = self.leader.leader().await;
            let ended = tokio::select! {
                ended = self.converse(session, &seat) => ended,
                () = self.leader.replaced(&seat) => Ok(()),
            };
            self.state.lock().session.hang_up();
            self.progress.notify_waiters();
            if let Err(error) = ended {
                self.leader.doubt(&seat).await;
                if error.is_revocation() {
                    self.note_refusal(error.to_string());
                    sleep(RENEW_INTERVAL).await;
                } else {
                    tracing::info!("lost touch with the metadata leader at {}: {error}", seat.target.address);
                }
            }
        }
    }

    /// While the servers turn this client away, calls fail at once. It goes on knocking, in case that was a mistake.
    pub fn note_refusal(&self, why: String) {
        let mut state = self.state.lock();
        if !state.session.attached && state.barred.is_none() {
            tracing::error!("every call now fails: {why}");
            state.barred = Some(why);
            self.progress.notify_waiters();
        }
    }

    /// Waits for the leader's answer, unless another turns out to lead.
    async fn answer<T>(&self, seat: &Seat, wait: impl Future<Output = T>) -> std::result::Result<T, NetError> {
        tokio::select! {
            answer = timeout(ANSWER_LIMIT, wait) => answer.map_err(|_| NetError::Unreachable("no answer".into())),
            () = self.leader.superseded(seat) => Err(NetError::Unreachable("another server leads".into())),
        }
    }

    async fn converse(self: &Arc<Self>, session: SessionId, seat: &Seat) -> Ended {
        let (outbox, mut outgoing) = mpsc::unbounded_channel();
        let attach = async {
            let mut stream = self.leader.network().open(&seat.target).await?;
            let Some(attach) = self.state.lock().begin_attach(session, outbox) else { return Ok(None) };
            stream.sink.send(Frame::new(&MetaRequest::Attach(attach))).await?;
            Ok::<_, NetError>(Some((stream.source.receive().await?.message::<MetaResult>()?, stream)))
        };
        let Some((reply, Stream { mut sink, mut source })) = self.answer(seat, attach).await?? else { return Ok(()) };
        {
            let mut state = self.state.lock();
            match reply {
                _ if state.session.line.is_none() => return Ok(()),
                Err(MetaError::NotLeader) => return Err(NetError::Unreachable(MetaError::NotLeader.to_string())),
                Err(error) => {
                    state.lose_session(&error);
                    return Ok(());
                }
                Ok(_) => (state.session.attached, state.barred) = (true, None),
            }
            state.log.sendable.notify_one();
        }
        let sending = async {
            while let Some(message) = outgoing.recv().await {
                sink.send(Frame::new(&message)).await?;
            }
            Ok(())
        };
        let (renewed, renewals) = mpsc::channel(1);
        tokio::select! {
            biased;
            ended = self.listen(session, &mut *source, renewed) => ended,
            ended = self.renew(seat, renewals) => ended,
            ended = sending => ended,
        }
    }

    async fn renew(&self, seat: &Seat, mut renewals: mpsc::Receiver<Space>) -> Ended {
        loop {
            let asked_at = self.clock.now();
            let (renew_now, unsent_bytes) = {
                let mut state = self.state.lock();
                let (kept, more_bytes) = state.credit.plan_renewal();
                let unsent_bytes = state.dirty.bytes() + state.log.data_bytes();
                let claims = state.plan_claims(asked_at);
                state.session.send(Up::Renew { reserved_bytes: kept + unsent_bytes, more_bytes, claims });
                (state.session.renew_now.clone(), unsent_bytes)
            };
            let Some(space) = self.answer(seat, renewals.recv()).await? else { return Ok(()) };
            let is_met = {
                let mut state = self.state.lock();
                if state.session.line.is_none() {
                    return Ok(());
                }
                state.session.valid_until = asked_at + LEASE_TIME;
                state.credit.renewed(space, unsent_bytes, self.clock.now());
                matches!(space, Space::Granted(_)) && !state.purses.are_undecided
            };
            self.progress.notify_waiters();
            if !is_met {
                sleep(RETRY_PAUSE).await;
            }
            let _ =
                timeout(RENEW_INTERVAL.saturating_sub(self.clock.now().since(asked_at)), renew_now.notified()).await;
        }
    }

    async fn listen(
        self: &Arc<Self>,
        session: SessionId,
        source: &mut dyn FrameSource,
        renewed: mpsc::Sender<Space>,
    ) -> Ended {
        let mut in_use: Vec<oneshot::Receiver<()>> = Vec::new();
        loop {
            let message = source.receive().await?.message()?;
            in_use.retain_mut(|grant| grant.try_recv() == Err(oneshot::error::TryRecvError::Empty));
            if matches!(message, Down::Recall(_)) && !in_use.is_empty() {
                let _ = Deadline::after(Some(USE_LIMIT)).bound(futures::future::join_all(in_use.drain(..))).await;
            }
            let mut state = self.state.lock();
            let state = &mut *state;
            state.now = self.clock.now();
            let Some(line) = &mut state.session.line else { return Ok(()) };
            match message {
                Down::Renewed { heard, space, grant, allowances } => {
                    grant.into_iter().for_each(|grant| self.stripes.set_grant(session, grant));
                    line.released.retain(|_, sent| *sent > heard);
                    state.take_allowances(allowances);
                    let _ = renewed.try_send(space);
                }
                Down::Map(map) => {
                    self.stripes.set_map(&map);
                    self.leader.learn(&map.metas);
                    state.note_quotas(map.quotas);
                    state.session.map = map;
                }
                Down::Granted { id, heard, mut grants, refused } => {
                    grants.retain(|grant| line.released.get(&grant.inode).is_none_or(|&sent| sent <= heard));
                    if line.fetches.len() == super::MAX_FETCHES_IN_FLIGHT {
                        self.progress.notify_waiters();
                    }
                    let (_in_use, used) = oneshot::channel();
                    let caller = line.fetches.remove(&id);
                    grants.into_iter().for_each(|grant| state.install(grant));
                    caller.map(|caller| caller.send(Granted { refused, _in_use }));
                    in_use.push(used);
                    state.shrink_cache();
                }
                Down::Recall(inodes) => inodes.into_iter().for_each(|(inode, keep)| self.recall(state, inode, keep)),
                Down::Moved(inodes) => {
                    for inode in inodes {
                        state.cache.mark_outdated(inode);
                        if state.cache.is_outdated(inode) {
                            state.trim(inode);
                        }
                    }
                }
                Down::Flush { id, pause } => state.begin_flush(id, pause),
                Down::Resume => {
                    state.session.resume();
                    self.progress.notify_waiters();
                }
                Down::Locked { id, outcome } => state.locks.answered(id, outcome),
            }
        }
    }
}

impl State {
    fn install(&mut self, mut grant: Grant) {
        let (id, trees) = (grant.inode, std::mem::take(&mut grant.trees));
        self.cache.install(grant, self.now);
        if self.session.map.quotas.trees > 0 && self.cache.trees(id).is_none() && self.is_leader_abreast(id) {
            self.cache.set_trees(id, Some(trees));
        }
    }

    /// From here on, messages queue behind the returned one. `None` if the session has ended meanwhile.
    fn begin_attach(&mut self, session: SessionId, outbox: mpsc::UnboundedSender<Up>) -> Option<Attach> {
        self.session.id.filter(|&id| id == session && !self.session.closed)?;
        self.session.attempts += 1;
        self.session.line = Some(Line {
            outbox,
            sent: 0,
            fetches: HashMap::new(),
            released: HashMap::new(),
            flushes: Default::default(),
        });
        self.locks.resend(&mut self.session);
        Some(Attach { session, attempt: self.session.attempts, holds: self.cache.holds(), locks: self.locks.held() })
    }

    /// The leader will take nothing more from this session. What it had not confirmed is lost, and reported.
    pub fn lose_session(&mut self, cause: &MetaError) {
        tracing::warn!("starting a new session: {cause}");
        let mut changed = self.log.abandon_from(0);
        changed.extend(self.dirty.inodes());
        self.discard_changes(&changed, &Error::Undelivered);
        self.handles.fail_writers(&self.locks.lose_all(), &Error::LocksLost);
        (self.credit, self.purses) = Default::default();
        let old = &mut self.session;
        self.session = Session {
            closed: old.closed,
            map: old.map.clone(),
            renew_now: old.renew_now.clone(),
            inodes_low: old.inodes_low.clone(),
            stale: self.cache.surrender_all(self.clock.now()),
            ..Session::new(old.nonce.wrapping_add(1))
        };
    }
}
