//! Answers calls: who may ask what, and whether it makes sense.

use crate::access::{Sight, check_grant, check_role, clip, refused};
use crate::browsers::{self, Browsers};
use crate::build;
use crate::gather::Gatherer;
use crate::measures::MEASURES;
use crate::mosaic::Need;
use crate::peers::Peers;
use crate::relay::Relay;
use crate::store::{Excerpt, MAX_PIECES, Shard};
use crate::writer::Job;
use async_trait::async_trait;
use bytes::Bytes;
use dfs_common::clock::Moment;
use dfs_common::grant::{Grant, Scope, SignedGrant};
use dfs_common::net::{Frame, NetError, Peer, Portal, Service, Stream};
use dfs_common::stripe::{Piece, ShardId};
use dfs_common::wire::block::{
    BlockCall, BlockError, BlockReply, BlockRequest, BlockResult, MAX_DELETES_PER_CALL, MAX_LISTED_PER_CALL,
};
use dfs_common::wire::meta::Orders;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::sync::{Semaphore, SemaphorePermit};

/// These bound the memory: a build holds up to about 25 MiB, and a decode 10.
const BUILDS_AT_ONCE: usize = 3;
const DECODES_AT_ONCE: usize = 4;
/// A build that waits holds its inline bytes, and with them a share of the room for incoming shards.
const TURN_LIMIT: Duration = Duration::from_secs(15);

type Answer = Result<(BlockReply, Bytes), BlockError>;

pub struct BlockService {
    pub peers: Peers,
    /// Since the last heartbeat.
    pub user_calls: AtomicU64,
    /// Only on a real network.
    pub portal: OnceLock<Arc<Portal>>,
    pub browsers: Browsers,
    builds: Semaphore,
    decodes: Semaphore,
    relay: Relay,
}

#[async_trait]
impl Service for BlockService {
    async fn serve(&self, peer: &Peer, mut stream: Stream) -> Result<(), NetError> {
        let frame = stream.source.receive().await?;
        if self.peers.gate.is_revoked(&peer.identity.to_string()) {
            return Err(NetError::revoked(&peer.identity));
        } else if peer.expired {
            return Err(NetError::expired(&peer.identity));
        }
        let (call, started) = (frame.message::<BlockCall>()?, self.peers.clock.now());
        drop(frame.head);
        if let BlockRequest::Relay(request) = call.request
            && check_role(peer.identity.role, &call.request).is_ok()
        {
            return Box::pin(self.relay.serve(peer, request, stream)).await;
        }
        let label = [("call", label(&call.request))];
        let (reply, body): (BlockResult, _) = match self.answer(peer, call, frame.body).await {
            Ok((reply, body)) => (Ok(reply), body),
            Err(error) => (Err(error), Bytes::new()),
        };
        MEASURES.call_seconds.get_or_create(&label).observe(self.peers.clock.now().since(started).as_secs_f64());
        if matches!(reply, Err(BlockError::Refused(_) | BlockError::GrantExpired)) {
            MEASURES.refused_calls.inc();
        }
        stream.sink.send(Frame::with_body(&reply, body)).await
    }

    async fn serve_browser(&self, connection: quinn::Connection) {
        browsers::serve(self, connection).await;
    }

    async fn barred(&self, peer: &Peer) {
        self.peers.gate.until_revoked(&peer.identity.to_string()).await;
    }
}

impl BlockService {
    pub fn new(peers: Peers) -> Self {
        let (builds, decodes) = (Semaphore::new(BUILDS_AT_ONCE), Semaphore::new(DECODES_AT_ONCE));
        Self {
            peers,
            user_calls: 0.into(),
            portal: OnceLock::new(),
            browsers: Browsers::default(),
            builds,
            decodes,
            relay: Relay::default(),
        }
    }

    /// The first orders also fence off deletes that were decided before this process started.
    pub async fn obey(&self, orders: Orders, asked: Option<Moment>) -> Result<(), BlockError> {
        if self.peers.gate.heard().is_none() {
            self.peers.shelf.writer.submit(Job::Fence(orders.now)).await?;
        }
        self.peers.gate.obey(orders, asked);
        Ok(())
    }

