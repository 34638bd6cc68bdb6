//! Brings a change of the file into the document.
//!
//! Only what the other program changed is taken, so edits that it did not touch stay. Where both changed a cell, the file
//! wins, and the document gets a conflict that shows the lost edit and can put it back. A program that writes back an old
//! copy looks like one that undoes edits on purpose, so that is a conflict too.

use super::changes::shortened;
use super::reorder::reorder;
use super::{Author, Changes, Document, NEXT_SLOT, entries, get, set};
use crate::align::Origins;
use crate::formula::{Respanner, as_typed};
use crate::table::{Axes, Entries, Order, Text, address, id_of, key_of, row_of, slot_of};
use crate::{Base, Comparison};
use serde_json::json;
use std::collections::{HashMap, HashSet};
use yrs::{Map, Transact};

/// An edit older than this is taken to be known to whoever changes the file.
const RECENT_SECONDS: i64 = 24 * 3600;
const MAX_CONFLICTS: u32 = 1000;

/// The file's order, with the document's own insertions, and without its deletions unless the file changed those.
fn weave(base: impl Fn(&str) -> bool, theirs: &Order, ours: &Order, changed: &HashSet<usize>) -> Order {
    let (mut inserted, mut after) = (HashMap::<Option<usize>, Vec<Text>>::new(), None);
    for item in &ours.items {
        match theirs.place(item) {
            Some(place) => after = Some(place),
            None if !base(item) => inserted.entry(after).or_default().push(item.clone()),
            None => {}
        }
    }
    let mut items = inserted.remove(&None).unwrap_or_default();
    for (place, item) in theirs.items.iter().enumerate() {
        if !base(item) || ours.place(item).is_some() || changed.contains(&place) {
            items.push(item.clone());
        }
        items.extend(inserted.remove(&Some(place)).into_iter().flatten());
    }
    Order::new(items)
}

/// What the file says, in the document's terms.
struct Theirs {
    axes: Axes,
    /// Each cell's key and new text.
    cells: Vec<(Text, String)>,
    changed_columns: HashSet<usize>,
    next_slot: usize,
}

impl Theirs {
    fn new(Comparison { base, csv, rows, columns, changed }: &Comparison<'_>, mut next_slot: usize) -> Self {
        let prefix = format!("f{:x}-", rand::random::<u64>() >> 24);
        let ids = Self::column_ids(columns, base, &prefix, &mut next_slot);
        // A row is padded up to its last slot, and slots of columns that have gone are never used again.
        let is_near = |slot: &usize| *slot < 4 * csv.width + 16;
        let slots: Vec<_> = ids.iter().map(|id| slot_of(id).filter(is_near)).collect();
        let (mut items, mut cells, mut changed_columns) = (Vec::new(), Vec::new(), HashSet::new());
        for (at, origin) in rows.iter().enumerate() {
            items.push(origin.map(|old| base.axes.rows.items[old].clone()).unwrap_or_else(|| {
                let (id, row, mut own) = (format!("{prefix}{at}"), csv.row(at), Vec::new());
                for (column, text) in row.iter().enumerate().filter(|(_, text)| !text.is_empty()) {
                    match slots[column] {
                        Some(slot) => {
                            own.resize(own.len().max(slot + 1), "");
                            own[slot] = text;
                        }
                        None => cells.push((key_of(&id, &ids[column]), text.to_string())),
                    }
                }
                row_of(&id, &own)
            }));
        }
        for &at in changed {
            let (old, new) = (rows[at].map(|old| base.csv.row(old)).unwrap_or_default(), csv.row(at));
            for (column, origin) in columns.iter().enumerate() {
                let text = new.get(column).map_or("", |text| text);
                if origin.and_then(|column| old.get(column)).map_or("", |text| text) != text {
                    cells.push((key_of(&items[at], &ids[column]), text.into()));
                    changed_columns.insert(column);
                }
            }
        }
        let axes = Axes { rows: Order::new(items).into(), columns: Order::new(ids).into() };
        Self { axes, cells, changed_columns, next_slot }
    }

