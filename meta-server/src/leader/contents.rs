//! Reads what goes with a grant: what was asked for, a little of what follows it, and never too much.

use crate::state::{Txn, damaged};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Extent, Inode};
use dfs_common::wire::session::{Contents, Part};
use dfs_common::{KIB, MIB};
use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

/// A directory this small is sent whole for any lookup, which also answers every later one.
const SMALL_DIRECTORY: u64 = 64;
const LOOKUP_ENTRIES: usize = 4;
const LISTING_ENTRIES: usize = 512;
const EXTENT_READ_AHEAD_BYTES: usize = 128 * KIB;
const MAX_EXTENTS_BYTES: usize = 6 * MIB;

pub fn read(state: &Txn<'_>, id: InodeId, inode: &Inode, part: &Part) -> io::Result<Contents> {
    match part {
        Part::Attributes => Ok(Contents::None),
        _ if id.is_frozen() => state.steadily(|state| frozen(state, id, inode, part)),
        Part::Entry { .. } if inode.size <= SMALL_DIRECTORY => entries(state, id, 0, LISTING_ENTRIES),
        Part::Entry { name, .. } => entries(state, id, name.position(), LOOKUP_ENTRIES),
        Part::Listing { from } => entries(state, id, *from, LISTING_ENTRIES),
        Part::Extents(range) => extents(state, id, range.clone()),
        Part::Xattrs => state.find_xattrs(id).map(Contents::Xattrs),
    }
}

fn frozen(state: &Txn<'_>, id: InodeId, inode: &Inode, part: &Part) -> io::Result<Contents> {
    let entries = |from, limit| {
        state.frozen_entries(id, from, limit).map(|(entries, end)| Contents::Entries { covers: from..end, entries })
    };
    match part {
        Part::Attributes => Ok(Contents::None),
        Part::Entry { name, .. } => {
            // The live directory may have grown since, and its rows are among those that are looked at.
            let whole = (inode.size <= SMALL_DIRECTORY).then(|| entries(0, LISTING_ENTRIES)).transpose()?;
            let covers_all =
                |found: &Contents| matches!(found, Contents::Entries { covers, .. } if covers.end == u64::MAX);
            whole.filter(covers_all).map_or_else(|| entries(name.position(), LOOKUP_ENTRIES), Ok)
        }
        Part::Listing { from } => entries(*from, LISTING_ENTRIES),
        Part::Extents(range) => {
            let (extents, end) = state.frozen_extents(id, range.start)?;
            with_layouts(state, range.start..end, extents)
        }
        Part::Xattrs => state.find_xattrs(id).map(Contents::Xattrs),
    }
}

/// An extent in a stripe brings the stripe's layout.
fn extent_weight(extent: &Extent) -> usize {
    extent.weight() + if extent.stripe().is_some() { 512 } else { 48 }
}

/// Roughly the bytes that it takes in a reply.
pub fn weight(contents: &Contents) -> usize {
    match contents {
        Contents::None => 0,
        Contents::Entries { entries, .. } => entries.iter().map(|(name, _)| 16 + name.as_bytes().len()).sum(),
        Contents::Extents { extents, .. } => extents.iter().map(extent_weight).sum(),
        Contents::Xattrs(xattrs) => xattrs.iter().map(|(name, value)| name.len() + value.len()).sum(),
    }
}

fn entries(state: &Txn<'_>, dir: InodeId, from: u64, limit: usize) -> io::Result<Contents> {
    let (mut entries, mut end, mut previous) = (Vec::new(), u64::MAX, 0);
    state.scan_entries(dir, from, |position, name, entry| {
        // Names that share a position stay together.
        if entries.len() >= limit && position != previous {
            end = position;
            return Ok(false);
        }
        previous = position;
        entries.push((name, entry));
        Ok(true)
    })?;
    Ok(Contents::Entries { covers: from..end, entries })
}

fn extents(state: &Txn<'_>, id: InodeId, wanted: Range<u64>) -> io::Result<Contents> {
    let (mut extents, mut end, mut bytes) = (Vec::new(), u64::MAX, 0);
    state.scan_extents(id, wanted.start, |extent| {
        if bytes >= if extent.offset < wanted.end { MAX_EXTENTS_BYTES } else { EXTENT_READ_AHEAD_BYTES } {
            end = extent.offset;
            return false;
        }
        bytes += extent_weight(&extent);
        extents.push(extent);
        true
    })?;
    with_layouts(state, wanted.start..end, extents)
}

fn with_layouts(state: &Txn<'_>, Range { start, end }: Range<u64>, extents: Vec<Extent>) -> io::Result<Contents> {
    let stripes: BTreeSet<_> = extents.iter().filter_map(|extent| extent.stripe()).collect();
    // The holder's own commit may have replaced an extent since the scan. It has that range cached, and skips it.
    let layouts = stripes.into_iter().filter_map(|stripe| state.stripe(stripe).transpose());
    let layouts = layouts.map(|record| record.map(|record| record.layout)).collect::<io::Result<_>>()?;
    let start = extents.first().map_or(start, |first| first.offset.min(start));
    if start >= end {
        return Err(damaged("a file's extents are out of order"));
    }
    Ok(Contents::Extents { covers: start..end, extents, layouts })
}
