//! Answers Raft's calls from the other metadata servers.

use super::peer_client::STEP_LIMIT;
use super::stored::{self, PeerReply, PeerRequest, Vote};
use crate::Server;
use bytes::Bytes;
use dfs_common::codec;
use dfs_common::kv::Chunk;
use dfs_common::net::{Frame, FrameSource, NetError, Stream};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest};
use std::sync::atomic::Ordering;
use tokio::time::timeout;

pub async fn serve_peer(server: &Server, request: Bytes, mut stream: Stream) -> Result<(), NetError> {
    let reply = match answer(server, codec::decode(&request)?, &mut *stream.source).await {
        Ok(reply) => reply,
        Err(error) => PeerReply::Failed(error.downcast::<NetError>().map_or_else(|other| Ok(other.to_string()), Err)?),
    };
    stream.sink.send(Frame::new(&reply)).await
}

async fn answer(server: &Server, request: PeerRequest, rest: &mut dyn FrameSource) -> anyhow::Result<PeerReply> {
    let raft = &server.raft;
    Ok(match request {
        PeerRequest::Append { vote, previous, committed, entries: count } => {
            server.led.store(true, Ordering::Relaxed);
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
            let installed = receive_snapshot(server, vote, rest).await;
            let turn = server.staging.turn().await;
            server.threads.run(move || turn.clear()).await?;
            // Wakes `tidy`, which returns the space.
            server.appended.send_modify(|_| {});
            PeerReply::Vote(installed?)
        }
        PeerRequest::TransferLeader { vote, to, last } => {
            raft.handle_transfer_leader(TransferLeaderRequest::new(vote.into(), to, last.map(Into::into))).await??;
            PeerReply::Done
        }
    })
}

async fn receive_snapshot(server: &Server, vote: Vote, chunks: &mut dyn FrameSource) -> anyhow::Result<Vote> {
    let (mut turn, mut ended) = (server.staging.turn().await, false);
    while !ended {
        let chunk: Chunk = timeout(STEP_LIMIT, chunks.receive()).await??.message()?;
        ended = chunk.is_empty();
        turn = server.threads.run(move || turn.add(&chunk).map(|()| turn)).await?;
    }
    let snapshot = server.threads.run(move || turn.into_snapshot()).await?;
    let made_under = snapshot.meta.last_log_id.map(|id| (id.leader_id.term, id.leader_id.node_id));
    anyhow::ensure!(made_under <= Some((vote.term, vote.leader)), "the sender of the snapshot no longer leads");
    Ok(server.raft.install_full_snapshot(vote.into(), snapshot).await?.vote.into())
}
