//! The inodes that this client holds. Cached contents are used only under a lease, and go before it does.

mod contents;
mod eviction;
mod kernel_view;
mod moves;
mod planning;
mod prefetch;

pub use contents::Cached;
pub use kernel_view::{KernelView, REQUEST_LAG};
pub use moves::Edition;
pub use prefetch::Errand;

use crate::chunk_heads::ChunkHead;
use crate::kernel::Stale;
use crate::state::Stop;
use dfs_common::clock::Moment;
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::namespace::{Entry, Extent, Name, Rights, Xattrs};
use dfs_common::stripe::Layout;
use dfs_common::wire::session::{Grant, Hold, Part, Want};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

#[derive(Default)]
pub struct Node {
    /// What the leader has on record.
    pub held: Hold,
    /// A recall to this hold is under way. Until it ends, the node can be read but not changed.
    pub recalled_to: Option<Hold>,
    /// Present exactly under a lease, except at the end of a recall.
    cached: Option<Box<Cached>>,
    pub opens: u32,
    pub used_at: Moment,
    /// The directory and the position at which a listing showed it.
    pub listed_at: Option<(InodeId, u64)>,
    /// This client removed its last name, so the kernel will say when it is done with it.
    unlinked_here: bool,
    is_directory: bool,
    pub kernel: KernelView,
}

impl Node {
    pub fn cached(&self) -> Option<&Cached> {
        self.cached.as_deref()
    }

    /// Whether it may be held only to keep its inode alive.
    fn may_linger(&self) -> bool {
        self.cached().is_none_or(|cached| cached.inode.links == 0)
    }

    /// Whether what is read now stays true for longer than this call.
    pub fn is_staying(&self) -> bool {
        self.recalled_to.is_none_or(|keep| keep >= Hold::Shared)
    }
}

pub struct Cache {
    nodes: HashMap<InodeId, Node>,
    content_bytes: usize,
    budget_bytes: usize,
    pins: HashMap<InodeId, u32>,
    /// Nodes that may be held only to keep an inode alive.
    lingering: HashSet<InodeId>,
    /// Files whose cached extents may point at old places.
    outdated: BTreeSet<InodeId>,
    editions: Edition,
    /// Moves on when any inode may have come under other quotas.
    era: u64,
    forecast: prefetch::Forecast,
    next_eviction: Moment,
    pub rights: Rights,
    pub hits: u64,
    pub misses: u64,
    /// For the kernel to hear of.
    pub evicted: Vec<InodeId>,
    pub has_kernel: bool,
    /// A recall has lately had to wait for the kernel's names, so it gets none from any directory until then.
    pub contended_until: Moment,
}

fn miss(inode: InodeId, hold: Hold, part: Part) -> Stop {
    Stop::Miss(Want { inode, hold, part })
}

impl Cache {
    pub fn new(budget_bytes: usize, rights: Rights) -> Self {
        Self {
            nodes: HashMap::new(),
            content_bytes: 0,
            budget_bytes,
            pins: HashMap::new(),
            lingering: HashSet::new(),
            outdated: BTreeSet::new(),
            editions: 0,
            era: 0,
            forecast: Default::default(),
            next_eviction: Moment::default(),
            rights,
            hits: 0,
            misses: 0,
            evicted: Vec::new(),
            has_kernel: false,
            contended_until: Moment::default(),
        }
    }

    pub fn node(&mut self, id: InodeId) -> Option<&mut Node> {
        self.nodes.get_mut(&id)
    }

    /// Notes whether a call's first step found all that it needed.
    pub fn count<T>(&mut self, stepped: &Result<T, Stop>) {
        match stepped {
            Ok(_) | Err(Stop::Fail(_)) => self.hits += 1,
            Err(Stop::Miss(_)) => self.misses += 1,
            Err(Stop::Wait) => {}
        }
    }

    pub fn holds(&self) -> Vec<(InodeId, Hold)> {
        self.nodes.iter().map(|(&id, node)| (id, node.held)).collect()
    }

    pub fn is_recalling(&self, id: InodeId) -> bool {
        self.nodes.get(&id).is_some_and(|node| node.recalled_to.is_some())
    }

    pub fn under(&self, id: InodeId, hold: Hold) -> Option<&Cached> {
        let usable = |node: &&Node| node.held >= hold && (hold < Hold::Exclusive || node.recalled_to.is_none());
        self.nodes.get(&id).filter(usable)?.cached()
    }

    pub fn leased(&self, id: InodeId, hold: Hold) -> Result<&Cached, Stop> {
        self.under(id, hold).ok_or_else(|| miss(id, hold, Part::Attributes))
    }

    /// What a name refers to, with at least these holds on the directory and on that inode.
    pub fn child(&self, dir: InodeId, hold: Hold, name: &Name, child: Hold) -> Result<Option<Entry>, Stop> {
        let missed = || miss(dir, hold, Part::Entry { name: name.clone(), child });
        let cached = self.under(dir, hold).ok_or_else(missed)?;
        cached.inode.require_directory()?;
        match cached.entry(name).ok_or_else(missed)? {
            Some(entry) if child > Hold::Nothing && self.under(entry.inode, child).is_none() => {
                // While this client is ahead of the server, the server may not know the name; it knows the number.
                Err(if self.is_recalling(entry.inode) {
                    Stop::Wait
                } else {
                    miss(entry.inode, child, Part::Attributes)
                })
            }
            entry => Ok(entry),
        }
    }

    /// The file, with its extents cached over the range.
    pub fn mapped(&self, id: InodeId, hold: Hold, range: Range<u64>) -> Result<&Cached, Stop> {
        let cached = self.under(id, hold).ok_or_else(|| miss(id, hold, Part::Extents(range.clone())))?;
        cached.inode.require_file()?;
        cached.gap(range.clone()).map_or(Ok(cached), |gap| Err(miss(id, hold, Part::Extents(gap.start..range.end))))
    }

