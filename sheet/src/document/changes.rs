//! An update in words, for the history. Addresses are those of that moment.

use super::{Author, Document};
use crate::formula::as_typed;
use crate::table::{Axes, Order, Text, address, column_name, slots_of};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::Arc;

const MAX_LISTED: usize = 100;
const MAX_LETTERS: usize = 100;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "deed", rename_all = "lowercase")]
pub enum Change {
    Set {
        at: String,
        old: String,
        new: String,
    },
    Formatted {
        at: String,
    },
    /// `at` is such as `row 3` or `columns B to D`, and `text` is what the first row came with.
    Inserted {
        at: String,
        text: String,
    },
    Deleted {
        at: String,
        text: String,
    },
    Reordered {
        at: String,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    pub listed: Vec<Change>,
    /// How many more there were.
    pub more: usize,
}

pub fn shortened(text: &str) -> String {
    match text.char_indices().nth(MAX_LETTERS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

impl Changes {
    fn add(&mut self, change: impl FnOnce() -> Change) {
        if self.listed.len() < MAX_LISTED { self.listed.push(change()) } else { self.more += 1 }
    }

    fn add_moves(&mut self, old: &Arc<Order>, new: &Arc<Order>, noun: &str, name: fn(usize) -> String) {
        if Arc::ptr_eq(old, new) {
            return;
        }
        for (own, other, is_deletion) in [(old, new, true), (new, old, false)] {
            let alone: Vec<_> = (0..own.len()).filter(|&at| other.place(&own.items[at]).is_none()).collect();
            for run in alone.chunk_by(|one, next| one + 1 == *next) {
                self.add(|| {
                    let at = match run {
                        [first, .., last] => format!("{noun}s {} to {}", name(*first), name(*last)),
                        _ => format!("{noun} {}", name(run[0])),
                    };
                    let text = shortened(&slots_of(&own.items[run[0]]).join(", "));
                    if is_deletion { Change::Deleted { at, text } } else { Change::Inserted { at, text } }
                });
            }
        }
        if !old.items.iter().filter_map(|item| new.place(item)).is_sorted() {
            self.add(|| Change::Reordered { at: format!("the {noun}s") });
        }
    }
}

impl Document {
    pub(super) fn describe(&mut self, before: &Axes, author: Author) -> Changes {
        let (observed, after, mut changes) = (self.note(author), self.axes(), Changes::default());
        changes.add_moves(&before.rows, &after.rows, "row", |index| (index + 1).to_string());
        changes.add_moves(&before.columns, &after.columns, "column", column_name);
        let mut cells: Vec<_> =
            observed.cells.into_iter().map(|(key, old, new)| (after.find(&key), old, new)).collect();
        cells.sort_unstable_by_key(|&(place, ..)| place);
        for (place, old, new) in cells {
            changes.add(|| {
                let typed = |cell: Option<Text>, axes| {
                    let cell = cell.or_else(|| place.map(|(row, column)| after.original(row, column)));
                    shortened(&as_typed(&cell.unwrap_or_default(), axes))
                };
                let at = place.map_or("a deleted cell".into(), |(row, column)| address(row, column));
                Change::Set { at, old: typed(old, before), new: typed(new, &after) }
            });
        }
        let formatted: BTreeSet<_> = observed.formats.iter().filter_map(|key| after.find(key)).collect();
        if let Some((&first, &last)) = formatted.first().zip(formatted.last()) {
            let [first, last] = [first, last].map(|(row, column)| address(row, column));
            changes.add(|| Change::Formatted { at: if first == last { first } else { format!("{first}:{last}") } });
        }
        changes
    }
}
