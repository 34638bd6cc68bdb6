//! Disks that outlive a process, and keep only some of what it had not synced.

mod segments;
mod store;

pub use segments::Segments;
pub use store::Store;

/// Whether a disk does what a sync asks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syncs {
    Honoured,
    Ignored,
}
