//! Who may cache an inode. Decides only; the caller sends the recalls.

use dfs_common::ids::{InodeId, SessionId};
use dfs_common::wire::session::Hold;
use std::collections::{HashMap, HashSet};

struct Holder {
    session: SessionId,
    hold: Hold,
    recalled_to: Option<Hold>,
}

#[derive(Default)]
pub struct LeaseTable {
    by_inode: HashMap<InodeId, Vec<Holder>>,
    by_session: HashMap<SessionId, HashSet<InodeId>>,
}

/// The most that another session may keep beside this hold.
pub fn tolerates(hold: Hold) -> Hold {
    match hold {
        Hold::Exclusive => Hold::Reference,
        Hold::Shared => Hold::Shared,
        Hold::Reference | Hold::Nothing => Hold::Exclusive,
    }
}

impl LeaseTable {
    fn holders(&self, inode: InodeId) -> &[Holder] {
        self.by_inode.get(&inode).map_or(&[], Vec::as_slice)
    }

    pub fn hold(&self, session: SessionId, inode: InodeId) -> Hold {
        self.holders(inode).iter().find(|holder| holder.session == session).map_or(Hold::Nothing, |holder| holder.hold)
    }

    pub fn sessions_on(&self, inode: InodeId) -> impl Iterator<Item = SessionId> {
        self.holders(inode).iter().map(|holder| holder.session)
    }

    pub fn inodes(&self) -> impl Iterator<Item = InodeId> {
        self.by_inode.keys().copied()
    }

    /// Those to which the session may have changes that it has not sent.
    pub fn exclusive(&self, session: SessionId) -> impl Iterator<Item = InodeId> {
        let held = self.by_session.get(&session).into_iter().flatten().copied();
        held.filter(move |&inode| self.hold(session, inode) == Hold::Exclusive)
    }

    pub fn count(&self, session: SessionId) -> usize {
        self.by_session.get(&session).map_or(0, HashSet::len)
    }

    /// The sessions that must release something first. That includes the asker while it owes an answer to a recall.
    pub fn blockers(&self, session: SessionId, inode: InodeId, want: Hold) -> impl Iterator<Item = SessionId> {
        let blocks = move |holder: &&Holder| match holder.session == session {
            true => holder.recalled_to.is_some(),
            false => holder.hold > tolerates(want),
        };
        self.holders(inode).iter().filter(blocks).map(|holder| holder.session)
    }

    /// Returns the holders that have yet to be asked to make way, and notes that they now are.
    pub fn recall(&mut self, session: SessionId, inode: InodeId, want: Hold) -> Vec<SessionId> {
        let keep = tolerates(want);
        let holders = self.by_inode.get_mut(&inode).into_iter().flatten();
        let unasked =
            holders.filter(|holder| holder.session != session && holder.recalled_to.unwrap_or(holder.hold) > keep);
        unasked
            .map(|holder| {
                holder.recalled_to = Some(keep);
                holder.session
            })
            .collect()
    }

    /// Never lowers a hold. Returns what the session now has.
    pub fn grant(&mut self, session: SessionId, inode: InodeId, hold: Hold) -> Hold {
        let holders = self.by_inode.entry(inode).or_insert_with(|| Vec::with_capacity(1));
        if let Some(holder) = holders.iter_mut().find(|holder| holder.session == session) {
            holder.hold = holder.hold.max(hold);
            return holder.hold;
        }
        holders.push(Holder { session, hold, recalled_to: None });
        self.by_session.entry(session).or_default().insert(inode);
        hold
    }

    pub fn release(&mut self, session: SessionId, inode: InodeId, keep: Hold) {
        let Some(holders) = self.by_inode.get_mut(&inode) else { return };
        for holder in holders.iter_mut().filter(|holder| holder.session == session) {
            holder.hold = holder.hold.min(keep);
            holder.recalled_to.take_if(|asked| holder.hold <= *asked);
        }
        if keep == Hold::Nothing {
            holders.retain(|holder| holder.session != session);
            if holders.is_empty() {
                self.by_inode.remove(&inode);
            }
            self.by_session.get_mut(&session).map(|inodes| inodes.remove(&inode));
        }
    }

    pub fn release_all(&mut self, session: SessionId) {
        for inode in self.by_session.remove(&session).unwrap_or_default() {
            self.release(session, inode, Hold::Nothing);
        }
    }
}