    pub fn xattrs(&self, id: InodeId, hold: Hold) -> Result<&Xattrs, Stop> {
        self.under(id, hold).and_then(Cached::xattrs).ok_or_else(|| miss(id, hold, Part::Xattrs))
    }

    /// The one way in which contents change, so that their memory is counted.
    fn edit(&mut self, id: InodeId, edit: impl FnOnce(&mut Option<Box<Cached>>)) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        self.content_bytes -= node.cached().map_or(0, |cached| cached.bytes);
        edit(&mut node.cached);
        node.is_directory |= node.cached().is_some_and(|cached| cached.inode.is_directory());
        self.content_bytes += node.cached().map_or(0, |cached| cached.bytes);
        if let Some(cached) = node.cached.as_mut().filter(|cached| cached.edition == 0) {
            self.editions += 1;
            cached.edition = self.editions;
            self.outdated.remove(&id);
        }
        self.lingering.extend(node.may_linger().then_some(id));
    }

    fn edit_cached(&mut self, id: InodeId, edit: impl FnOnce(&mut Cached)) {
        self.edit(id, |cached| cached.as_deref_mut().into_iter().next().map_or((), edit));
    }

    /// `None` if they are not known.
    pub fn trees(&self, id: InodeId) -> Option<&[InodeId]> {
        self.under(id, Hold::Shared)?.trees.as_ref().filter(|(era, _)| *era == self.era).map(|(_, trees)| &trees[..])
    }

    pub fn set_trees(&mut self, id: InodeId, trees: Option<Vec<InodeId>>) {
        let era = self.era;
        self.edit_cached(id, |cached| cached.trees = trees.map(|trees| (era, trees)));
    }

    pub fn doubt_all_trees(&mut self) {
        self.era += 1;
    }

    /// A record already cached stays: under an unbroken lease, it is the same or newer.
    pub fn install(&mut self, Grant { inode: id, hold, record, contents, .. }: Grant, now: Moment) {
        let node = self.nodes.entry(id).or_default();
        if node.recalled_to.is_none() {
            (node.held, node.used_at) = (node.held.max(hold), now);
            self.edit(id, |cached| cached.get_or_insert_with(|| Box::new(Cached::new(record))).fill(contents));
        }
    }

    pub fn add_layout(&mut self, id: InodeId, layout: Arc<Layout>) {
        self.edit_cached(id, |cached| cached.put_layout(layout));
    }

    pub fn replace_head(&mut self, id: InodeId, head: Option<ChunkHead>) -> Option<ChunkHead> {
        let mut old = None;
        self.edit_cached(id, |cached| old = cached.replace_head(head));
        old
    }

    /// What is left of a write that was cached as a plain stripe becomes the same parts of these extents.
    pub fn settle_extents(&mut self, id: InodeId, stripe: StripeId, stored: &[Extent]) {
        let range = stored.first().map_or(0, |first| first.offset)..stored.last().map_or(0, Extent::end);
        self.edit_cached(id, |cached| {
            let left: Vec<_> =
                cached.extents(range).filter(|extent| extent.stripe() == Some(stripe)).cloned().collect();
            for old in left {
                cached.remove_extent(&old);
                stored
                    .iter()
                    .filter_map(|new| new.clip(old.offset..old.end()))
                    .for_each(|part| cached.put_extent(part));
            }
        });
    }

    /// Drops the contents at once, ahead of the lease.
    pub fn distrust(&mut self, id: InodeId) {
        self.edit(id, |cached| *cached = None);
        self.outdated.remove(&id);
    }

    /// As [`Self::distrust`]; returns what the kernel must drop.
    pub fn surrender(&mut self, id: InodeId, now: Moment) -> Option<Stale> {
        let size = self
            .nodes
            .get(&id)?
            .cached()
            .filter(|cached| !cached.inode.is_directory())
            .map_or(0, |cached| cached.inode.size);
        self.distrust(id);
        let node = self.nodes.get_mut(&id)?;
        node.kernel.doubt_size(size, now);
        // Their pages are about to go, so the next read of each is a read-ahead again.
        if node.kernel.reader_holds == 0 && node.kernel.keep_until + std::time::Duration::from_secs(1) < now {
            node.kernel.failed_reads.clear();
        }
        node.kernel.pages_fresh = false;
        let introduced_until = if node.kernel.lookups > 0 { node.kernel.introduced_until } else { Moment::default() };
        // A node that the kernel has never been told of needs no word.
        (node.kernel.attributes_until > Moment::default() || node.opens > 0 || node.kernel.lookups > 0)
            .then_some(Stale { inode: id, pages: node.opens > 0, introduced_until })
    }

    /// For a new session, which holds no leases.
    pub fn surrender_all(&mut self, now: Moment) -> Vec<Stale> {
        self.nodes.values_mut().for_each(|node| (node.held, node.recalled_to) = (Hold::Reference, None));
        self.nodes.keys().copied().collect::<Vec<_>>().into_iter().filter_map(|id| self.surrender(id, now)).collect()
    }

    pub fn forget(&mut self, id: InodeId, lookups: u64) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        node.kernel.lookups = node.kernel.lookups.saturating_sub(lookups);
        self.lingering.extend(node.may_linger().then_some(id));
    }

    pub fn pin(&mut self, id: InodeId) {
        *self.pins.entry(id).or_default() += 1;
    }

    pub fn unpin(&mut self, id: InodeId) {
        if let Some(count) = self.pins.remove(&id).filter(|&count| count > 1) {
            self.pins.insert(id, count - 1);
        }
    }
}
