//! A table as a file and as a shared document, and the way from each to the other. It does no I/O and has no clock.

mod align;
mod base;
mod csv;
mod document;
mod export;
mod formula;
mod table;

pub use align::Comparison;
pub use base::{Base, Rendered};
pub use csv::{Choice, Csv, DIALECT_XATTR, Delimiter, Dialect, Encoding, Hints, Question, Unreadable};
pub use document::{Author, Change, Changes, Document, Rejected};
pub use export::export;
pub use table::Table;

pub const MAX_BYTES: u64 = 50 << 20;
/// Rows times columns.
pub const MAX_CELLS: usize = 2_000_000;
pub const MAX_COLUMNS: usize = 16_384;

pub fn require_bytes(bytes: u64) -> Result<(), Unreadable> {
    (bytes <= MAX_BYTES).then_some(()).ok_or(Unreadable::TooLarge("50 MiB"))
}

fn require_size(rows: usize, columns: usize) -> Result<(), Unreadable> {
    if rows.saturating_mul(columns.max(1)) > MAX_CELLS {
        return Err(Unreadable::TooLarge("2 million cells"));
    }
    (columns <= MAX_COLUMNS).then_some(()).ok_or(Unreadable::TooLarge("16,384 columns"))
}
