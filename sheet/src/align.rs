//! Works out what another program did to the file: which rows and columns are the old ones, and which cells differ.

use crate::{Base, Csv};
use std::borrow::Cow;
use std::collections::{HashMap, VecDeque};
use std::hash::Hash;

/// How many columns are tried as a key, to know a changed row again.
const KEY_COLUMNS: usize = 8;
const HEADER_ROWS: usize = 50;

type Rows<'a> = Vec<Vec<Cow<'a, str>>>;
/// For each new row or column, the old one that it is.
pub type Origins = Vec<Option<usize>>;

pub struct Comparison<'a> {
    pub(crate) base: &'a Base,
    pub(crate) csv: Csv,
    pub(crate) rows: Origins,
    pub(crate) columns: Origins,
    /// The old rows, by their new places, in which a cell differs.
    pub(crate) changed: Vec<usize>,
}

struct Matching {
    origins: Origins,
    is_taken: Vec<bool>,
}

impl Matching {
    fn new(old: usize, new: usize) -> Self {
        Self { origins: vec![None; new], is_taken: vec![false; old] }
    }

    fn pair(&mut self, old: usize, new: usize) {
        (self.origins[new], self.is_taken[old]) = (Some(old), true);
    }

    fn is_free(&self, old: usize) -> bool {
        self.is_taken.get(old) == Some(&false)
    }

    fn open(&self) -> Vec<usize> {
        (0..self.origins.len()).filter(|&new| self.origins[new].is_none()).collect()
    }

    /// The common start and end go first, so that among equal items each stays in its place.
    fn pair_equal<K: Hash + Eq>(&mut self, old: &[K], new: &[K]) {
        let start = old.iter().zip(new).take_while(|(old, new)| old == new).count();
        let end = old[start..].iter().rev().zip(new[start..].iter().rev()).take_while(|(old, new)| old == new).count();
        (0..start).for_each(|at| self.pair(at, at));
        (1..=end).for_each(|back| self.pair(old.len() - back, new.len() - back));
        if old.len() == new.len() {
            (start..old.len() - end).filter(|&at| old[at] == new[at]).for_each(|at| self.pair(at, at));
        }
        let mut places = HashMap::<&K, VecDeque<usize>>::new();
        (0..old.len()).filter(|&at| self.is_free(at)).for_each(|at| places.entry(&old[at]).or_default().push_back(at));
        for at in self.open() {
            places.get_mut(&new[at]).and_then(VecDeque::pop_front).into_iter().for_each(|old| self.pair(old, at));
        }
    }

    /// By a text that only one old item has.
    fn pair_keyed<'a>(&mut self, old: impl Fn(usize) -> &'a str, new: impl Fn(usize) -> &'a str) {
        let (open, mut places) = (self.open(), HashMap::new());
        if open.is_empty() || !self.is_taken.contains(&false) {
            return;
        }
        for at in (0..self.is_taken.len()).filter(|&at| !old(at).is_empty()) {
            places.entry(old(at)).and_modify(|place| *place = None).or_insert(Some(at));
        }
        for at in open {
            if let Some(old) = places.get(new(at)).copied().flatten().filter(|&old| self.is_free(old)) {
                self.pair(old, at);
            }
        }
    }

    /// With whatever followed the same neighbour.
    fn pair_in_place(&mut self, is_alike: impl Fn(usize, usize) -> bool) {
        let mut next = 0;
        for at in 0..self.origins.len() {
            if self.origins[at].is_none() && self.is_free(next) && is_alike(next, at) {
                self.pair(next, at);
            }
            next = self.origins[at].map_or(next, |old| old + 1);
        }
    }
}

fn cell<'a>(row: &'a [Cow<'_, str>], column: usize) -> &'a str {
    row.get(column).map_or("", |cell| cell)
}

/// The first of the fullest rows at the top, which passes over a title.
fn header<'a>(rows: &'a Rows<'_>, width: usize) -> Vec<&'a str> {
    let filled = |row: &&Vec<Cow<'_, str>>| row.iter().filter(|cell| !cell.is_empty()).count();
    let top = || rows.iter().take(HEADER_ROWS);
    let most = top().map(|row| filled(&row)).max().unwrap_or(0);
    let row = top().find(|row| filled(row) * 3 >= most * 2);
    (0..width).map(|column| row.map_or("", |row| cell(row, column))).collect()
}

fn match_columns(old: &[&str], new: &[&str]) -> Origins {
    let mut matching = Matching::new(old.len(), new.len());
    matching.pair_keyed(|at| old[at], |at| new[at]);
    // One heading that turns up elsewhere is more likely another first row than a moved column.
    if old.len() == new.len() && matching.open().len() * 2 >= new.len() {
        return (0..new.len()).map(Some).collect();
    }
    matching.pair_in_place(|_, _| true);
    matching.origins
}

fn match_rows(old: &Rows<'_>, new: &Rows<'_>, columns: &Origins) -> Origins {
    let shared: Vec<_> = columns.iter().enumerate().filter_map(|(new, &old)| Some((old?, new))).collect();
    let old: Vec<Vec<_>> =
        old.iter().map(|row| shared.iter().map(|&(column, _)| cell(row, column)).collect()).collect();
    let new: Vec<Vec<_>> =
        new.iter().map(|row| shared.iter().map(|&(_, column)| cell(row, column)).collect()).collect();
    let mut matching = Matching::new(old.len(), new.len());
    matching.pair_equal(&old, &new);
    let (mut keys, is_small) = (0..shared.len().min(KEY_COLUMNS), old.len() < 3);
    let is_key = |&column: &usize| {
        let distinct: std::collections::HashSet<_> = old.iter().map(|row| row[column]).collect();
        is_small || distinct.len() * 10 >= old.len() * 7
    };
    // Only the first key counts: two rows that merely share an amount are not the same row.
    if let Some(key) = (!matching.open().is_empty()).then(|| keys.find(is_key)).flatten() {
        matching.pair_keyed(|at| old[at][key], |at| new[at][key]);
    }
    matching.pair_in_place(|was, now| {
        let pairs = || old[was].iter().zip(&new[now]).filter(|(was, _)| !was.is_empty());
        pairs().count() <= 1 || pairs().filter(|(was, now)| was == now).count() * 2 >= pairs().count()
    });
    matching.origins
}

impl<'a> Comparison<'a> {
    pub fn new(base: &'a Base, csv: Csv) -> Self {
        let (old, new): (Rows<'_>, Rows<'_>) = (base.csv.rows().collect(), csv.rows().collect());
        let columns = match_columns(&header(&old, base.csv.width), &header(&new, csv.width));
        let rows = match_rows(&old, &new, &columns);
        let differs = |was: &[Cow<'_, str>], now: &[Cow<'_, str>]| {
            columns
                .iter()
                .enumerate()
                .any(|(at, origin)| origin.map_or("", |column| cell(was, column)) != cell(now, at))
        };
        let changed = (0..new.len()).filter(|&at| rows[at].is_some_and(|was| differs(&old[was], &new[at]))).collect();
        Self { base, csv, rows, columns, changed }
    }
}
