//! Grants leases, with the records that they cover.
//!
//! A fetch gets all its leases at once or waits, holding none, in order of arrival. It waits only for releases, and
//! a release waits only for a commit, which needs nothing; so no set of fetches can deadlock.

use super::access::Access;
use super::contents;
use super::coordinator::Coordinator;
use super::leases::tolerates;
use crate::state::keys::Table;
use crate::state::{Limits, Session, Txn};
use dfs_common::MIB;
use dfs_common::ids::{InodeId, SessionId};
use dfs_common::namespace::{Kind, Refusal};
use dfs_common::wire::session::{Contents, Down, Grant, Hold, Part, Want};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;

/// Extras stop once a reply is this large, or has this many grants.
const EXTRAS_BYTES: usize = 2 * MIB;
const MAX_EXTRAS: usize = 1024;
/// Wants stop here, and the client asks again for the rest.
const REPLY_BYTES: usize = 12 * MIB;
const GRANT_BYTES: usize = 128;

pub struct Fetch {
    pub session: SessionId,
    pub id: u64,
    pub wants: Vec<Want>,
    pub extras: Vec<Want>,
}

/// What the fetches ahead in the queue are waiting for.
type Claims = HashMap<InodeId, Vec<(SessionId, Hold)>>;

/// What a fetch may have, and why it may not have the rest.
type Resolved = (Vec<Want>, Vec<(InodeId, Refusal)>);

fn attributes(inode: InodeId, hold: Hold) -> Want {
    Want { inode, hold, part: Part::Attributes }
}

impl Coordinator {
    /// Answers each waiting fetch that can be answered, and recalls what stands in the way of the others.
    pub(super) fn advance_fetches(&mut self, state: &Txn<'_>) -> io::Result<()> {
        if self.is_reclaiming() {
            return Ok(());
        }
        let mut claims = Claims::new();
        let mut recalls = BTreeMap::<SessionId, Vec<_>>::new();
        for fetch in std::mem::take(&mut self.fetches) {
            let mut access = Access::new(state, self.rights(fetch.session));
            let (wants, refused) = self.resolve(state, &mut access, &fetch)?;
            if wants.iter().all(|want| self.is_free(&claims, fetch.session, want)) {
                let reply = self.grant(state, &mut access, &claims, &fetch, (wants, refused))?;
                self.send(fetch.session, reply);
                continue;
            }
            for Want { inode, hold, .. } in wants {
                if !is_claimed(&claims, fetch.session, inode, hold) {
                    for holder in self.leases.recall(fetch.session, inode, hold) {
                        recalls.entry(holder).or_default().push((inode, tolerates(hold)));
                    }
                }
                self.in_the_way.extend(self.leases.blockers(fetch.session, inode, hold));
                claims.entry(inode).or_default().push((fetch.session, hold));
            }
            self.fetches.push(fetch);
        }
        recalls.into_iter().for_each(|(holder, inodes)| self.send(holder, Down::Recall(inodes)));
        Ok(())
    }

    /// An inode that is asked for by number may so far exist only in its creator's log. Taking the creator to hold it
    /// makes the fetch recall it; if there is no such inode, the creator just says that it holds nothing.
    pub(super) fn presume_unsent(&mut self, state: &Txn<'_>, fetch: &Fetch) -> io::Result<()> {
        for &Want { inode, .. } in &fetch.wants {
            if !self.is_reclaiming()
                && self.leases.sessions_on(inode).next().is_none()
                && state.find_inode(inode)?.is_none()
            {
                let sessions = state.all::<Session>(Table::Sessions)?;
                let creator = sessions.iter().find(|session| session.inodes.iter().any(|range| range.contains(&inode)));
                if let Some(creator) =
                    creator.filter(|creator| creator.id != fetch.session && self.heard_from(creator.id) > 0)
                {
                    self.leases.grant(creator.id, inode, Hold::Exclusive);
                }
            }
        }
        Ok(())
    }

    fn refusal(&self, access: &mut Access<'_>, session: SessionId, want: &Want) -> io::Result<Option<Refusal>> {
        access.refusal(want, self.proven_hold(session, want.inode) > Hold::Nothing)
    }

