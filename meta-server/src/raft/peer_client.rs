//! Raft's calls to the other metadata servers.

use super::stored::{self, PeerReply, PeerRequest};
use super::{Directory, Types};
use dfs_common::codec;
use dfs_common::kv::Export;
use dfs_common::net::{Frame, Network, Stream, Target};
use dfs_common::threads::Threads;
use dfs_common::trust::Role;
use dfs_common::wire::meta::{Member, MetaRequest};
use openraft::alias::{SnapshotOf, VoteOf};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

/// openraft suggests the heartbeat interval, which one slow sync exceeds. A dead peer fails its connection sooner.
pub(super) const STEP_LIMIT: Duration = Duration::from_secs(30);
/// The receiver answers a snapshot only once it has installed it.
const INSTALL_LIMIT: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct Peers {
    pub network: Arc<dyn Network>,
    pub directory: Arc<Directory>,
    pub threads: Threads,
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, _: u64, member: &Member) -> Peer {
        Peer { peers: self.clone(), member: member.clone() }
    }
}

pub struct Peer {
    peers: Peers,
    member: Member,
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

fn unreachable(failure: impl Into<Failure>) -> Unreachable<Types> {
    Unreachable::new(&io::Error::other(failure))
}

fn unexpected(reply: PeerReply) -> Unreachable<Types> {
    unreachable(format!("the peer answered {reply:?}"))
}

impl Peer {
    async fn begin(&self, request: &PeerRequest) -> Result<Stream, Failure> {
        let Member { id, address, .. } = self.peers.directory.locate(&self.member);
        let mut stream = self.peers.network.open(&Target::server(Role::Meta, id, &address)).await?;
        stream.sink.send(Frame::with_body(&MetaRequest::Raft, codec::encode(request).into())).await?;
        Ok(stream)
    }

    async fn call(&self, request: PeerRequest, entries: Vec<stored::Entry>) -> Result<PeerReply, Unreachable<Types>> {
        let exchange = async {
            let Stream { mut sink, mut source } = self.begin(&request).await?;
            for entry in &entries {
                sink.send(Frame::new(entry)).await?;
            }
            drop(sink);
            Ok::<_, Failure>(source.receive().await?.message()?)
        };
        timeout(STEP_LIMIT, exchange).await.map_err(unreachable)?.map_err(unreachable)
    }

    async fn ask_vote(&self, rpc: VoteRequest<Types>, pre_vote: bool) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (vote, last) = (rpc.vote.into(), rpc.last_log_id.map(Into::into));
        match self.call(PeerRequest::Vote { vote, last, pre_vote, transfer: rpc.leadership_transfer }, vec![]).await? {
            PeerReply::Voted { vote, granted, last } => {
                Ok(VoteResponse { vote: vote.into(), vote_granted: granted, last_log_id: last.map(Into::into) })
            }
            other => Err(unexpected(other).into()),
        }
    }

    async fn send_snapshot(&self, vote: VoteOf<Types>, mut chunks: Export) -> Result<PeerReply, Failure> {
        let mut stream = self.begin(&PeerRequest::Snapshot { vote: vote.into() }).await?;
        loop {
            let chunk;
            (chunk, chunks) =
                self.peers.threads.run(move || Ok((chunks.next().transpose()?.unwrap_or_default(), chunks))).await?;
            timeout(STEP_LIMIT, stream.sink.send(Frame::new(&chunk))).await??;
            if chunk.is_empty() {
                drop(chunks);
                return Ok(timeout(INSTALL_LIMIT, stream.source.receive()).await??.message()?);
            }
        }
    }
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = Export;

    async fn append_entries(
        &mut self,
        rpc: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let request = PeerRequest::Append {
            vote: rpc.vote.into(),
            previous: rpc.prev_log_id.map(Into::into),
            committed: rpc.leader_commit.map(Into::into),
            entries: rpc.entries.len() as u32,
        };
        match self.call(request, rpc.entries.into_iter().map(Into::into).collect()).await? {
            PeerReply::Done => Ok(AppendEntriesResponse::Success),
            PeerReply::AppendedUpTo(id) => Ok(AppendEntriesResponse::PartialSuccess(id.map(Into::into))),
            PeerReply::Conflict => Ok(AppendEntriesResponse::Conflict),
            PeerReply::Vote(vote) => Ok(AppendEntriesResponse::HigherVote(vote.into())),
            other => Err(unexpected(other).into()),
        }
    }

    async fn vote(&mut self, rpc: VoteRequest<Types>, _: RPCOption) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(rpc, false).await
    }

    async fn pre_vote(
        &mut self,
        rpc: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(rpc, true).await
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Export>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            reply = self.send_snapshot(vote, snapshot.snapshot) => match reply.map_err(unreachable)? {
                PeerReply::Vote(vote) => Ok(SnapshotResponse { vote: vote.into() }),
                other => Err(unexpected(other).into()),
            },
        }
    }

    async fn transfer_leader(
        &mut self,
        rpc: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let (vote, last) = ((*rpc.from_leader()).into(), rpc.last_log_id().map(|&id| id.into()));
        match self.call(PeerRequest::TransferLeader { vote, to: *rpc.to_node_id(), last }, vec![]).await? {
            PeerReply::Done => Ok(Ok(())),
            other => Err(unexpected(other).into()),
        }
    }

    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(Duration::from_millis(200))))
    }
}
