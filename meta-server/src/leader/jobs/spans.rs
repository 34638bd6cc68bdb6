//! Where the bytes taken from other stripes lie in a new one. What extents share there, they share here too.

use dfs_common::ids::StripeId;
use std::ops::Range;

#[derive(Default)]
pub struct Spans {
    /// Each with where it begins here.
    taken: Vec<(StripeId, Range<u32>, u32)>,
    /// Of the new stripe so far.
    pub len: u32,
}

impl Spans {
    /// Where the range would begin here, and the part of it that would have to be appended. Ranges that come in the order
    /// of their starts have no byte appended twice.
    pub fn find(&self, stripe: StripeId, range: Range<u32>) -> (u32, Range<u32>) {
        let serves = |(from, has, start): &&(StripeId, Range<u32>, u32)| {
            let can_grow = range.start < has.end && start + has.len() as u32 == self.len;
            *from == stripe && has.start <= range.start && (range.end <= has.end || can_grow)
        };
        match self.taken.iter().find(serves) {
            Some((_, has, start)) => (start + range.start - has.start, has.end.min(range.end)..range.end),
            None => (self.len, range),
        }
    }

    /// As [`Self::find`], and counts that part as appended.
    pub fn take(&mut self, stripe: StripeId, range: Range<u32>) -> (u32, Range<u32>) {
        let (start, new) = self.find(stripe, range.clone());
        self.taken.extend((!new.is_empty()).then_some((stripe, range, start)));
        self.len += new.len() as u32;
        (start, new)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_ranges_share_their_bytes_while_nothing_lies_between() {
        let (mut spans, stripe) = (Spans::default(), StripeId::default());
        let taken = [10..20, 12..15, 15..30, 25..31, 40..50].map(|range| spans.take(stripe, range));
        assert_eq!(taken, [(0, 10..20), (2, 15..15), (5, 20..30), (15, 30..31), (21, 40..50)]);
        assert_eq!(spans.take(stripe, 30..35), (31, 30..35));
        assert_eq!(spans.take(StripeId { number: 1, ..stripe }, 31..33), (36, 31..33));
    }
}