    /// A new column at the end gets a slot, as it does in a browser, so that new rows can come with their cells.
    /// But first it takes the place of one that was empty, and so did not show in the file.
    fn column_ids(origins: &Origins, base: &Base, prefix: &str, next_slot: &mut usize) -> Vec<Text> {
        let end = origins.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        let unseen = base.axes.columns.items.get(base.csv.width..).unwrap_or_default();
        let id = |(at, origin): (usize, &Option<usize>)| match origin {
            Some(old) => base.axes.columns.items[*old].clone(),
            None if (end..end + unseen.len()).contains(&at) => unseen[at - end].clone(),
            None if at >= end && *next_slot < 2 * crate::MAX_COLUMNS => {
                *next_slot += 1;
                (*next_slot - 1).to_string().into()
            }
            None => format!("{prefix}{at}").into(),
        };
        origins.iter().enumerate().map(id).collect()
    }
}

/// `kept` is what the file has there, or nothing if it has dropped the row or the column.
fn conflict(key: &str, lost: &str, kept: Option<&str>, before: &Axes) -> Option<Text> {
    let (row, column) = before.find(key)?;
    let above = row.checked_sub(1).map(|above| id_of(&before.rows.items[above]));
    let conflict = json!({
        "at": address(row, column), "key": key, "lost": lost, "typed": shortened(&as_typed(lost, before)),
        "kept": kept.map(shortened), "row": kept.is_none().then(|| &before.rows.items[row]), "above": above,
    });
    Some(conflict.to_string().into())
}

impl Document {
    fn next_slot(&self, axes: [&Axes; 2]) -> usize {
        let used =
            axes.into_iter().flat_map(|axes| &axes.columns.items).filter_map(|id| slot_of(id)).map(|slot| slot + 1);
        used.chain(self.meta(NEXT_SLOT).and_then(|next| next.parse().ok())).max().unwrap_or(0)
    }

    fn is_precious(&self, key: &str, cell: &str, now: i64) -> bool {
        cell.starts_with('=') || (cell != "'" && self.touched.get(key).is_some_and(|&time| now - time < RECENT_SECONDS))
    }

    /// Returns the update, what it changes, and the base that the file now is. `now` is in seconds since 1970.
    pub fn merge(&mut self, comparison: Comparison<'_>, now: i64) -> (Vec<u8>, Changes, Base) {
        let (before, base) = (self.axes(), comparison.base);
        let theirs = Theirs::new(&comparison, self.next_slot([&before, &base.axes]));
        let had_row = |row: &str| base.axes.rows.place(row).is_some();
        let had_column = |column: &str| base.axes.columns.place(column).is_some_and(|place| place < base.csv.width);
        let changed_rows = comparison.changed.iter().copied().collect();
        let after = Axes {
            rows: weave(had_row, &theirs.axes.rows, &before.rows, &changed_rows).into(),
            columns: weave(had_column, &theirs.axes.columns, &before.columns, &theirs.changed_columns).into(),
        };

        let mut txn = self.doc.transact_mut();
        let (ours, mut edits, mut conflicts) = (entries(&self.cells, &txn), Entries::new(), Vec::new());
        let room = MAX_CONFLICTS.saturating_sub(self.conflicts.len(&txn)) as usize;
        for (key, text) in &theirs.cells {
            let own = ours.get(key);
            let shown =
                own.and_then(|own| own.strip_prefix('\'').map(Text::from).or_else(|| get(&self.results, &txn, key)));
            if shown.as_deref() != Some(text) {
                let lost = own.filter(|own| conflicts.len() < room && self.is_precious(key, own, now));
                conflicts.extend(lost.and_then(|lost| conflict(key, lost, Some(text), &before)));
                edits.insert(key.clone(), format!("'{text}").into());
            }
        }
        let respanner = Respanner::new(&before, &after);
        for (key, own) in &ours {
            if after.find(key).is_none() {
                let is_lost = conflicts.len() < room && self.is_precious(key, own, now);
                conflicts.extend(is_lost.then(|| conflict(key, own, None, &before)).flatten());
            } else if let Some(rewritten) = respanner.as_ref().and_then(|respanner| respanner.rewrite(own)) {
                edits.entry(key.clone()).or_insert(rewritten);
            }
        }

        reorder(&self.rows, &mut txn, &after.rows);
        reorder(&self.columns, &mut txn, &after.columns);
        set(&self.meta, &mut txn, NEXT_SLOT, Some(theirs.next_slot.to_string().into()));
        edits.into_iter().for_each(|(key, cell)| set(&self.cells, &mut txn, &key, Some(cell)));
        for conflict in conflicts {
            set(&self.conflicts, &mut txn, &format!("{:x}", rand::random::<u64>()), Some(conflict));
        }
        let update = txn.encode_update_v1();
        drop(txn);
        (update, self.describe(&before, Author::Other), Base::new(comparison.csv, theirs.axes))
    }
}
