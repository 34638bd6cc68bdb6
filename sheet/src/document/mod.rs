//! The shared document: a Yjs CRDT of two arrays and five maps, all of strings. `web/src/sheets/model.ts` is its twin.

mod changes;
mod merge;
mod reorder;
mod screen;

pub use changes::{Change, Changes};

use crate::Csv;
use crate::table::{Axes, Entries, Order, Table, Text, row_of};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use yrs::types::EntryChange;
use yrs::updates::decoder::Decode;
use yrs::{
    Any, Array, ArrayRef, Doc, Map, MapRef, Observable, Out, ReadTxn, StateVector, Transact, TransactionMut, Update,
};

const ARRAYS: [&str; 2] = ["rows", "columns"];
const MAPS: [&str; 5] = ["cells", "results", "formats", "conflicts", "meta"];
/// In `meta`: the lowest slot that no column has ever had.
const NEXT_SLOT: &str = "slots";
const MAX_TOUCHED: usize = 200_000;

#[derive(Debug, thiserror::Error)]
pub enum Rejected {
    /// The document is as it was.
    #[error("that is no edit of a sheet: {0}")]
    Invalid(&'static str),
    /// The document must be thrown away.
    #[error("an edit could not be applied: {0}")]
    Fatal(String),
}

#[derive(Clone, Copy)]
pub enum Author {
    /// At so many seconds since 1970.
    Person(i64),
    Other,
}

/// What transactions have changed since it was last taken.
#[derive(Default)]
struct Observed {
    cells: Vec<(Text, Option<Text>, Option<Text>)>,
    formats: Vec<Text>,
    has_new_rows: bool,
    has_new_columns: bool,
}

pub struct Document {
    doc: Doc,
    rows: ArrayRef,
    columns: ArrayRef,
    cells: MapRef,
    results: MapRef,
    formats: MapRef,
    conflicts: MapRef,
    meta: MapRef,
    observed: Arc<Mutex<Observed>>,
    /// As of the last look.
    axes: Axes,
    /// When a person last changed each cell, unless the file has changed it since.
    touched: HashMap<Text, i64>,
}

fn text(value: &Out) -> Option<Text> {
    if let Out::Any(Any::String(text)) = value { Some(text.clone()) } else { None }
}

fn items(array: &ArrayRef, txn: &impl ReadTxn) -> Vec<Text> {
    array.iter(txn).map(|item| text(&item).unwrap_or_default()).collect()
}

fn entries(map: &MapRef, txn: &impl ReadTxn) -> Entries {
    map.iter(txn).filter_map(|(key, value)| Some((key.into(), text(&value)?))).collect()
}

fn get(map: &MapRef, txn: &impl ReadTxn, key: &str) -> Option<Text> {
    text(&map.get(txn, key)?)
}

fn set(map: &MapRef, txn: &mut TransactionMut<'_>, key: &str, value: Option<Text>) {
    match value {
        value if value == get(map, txn, key) => {}
        Some(value) => drop(map.insert(txn, key, Any::String(value))),
        None => drop(map.remove(txn, key)),
    }
}

impl Default for Document {
    fn default() -> Self {
        let (doc, observed) = (Doc::new(), Arc::<Mutex<Observed>>::default());
        let [rows, columns] = ARRAYS.map(|name| doc.get_or_insert_array(name));
        let [cells, results, formats, conflicts, meta] = MAPS.map(|name| doc.get_or_insert_map(name));
        let [of_rows, of_columns, of_cells, of_formats] = [(); 4].map(|()| observed.clone());
        rows.observe("rows", move |_, _| of_rows.lock().has_new_rows = true);
        columns.observe("columns", move |_, _| of_columns.lock().has_new_columns = true);
        cells.observe("cells", move |txn, event| {
            of_cells.lock().cells.extend(event.keys(txn).iter().map(|(key, change)| match change {
                EntryChange::Inserted(new) => (key.clone(), None, text(new)),
                EntryChange::Updated(old, new) => (key.clone(), text(old), text(new)),
                EntryChange::Removed(old) => (key.clone(), text(old), None),
            }));
        });
        formats.observe("formats", move |txn, event| of_formats.lock().formats.extend(event.keys(txn).keys().cloned()));
        let (axes, touched) = Default::default();
        Self { doc, rows, columns, cells, results, formats, conflicts, meta, observed, axes, touched }
    }
}

impl Document {
    /// The update that makes a document of a file.
    pub fn import(csv: &Csv) -> Vec<u8> {
        let doc = Doc::new();
        let ([rows, columns], meta) = (ARRAYS.map(|name| doc.get_or_insert_array(name)), doc.get_or_insert_map("meta"));
        let mut txn = doc.transact_mut();
        rows.insert_range(
            &mut txn,
            0,
            csv.rows().enumerate().map(|(at, row)| Any::String(row_of(&at.to_string(), &row))),
        );
        columns.insert_range(&mut txn, 0, (0..csv.width).map(|slot| slot.to_string()));
        set(&meta, &mut txn, NEXT_SLOT, Some(csv.width.to_string().into()));
        txn.encode_update_v1()
    }

