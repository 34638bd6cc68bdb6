//! Who is in the group. It starts as one server, and every other one asks its leader to join.
//!
//! No change is begun unless a majority of the new group answers, since it could be neither finished nor undone.

use crate::{Server, presence};
use dfs_common::clock::Moment;
use dfs_common::ids::ServerId;
use dfs_common::net::LeaderLink;
use dfs_common::wire::meta::{HEARTBEAT_INTERVAL, Member, MetaError, MetaRequest};
use futures::future::join_all;
use openraft::ChangeMembers;
use openraft::async_runtime::WatchReceiver;
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::time::{sleep, timeout};

const JOIN_LIMIT: Duration = Duration::from_secs(20);
const JOIN_PAUSE: Duration = Duration::from_millis(200);
/// A newcomer that needs longer asks again.
const CATCH_UP_WAIT: Duration = Duration::from_secs(5);
/// A learner that is heard but has not caught up by then starts afresh, and stops holding back the log.
const LEARNER_LIMIT: Duration = Duration::from_secs(3600);
const CHANGE_LIMIT: Duration = Duration::from_secs(10);
const PROBE_LIMIT: Duration = Duration::from_secs(3);
/// Longer than this, and an election would have been as quick.
const HANDOVER_LIMIT: Duration = Duration::from_millis(1500);
const HEIR_PROBE_LIMIT: Duration = Duration::from_millis(400);

fn node(id: ServerId) -> u64 {
    id.0.into()
}

/// Every member at the address that it last gave, and whether it votes.
pub fn members(server: &Server) -> Vec<(Member, bool)> {
    let stored = server.raft.server_metrics().borrow_watched().membership_config.clone();
    let votes = |id: u64| stored.voter_ids().any(|voter| voter == id);
    stored.nodes().map(|(id, member)| (server.directory.locate(member), votes(*id))).collect()
}

/// A newcomer's vote counts only once the group can do without a majority of the members from before it came.
pub fn is_established(server: &Server, id: ServerId) -> bool {
    let committed = server.raft.server_metrics().borrow_watched().committed_membership_config.clone();
    committed.get_joint_config().first().is_some_and(|voters| voters.contains(&node(id)))
}

pub fn addresses(server: &Server) -> Vec<String> {
    members(server).into_iter().map(|(member, _)| member.address).collect()
}

fn voters(server: &Server) -> impl Iterator<Item = Member> {
    members(server).into_iter().filter_map(|(member, votes)| votes.then_some(member))
}

/// On the leader: the index of the last entry that a member is known to have.
pub fn matched(server: &Server, id: ServerId) -> Option<u64> {
    Some(server.raft.metrics().borrow_watched().replication.as_ref()?.get(&node(id))?.as_ref()?.index)
}

/// Returns once this server votes.
pub async fn enter(server: &Server, create: bool, configured: &[String]) -> anyhow::Result<()> {
    let id = node(server.member.id);
    if create && !server.raft.is_initialized().await? {
        return Ok(server.raft.initialize(BTreeMap::from([(id, server.member.clone())])).await?);
    }
    let others = LeaderLink::new(server.network.clone(), configured);
    let mut reported = None;
    while !server
        .raft
        .with_raft_state(move |raft| raft.membership_state.effective().voter_ids().any(|v| v == id))
        .await?
    {
        let problem = others.call_within(JOIN_LIMIT, &MetaRequest::Join(server.member.clone())).await.err();
        if let Some(problem) = problem.filter(|problem| reported.as_ref() != Some(problem)) {
            tracing::warn!("cannot join yet: {problem}");
            reported = Some(problem);
        }
        sleep(JOIN_PAUSE).await;
    }
    Ok(())
}

/// A change that breaks off half-way is finished by [`maintain`].
async fn change(server: &Server, change: ChangeMembers<u64, Member>) -> Result<(), MetaError> {
    match timeout(CHANGE_LIMIT, server.raft.change_membership(change, false)).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(error)) => {
            tracing::debug!("the membership stays as it is: {error}");
            Err(MetaError::NotLeader)
        }
        Err(_) => Err(MetaError::NotLeader),
    }
}

async fn require_majority(server: &Server, group: &[Member]) -> Result<(), MetaError> {
    let answers = join_all(group.iter().map(|member| presence::answers(server, member, PROBE_LIMIT))).await;
    let silent: Vec<_> = group.iter().zip(answers).filter(|(_, up)| !up).map(|(member, _)| &*member.name).collect();
    if 2 * silent.len() < group.len() {
        return Ok(());
    }
    Err(MetaError::Refused(format!(
        "that would stop the cluster: more than half of the {} metadata servers must run, and there is no answer from \
         {}; start or remove the silent ones first",
        group.len(),
        silent.join(", ")
    )))
}

async fn set_voters(server: &Server, group: &[Member]) -> Result<(), MetaError> {
    change(server, ChangeMembers::ReplaceAllVoters(group.iter().map(|member| node(member.id)).collect())).await?;
    let names: Vec<_> = group.iter().map(|member| &*member.name).collect();
    tracing::info!("the metadata servers are now {}", names.join(", "));
    Ok(())
}

fn require_free_name(server: &Server, newcomer: &Member) -> Result<(), MetaError> {
    let rival = |member: &Member| member.name == newcomer.name && member.id != newcomer.id;
    match voters(server).find(|member| rival(member) && !server.is_silent(member.id)) {
        Some(Member { name, address, .. }) => Err(MetaError::Refused(format!(
            "a metadata server named {name} is running at {address}: stop it, or give the new one another name"
        ))),
        None => Ok(()),
    }
}

