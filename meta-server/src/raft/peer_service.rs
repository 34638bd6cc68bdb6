//! Answers Raft's calls from the other metadata servers.

use super::stored::{self, Chunk, PeerReply, PeerRequest};
use super::{Raft, Spool};
use bytes::Bytes;
use dfs_common::codec;
use dfs_common::net::{Frame, FrameSource, NetError, Stream};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest};
use tokio::task::spawn_blocking;

pub async fn serve_peer(raft: &Raft, spool: &Spool, request: Bytes, mut stream: Stream) -> Result<(), NetError> {
    let reply = match answer(raft, spool, codec::decode(&request)?, &mut *stream.source).await {
        Ok(reply) => reply,
        Err(error) => PeerReply::Failed(error.downcast::<NetError>().map_or_else(|other| Ok(other.to_string()), Err)?),
    };
    stream.sink.send(Frame::new(&reply)).await
}

async fn answer(
    raft: &Raft,
    spool: &Spool,
    request: PeerRequest,
    rest: &mut dyn FrameSource,
) -> anyhow::Result<PeerReply> {
    Ok(match request {
        PeerRequest::Append { vote, previous, committed, entries: count } => {
            let (mut entries, mut bytes) = (Vec::new(), 0);
            for _ in 0..count {
                let frame = rest.receive().await?;
                bytes += frame.head.len();
                anyhow::ensure!(bytes <= 2 * codec::MAX_ENCODED_BYTES, "too many bytes in one append");
                entries.push(frame.message::<stored::Entry>()?.into_raft()?);
            }
            let (prev_log_id, leader_commit) = (previous.map(Into::into), committed.map(Into::into));
            match raft
                .append_entries(AppendEntriesRequest { vote: vote.into(), prev_log_id, entries, leader_commit })
                .await?
            {
                AppendEntriesResponse::Success => PeerReply::Done,
                AppendEntriesResponse::PartialSuccess(id) => PeerReply::AppendedUpTo(id.map(Into::into)),
                AppendEntriesResponse::Conflict => PeerReply::Conflict,
                AppendEntriesResponse::HigherVote(vote) => PeerReply::Vote(vote.into()),
            }
        }
        PeerRequest::Vote { vote, last, pre_vote, transfer } => {
            let request =
                VoteRequest { vote: vote.into(), last_log_id: last.map(Into::into), leadership_transfer: transfer };
            let reply = if pre_vote { raft.pre_vote(request).await? } else { raft.vote(request).await? };
            PeerReply::Voted {
                vote: reply.vote.into(),
                granted: reply.vote_granted,
                last: reply.last_log_id.map(Into::into),
            }
        }
        PeerRequest::Snapshot { vote } => {
            let mut file = spool.scratch()?;
            let mut ended = false;
            while !ended {
                let chunk: Chunk = rest.receive().await?.message()?;
                ended = chunk.is_empty();
                file = spawn_blocking(move || file.append(&chunk).map(|()| file)).await??;
            }
            PeerReply::Vote(raft.install_full_snapshot(vote.into(), file.into_snapshot()?).await?.vote.into())
        }
        PeerRequest::TransferLeader { vote, to, last } => {
            raft.handle_transfer_leader(TransferLeaderRequest::new(vote.into(), to, last.map(Into::into))).await??;
            PeerReply::Done
        }
    })
}