    /// Sets aside what the session may not have, so that nothing is recalled for it, and adds what the wanted names
    /// refer to. While another session may still change a name, that is not yet known.
    fn resolve(&self, state: &Txn<'_>, access: &mut Access<'_>, fetch: &Fetch) -> io::Result<Resolved> {
        let (mut asked, mut wants, mut refused) = (VecDeque::from(fetch.wants.clone()), Vec::new(), Vec::new());
        while let Some(want) = asked.pop_front() {
            if let Some(refusal) = self.refusal(access, fetch.session, &want)? {
                refused.push((want.inode, refusal));
                continue;
            }
            if let Part::Entry { name, child } = &want.part
                && *child > Hold::Nothing
                && self.leases.blockers(fetch.session, want.inode, Hold::Shared).next().is_none()
            {
                asked.extend(state.find_entry(want.inode, name)?.map(|entry| attributes(entry.inode, *child)));
            }
            wants.push(want);
        }
        Ok((wants, refused))
    }

    fn is_free(&self, claims: &Claims, session: SessionId, want: &Want) -> bool {
        self.leases.blockers(session, want.inode, want.hold).next().is_none()
            && !is_claimed(claims, session, want.inode, want.hold)
            && !self.custody.covers(want.inode)
    }

    fn grant(
        &mut self,
        state: &Txn<'_>,
        access: &mut Access<'_>,
        claims: &Claims,
        fetch: &Fetch,
        (wants, mut refused): Resolved,
    ) -> io::Result<Down> {
        let (mut wants, mut extras) = (wants.into_iter(), VecDeque::from(fetch.extras.clone()));
        // Whoever guesses at listings is walking a tree, and cannot yet name the directories further down.
        let descends = extras.iter().any(|want| matches!(want.part, Part::Listing { .. }));
        let (mut grants, mut bytes) = (Vec::new(), 0);
        let mut limits = (state.totals()?.quotas.trees > 0).then(Limits::default);
        loop {
            let is_extra = wants.len() == 0;
            let has_room =
                if is_extra { bytes < EXTRAS_BYTES && grants.len() < MAX_EXTRAS } else { bytes < REPLY_BYTES };
            let Some(want) = wants.next().or_else(|| extras.pop_front()).filter(|_| has_room) else { break };
            if is_extra
                && (!self.is_free(claims, fetch.session, &want)
                    || self.refusal(access, fetch.session, &want)?.is_some())
            {
                continue;
            }
            let Some(record) = state.find_inode(want.inode)?.filter(|_| !self.purging.contains(&want.inode)) else {
                refused.push((want.inode, Refusal::Stale));
                continue;
            };
            if state.rests_in_trash(want.inode, &record)?
                && self.proven_hold(fetch.session, want.inode) == Hold::Nothing
            {
                refused.push((want.inode, Refusal::Stale));
                continue;
            }
            let trees = limits.as_mut().map_or(Ok(Vec::new()), |limits| limits.of(state, want.inode, &record))?;
            let mut contents = contents::read(state, want.inode, &record, &want.part)?;
            access.censor(&want, &record, &mut contents)?;
            if let (Part::Listing { .. }, Contents::Entries { entries, .. }) = (&want.part, &contents) {
                let unheld = entries.iter().map(|(_, entry)| entry);
                let unheld = unheld.filter(|entry| self.leases.hold(fetch.session, entry.inode) < Hold::Shared);
                let below = unheld.clone().filter(|entry| descends && entry.kind == Kind::Directory);
                let listings =
                    below.map(|entry| Want { inode: entry.inode, hold: Hold::Shared, part: Part::Listing { from: 0 } });
                let next = unheld.map(|entry| attributes(entry.inode, Hold::Shared)).chain(listings);
                next.rev().for_each(|want| extras.push_front(want));
            }
            bytes += GRANT_BYTES + 9 * trees.len() + record.target.len() + contents::weight(&contents);
            if self.leases.grant(fetch.session, want.inode, want.hold) == want.hold {
                self.prove(fetch.session, want.inode);
            }
            grants.push(Grant { inode: want.inode, hold: want.hold, record, contents, trees });
        }
        Ok(Down::Granted { id: fetch.id, heard: self.heard_from(fetch.session), grants, refused })
    }
}

fn is_claimed(claims: &Claims, session: SessionId, inode: InodeId, hold: Hold) -> bool {
    claims.get(&inode).into_iter().flatten().any(|&(other, claimed)| other != session && claimed > tolerates(hold))
}