/// On the leader: lets the newcomer catch up, then gives it a vote, in place of a silent member of the same name.
pub async fn admit(server: &Server, newcomer: Member) -> Result<(), MetaError> {
    let (id, listed) = (newcomer.id, |server| members(server).iter().any(|(member, _)| member.id == newcomer.id));
    require_free_name(server, &newcomer)?;
    if !listed(server) {
        if !presence::answers(server, &newcomer, PROBE_LIMIT).await {
            let address = &newcomer.address;
            return Err(MetaError::Refused(format!("the leader cannot reach {address}: is that UDP port open?")));
        }
        let _turn = server.regrouping.lock().await;
        change(server, ChangeMembers::AddNodes([(node(id), newcomer.clone())].into())).await?;
    }
    let goal = server.raft.metrics().borrow_watched().last_log_index;
    let caught_up = async {
        let mut progress = server.raft.metrics();
        while matched(server, id) < goal && progress.changed().await.is_ok() {}
    };
    let behind = |_| MetaError::Refused("this server is still catching up with the others".into());
    timeout(CATCH_UP_WAIT, caught_up).await.map_err(behind)?;

    let _turn = server.regrouping.lock().await;
    require_free_name(server, &newcomer)?;
    let others = voters(server).filter(|member| member.name != newcomer.name && member.id != id);
    let group: Vec<Member> = others.chain([newcomer.clone()]).collect();
    require_majority(server, &group).await?;
    set_voters(server, &group).await
}

/// On the leader. To remove itself it hands over and answers `NotLeader`, so that the caller asks its successor.
pub async fn remove(server: &Server, id: ServerId, force: bool) -> Result<(), MetaError> {
    let _turn = server.regrouping.lock().await;
    let Some((member, votes)) = members(server).into_iter().find(|(member, _)| member.id == id) else { return Ok(()) };
    if !votes {
        return change(server, ChangeMembers::RemoveNodes([node(id)].into())).await;
    }
    let group: Vec<Member> = voters(server).filter(|member| member.id != id).collect();
    if group.is_empty() {
        let name = member.name;
        return Err(MetaError::Refused(format!(
            "{name} is the only metadata server: add one with `dfs invite meta` first"
        )));
    } else if !force {
        require_majority(server, &group).await?;
    }
    if id == server.member.id {
        hand_over(server).await;
        return Err(MetaError::NotLeader);
    }
    set_voters(server, &group).await
}

/// If this server leads, lets the voter that is furthest along take over, without an election timeout.
pub async fn hand_over(server: &Server) {
    if !server.raft.is_leader() {
        return;
    }
    let mut heirs: Vec<_> = voters(server).filter(|it| it.id != server.member.id && !server.is_silent(it.id)).collect();
    heirs.sort_by_cached_key(|heir| std::cmp::Reverse(matched(server, heir.id)));
    let transfer = async {
        for heir in heirs {
            if presence::answers(server, &heir, HEIR_PROBE_LIMIT).await {
                tracing::info!("handing over to {}", heir.name);
                let mut changes = server.raft.server_metrics();
                let _ = server.raft.trigger().transfer_leader(node(heir.id)).await;
                let succeeded = |leader: Option<u64>| leader.is_some_and(|leader| leader != node(server.member.id));
                while !succeeded(changes.borrow_watched().current_leader) && changes.changed().await.is_ok() {}
                return;
            }
        }
    };
    let _ = timeout(HANDOVER_LIMIT, transfer).await;
}

/// While this server leads: finishes a change that broke off, records new addresses, and drops hopeless learners.
pub async fn maintain(server: &Server) -> anyhow::Result<()> {
    let mut learners = BTreeMap::new();
    loop {
        sleep(HEARTBEAT_INTERVAL).await;
        if server.leader.read().is_none() {
            learners.clear();
        } else if let Ok(_turn) = server.regrouping.try_lock()
            && let Some(step) = next_step(server, &mut learners)
        {
            // It is tried again in a second, here or by the next leader.
            let _ = change(server, step).await;
        }
    }
}

/// `learners` says since when each has been one.
fn next_step(server: &Server, learners: &mut BTreeMap<u64, Moment>) -> Option<ChangeMembers<u64, Member>> {
    let stored = server.raft.server_metrics().borrow_watched().membership_config.clone();
    if let [_, goal] = &stored.membership().get_joint_config()[..] {
        return Some(ChangeMembers::ReplaceAllVoters(goal.clone()));
    }
    let now = server.clock.now();
    *learners = stored.membership().learner_ids().map(|id| (id, learners.get(&id).copied().unwrap_or(now))).collect();
    for (&id, member) in stored.nodes() {
        let hopeless = |age| age > LEARNER_LIMIT || age > CATCH_UP_WAIT && server.is_silent(member.id);
        let moved = server.directory.locate(member);
        if learners.get(&id).is_some_and(|&since| hopeless(now.since(since))) {
            tracing::warn!("{} has not caught up, and is dropped until it asks to join again", member.name);
            return Some(ChangeMembers::RemoveNodes([id].into()));
        } else if moved != *member {
            tracing::info!("{} has moved from {} to {}", member.name, member.address, moved.address);
            return Some(ChangeMembers::SetNodes([(id, moved)].into()));
        }
    }
    None
}
