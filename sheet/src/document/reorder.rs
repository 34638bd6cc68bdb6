//! Brings an array into a given order, and leaves as much of it in place as it can.

use super::items;
use crate::table::{Order, Text};
use std::ops::Range;
use yrs::{Any, Array, ArrayRef, TransactionMut};

/// Each splice copies the run that it splits, so past this it is quicker to replace everything.
const MAX_SPLICES: usize = 200;

/// The longest run of pairs, not necessarily adjacent, whose second numbers rise.
fn longest_rise(pairs: &[(usize, usize)]) -> Vec<(usize, usize)> {
    let (mut ends, mut previous) = (Vec::<usize>::new(), Vec::with_capacity(pairs.len()));
    for (index, pair) in pairs.iter().enumerate() {
        let len = ends.partition_point(|&end| pairs[end].1 < pair.1);
        previous.push(len.checked_sub(1).map(|last| ends[last]));
        if len == ends.len() { ends.push(index) } else { ends[len] = index }
    }
    let mut rise: Vec<_> =
        std::iter::successors(ends.last().copied(), |&index| previous[index]).map(|at| pairs[at]).collect();
    rise.reverse();
    rise
}

/// What to remove of `present`, each with what of `wanted` takes its place.
fn splices(present: &[Text], wanted: &Order) -> Vec<(Range<usize>, Range<usize>)> {
    let pairs: Vec<_> = present.iter().enumerate().filter_map(|(at, item)| Some((at, wanted.place(item)?))).collect();
    let (mut splices, mut next) = (Vec::new(), (0, 0));
    for (old, new) in longest_rise(&pairs).into_iter().chain([(present.len(), wanted.len())]) {
        splices.extend(((old, new) != next).then_some((next.0..old, next.1..new)));
        next = (old + 1, new + 1);
    }
    if splices.len() > MAX_SPLICES { vec![(0..present.len(), 0..wanted.len())] } else { splices }
}

pub fn reorder(array: &ArrayRef, txn: &mut TransactionMut<'_>, wanted: &Order) {
    for (removed, added) in splices(&items(array, txn), wanted).into_iter().rev() {
        if !removed.is_empty() {
            array.remove_range(txn, removed.start as u32, removed.len() as u32);
        }
        array.insert_range(txn, removed.start as u32, wanted.items[added].iter().cloned().map(Any::String));
    }
}
