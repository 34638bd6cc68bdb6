//! Carries one session's stream between the network and the coordinator.

use super::Leader;
use super::coordinator::Hangup;
use super::custody::Inquiry;
use dfs_common::clock::Moment;
use dfs_common::grant::GRANT_REFRESH;
use dfs_common::ids::SessionId;
use dfs_common::net::{Frame, FrameSource, NetError, Stream};
use dfs_common::quota::MAX_ACCOUNTS;
use dfs_common::trust::Identity;
use dfs_common::wire::meta::{MetaError, MetaReply, MetaResult};
use dfs_common::wire::session::{Attach, Down, MAX_FETCHES_IN_FLIGHT, Space, Up};
use tokio::sync::mpsc;

/// Recalls and lock grants are small and come unasked, so they have more room than replies.
const OUTBOX_LEN: usize = 1 << 14;

impl Leader {
    pub async fn serve_session(&self, peer: &Identity, attach: Attach, stream: Stream) -> Result<(), NetError> {
        let Stream { mut sink, mut source } = stream;
        let (outbox, mut outgoing) = mpsc::channel(OUTBOX_LEN);
        let backlog = outbox.downgrade();
        let reply: MetaResult = self.attach(peer, &attach, outbox).map(|()| MetaReply::Done);
        sink.send(Frame::new(&reply)).await?;
        if reply.is_err() {
            return Ok(());
        }
        let Attach { session, attempt, holds, locks } = attach;
        drop((holds, locks));
        let sending = async {
            while let Some(message) = outgoing.recv().await {
                sink.send(Frame::new(&message)).await?;
            }
            Ok(())
        };
        tokio::select! {
            biased;
            ended = self.listen(peer, session, attempt, &mut *source, backlog) => ended,
            ended = sending => ended,
        }
    }

    fn attach(&self, peer: &Identity, attach: &Attach, outbox: mpsc::Sender<Down>) -> Result<(), MetaError> {
        let map = self.read(self.cluster_map())?;
        let state = self.state();
        let mut coordinator = self.coordinator.lock();
        coordinator.check_owner(attach.session, &peer.to_string())?;
        let record = self.read(state.session(attach.session))?.ok_or(MetaError::SessionExpired)?;
        let unproven = self.read(coordinator.unproven_claims(&state, attach, &record))?;
        coordinator.attach(attach, unproven, outbox, self.now())?;
        coordinator.send(attach.session, Down::Map(map));
        self.read(coordinator.advance(&state, self.now()))
    }

    async fn listen(
        &self,
        peer: &Identity,
        session: SessionId,
        attempt: u64,
        source: &mut dyn FrameSource,
        backlog: mpsc::WeakSender<Down>,
    ) -> Result<(), NetError> {
        let (mut grant_due, mut inquiry) = (Moment::default(), None);
        loop {
            // A client that does not read its replies is not listened to.
            while backlog.upgrade().is_some_and(|outbox| OUTBOX_LEN - outbox.capacity() > 2 * MAX_FETCHES_IN_FLIGHT) {
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            }
            let message = source.receive().await?.message()?;
            match self.take(peer, (session, attempt), message, &mut grant_due, &mut inquiry).await {
                Ok(()) => {}
                Err(Hangup::Displaced) => return Ok(()),
                Err(Hangup::Misuse(problem)) => return Err(NetError::Malformed(problem.into())),
                Err(Hangup::Disk(error)) => {
                    return self.read(Err(error)).map_err(|error| NetError::Unreachable(error.to_string()));
                }
            }
        }
    }

    async fn take(
        &self,
        peer: &Identity,
        (session, attempt): (SessionId, u64),
        message: Up,
        grant_due: &mut Moment,
        inquiry: &mut Option<Inquiry>,
    ) -> Result<(), Hangup> {
        if matches!(message, Up::Renew { .. }) {
            // A deposed leader must not extend a lease that its successor is counting down.
            self.confirm().await.map_err(|_| Hangup::Displaced)?;
        }
        if let (Up::Fetch { .. }, Some(person)) = (&message, peer.rights.person) {
            self.habits.lock().note_work(person.uid);
        }
        let now = self.now();
        let mut coordinator = self.coordinator.lock();
        let heard = coordinator.hear(session, attempt, now)?;
        let Up::Renew { reserved_bytes, more_bytes, claims } = message else {
            return coordinator.handle(&self.state(), session, message, now);
        };
        let free = if more_bytes > 0 { self.free_bytes()? } else { None };
        let mut space = self.reservations.lock().renew(session, reserved_bytes, more_bytes, free, now);
        if space == Space::Full && self.press_for_space()? {
            space = Space::AskAgain;
        }
        if claims.len() > MAX_ACCOUNTS {
            return Err(Hangup::Misuse("a renewal claims too many quotas"));
        }
        let mut allowances = self.allowances.lock().renew(&self.state(), (session, peer.rights), &claims)?;
        *inquiry = coordinator.defer_refusals(session, &mut allowances, inquiry.take(), now);
        let grant = (now >= *grant_due).then(|| {
            *grant_due = now + GRANT_REFRESH;
            self.grant_session(peer, session)
        });
        coordinator.send(session, Down::Renewed { heard, space, grant, allowances });
        Ok(())
    }
}
