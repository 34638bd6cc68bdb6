//! Every second, each metadata server tells the others where and how it is. This is also how one learns that it has
//! been removed, since nothing is replicated to it after that.

use crate::{Server, membership};
use dfs_common::metrics;
use dfs_common::net::{Frame, NetError, Target};
use dfs_common::trust::Role;
use dfs_common::wire::meta::{
    HEARTBEAT_INTERVAL, Member, MetaReply, MetaRequest, MetaResult, Presence, VERSION, Whois,
};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::async_runtime::WatchReceiver;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::time::Duration;
use tokio::time::{MissedTickBehavior, interval, timeout};

const CALL_LIMIT: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
#[error(
    "this metadata server has been removed from its cluster ({0}): its data folder can be deleted; to bring the host \
     back, join it again with a token from `dfs invite meta`"
)]
pub struct Retired(String);

async fn call(
    server: &Server,
    target: &Target,
    request: &MetaRequest,
    limit: Duration,
) -> Result<MetaResult, NetError> {
    let reply = timeout(limit, server.network.call(target, Frame::new(request))).await;
    reply.map_err(|_| NetError::Unreachable("no answer".into()))??.message()
}

/// Whether the member is there right now.
pub async fn answers(server: &Server, member: &Member, limit: Duration) -> bool {
    let Some((own, _)) = server.directory.latest(server.member.id) else { return false };
    let target = Target::server(Role::Meta, member.id, &member.address);
    member.id == server.member.id
        || matches!(call(server, &target, &MetaRequest::Presence(own), limit).await, Ok(Ok(_)))
}

/// With `ask`, also returns what the server there knows of the group.
async fn greet(server: &Server, address: &str, own: Presence, ask: bool) -> Result<Option<Whois>, NetError> {
    let target = Target::any_meta(address);
    let _ = call(server, &target, &MetaRequest::Presence(own), CALL_LIMIT).await?;
    if ask && let Ok(MetaReply::Whois(whois)) = call(server, &target, &MetaRequest::Whois, CALL_LIMIT).await? {
        return Ok(Some(whois));
    }
    Ok(None)
}

async fn own_presence(server: &Server) -> Presence {
    let probe = server.disk_space.clone();
    let disk = server.threads.run(move || probe()).await.unwrap_or_default();
    let (member, host) = (server.member.clone(), server.host.clone());
    Presence { member, host, disk, version: VERSION.into(), wall: server.clock.wall() }
}

fn has_committed_vote(server: &Server) -> bool {
    let committed = server.raft.server_metrics().borrow_watched().committed_membership_config.clone();
    committed.voter_ids().any(|id| id == u64::from(server.member.id.0))
}

/// Returns only once this server has been removed.
pub async fn keep_in_touch(server: &Server, configured: &[String]) -> anyhow::Result<()> {
    let mut rounds = interval(HEARTBEAT_INTERVAL);
    rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut calls, mut calling, mut hearsay) = (FuturesUnordered::new(), BTreeSet::new(), BTreeSet::new());
    let mut has_voted = false;
    loop {
        tokio::select! {
            biased;
            Some(done) = calls.next() => {
                let (address, had_voted, reply): (String, _, _) = done;
                calling.remove(&address);
                hearsay.extend(judge(server, &address, had_voted, reply)?.into_iter().map(|member| member.address));
                continue;
            }
            _ = rounds.tick() => {}
        }
        let own = own_presence(server).await;
        server.directory.hear(own.clone());
        let members: Vec<Member> = membership::members(server).into_iter().map(|(member, _)| member).collect();
        server.directory.prune(|id| members.iter().any(|member| member.id == id));
        has_voted |= has_committed_vote(server);
        let led = server.led.swap(false, Ordering::Relaxed) || server.raft.is_leader();
        metrics::set_health(match (has_voted, led) {
            (false, _) => Err("joining the other metadata servers".into()),
            (true, false) => Err("no leader: more than half of the metadata servers must be running".into()),
            (true, true) => Ok(()),
        });
        let ask = !led || members.iter().any(|member| server.is_silent(member.id));
        let known = members.into_iter().chain(server.directory.everyone()).map(|member| member.address);
        for address in known.chain(configured.iter().cloned()).chain(std::mem::take(&mut hearsay)) {
            if address != server.member.address && calling.insert(address.clone()) {
                let own = own.clone();
                calls.push(async move {
                    let reply = greet(server, &address, own, ask).await;
                    (address, has_voted, reply)
                });
            }
        }
    }
}

/// The members that a reply names. A leader that leaves out a server which had a vote before it asked has removed it.
fn judge(
    server: &Server,
    address: &str,
    had_voted: bool,
    reply: Result<Option<Whois>, NetError>,
) -> Result<Vec<Member>, Retired> {
    let lists_us = |whois: &Whois| whois.members.iter().any(|member| member.id == server.member.id);
    match reply {
        Err(error) if error.is_revocation() => {
            Err(Retired(format!("the server at {address} says that its certificate is revoked")))
        }
        Ok(Some(whois)) if had_voted && whois.leading.is_some() && !lists_us(&whois) => {
            Err(Retired(format!("the leader at {address} no longer lists it")))
        }
        Ok(Some(whois)) => Ok(whois.members),
        _ => Ok(Vec::new()),
    }
}
