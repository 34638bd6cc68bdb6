//! Introduces callers to block servers that can only dial out, and passes their datagrams on if they cannot meet.

use crate::access::refused;
use crate::measures::MEASURES;
use dfs_common::ids::ServerId;
use dfs_common::net::{Frame, FrameSink, FrameSource, NetError, Peer, Stream};
use dfs_common::trust::Role;
use dfs_common::wire::block::{BlockError, BlockReply, BlockResult, Knock, RelayRequest};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};

const MAX_TUNNELS: usize = 1024;
/// So that no one holder can shut out the others.
const MAX_TUNNELS_EACH: usize = 64;
const QUEUED_KNOCKS: usize = 64;
const ANSWER_LIMIT: Duration = Duration::from_secs(3);

struct Listener {
    address: SocketAddr,
    knocks: mpsc::Sender<Knock>,
}

#[derive(Default)]
pub struct Relay {
    listeners: Mutex<BTreeMap<ServerId, Listener>>,
    unanswered: Mutex<BTreeMap<(ServerId, u64), oneshot::Sender<Stream>>>,
    knocks: AtomicU64,
    /// The holder at the near end of each.
    tunnels: Mutex<Vec<String>>,
}

struct Seat<'a>(&'a Relay, String);

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut tunnels = self.0.tunnels.lock();
        tunnels.iter().position(|holder| *holder == self.1).map(|at| tunnels.swap_remove(at));
    }
}

async fn reply(stream: &mut Stream, reply: BlockResult) -> Result<(), NetError> {
    stream.sink.send(Frame::new(&reply)).await
}

async fn pass_on(source: &mut dyn FrameSource, sink: &mut dyn FrameSink) -> Result<(), NetError> {
    loop {
        let frame = source.receive().await?;
        MEASURES.relayed_bytes.inc_by(frame.body.len() as u64);
        sink.send(frame).await?;
    }
}

impl Relay {
    pub async fn serve(&self, peer: &Peer, request: RelayRequest, mut stream: Stream) -> Result<(), NetError> {
        match (request, peer.address, peer.identity.server_id(Role::Block)) {
            (RelayRequest::Listen, Some(address), Some(server)) => self.listen(server, address, stream).await,
            (RelayRequest::Reach(server), Some(caller), _) => self.join(server, (peer, caller), stream).await,
            (RelayRequest::Answer(number), _, Some(server)) => {
                reply(&mut stream, Ok(BlockReply::Done)).await?;
                self.unanswered.lock().remove(&(server, number)).map(|caller| caller.send(stream));
                Ok(())
            }
            _ => reply(&mut stream, Err(refused("this caller cannot use a relay"))).await,
        }
    }

    /// Until the server hangs up, or listens anew.
    async fn listen(&self, server: ServerId, address: SocketAddr, mut stream: Stream) -> Result<(), NetError> {
        let (knocks, mut queued) = mpsc::channel(QUEUED_KNOCKS);
        self.listeners.lock().insert(server, Listener { address, knocks });
        reply(&mut stream, Ok(BlockReply::Done)).await?;
        let telling = async {
            while let Some(knock) = queued.recv().await {
                stream.sink.send(Frame::new(&knock)).await?;
            }
            Ok(())
        };
        tokio::select! {
            ended = telling => ended,
            ended = stream.source.receive() => ended.map(drop),
        }
    }

    fn seat(&self, holder: String) -> Option<Seat<'_>> {
        let mut tunnels = self.tunnels.lock();
        let is_free =
            tunnels.len() < MAX_TUNNELS && tunnels.iter().filter(|other| **other == holder).count() < MAX_TUNNELS_EACH;
        tunnels.extend(is_free.then(|| holder.clone()));
        is_free.then(|| Seat(self, holder))
    }

    async fn join(
        &self,
        server: ServerId,
        (peer, caller): (&Peer, SocketAddr),
        mut near: Stream,
    ) -> Result<(), NetError> {
        let Some(_seat) = self.seat(peer.identity.to_string()) else {
            return reply(&mut near, Err(refused("it relays too many connections already"))).await;
        };
        let (address, mut far) = match self.knock(server, caller).await {
            Ok(answered) => answered,
            Err(error) => return reply(&mut near, Err(error)).await,
        };
        reply(&mut near, Ok(BlockReply::Reached(address))).await?;
        tokio::select! {
            ended = pass_on(&mut *near.source, &mut *far.sink) => ended,
            // What is wrong with the server's half is no reason to close the caller's connection.
            _ = pass_on(&mut *far.source, &mut *near.sink) => Ok(()),
        }
    }

    async fn knock(&self, server: ServerId, caller: SocketAddr) -> Result<(SocketAddr, Stream), BlockError> {
        let (number, (answer, answered)) = (self.knocks.fetch_add(1, Relaxed), oneshot::channel());
        self.unanswered.lock().insert((server, number), answer);
        let knocked = async {
            let tell = |listener: &Listener| {
                listener.knocks.try_send(Knock { number, caller }).ok().map(|()| listener.address)
            };
            let address = self.listeners.lock().get(&server).and_then(tell)?;
            Some((address, tokio::time::timeout(ANSWER_LIMIT, answered).await.ok()?.ok()?))
        };
        let knocked = knocked.await;
        self.unanswered.lock().remove(&(server, number));
        knocked.ok_or_else(|| refused(format!("block server {server} does not answer here")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seats_are_bounded_for_each_holder_and_in_all_and_come_free_with_their_tunnels() {
        let relay = Relay::default();
        let take_all = |holder: usize| std::iter::from_fn(|| relay.seat(holder.to_string())).collect::<Vec<_>>();
        let mut seats: Vec<_> = (0..MAX_TUNNELS / MAX_TUNNELS_EACH).map(take_all).collect();
        assert!(seats.iter().all(|own| own.len() == MAX_TUNNELS_EACH) && take_all(99).is_empty());
        seats[3].truncate(MAX_TUNNELS_EACH - 2);
        assert_eq!([4, 3, 99].map(|holder| take_all(holder).len()), [0, 2, 2]);
    }
}
