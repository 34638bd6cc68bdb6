//! One moment of a document.
//!
//! Rows and columns have ids, so an edit stays with its cell whatever is inserted meanwhile. A row is one string that
//! never changes: its id, then a JSON array of the cells that it came with. A column whose id is a number shows that
//! slot of the array. Edits lie over this, by `ROW:COLUMN`. So a large file costs the CRDT one item, not one for each cell.

use std::borrow::Cow;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

pub type Text = Arc<str>;
pub type Entries = HashMap<Text, Text>;

pub fn id_of(item: &str) -> &str {
    item.split_once('[').map_or(item, |(id, _)| id)
}

pub fn slots_of(row: &str) -> Vec<String> {
    serde_json::from_str(&row[id_of(row).len()..]).unwrap_or_default()
}

pub fn row_of(id: &str, slots: &[impl serde::Serialize]) -> Text {
    format!("{id}{}", serde_json::to_string(slots).unwrap_or_default()).into()
}

pub fn slot_of(column: &str) -> Option<usize> {
    column.parse().ok().filter(|&slot| slot < 2 * crate::MAX_COLUMNS && !column.starts_with('+'))
}

pub fn key_of(row: &str, column: &str) -> Text {
    format!("{}:{column}", id_of(row)).into()
}

pub fn column_name(index: usize) -> String {
    let letter = char::from(b'A' + (index % 26) as u8);
    if index < 26 { letter.into() } else { format!("{}{letter}", column_name(index / 26 - 1)) }
}

pub fn address(row: usize, column: usize) -> String {
    format!("{}{}", column_name(column), row + 1)
}

/// The rows, or the columns. Two people can bring the same one back at once, and then its first place counts.
#[derive(Debug, Default)]
pub struct Order {
    pub items: Vec<Text>,
    places: HashMap<Box<str>, usize>,
}

impl Order {
    pub fn new(mut items: Vec<Text>) -> Self {
        let mut places = HashMap::with_capacity(items.len());
        items.retain(|item| {
            let next = places.len();
            let Entry::Vacant(place) = places.entry(id_of(item).into()) else { return false };
            place.insert(next);
            true
        });
        Self { items, places }
    }

    /// Of an item, or of its id.
    pub fn place(&self, item: &str) -> Option<usize> {
        self.places.get(id_of(item)).copied()
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Axes {
    pub rows: Arc<Order>,
    pub columns: Arc<Order>,
}

impl Axes {
    /// The row and column of `ROW:COLUMN`, or of `ROW:COLUMN:PROPERTY`.
    pub fn find(&self, key: &str) -> Option<(usize, usize)> {
        let mut parts = key.split(':');
        self.rows.place(parts.next()?).zip(self.columns.place(parts.next()?))
    }

    /// What a cell came with, as an entry of `cells`.
    pub fn original(&self, row: usize, column: usize) -> Text {
        let slots = slots_of(&self.rows.items[row]);
        format!("'{}", slot_of(&self.columns.items[column]).and_then(|slot| slots.get(slot)).map_or("", |text| text))
            .into()
    }
}

pub struct Table {
    pub(crate) axes: Axes,
    /// `'` and a text, or `=` and a formula. Nothing but that first character makes a formula.
    pub(crate) cells: Entries,
    /// What each formula came to, as browsers have worked it out.
    pub(crate) results: Entries,
}

/// A table's rows as they are shown.
pub(crate) struct Shown<'a> {
    table: &'a Table,
    slots: Vec<Option<usize>>,
    edits: HashMap<usize, Vec<(usize, &'a str)>>,
}

impl Table {
    pub(crate) fn shown(&self) -> Shown<'_> {
        let mut edits = HashMap::<_, Vec<_>>::new();
        for (key, cell) in &self.cells {
            let Some((row, column)) = self.axes.find(key) else { continue };
            let text = cell.strip_prefix('\'').or_else(|| self.results.get(key).map(|result| &**result));
            edits.entry(row).or_default().push((column, text.unwrap_or_default()));
        }
        Shown { table: self, slots: self.axes.columns.items.iter().map(|id| slot_of(id)).collect(), edits }
    }

    /// Each has every column.
    pub fn rows(&self) -> impl Iterator<Item = Vec<Cow<'_, str>>> {
        let shown = self.shown();
        (0..self.axes.rows.len()).map(move |index| shown.row(index))
    }
}

impl<'a> Shown<'a> {
    pub fn is_edited(&self, row: usize) -> bool {
        self.edits.contains_key(&row)
    }

    pub fn row(&self, index: usize) -> Vec<Cow<'a, str>> {
        let mut slots = slots_of(&self.table.axes.rows.items[index]);
        let mut take = |slot: Option<usize>| slots.get_mut(slot?).map(std::mem::take);
        let mut row: Vec<Cow<'a, str>> = self.slots.iter().map(|&slot| take(slot).unwrap_or_default().into()).collect();
        for &(column, text) in self.edits.get(&index).into_iter().flatten() {
            row[column] = text.into();
        }
        row
    }
}
