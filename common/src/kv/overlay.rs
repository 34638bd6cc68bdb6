//! Newer rows laid over a store's.

use super::Visitor;
use std::collections::BTreeMap;
use std::io;
use std::ops::Bound::{Excluded, Included};

/// `None` is a deletion.
pub type Overlay = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// Visits `from..until` of the overlay and of the older rows, which `scan_older` visits.
pub fn scan_through(
    overlay: &Overlay,
    (from, until): (&[u8], &[u8]),
    scan_older: impl FnOnce(Visitor<'_>) -> io::Result<()>,
    visit: Visitor<'_>,
) -> io::Result<()> {
    let mut newer = overlay.range::<[u8], _>((Included(from), Excluded(until.max(from)))).peekable();
    let mut visit = |key: &[u8], value: Option<&[u8]>| value.map_or(Ok(true), |value| visit(key, value));
    let mut going = true;
    scan_older(&mut |key, value| {
        let mut hidden = false;
        while going && let Some((new_key, value)) = newer.next_if(|(new_key, _)| &new_key[..] <= key) {
            hidden = new_key == key;
            going = visit(new_key, value.as_deref())?;
        }
        going = going && (hidden || visit(key, Some(value))?);
        Ok(going)
    })?;
    while going && let Some((key, value)) = newer.next() {
        going = visit(key, value.as_deref())?;
    }
    Ok(())
}