    async fn answer(&self, peer: &Peer, BlockCall { grant, request }: BlockCall, body: Bytes) -> Answer {
        let Peers { me, shelf, gate, .. } = &self.peers;
        check_role(peer.identity.role, &request)?;
        let (signed, request) = match request {
            BlockRequest::Ping => return done(()),
            BlockRequest::Orders(orders) => return self.obey(orders, None).await.and_then(done),
            BlockRequest::OpenPortal => {
                let portal = self.portal.get().ok_or_else(|| refused("this server takes no browsers"))?;
                let hash = portal.open(self.peers.clock.wall()).map_err(|error| refused(error.to_string()))?;
                return Ok((BlockReply::Portal(hash), Bytes::new()));
            }
            request => (grant.ok_or_else(|| refused("that needs a grant"))?, request),
        };
        let grant = gate.open(&signed).await?;
        let sight = check_grant(*me, &peer.identity, &grant, &request)?;
        if gate.is_revoked(&grant.holder) {
            return Err(refused(format!("the certificate of {} has been revoked", grant.holder)));
        }
        if peer.identity.role.may_mount() {
            self.user_calls.fetch_add(1, Relaxed);
        }
        match request {
            BlockRequest::Get { shard, range } => {
                let found = shelf.get(shard, range).await?;
                let Sight::Only(seen) = sight else { return data(found) };
                data(clip(shard, found, &seen).ok_or(BlockError::Missing)?)
            }
            BlockRequest::Put { shard, pieces } => {
                if !pieces_fit(&pieces, body.len()) {
                    return Err(refused("the checksums do not cover the shard"));
                } else if usize::from(shard.index) >= shard.code.width() {
                    return Err(refused("the code has no such shard"));
                }
                let stamp = matches!(grant.scope, Scope::Build { .. }).then_some(grant.issued);
                done(shelf.writer.submit(Job::Put(Shard { id: shard, pieces, bytes: body }, stamp)).await?)
            }
            BlockRequest::Delete { shards } if shards.len() > MAX_DELETES_PER_CALL => {
                Err(refused(format!("more than {MAX_DELETES_PER_CALL} shards in one call")))
            }
            BlockRequest::Delete { shards } => done(shelf.writer.submit(Job::Delete(shards, grant.issued)).await?),
            BlockRequest::Decode { shard, range } => data(self.decode(&signed, &grant, shard, range).await?),
            BlockRequest::Build(build) => {
                build::check(&build, body.len())?;
                let _turn = turn(&self.builds).await?;
                Ok((build::run(&self.peers, &signed, grant.issued, &build, body).await?, Bytes::new()))
            }
            BlockRequest::List { after, limit, verify } => {
                Ok((shelf.list(after, limit.clamp(1, MAX_LISTED_PER_CALL) as usize, verify).await?, Bytes::new()))
            }
            BlockRequest::Verify(shard) => done(shelf.verify(shard).await?),
            BlockRequest::Holds(shard) => done(shelf.get(shard, 0..1).await.map(drop)?),
            BlockRequest::Ping | BlockRequest::Orders(_) | BlockRequest::Relay(_) | BlockRequest::OpenPortal => {
                done(())
            }
        }
    }

    async fn decode(
        &self,
        signed: &SignedGrant,
        grant: &Grant,
        shard: ShardId,
        range: Range<u32>,
    ) -> Result<Excerpt, BlockError> {
        let Scope::Range { layout, .. } = &grant.scope else { return Err(refused("the grant does not cover that")) };
        let index = usize::from(shard.index);
        if shard.code != layout.code {
            return Err(BlockError::Missing);
        } else if !layout.is_well_formed()
            || index >= layout.code.data()
            || range.is_empty()
            || range.end > layout.shard_bytes()
        {
            return Err(refused("that is not a range of a data shard"));
        }
        let (_turn, start) = (turn(&self.decodes).await?, range.start);
        let bytes = Gatherer::new(&self.peers, signed).read(layout, &[Need { index, range }]).await?.remove(0);
        let checksummed = move || Ok(Excerpt { start, pieces: vec![Piece::of(shard, start, &bytes)], bytes });
        self.peers.shelf.threads.run(checksummed).await.map_err(|error| refused(error.to_string()))
    }
}

async fn turn(turns: &Semaphore) -> Result<SemaphorePermit<'_>, BlockError> {
    let turn = tokio::time::timeout(TURN_LIMIT, turns.acquire()).await;
    turn.ok().and_then(Result::ok).ok_or_else(|| refused("the server is too busy"))
}

fn done((): ()) -> Answer {
    Ok((BlockReply::Done, Bytes::new()))
}

fn data(Excerpt { start, pieces, bytes }: Excerpt) -> Answer {
    Ok((BlockReply::Data { start, pieces }, bytes))
}

fn label(request: &BlockRequest) -> &'static str {
    match request {
        BlockRequest::Ping => "ping",
        BlockRequest::Put { .. } => "put",
        BlockRequest::Get { .. } => "get",
        BlockRequest::Delete { .. } => "delete",
        BlockRequest::Decode { .. } => "decode",
        BlockRequest::Build(_) => "build",
        BlockRequest::List { .. } => "list",
        BlockRequest::Orders(_) => "orders",
        BlockRequest::Verify(_) => "verify",
        BlockRequest::Relay(_) => "relay",
        BlockRequest::OpenPortal => "portal",
        BlockRequest::Holds(_) => "holds",
    }
}

fn pieces_fit(pieces: &[Piece], len: usize) -> bool {
    let end = pieces.iter().try_fold(0, |before, piece| (piece.end > before).then_some(piece.end));
    (1..=MAX_PIECES).contains(&pieces.len()) && end == Some(len as u32)
}
