//! Raft's records and messages in the project's own types, so that no format depends on openraft's version.

use super::Types;
use crate::state::Command;
use dfs_common::wire::meta::Member;
use openraft::alias::{EntryOf, LogIdOf, SnapshotMetaOf, VoteOf};
use openraft::impls::leader_id_adv::LeaderId;
use openraft::{EntryPayload, StoredMembership};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LogId {
    pub term: u64,
    pub leader: u64,
    pub index: u64,
}

impl From<LogIdOf<Types>> for LogId {
    fn from(id: LogIdOf<Types>) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<LogId> for LogIdOf<Types> {
    fn from(id: LogId) -> Self {
        Self::new(LeaderId { term: id.term, node_id: id.leader }, id.index)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Vote {
    pub term: u64,
    pub leader: u64,
    pub committed: bool,
}

impl From<VoteOf<Types>> for Vote {
    fn from(vote: VoteOf<Types>) -> Self {
        Self { term: vote.leader_id.term, leader: vote.leader_id.node_id, committed: vote.committed }
    }
}

impl From<Vote> for VoteOf<Types> {
    fn from(vote: Vote) -> Self {
        Self { leader_id: LeaderId { term: vote.term, node_id: vote.leader }, committed: vote.committed }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Membership {
    /// Two sets while a change is under way.
    pub voters: Vec<BTreeSet<u64>>,
    pub members: BTreeMap<u64, Member>,
}

impl From<&openraft::Membership<u64, Member>> for Membership {
    fn from(membership: &openraft::Membership<u64, Member>) -> Self {
        let members = membership.nodes().map(|(id, member)| (*id, member.clone())).collect();
        Self { voters: membership.get_joint_config().clone(), members }
    }
}

impl TryFrom<Membership> for openraft::Membership<u64, Member> {
    type Error = io::Error;

    fn try_from(stored: Membership) -> io::Result<Self> {
        if stored.voters.is_empty() {
            return Ok(Self::default());
        }
        Self::new(stored.voters, stored.members).map_err(io::Error::other)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub id: LogId,
    payload: Payload,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Payload {
    Blank,
    Command(Arc<Command>),
    Membership(Membership),
}

impl Entry {
    /// An upper bound on its encoded length, near enough.
    pub fn weight(&self) -> usize {
        if let Payload::Command(command) = &self.payload { command.weight() } else { 256 }
    }

    pub fn into_raft(self) -> io::Result<EntryOf<Types>> {
        let payload = match self.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Command(command) => EntryPayload::Normal(command),
            Payload::Membership(membership) => EntryPayload::Membership(membership.try_into()?),
        };
        Ok(openraft::Entry { log_id: self.id.into(), payload })
    }
}

impl From<EntryOf<Types>> for Entry {
    fn from(entry: EntryOf<Types>) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(command) => Payload::Command(command),
            EntryPayload::Membership(membership) => Payload::Membership((&membership).into()),
        };
        Self { id: entry.log_id.into(), payload }
    }
}

/// How far the state machine has got. It is written with every command, in the same atomic write.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Applied {
    pub last: Option<LogId>,
    pub membership_at: Option<LogId>,
    pub membership: Membership,
}

impl TryFrom<Applied> for SnapshotMetaOf<Types> {
    type Error = io::Error;

    fn try_from(applied: Applied) -> io::Result<Self> {
        let last_membership =
            StoredMembership::new(applied.membership_at.map(Into::into), applied.membership.try_into()?);
        Ok(Self { last_log_id: applied.last.map(Into::into), last_membership })
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum PeerRequest {
    /// Each entry follows in a frame of its own.
    Append {
        vote: Vote,
        previous: Option<LogId>,
        committed: Option<LogId>,
        entries: u32,
    },
    Vote {
        vote: Vote,
        last: Option<LogId>,
        pre_vote: bool,
        transfer: bool,
    },
    /// Chunks follow, the last one empty.
    Snapshot {
        vote: Vote,
    },
    TransferLeader {
        vote: Vote,
        to: u64,
        last: Option<LogId>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum PeerReply {
    Done,
    AppendedUpTo(Option<LogId>),
    Conflict,
    /// The receiver's vote: higher than an append's, or whatever it is after a snapshot.
    Vote(Vote),
    Voted {
        vote: Vote,
        granted: bool,
        last: Option<LogId>,
    },
    Failed(String),
}
