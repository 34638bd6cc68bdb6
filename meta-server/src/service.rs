//! Answers calls: who may ask what, and which part of the server answers.

use crate::leader::Leader;
use crate::state::Txn;
use crate::{Server, membership, raft};
use async_trait::async_trait;
use dfs_common::namespace::Rights;
use dfs_common::net::{Frame, NetError, Peer, Service, Stream};
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::meta::{MetaError, MetaReply, MetaRequest, MetaResult, VERSION, Whois};
use dfs_common::wire::tree::TreeRequest;
use dfs_common::wire::users::UserRequest;
use std::sync::Arc;

pub struct MetaService(pub Arc<Server>);

fn permits(peer: &Identity, request: &MetaRequest) -> bool {
    use MetaRequest::*;
    match request {
        Whois => true,
        Enrol(_) | Login(_) => peer.role == Role::Guest,
        Renew => peer.role != Role::Guest,
        Raft => peer.role == Role::Meta,
        Join(member) => peer.server_id(Role::Meta) == Some(member.id),
        Presence(presence) => peer.server_id(Role::Meta) == Some(presence.member.id),
        Heartbeat(_) => peer.role == Role::Block,
        Commit(_) | GrantInodes { .. } | FindChunks(_) => peer.role.may_mount() && !peer.rights.read_only,
        Attach(_) | OpenSession { .. } | CloseSession(_) | GrantRange { .. } => peer.role.may_mount(),
        GrantBearers { .. } => matches!(peer.role, Role::Admin | Role::Host) && peer.rights == Rights::ALL,
        Users(UserRequest::List) => peer.role.may_mount(),
        Users(_) => peer.role == Role::Admin,
        Tree { request: TreeRequest::SetQuota { .. }, .. } => peer.role == Role::Admin,
        ReportBad { .. } | Usage { .. } | Status | Conversion | Tree { .. } => peer.role.may_mount(),
        Set { .. } | Invite(_) | Members | Revoke { .. } | Remove { .. } | Drain { .. } => peer.role == Role::Admin,
        Label { .. } | Jobs | StartJob { .. } | Fsck { .. } => peer.role == Role::Admin,
        Backup { .. } | Backups | ForgetBackup { .. } | FinishRestore => peer.role == Role::Admin,
    }
}

#[async_trait]
impl Service for MetaService {
    async fn serve(&self, peer: &Peer, mut stream: Stream) -> Result<(), NetError> {
        let frame = stream.source.receive().await?;
        let request: MetaRequest = frame.message()?;
        if self.is_revoked(&peer.identity) {
            return Err(NetError::revoked(&peer.identity));
        } else if peer.expired && !matches!(request, MetaRequest::Whois | MetaRequest::Renew) {
            return Err(NetError::expired(&peer.identity));
        }
        let leader = self.0.leader.read().clone();
        // The rarer calls are boxed, or every commit would allocate and copy as much as the largest of them needs.
        let reply: MetaResult = match (request, leader) {
            (request, _) if !permits(&peer.identity, &request) => {
                let limit = if peer.identity.rights.read_only { ", read-only," } else { "" };
                Err(MetaError::Refused(format!("the role `{}`{limit} may not ask that", peer.identity.role.label())))
            }
            (MetaRequest::Raft, _) => return Box::pin(raft::serve_peer(&self.0, frame.body, stream)).await,
            (MetaRequest::Whois, leader) => Ok(MetaReply::Whois(self.whois(leader).await)),
            (MetaRequest::Presence(presence), _) => {
                self.0.hear(peer, presence);
                Ok(MetaReply::Done)
            }
            (_, None) => Err(MetaError::NotLeader),
            (MetaRequest::Attach(attach), Some(leader)) => {
                drop(frame);
                return Box::pin(leader.serve_session(&peer.identity, attach, stream)).await;
            }
            (MetaRequest::Fsck { deep }, Some(leader)) => return Box::pin(leader.serve_fsck(deep, stream)).await,
            (MetaRequest::Backup { place }, Some(leader)) => return Box::pin(leader.serve_backup(place, stream)).await,
            (MetaRequest::Commit(batch), Some(leader)) => leader.commit(&peer.identity, batch).await,
            (request, Some(leader)) => Box::pin(leader.answer(peer, request)).await,
        };
        stream.sink.send(Frame::new(&reply)).await
    }

    async fn barred(&self, peer: &Peer) {
        if self.0.revocations.subscribe().wait_for(|_| self.is_revoked(&peer.identity)).await.is_err() {
            std::future::pending::<()>().await;
        }
    }
}

impl MetaService {
    /// A server that cannot tell stops.
    fn is_revoked(&self, peer: &Identity) -> bool {
        let state = Txn::new(&*self.0.state);
        state.is_revoked(&peer.to_string()).unwrap_or_else(|error| {
            self.0.fail(anyhow::Error::from(error).context("cannot read the metadata"));
            false
        })
    }

    async fn whois(&self, leader: Option<Arc<Leader>>) -> Whois {
        let leading = match leader {
            Some(leader) => leader.confirm().await.ok().map(|()| leader.term),
            None => None,
        };
        let members = membership::members(&self.0).into_iter().map(|(member, _)| member).collect();
        Whois { leading, members, version: VERSION.into(), wall: self.0.clock.wall() }
    }
}
