//! Where the other metadata servers were last heard from. It needs no quorum, so a group finds itself again even
//! after every address in its membership has changed.

use dfs_common::clock::{Clock, Moment};
use dfs_common::ids::ServerId;
use dfs_common::wire::meta::{Member, Presence, SILENT_AFTER};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;

pub struct Directory {
    clock: Arc<dyn Clock>,
    opened: Moment,
    heard: Mutex<BTreeMap<ServerId, (Presence, Moment)>>,
}

impl Directory {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self { opened: clock.now(), clock, heard: Mutex::default() }
    }

    pub fn hear(&self, presence: Presence) {
        self.heard.lock().insert(presence.member.id, (presence, self.clock.now()));
    }

    /// Forgets the silent servers that are not members.
    pub fn prune(&self, is_member: impl Fn(ServerId) -> bool) {
        let now = self.clock.now();
        self.heard.lock().retain(|&id, (_, at)| is_member(id) || now.since(*at) < SILENT_AFTER);
    }

    pub fn latest(&self, id: ServerId) -> Option<(Presence, Moment)> {
        self.heard.lock().get(&id).cloned()
    }

    /// Members or not.
    pub fn everyone(&self) -> Vec<Member> {
        self.heard.lock().values().map(|(presence, _)| presence.member.clone()).collect()
    }

    /// The member, at the address that it last gave.
    pub fn locate(&self, member: &Member) -> Member {
        let heard = self.heard.lock();
        let address = &heard.get(&member.id).map_or(member, |(presence, _)| &presence.member).address;
        Member { address: address.clone(), ..member.clone() }
    }

    /// Whether it has gone unheard for long, or another server has since spoken from its address.
    pub fn is_silent(&self, member: &Member) -> bool {
        let (address, heard) = (self.locate(member).address, self.heard.lock());
        let last = heard.get(&member.id).map_or(self.opened, |(_, at)| *at);
        let displaced = heard.values().any(|(other, at)| other.member.address == address && *at > last);
        displaced || self.clock.now().since(last) >= SILENT_AFTER
    }
}
