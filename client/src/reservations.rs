//! Stripes that have been named for someone else to store, and that no logged write has taken up yet.
//!
//! The session is settled only below them, so their shards stay. One that lapses is committed with no extent, and so is
//! collected like any stripe that has lost its last use.

use crate::op_log::Stored;
use dfs_common::clock::Moment;
use dfs_common::grant::GRANT_LIFE;
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::policy::Policy;
use dfs_common::stripe::Layout;
use std::collections::BTreeMap;
use std::time::Duration;

/// A call may begin at the end of its grant's life, and last as long again. No shard can arrive after that.
const LIFE: Duration = GRANT_LIFE.saturating_mul(2).saturating_add(Duration::from_secs(30));
/// It bounds what a user can have on the disks that no quota counts yet.
const MAX_PER_USER: usize = 48;
const MAX_IN_ALL: usize = 2048;

#[derive(Clone)]
pub struct Outline {
    pub offset: u64,
    pub len: u32,
    pub policy: Policy,
    pub stored: Stored,
    /// Of the stripes that have some of the bytes already.
    pub borrowed: Vec<Layout>,
}

struct Reservation {
    user: u32,
    inode: InodeId,
    until: Moment,
    outline: Option<Outline>,
}

#[derive(Default)]
pub struct Reservations(BTreeMap<StripeId, Reservation>);

impl Reservations {
    /// Returns whether there was room.
    pub fn add(&mut self, stripe: StripeId, user: u32, inode: InodeId, now: Moment) -> bool {
        let fits = self.0.len() < MAX_IN_ALL && self.0.values().filter(|old| old.user == user).count() < MAX_PER_USER;
        self.0.extend(fits.then_some((stripe, Reservation { user, inode, until: now + LIFE, outline: None })));
        fits
    }

    /// Returns whether it was still there.
    pub fn describe(&mut self, stripe: StripeId, outline: Outline, now: Moment) -> bool {
        self.0.get_mut(&stripe).map(|old| (old.until, old.outline) = (now + LIFE, Some(outline))).is_some()
    }

    pub fn outline(&self, stripe: StripeId, inode: InodeId) -> Option<&Outline> {
        self.0.get(&stripe).filter(|found| found.inode == inode)?.outline.as_ref()
    }

    pub fn remove(&mut self, stripe: StripeId) {
        self.0.remove(&stripe);
    }

    pub fn first_number(&self) -> Option<u64> {
        self.0.keys().next().map(|stripe| stripe.number)
    }

    pub fn has_lapsed(&self, now: Moment) -> bool {
        self.0.values().any(|old| old.until <= now)
    }

    /// Returns where those may have shards.
    pub fn take_lapsed(&mut self, now: Moment) -> Vec<Layout> {
        self.0.extract_if(.., |_, old| old.until <= now).filter_map(|(_, old)| old.outline?.stored.layout).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: InodeId = InodeId(7);

    fn stripe(number: u64) -> StripeId {
        StripeId { number, ..StripeId::default() }
    }

    #[test]
    fn an_abandoned_stripe_counts_against_its_user_until_it_is_handed_over_for_collection() {
        let (mut all, began) = (Reservations::default(), Moment::default());
        assert!((0..MAX_PER_USER as u64).all(|number| all.add(stripe(number), 1, FILE, began)));
        assert!(!all.add(stripe(100), 1, FILE, began) && all.add(stripe(101), 2, FILE, began + LIFE));
        let layout = Layout { stripe: stripe(3), code: Default::default(), len: 1, servers: Vec::new() };
        let stored = Stored { layout: Some(layout.clone()), extents: Vec::new() };
        let outline = Outline { offset: 0, len: 1, policy: Policy::default(), stored, borrowed: Vec::new() };
        assert!(all.describe(stripe(3), outline, began));
        assert!(all.outline(stripe(3), FILE).is_some() && all.outline(stripe(3), InodeId::ROOT).is_none());

        assert!(!all.has_lapsed(began + 2 * GRANT_LIFE));
        assert_eq!(all.first_number(), Some(0));
        assert_eq!(all.take_lapsed(began + LIFE), [layout]);
        assert_eq!(all.first_number(), Some(101));
        assert!(all.add(stripe(102), 1, FILE, began + LIFE));
    }
}
