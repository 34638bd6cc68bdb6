//! Sessions in the replicated state: what makes a batch apply exactly once, and never after its session ends.

use super::keys::Table;
use super::{Outcome, Rejection, Session, Update, refuse};
use dfs_common::ids::{InodeId, SessionId};
use dfs_common::namespace::{self, Extent, Op, Rights, Source};
use dfs_common::wire::meta::{Batch, MAX_INODES_PER_GRANT, MetaError};
use std::collections::HashMap;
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
        let mut new_stripes = HashMap::new();
        for layout in &batch.stripes {
            let is_own = layout.stripe.session == session.id && layout.stripe.number >= session.settled_below;
            if !layout.is_well_formed() || !is_own || self.txn.stripe(layout.stripe)?.is_some() {
                return Err(refuse(format!("stripe {} is not a new stripe of this session", layout.stripe)));
            }
            new_stripes.insert(layout.stripe, layout.len);
            self.add_stripe(layout)?;
        }
        self.ledger.is_distrusted = session.rights != Rights::ALL;
        let mut has_trash = None;
        for change in &batch.changes {
            let allowed = match &change.op {
                Op::Create { inode, .. } => {
                    session.inodes.iter().any(|range| range.contains(inode)) && self.txn.find_inode(*inode)?.is_none()
                }
                Op::Write { extent: Extent { source: Source::Stripe { stripe, start, stored_len }, .. }, .. } => {
                    new_stripes.get(stripe).is_some_and(|&len| start.saturating_add(*stored_len) <= len)
                }
                _ => true,
            };
            if !allowed {
                return Err(refuse("a change uses an inode number or a stripe that is not the session's to use"));
            }
            self.sharing = matches!(change.op, Op::CopyRange { .. });
            let effects = namespace::plan(&self.txn, change, session.rights)?;
            if !effects.is_empty() {
                self.note_change(change, session.rights.actor(change.by))?;
                self.keep_in_trash(change, &session, &mut has_trash)?;
            }
            self.write_all(effects)?;
        }
        let (last_batch, settled_below) =
            (batch.number.max(session.last_batch), batch.settled_below.max(session.settled_below));
        self.txn.put(Table::Sessions.key().session(session.id), &Session { last_batch, settled_below, ..session });
        Ok(())
    }
}
