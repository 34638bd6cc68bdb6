//! Guesses what is missed next. A program that has listed a directory usually goes through it in that order.

use super::{Cache, Cached};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Kind, MAX_INLINE_BYTES};
use dfs_common::wire::session::{Hold, Part, Want};

const NEIGHBOURS: usize = 256;

impl Cache {
    pub fn likely_next(&mut self, missed: &Want) -> Vec<Want> {
        let Some((dir, position)) = self.nodes.get(&missed.inode).and_then(|node| node.listed_at) else {
            return Vec::new();
        };
        match (&missed.part, missed.hold) {
            (Part::Extents(range), Hold::Shared) if range.start == 0 => {
                self.neighbours(dir, position, |inode, cached| {
                    let small = cached.inode.kind == Kind::File && cached.inode.size <= MAX_INLINE_BYTES as u64;
                    let gap = cached.gap(0..cached.inode.size).filter(|_| small)?;
                    Some(Want { inode, hold: Hold::Shared, part: Part::Extents(gap) })
                })
            }
            // Exclusive leases cost other mounts a recall, so one change alone takes no more than it needs.
            (Part::Attributes, Hold::Exclusive) if self.count_upgrade(dir) > 1 => {
                self.neighbours(dir, position, |inode, _| {
                    self.under(inode, Hold::Exclusive).is_none().then_some(Want {
                        inode,
                        hold: Hold::Exclusive,
                        part: Part::Attributes,
                    })
                })
            }
            _ => Vec::new(),
        }
    }

    fn count_upgrade(&mut self, dir: InodeId) -> u32 {
        self.nodes.get_mut(&dir).map_or(0, |node| {
            node.upgrades = node.upgrades.saturating_add(1);
            node.upgrades
        })
    }

    fn neighbours(&self, dir: InodeId, position: u64, want: impl Fn(InodeId, &Cached) -> Option<Want>) -> Vec<Want> {
        let later = self.under(dir, Hold::Shared).into_iter().flat_map(|dir| dir.entries(position + 1..u64::MAX));
        later
            .take(NEIGHBOURS)
            .filter_map(|(_, _, entry)| want(entry.inode, self.under(entry.inode, Hold::Shared)?))
            .collect()
    }
}
