//! What is cached of one leased inode: its attributes, and some ranges of its entries or extents.

use super::Edition;
use crate::chunk_heads::ChunkHead;
use bytes::Bytes;
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::namespace::{Entry, Extent, Inode, Name, Xattrs};
use dfs_common::stripe::Layout;
use dfs_common::wire::session::Contents;
use rangemap::RangeSet;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

/// Estimates of memory, containers included.
const ENTRY_BYTES: usize = 200;
const EXTENT_BYTES: usize = 160;
const LAYOUT_BYTES: usize = 160;

pub struct Cached {
    pub inode: Inode,
    /// The positions of a directory, or the offsets of a file, for which everything is here.
    known: RangeSet<u64>,
    /// Names almost never share a position.
    entries: BTreeMap<u64, Vec<(Name, Entry)>>,
    /// By their ends.
    extents: BTreeMap<u64, Extent>,
    layouts: HashMap<StripeId, Arc<Layout>>,
    xattrs: Option<Xattrs>,
    head: Option<Box<ChunkHead>>,
    pub bytes: usize,
    /// Zero until it is in the cache.
    pub edition: Edition,
    /// The directories with a quota that it is in, or is, and the cache's era in which that was so.
    pub(super) trees: Option<(u64, Vec<InodeId>)>,
}

fn xattr_bytes(name: &Bytes, value: &Bytes) -> usize {
    ENTRY_BYTES + name.len() + value.len()
}

impl Cached {
    pub fn new(inode: Inode) -> Self {
        let mut known = RangeSet::new();
        match inode.is_directory() {
            true if inode.size > 0 => {}
            false if inode.allocated > 0 => known.insert(inode.size..u64::MAX),
            _ => known.insert(0..u64::MAX),
        }
        let (entries, extents, layouts) = Default::default();
        Self {
            bytes: inode.target.len(),
            inode,
            known,
            entries,
            extents,
            layouts,
            xattrs: None,
            head: None,
            edition: 0,
            trees: None,
        }
    }

    /// The first part of the range that is not cached.
    pub fn gap(&self, range: Range<u64>) -> Option<Range<u64>> {
        if range.is_empty() { None } else { self.known.gaps(&range).next() }
    }

    /// Where the cached run that begins at `from` ends: at `from` if there is none.
    pub fn known_until(&self, from: u64) -> u64 {
        self.known.get(&from).map_or(from, |range| range.end)
    }

    /// `None` if that is not known.
    pub fn entry(&self, name: &Name) -> Option<Option<Entry>> {
        let position = name.position();
        let mut named = self.entries.get(&position).into_iter().flatten().filter(|(other, _)| other == name);
        self.known.contains(&position).then(|| named.next().map(|(_, entry)| *entry))
    }

    pub fn entries(&self, positions: Range<u64>) -> impl Iterator<Item = (u64, &Name, Entry)> {
        let shared = self.entries.range(positions);
        shared.flat_map(|(&position, names)| names.iter().map(move |(name, entry)| (position, name, *entry)))
    }

    pub fn extents(&self, range: Range<u64>) -> impl Iterator<Item = &Extent> {
        let later = self.extents.range(range.start.saturating_add(1)..).map(|(_, extent)| extent);
        later.take_while(move |extent| extent.offset < range.end && !range.is_empty())
    }

    pub fn layout(&self, stripe: StripeId) -> Option<&Arc<Layout>> {
        self.layouts.get(&stripe)
    }

    /// `None` if they are not known.
    pub fn xattrs(&self) -> Option<&Xattrs> {
        static NONE: Xattrs = Xattrs::new();
        if self.inode.has_xattrs() { self.xattrs.as_ref() } else { Some(&NONE) }
    }

    /// Takes only what is not yet known: for the rest, this client may be ahead of the server.
    pub fn fill(&mut self, contents: Contents) {
        let covers = match contents {
            Contents::None => return,
            Contents::Xattrs(_) if self.xattrs().is_some() => return,
            Contents::Xattrs(xattrs) => {
                // There may be none that this credential is shown.
                self.xattrs = Some(Xattrs::new());
                return xattrs.into_iter().for_each(|(name, value)| self.put_xattr(name, Some(value)));
            }
            Contents::Entries { covers, entries } => {
                for (name, entry) in entries {
                    if self.entry(&name).is_none() {
                        self.put_entry(name, entry);
                    }
                }
                covers
            }
            Contents::Extents { covers, extents, layouts } => {
                for extent in extents {
                    let gaps: Vec<_> = self.known.gaps(&(extent.offset..extent.end())).collect();
                    gaps.into_iter().filter_map(|gap| extent.clip(gap)).for_each(|part| self.put_extent(part));
                }
                layouts.into_iter().for_each(|layout| self.put_layout(Arc::new(layout)));
                covers
            }
        };
        if !covers.is_empty() {
            self.known.insert(covers);
        }
    }

    pub fn put_entry(&mut self, name: Name, entry: Entry) {
        self.bytes += ENTRY_BYTES + name.as_bytes().len();
        self.entries.entry(name.position()).or_insert_with(|| Vec::with_capacity(1)).push((name, entry));
    }

    pub fn remove_entry(&mut self, name: &Name) {
        let position = name.position();
        let Some(names) = self.entries.get_mut(&position) else { return };
        self.bytes -= names.extract_if(.., |(other, _)| other == name).count() * (ENTRY_BYTES + name.as_bytes().len());
        if names.is_empty() {
            self.entries.remove(&position);
        }
    }

    pub fn put_extent(&mut self, extent: Extent) {
        self.bytes += EXTENT_BYTES + extent.weight();
        self.extents.insert(extent.end(), extent);
    }

    pub fn remove_extent(&mut self, extent: &Extent) {
        self.bytes -= self.extents.remove(&extent.end()).map_or(0, |old| EXTENT_BYTES + old.weight());
    }

    pub fn replace_head(&mut self, head: Option<ChunkHead>) -> Option<ChunkHead> {
        self.bytes += head.as_ref().map_or(0, |head| head.bytes.capacity());
        let old = std::mem::replace(&mut self.head, head.map(Box::new))?;
        self.bytes -= old.bytes.capacity();
        Some(*old)
    }

    pub fn remove_all_extents(&mut self) {
        self.head = None;
        self.extents.clear();
        self.layouts = HashMap::new();
        self.known.insert(0..u64::MAX);
        self.bytes = self.xattrs.iter().flatten().map(|(name, value)| xattr_bytes(name, value)).sum();
    }

    pub fn put_layout(&mut self, layout: Arc<Layout>) {
        if self.layouts.insert(layout.stripe, layout).is_none() {
            self.bytes += LAYOUT_BYTES;
        }
    }

    /// Only when they are all known, or there are none yet.
    pub fn put_xattr(&mut self, name: Bytes, value: Option<Bytes>) {
        let xattrs = self.xattrs.get_or_insert_default();
        self.bytes -= xattrs.remove(&name).map_or(0, |old| xattr_bytes(&name, &old));
        if let Some(value) = value {
            self.bytes += xattr_bytes(&name, &value);
            xattrs.insert(name, value);
        }
    }
}
