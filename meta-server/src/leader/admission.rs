//! Holds a session to its leases and its rights: in what it commits, and in what it claims to hold.

use super::access::Access;
use super::coordinator::Coordinator;
use crate::state::{Session, Txn};
use dfs_common::ids::{InodeId, SessionId};
use dfs_common::namespace::{Op, Rights};
use dfs_common::wire::meta::{Batch, MetaError};
use dfs_common::wire::session::{Attach, Hold, Part, Want};
use std::collections::HashSet;
use std::io;

impl Coordinator {
    /// The hold, unless it rests only on the session's own word.
    pub(super) fn proven_hold(&self, session: SessionId, inode: InodeId) -> Hold {
        if self.is_unproven(session, inode) { Hold::Nothing } else { self.leases.hold(session, inode) }
    }

    /// The holds and locks in an attach that the session could not be granted now, and was not granted by this
    /// leader. They may be honest, as files move, so they count for coherence; but they give no right.
    pub(super) fn unproven_claims(
        &self,
        state: &Txn<'_>,
        attach: &Attach,
        record: &Session,
    ) -> io::Result<HashSet<InodeId>> {
        let (mut access, mut unproven) = (Access::new(state, record.rights), HashSet::new());
        if record.rights == Rights::ALL {
            return Ok(unproven);
        }
        if record.rights.person.is_some() {
            for &(inode, _) in &attach.locks {
                let Some(file) = state.find_inode(inode)? else { continue };
                unproven.extend((!access.may_lock(inode, &file)?).then_some(inode));
            }
        }
        for &(inode, hold) in attach.holds.iter().filter(|&&(inode, hold)| self.proven_hold(record.id, inode) < hold) {
            let may_yet_be_anothers =
                !record.inodes.iter().any(|range| range.contains(&inode)) && state.find_inode(inode)?.is_none();
            if may_yet_be_anothers || access.refusal(&Want { inode, hold, part: Part::Attributes }, false)?.is_some() {
                unproven.insert(inode);
            }
        }
        Ok(unproven)
    }

    /// A file that exists only in the session's own log is known to nobody else.
    pub(super) fn may_lock(&self, state: &Txn<'_>, session: SessionId, inode: InodeId) -> io::Result<bool> {
        let rights = self.rights(session);
        if rights.person.is_some()
            && let Some(record) = state.find_inode(inode)?
            && !Access::new(state, rights).may_lock(inode, &record)?
        {
            return Ok(false);
        }
        Ok(rights.reads_all()
            || self.proven_hold(session, inode) > Hold::Nothing
            || state.session(session)?.is_some_and(|record| record.inodes.iter().any(|range| range.contains(&inode))))
    }

    /// Checks that a batch touches only what its session has leased, and leases it the inodes that it creates.
    pub fn admit(&mut self, state: &Txn<'_>, record: &Session, batch: &Batch) -> io::Result<Result<(), MetaError>> {
        let session = batch.session;
        if self.is_unheard(session) {
            // Its leases are unknown until it attaches, which this answer prompts.
            return Ok(Err(MetaError::NotLeader));
        }
        let is_limited = record.rights != Rights::ALL;
        for op in batch.changes.iter().map(|change| &change.op) {
            if let Some(born) = op.created()
                && self.leases.sessions_on(born).all(|holder| holder == session)
                && record.inodes.iter().any(|range| range.contains(&born))
                && !(is_limited && state.find_inode(born)?.is_some())
            {
                self.leases.grant(session, born, Hold::Exclusive);
            }
            let read = match *op {
                Op::CopyRange { from: inode, .. } | Op::Create { dir: inode, .. } if is_limited => Some(inode),
                _ => None,
            };
            let mut needed =
                op.changed().map(|inode| (inode, Hold::Exclusive)).chain(read.map(|inode| (inode, Hold::Shared)));
            if let Some((inode, hold)) = needed.find(|&(inode, hold)| self.proven_hold(session, inode) < hold) {
                let kind = if hold == Hold::Exclusive { "exclusive" } else { "shared" };
                return Ok(Err(MetaError::Refused(format!("the session has no {kind} lease on inode {inode}"))));
            }
        }
        Ok(Ok(()))
    }
}
