//! Deduplication: which extents have which chunks, and what is lent to sessions meanwhile.
//!
//! `Chunks` has a row for each chunk of each extent: owner, form, digest, inode, end offset → nothing. It follows the
//! extents wherever they go. `Loans` is keyed by the name of a session's unsettled stripe, and counts as a use of the
//! stripes that it lists, so what a client was told of is still there when its write commits.

use super::keys::{self, Key, Table};
use super::{Rejection, Stamped, Txn, Update, damaged, refuse};
use dfs_common::ids::{InodeId, SessionId, StripeId};
use dfs_common::namespace::{Extent, Rights};
use dfs_common::policy::{Form, Policy};
use dfs_common::reduction::{Digest, MAX_CHUNKS, Owner};
use dfs_common::stripe::Layout;
use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

/// Of the extents that have one chunk.
const MAX_HOLDERS_JUDGED: usize = 8;
/// Far more than an honest client has writes under way.
const MAX_LOANS_PER_SESSION: usize = 1024;

pub type Loan = Vec<(StripeId, Range<u32>)>;

fn prefix(owner: Owner, form: Form, digest: Digest) -> Key {
    let key = Table::Chunks.key().with(&owner.uid.to_be_bytes()).inode(owner.top);
    key.with(&[form.compression as u8, form.encrypt.into()]).with(&digest.0)
}

pub fn keys_of(id: InodeId, extent: &Extent) -> Vec<Key> {
    let Some(chunks) = &extent.chunks else { return Vec::new() };
    let key = |digest| prefix(chunks.owner, extent.form(), digest).inode(id).number(extent.end());
    BTreeSet::from_iter(chunks.digests()).into_iter().map(key).collect()
}

impl Txn<'_> {
    /// Just the chunk, from a file that these rights own and a stripe that is whole and suits the policy.
    pub fn find_chunk(
        &self,
        rights: Rights,
        owner: Owner,
        policy: Policy,
        digest: Digest,
    ) -> io::Result<Option<(Extent, Layout)>> {
        let (prefix, mut holders) = (prefix(owner, policy.form, digest), Vec::new());
        self.scan(&prefix, &prefix, |key, ()| {
            holders.push(Table::Extents.key().with(&key[prefix.0.len()..]));
            Ok(holders.len() < MAX_HOLDERS_JUDGED)
        })?;
        for key in holders {
            let Some(Stamped::<Extent> { value: extent, .. }) = self.get(&key)? else { continue };
            let chunk = extent
                .chunks
                .iter()
                .filter(|chunks| chunks.owner == owner)
                .flat_map(|chunks| &chunks.list)
                .find(|chunk| chunk.digest == digest);
            let at = |offset: u32| extent.offset + u64::from(offset);
            let Some(found) = chunk.and_then(|chunk| extent.clip(at(chunk.start)..at(chunk.range().end))) else {
                continue;
            };
            let holder = InodeId(keys::last_number(&key.0[..key.0.len() - 8]));
            if let Some(record) = found.stripe().map_or(Ok(None), |stripe| self.stripe(stripe))?
                && record.shape.storage == policy.storage
                && found.decoded_len() == found.len
                && self.bad_shards(record.layout.stripe)? == 0
                && self.keeper_of(holder)?.is_some_and(|inode| rights.may_own(&inode))
            {
                return Ok(Some((Extent { offset: 0, ..found }, record.layout)));
            }
        }
        Ok(None)
    }
}

/// All of a session's loans, joined and in order.
pub(super) struct Lent(Loan);

impl Lent {
    pub fn of(loans: &[(u64, Loan)]) -> Self {
        let mut parts: Loan = loans.iter().flat_map(|(_, loan)| loan).cloned().collect();
        parts.sort_by_key(|(stripe, part)| (*stripe, part.start));
        parts.dedup_by(|(stripe, next), (same, joined)| {
            let touches = stripe == same && next.start <= joined.end;
            joined.end = if touches { joined.end.max(next.end) } else { joined.end };
            touches
        });
        Self(parts)
    }

    pub fn covers(&self, stripe: StripeId, wanted: Range<u32>) -> bool {
        let before = &self.0[..self.0.partition_point(|(lent, part)| (*lent, part.start) <= (stripe, wanted.start))];
        before.last().is_some_and(|(lent, part)| *lent == stripe && wanted.end <= part.end)
    }
}

impl Update<'_> {
    /// By the numbers of the stripes that they were made for.
    pub(super) fn loans(&self, session: SessionId) -> io::Result<Vec<(u64, Loan)>> {
        if self.totals.loans == 0 {
            return Ok(Vec::new());
        }
        let prefix = Table::Loans.key().session(session);
        self.txn.list(&prefix, &prefix, usize::MAX)
    }

    /// A repeated request may have found other parts, and either answer may be the one that arrives.
    pub(super) fn lend(&mut self, until: StripeId, parts: &[(StripeId, Range<u32>)]) -> Result<(), Rejection> {
        let key = Table::Loans.key().stripe(until);
        let old: Option<Loan> = self.txn.get(&key)?;
        let is_open = self.txn.session(until.session)?.is_some_and(|session| until.number >= session.settled_below);
        let is_modest = self.loans(until.session)?.len() < MAX_LOANS_PER_SESSION
            && old.as_ref().map_or(0, Vec::len) < 4 * MAX_CHUNKS;
        if !is_open || !is_modest {
            return Err(refuse("nothing more can be lent for that write"));
        }
        self.totals.loans += u64::from(old.is_none());
        let mut loan = old.unwrap_or_default();
        for (stripe, range) in parts {
            if self.txn.stripe(*stripe)?.is_none_or(|record| record.died.is_some()) {
                return Err(refuse(format!("stripe {stripe} has gone")));
            }
            self.count_bytes(*stripe, range.len() as u32, true)?;
            loan.push((*stripe, range.clone()));
        }
        self.txn.put(key, &loan);
        Ok(())
    }

    pub(super) fn end_loans(&mut self, session: SessionId, loans: Vec<(u64, Loan)>) -> io::Result<()> {
        for (number, loan) in loans {
            self.totals.loans = self.totals.loans.checked_sub(1).ok_or_else(|| damaged("the count of loans"))?;
            self.txn.delete(Table::Loans.key().stripe(StripeId { session, number }));
            loan.into_iter()
                .try_for_each(|(stripe, range)| self.count_bytes(stripe, range.len() as u32, false).map(drop))?;
        }
        Ok(())
    }
}
