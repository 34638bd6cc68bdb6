//! Answers calls: who may ask what, and which part of the server answers.

use crate::leader::Leader;
use crate::{Server, membership, raft};
use async_trait::async_trait;
use dfs_common::net::{Frame, NetError, Service, Stream};
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::meta::{MetaError, MetaReply, MetaRequest, MetaResult, Whois};
use std::sync::Arc;

pub struct MetaService(pub Arc<Server>);

fn permits(peer: &Identity, request: &MetaRequest) -> bool {
    use MetaRequest::*;
    match request {
        Whois => true,
        Raft => peer.role == Role::Meta,
        Join(member) => peer.server_id(Role::Meta) == Some(member.id),
        Heartbeat(_) => peer.role == Role::Block,
        Attach(_) | OpenSession { .. } | CloseSession(_) | GrantInodes { .. } | Commit(_) => peer.role.may_mount(),
        ReportBad(_) | Usage | Status => peer.role.may_mount(),
        Set { .. } => peer.role == Role::Admin,
    }
}

#[async_trait]
impl Service for MetaService {
    async fn serve(&self, peer: &Identity, mut stream: Stream) -> Result<(), NetError> {
        let frame = stream.source.receive().await?;
        let request: MetaRequest = frame.message()?;
        let leader = self.0.leader.read().clone();
        let reply: MetaResult = match (request, leader) {
            (request, _) if !permits(peer, &request) => {
                Err(MetaError::Refused(format!("the role `{}` may not ask that", peer.role.label())))
            }
            (MetaRequest::Raft, _) => return raft::serve_peer(&self.0.raft, &self.0.spool, frame.body, stream).await,
            (MetaRequest::Whois, leader) => Ok(MetaReply::Whois(self.whois(leader).await)),
            (_, None) => Err(MetaError::NotLeader),
            (MetaRequest::Attach(attach), Some(leader)) => {
                drop(frame);
                return leader.serve_session(peer, attach, stream).await;
            }
            (request, Some(leader)) => leader.answer(peer, request).await,
        };
        stream.sink.send(Frame::new(&reply)).await
    }
}

impl MetaService {
    async fn whois(&self, leader: Option<Arc<Leader>>) -> Whois {
        let leading = match leader {
            Some(leader) => leader.confirm().await.ok().map(|()| leader.term),
            None => None,
        };
        Whois { leading, members: membership::members(&self.0).into_iter().map(|(member, _)| member).collect() }
    }
}
