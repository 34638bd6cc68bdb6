//! Sessions in the replicated state: what makes a batch apply exactly once, and never after its session ends.

use super::chunks::Lent;
use super::keys::Table;
use super::{Outcome, Rejection, Session, Update, refuse};
use dfs_common::ids::{InodeId, SessionId, StripeId};
use dfs_common::namespace::{self, Extent, Op, Rights};
use dfs_common::policy::Storage;
use dfs_common::stripe::Layout;
use dfs_common::wire::meta::{Batch, MAX_INODES_PER_GRANT, MetaError};
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

const MAX_SESSIONS: usize = 10_000;
const FIRST_INODE_GRANT: u32 = 128;
/// Far more than a client's log can hold unsent creations from.
const INODE_GRANTS_KEPT: usize = 24;

impl Update<'_> {
    fn session(&self, id: SessionId) -> Result<Session, Rejection> {
        self.txn.session(id)?.ok_or(Rejection::Refused(MetaError::SessionExpired))
    }

    pub(super) fn open_session(&mut self, owner: &str, nonce: u128, rights: Rights) -> Result<Outcome, Rejection> {
        let sessions: Vec<Session> = self.txn.all(Table::Sessions)?;
        let session = match sessions.iter().find(|old| old.nonce == nonce && old.owner == owner) {
            Some(old) => old.clone(),
            None if sessions.len() >= MAX_SESSIONS => {
                return Err(refuse(format!("there are {MAX_SESSIONS} sessions already")));
            }
            None => {
                let id = SessionId { generation: self.totals.generation, number: self.totals.next_session };
                self.totals.next_session += 1;
                Session { id, owner: owner.into(), rights, nonce, last_batch: 0, settled_below: 0, inodes: Vec::new() }
            }
        };
        Ok(Outcome::Session(session.id, self.extend_grant(session, FIRST_INODE_GRANT)))
    }

    pub(super) fn end_session(&mut self, id: SessionId) -> io::Result<()> {
        self.txn.delete(Table::Sessions.key().session(id));
        let loans = self.loans(id)?;
        self.end_loans(id, loans)
    }

    pub(super) fn grant_inodes(&mut self, id: SessionId, count: u32) -> Result<Outcome, Rejection> {
        let session = self.session(id)?;
        Ok(Outcome::Inodes(self.extend_grant(session, count.min(MAX_INODES_PER_GRANT))))
    }

    fn extend_grant(&mut self, mut session: Session, count: u32) -> Range<InodeId> {
        let granted = InodeId(self.totals.next_inode)..InodeId(self.totals.next_inode + u64::from(count));
        self.totals.next_inode = granted.end.0;
        match session.inodes.last_mut().filter(|last| last.end == granted.start) {
            Some(last) => last.end = granted.end,
            None => session.inodes.push(granted.clone()),
        }
        if session.inodes.len() > INODE_GRANTS_KEPT {
            session.inodes.remove(0);
        }
        self.txn.put(Table::Sessions.key().session(session.id), &session);
        granted
    }

    pub(super) fn commit(&mut self, batch: &Batch) -> Result<(), Rejection> {
        let session = self.session(batch.session)?;
        if batch.number <= session.last_batch && self.safeguards.deduplication {
            return Ok(());
        }
        if batch.number > session.last_batch + 1 {
            return Err(refuse(format!("batch {} cannot follow batch {}", batch.number, session.last_batch)));
        }
        self.totals.commits += 1;
        let mut new_stripes = BTreeMap::new();
        for layout in &batch.stripes {
            let is_own = layout.stripe.session == session.id && layout.stripe.number >= session.settled_below;
            if !layout.is_well_formed() || !is_own || self.txn.stripe(layout.stripe)?.is_some() {
                return Err(refuse(format!("stripe {} is not a new stripe of this session", layout.stripe)));
            }
            new_stripes.insert(layout.stripe, (layout, false));
        }
        self.ledger.is_distrusted = session.rights != Rights::ALL;
        let mut has_trash = None;
        let mut loans = self.loans(session.id)?;
        let lent = Lent::of(&loans);
        for change in &batch.changes {
            self.sharing = matches!(change.op, Op::CopyRange { .. });
            let allowed = match &change.op {
                Op::Create { inode, .. } => {
                    session.inodes.iter().any(|range| range.contains(inode)) && self.txn.find_inode(*inode)?.is_none()
                }
                Op::Write { inode, extent } => self.admit_extent(&lent, &mut new_stripes, *inode, extent)?,
                _ => true,
            };
            if !allowed {
                return Err(refuse("a change uses an inode number or a stripe that is not the session's to use"));
            }
            let effects = namespace::plan(&self.txn, change, session.rights)?;
            if !effects.is_empty() {
                self.note_change(change, session.rights.actor(change.by))?;
                self.keep_in_trash(change, &session, &mut has_trash)?;
            }
            self.write_all(effects)?;
        }
        self.sharing = false;
        for (layout, _) in new_stripes.into_values().filter(|(_, is_added)| !is_added) {
            self.add_stripe(layout, Storage::default())?;
        }
        let (last_batch, settled_below) =
            (batch.number.max(session.last_batch), batch.settled_below.max(session.settled_below));
        self.txn.put(Table::Sessions.key().session(session.id), &Session { last_batch, settled_below, ..session });
        loans.retain(|(number, _)| *number < settled_below || batch.also_settled.binary_search(number).is_ok());
        Ok(self.end_loans(session.id, loans)?)
    }

    /// Whether the session may write it. A new stripe gets its record here, under the policy of its first file.
    fn admit_extent(
        &mut self,
        lent: &Lent,
        new_stripes: &mut BTreeMap<StripeId, (&Layout, bool)>,
        file: InodeId,
        extent: &Extent,
    ) -> io::Result<bool> {
        let Some((stripe, range)) = extent.place() else { return Ok(true) };
        let Some((layout, is_added)) = new_stripes.get_mut(&stripe) else {
            self.sharing = true;
            return Ok(lent.covers(stripe, range));
        };
        if !std::mem::replace(is_added, true) {
            let inode = if self.totals.has_policies { self.txn.find_inode(file)? } else { None };
            self.add_stripe(layout, inode.map(|inode| inode.policy.storage).unwrap_or_default())?;
        }
        Ok(range.end <= layout.len)
    }
}
