//! How a server becomes a member. A group starts as one server, and every other one asks its leader to join.

use crate::{Creation, Server};
use dfs_common::net::LeaderLink;
use dfs_common::wire::meta::{Member, MetaError, MetaRequest, SILENT_AFTER};
use openraft::ChangeMembers;
use openraft::async_runtime::WatchReceiver;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

const JOIN_LIMIT: Duration = Duration::from_secs(60);

/// Every member, and whether it votes.
pub fn members(server: &Server) -> Vec<(Member, bool)> {
    let stored = server.raft.server_metrics().borrow_watched().membership_config.clone();
    stored.nodes().map(|(id, member)| (member.clone(), stored.voter_ids().any(|voter| voter == *id))).collect()
}

/// Returns once this server votes.
pub async fn enter(server: &Server, creation: Option<Creation>, others: &LeaderLink) -> anyhow::Result<()> {
    let id = u64::from(server.member.id.0);
    if creation.is_some() && !server.raft.is_initialized().await? {
        return Ok(server.raft.initialize(BTreeMap::from([(id, server.member.clone())])).await?);
    }
    while !server
        .raft
        .with_raft_state(move |raft| raft.membership_state.effective().voter_ids().any(|v| v == id))
        .await?
    {
        if let Err(problem) = others.call_within(JOIN_LIMIT, &MetaRequest::Join(server.member.clone())).await {
            tracing::warn!("cannot join yet: {problem}");
            tokio::time::sleep(SILENT_AFTER / 25).await;
        }
    }
    Ok(())
}

/// On the leader: lets the newcomer catch up, then gives it a vote, in place of any member of the same name.
pub async fn admit(server: &Server, newcomer: Member) -> Result<(), MetaError> {
    let refused = |error: &dyn std::error::Error| MetaError::Refused(error.to_string());
    let id = u64::from(newcomer.id.0);
    server.raft.add_learner(id, newcomer.clone(), true).await.map_err(|error| refused(&error))?;
    let stays = |(member, votes): &(Member, bool)| *votes && member.name != newcomer.name;
    let voters: BTreeSet<u64> =
        members(server).into_iter().filter(stays).map(|(old, _)| old.id.0.into()).chain([id]).collect();
    let change = server.raft.change_membership(ChangeMembers::ReplaceAllVoters(voters), false);
    change.await.map(drop).map_err(|error| refused(&error))
}
