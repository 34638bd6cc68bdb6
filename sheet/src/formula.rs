//! A formula's references. They name rows and columns by id, so they follow their cells. Browsers do the arithmetic.

use crate::table::{Axes, Order, Text, column_name, id_of};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Part {
    Source(String),
    Cell([Corner; 1]),
    Range([Corner; 2]),
}

/// A row, a column, and which of them has a `$`: 1 for the row, and 2 for the column.
#[derive(Serialize, Deserialize)]
struct Corner(Place, Place, u8);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Place {
    Id(String),
    /// Beyond the table when it was written.
    Index(u32),
    /// Every row, as in `B:B`.
    All,
}

fn parts_of(cell: &str) -> Option<Vec<Part>> {
    serde_json::from_str(cell.strip_prefix('=')?).ok()
}

impl Place {
    fn spelt(&self, order: &Order, is_fixed: bool, name: fn(usize) -> String) -> Option<String> {
        let index = match self {
            Self::Id(id) => order.place(id)?,
            Self::Index(index) => *index as usize,
            Self::All => return Some(String::new()),
        };
        Some(format!("{}{}", if is_fixed { "$" } else { "" }, name(index)))
    }
}

impl Corner {
    fn spelt(&self, axes: &Axes) -> Option<String> {
        let row = self.0.spelt(&axes.rows, self.2 & 1 != 0, |index| (index + 1).to_string())?;
        Some(self.1.spelt(&axes.columns, self.2 & 2 != 0, column_name)? + &row)
    }
}

/// An entry of `cells`, as a person would type it.
pub fn as_typed(cell: &str, axes: &Axes) -> String {
    let Some(parts) = parts_of(cell) else { return cell.strip_prefix('\'').unwrap_or_default().into() };
    let spelt = |part: Part| match part {
        Part::Source(source) => Some(source),
        Part::Cell([only]) => only.spelt(axes),
        Part::Range([first, last]) => Some(format!("{}:{}", first.spelt(axes)?, last.spelt(axes)?)),
    };
    parts.into_iter().fold("=".into(), |text, part| text + spelt(part).as_deref().unwrap_or("#REF!"))
}

/// `moved` has the new place of each old one.
fn respan(ends: [&mut Place; 2], old: &Order, new: &Order, moved: &[Option<usize>]) {
    let place = |end: &Place| match end {
        Place::Id(id) => old.place(id),
        _ => old.len().checked_sub(1),
    };
    let Some((first, last)) = place(ends[0]).zip(place(ends[1])) else { return };
    let left = || moved[first.min(last)..=first.max(last)].iter().flatten();
    let (low, high) = (left().min(), left().max());
    for (end, place) in ends.into_iter().zip(if first <= last { [low, high] } else { [high, low] }) {
        if let (Place::Id(id), Some(&place)) = (end, place) {
            *id = id_of(&new.items[place]).into();
        }
    }
}

/// Makes each range span what is left of it, so that removing its last row, or sorting its rows, does not break it.
pub struct Respanner<'a> {
    old: &'a Axes,
    new: &'a Axes,
    rows: Vec<Option<usize>>,
    columns: Vec<Option<usize>>,
}

impl<'a> Respanner<'a> {
    /// `None` if nothing has been removed or moved.
    pub fn new(old: &'a Axes, new: &'a Axes) -> Option<Self> {
        let moved = |old: &Order, new: &Order| old.items.iter().map(|item| new.place(item)).collect::<Vec<_>>();
        let (rows, columns) = (moved(&old.rows, &new.rows), moved(&old.columns, &new.columns));
        let is_intact = |moved: &[Option<usize>]| moved.is_sorted() && !moved.contains(&None);
        (!is_intact(&rows) || !is_intact(&columns)).then_some(Self { old, new, rows, columns })
    }

    /// `None` if the cell stays as it is.
    pub fn rewrite(&self, cell: &str) -> Option<Text> {
        let mut parts = parts_of(cell)?;
        for part in &mut parts {
            if let Part::Range([first, last]) = part {
                respan([&mut first.0, &mut last.0], &self.old.rows, &self.new.rows, &self.rows);
                respan([&mut first.1, &mut last.1], &self.old.columns, &self.new.columns, &self.columns);
            }
        }
        Some(format!("={}", serde_json::to_string(&parts).ok()?)).filter(|new| new != cell).map(Into::into)
    }
}
