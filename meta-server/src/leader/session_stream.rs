//! Carries one session's stream between the network and the coordinator.

use super::coordinator::Hangup;
use super::{Leader, unreadable};
use dfs_common::ids::SessionId;
use dfs_common::net::{Frame, FrameSource, NetError, Stream};
use dfs_common::trust::Identity;
use dfs_common::wire::meta::{MetaError, MetaReply, MetaResult};
use dfs_common::wire::session::{Attach, Down, MAX_FETCHES_IN_FLIGHT, Up};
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
            ended = self.listen(session, attempt, &mut *source, backlog) => ended,
            ended = sending => ended,
        }
    }

    fn attach(&self, peer: &Identity, attach: &Attach, outbox: mpsc::Sender<Down>) -> Result<(), MetaError> {
        let map = self.cluster_map().map_err(unreadable)?;
        let mut coordinator = self.coordinator.lock();
        coordinator.check_owner(attach.session, &peer.to_string())?;
        coordinator.attach(attach, outbox, self.now())?;
        coordinator.send(attach.session, Down::Map(map));
        coordinator.advance(&self.state(), self.now()).map_err(unreadable)
    }

    async fn listen(
        &self,
        session: SessionId,
        attempt: u64,
        source: &mut dyn FrameSource,
        backlog: mpsc::WeakSender<Down>,
    ) -> Result<(), NetError> {
        loop {
            // A client that does not read its replies is not listened to.
            while backlog.upgrade().is_some_and(|outbox| OUTBOX_LEN - outbox.capacity() > 2 * MAX_FETCHES_IN_FLIGHT) {
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            }
            let message = source.receive().await?.message()?;
            match self.take(session, attempt, message).await {
                Ok(()) => {}
                Err(Hangup::Displaced) => return Ok(()),
                Err(Hangup::Misuse(problem)) => return Err(NetError::Malformed(problem.into())),
                Err(Hangup::Disk(error)) => return Err(NetError::Unreachable(unreadable(error).to_string())),
            }
        }
    }

    async fn take(&self, session: SessionId, attempt: u64, message: Up) -> Result<(), Hangup> {
        if matches!(message, Up::Renew { .. }) {
            // A deposed leader must not extend a lease that its successor is counting down.
            self.confirm().await.map_err(|_| Hangup::Displaced)?;
        }
        let now = self.now();
        let mut coordinator = self.coordinator.lock();
        let heard = coordinator.hear(session, attempt, now)?;
        let Up::Renew { reserved_bytes, more_bytes } = message else {
            return coordinator.handle(&self.state(), session, message, now);
        };
        let free = if more_bytes > 0 { self.free_bytes()? } else { None };
        let space = self.reservations.lock().renew(session, reserved_bytes, more_bytes, free, now);
        coordinator.send(session, Down::Renewed { heard, space });
        Ok(())
    }
}