    /// For an update that has been accepted before.
    pub fn replay(&mut self, update: &[u8], author: Author) -> Result<(), Rejected> {
        self.integrate(update)?;
        self.note(author);
        Ok(())
    }

    /// For an update from a browser, at so many seconds since 1970.
    pub fn accept(&mut self, update: &[u8], now: i64) -> Result<Changes, Rejected> {
        screen::screen(update, &self.doc.transact().state_vector()).map_err(Rejected::Invalid)?;
        let before = self.axes();
        self.integrate(update)?;
        Ok(self.describe(&before, Author::Person(now)))
    }

    fn integrate(&mut self, update: &[u8]) -> Result<(), Rejected> {
        let apply = || {
            let update = Update::decode_v1(update).map_err(|error| error.to_string())?;
            self.doc.transact_mut().apply_update(update).map_err(|error| error.to_string())
        };
        let applied = std::panic::catch_unwind(std::panic::AssertUnwindSafe(apply));
        applied.unwrap_or_else(|_| Err("it contradicts the document".into())).map_err(Rejected::Fatal)
    }

    fn note(&mut self, author: Author) -> Observed {
        let mut observed = self.observed.lock();
        let (cells, formats) = (std::mem::take(&mut observed.cells), std::mem::take(&mut observed.formats));
        for (key, ..) in &cells {
            match author {
                Author::Person(time) => self.touched.insert(key.clone(), time),
                Author::Other => self.touched.remove(key),
            };
        }
        if self.touched.len() > MAX_TOUCHED {
            let mut latest: Vec<_> = self.touched.drain().collect();
            latest.sort_unstable_by_key(|&(_, time)| std::cmp::Reverse(time));
            self.touched.extend(latest.into_iter().take(MAX_TOUCHED / 2));
        }
        Observed { cells, formats, ..Observed::default() }
    }

    fn axes(&mut self) -> Axes {
        let (mut observed, txn) = (self.observed.lock(), self.doc.transact());
        if std::mem::take(&mut observed.has_new_rows) {
            self.axes.rows = Order::new(items(&self.rows, &txn)).into();
        }
        if std::mem::take(&mut observed.has_new_columns) {
            self.axes.columns = Order::new(items(&self.columns, &txn)).into();
        }
        self.axes.clone()
    }

    pub fn table(&mut self) -> Table {
        let (axes, txn) = (self.axes(), self.doc.transact());
        Table { axes, cells: entries(&self.cells, &txn), results: entries(&self.results, &txn) }
    }

    /// All that a browser with this state vector lacks.
    pub fn update_since(&self, state_vector: &[u8]) -> Result<Vec<u8>, Rejected> {
        let (txn, invalid) = (self.doc.transact(), Rejected::Invalid);
        let known: StateVector = screen::state_vector(state_vector, &txn.state_vector()).map_err(invalid)?;
        Ok(txn.encode_diff_v1(&known))
    }

    pub fn meta(&self, key: &str) -> Option<Text> {
        get(&self.meta, &self.doc.transact(), key)
    }

    /// Returns the update, unless nothing changes.
    pub fn set_meta(&mut self, key: &str, value: Option<&str>) -> Option<Vec<u8>> {
        (self.meta(key).as_deref() != value).then(|| {
            let mut txn = self.doc.transact_mut();
            set(&self.meta, &mut txn, key, value.map(Into::into));
            txn.encode_update_v1()
        })
    }

    /// Makes the table that of an earlier document, as one more edit.
    pub fn return_to(&mut self, earlier: &mut Self, now: i64) -> (Vec<u8>, Changes) {
        let (before, wanted) = (self.axes(), earlier.axes());
        let (mut txn, old) = (self.doc.transact_mut(), earlier.doc.transact());
        reorder::reorder(&self.rows, &mut txn, &wanted.rows);
        reorder::reorder(&self.columns, &mut txn, &wanted.columns);
        for (map, wanted) in
            [(&self.cells, &earlier.cells), (&self.results, &earlier.results), (&self.formats, &earlier.formats)]
        {
            let (present, wanted) = (entries(map, &txn), entries(wanted, &old));
            present.keys().chain(wanted.keys()).for_each(|key| set(map, &mut txn, key, wanted.get(key).cloned()));
        }
        let update = txn.encode_update_v1();
        drop(txn);
        (update, self.describe(&before, Author::Person(now)))
    }
}
