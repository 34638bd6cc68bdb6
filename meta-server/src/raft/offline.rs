//! Work on the stores of a server that is not running, for going on after its group is lost. All of it blocks.

use super::stored::{Applied, Entry, LogId, Membership, Vote};
use super::{log_store, snapshot, state_machine, stores};
use crate::Safeguards;
use crate::state::keys;
use dfs_common::codec;
use dfs_common::kv::{Edit, Kv};
use dfs_common::wire::meta::Member;
use std::io;
use std::sync::Arc;

fn applied(state: &dyn Kv) -> io::Result<Applied> {
    Ok(state.load(keys::APPLIED)?.unwrap_or_default())
}

pub fn members(state: &dyn Kv) -> io::Result<Vec<Member>> {
    Ok(applied(state)?.membership.members.into_values().collect())
}

/// Copies a survivor's state, and applies the rest of its log to the copy, committed or not: any entry there may have
/// been acknowledged. Returns the survivor's term.
pub fn replay(log: Arc<dyn Kv>, state: Arc<dyn Kv>, copy: &dyn Kv) -> io::Result<u64> {
    snapshot::Staging::open(log.clone(), state.clone())?;
    stores::pair(&*log, &*state)?;
    snapshot::install(copy, snapshot::export(state)?)?;
    let mut applied = applied(copy)?;
    let next = |applied: &Applied| applied.last.map_or(0, |id| id.index + 1);
    log.scan(&log_store::key(next(&applied)), &log_store::key(u64::MAX), &mut |_, value| {
        let entry: Entry = codec::decode(value)?;
        if entry.id.index != next(&applied) {
            return Err(crate::state::damaged("the log has a gap"));
        }
        state_machine::apply(copy, &mut applied, &entry.into_raft()?, Safeguards::default()).map(|_| true)
    })?;
    Ok(log.load::<Vote>(log_store::VOTE)?.map_or(0, |vote| vote.term))
}

/// Makes `member` a group of one, in a term after `term`, with `state` as its past. The log is empty and counts as
/// purged, so that a later member is sent the state.
pub fn found_group(log: &dyn Kv, state: &dyn Kv, member: &Member, term: u64) -> io::Result<()> {
    let (leader, past) = (member.id.0.into(), applied(state)?.last);
    let term = term.max(past.map_or(0, |id| id.term)) + 1;
    let last = LogId { term, leader, index: past.map_or(0, |id| id.index) + 1 };
    let membership = Membership { voters: vec![[leader].into()], members: [(leader, member.clone())].into() };
    let applied = Applied { last: Some(last), membership_at: Some(last), membership };
    state.write(vec![Edit::Put(keys::APPLIED.into(), codec::encode(&applied))])?;
    log.write(vec![
        Edit::Put(log_store::PURGED.into(), codec::encode(&last)),
        Edit::Put(log_store::VOTE.into(), codec::encode(&Vote { term, leader, committed: true })),
    ])?;
    stores::pair(log, state)
}
