//! Guesses what is missed next. A program that has listed a directory usually goes through it in that order, and down
//! into each directory as it comes to it.
//!
//! Guesses cost nothing until some have come true: a miss fetches a multiple of as many as were used since the last.
//! A run of reads or listings that keeps coming true is fetched ahead without waiting for a miss.

use super::{Cache, Cached};
use dfs_common::MIB;
use dfs_common::ids::InodeId;
use dfs_common::namespace::Kind;
use dfs_common::wire::session::{Hold, Part, Want};
use std::collections::HashSet;

const GROWTH: usize = 8;
const LEAST_GUESSES: usize = 64;
const MOST_GUESSES: usize = 512;
/// Bounds the search for guesses.
const MOST_STEPS: usize = 2048;
/// A run of reads looks so many files ahead, whenever it has read so many more.
const LEAD_FILES: usize = 256;
const LOOK_EVERY: usize = 16;
/// A larger file is read for long enough to be read ahead by itself.
const SMALL_FILE_BYTES: u64 = 2 * MIB as u64;

/// What a program may be doing to one inode after another.
#[derive(Clone, Copy)]
pub enum Errand {
    List,
    Read,
    Change,
}

#[derive(Default)]
pub(super) struct Forecast {
    /// By errand.
    runs: [Run; 3],
    /// Files whose extents are on their way, and whose stripes are worth reading then.
    files: Vec<InodeId>,
    /// How many guessed files had been read at the last look ahead.
    looked_at: usize,
    /// While a tree is being walked: how many directories it lists before the next look ahead.
    until_look: Option<usize>,
}

#[derive(Default)]
struct Run {
    guesses: HashSet<InodeId>,
    used: usize,
    /// Of the last miss, and its directory.
    last: Option<(InodeId, InodeId)>,
}

impl Cache {
    pub fn note_errand(&mut self, errand: Errand, inode: InodeId) {
        let run = &mut self.forecast.runs[errand as usize];
        run.used += usize::from(run.guesses.remove(&inode));
    }

    pub fn likely_next(&mut self, missed: &Want) -> Vec<Want> {
        let listed_at = self.nodes.get(&missed.inode).and_then(|node| node.listed_at);
        let Some((errand, (dir, _))) = self.errand_of(missed).zip(listed_at) else { return Vec::new() };
        self.note_errand(errand, missed.inode);
        let Run { used, last, .. } = self.forecast.runs[errand as usize];
        // A program that sorts its names still stays in one directory.
        let stays = last.is_some_and(|(inode, last_dir)| inode != missed.inode && last_dir == dir);
        let count = (GROWTH * (used + usize::from(stays))).min(MOST_GUESSES);

        let wanted = |inode| self.want_for(errand, inode, self.under(inode, Hold::Shared)?);
        let following = self.following(missed.inode).take(MOST_STEPS);
        let mut wants: Vec<_> = following.filter_map(wanted).take(count.max(LEAST_GUESSES)).collect();
        let guesses = wants.iter().map(|want| want.inode).collect();
        self.forecast.runs[errand as usize] = Run { guesses, used: 0, last: Some((missed.inode, dir)) };
        wants.truncate(count);
        if let Errand::List = errand {
            self.forecast.until_look = (used > 0 && !wants.is_empty()).then_some(0);
        } else if let Errand::Read = errand {
            self.forecast.looked_at = 0;
            self.forecast.files = wants.iter().filter(|_| used > 1).map(|want| want.inode).collect();
        }
        wants
    }

    /// What to fetch now, so that the reads after this file's do not miss.
    pub fn look_ahead(&mut self, reading: InodeId) -> Vec<Want> {
        let used = self.forecast.runs[Errand::Read as usize].used;
        if used < self.forecast.looked_at + LOOK_EVERY {
            return Vec::new();
        }
        let lead: Vec<_> = self.following(reading).take((GROWTH * used).min(LEAD_FILES)).collect();
        let wanted = |&inode| self.want_for(Errand::Read, inode, self.under(inode, Hold::Shared)?);
        let wants: Vec<_> = lead.iter().filter_map(wanted).collect();
        self.forecast.runs[Errand::Read as usize].guesses = lead.into_iter().collect();
        self.forecast.looked_at = used;
        self.forecast.files.extend(wants.iter().map(|want| want.inode));
        wants
    }

    /// What to fetch now, so that the listings after this directory's do not miss.
    pub fn list_ahead(&mut self, dir: InodeId, may_fetch: bool) -> Vec<Want> {
        self.forecast.until_look = self.forecast.until_look.map(|listings| listings.saturating_sub(1));
        if !may_fetch || self.forecast.until_look != Some(0) {
            return Vec::new();
        }
        let wanted = |inode| self.want_for(Errand::List, inode, self.under(inode, Hold::Shared)?);
        let mut steps = 0;
        let lead = self.following(dir).take(MOST_STEPS).inspect(|_| steps += 1);
        let wants: Vec<_> = lead.filter_map(wanted).take(LEAST_GUESSES).collect();
        if wants.is_empty() {
            self.forecast.until_look = (steps == MOST_STEPS).then_some(LOOK_EVERY);
            return wants;
        }
        self.forecast.runs[Errand::List as usize].guesses = wants.iter().map(|want| want.inode).collect();
        wants
    }

    /// The files that the last fetch expected to be read, once.
    pub fn take_expected_files(&mut self) -> Vec<InodeId> {
        std::mem::take(&mut self.forecast.files)
    }

    fn errand_of(&self, missed: &Want) -> Option<Errand> {
        match (&missed.part, missed.hold) {
            (Part::Listing { from: 0 }, Hold::Shared) => Some(Errand::List),
            (Part::Extents(range), Hold::Shared) if range.start == 0 => Some(Errand::Read),
            (Part::Attributes | Part::Entry { .. }, Hold::Exclusive) => {
                self.under(missed.inode, Hold::Exclusive).is_none().then_some(Errand::Change)
            }
            _ => None,
        }
    }

    fn want_for(&self, errand: Errand, inode: InodeId, cached: &Cached) -> Option<Want> {
        let (hold, part) = match errand {
            Errand::List if cached.inode.is_directory() && cached.gap(0..u64::MAX).is_some() => {
                (Hold::Shared, Part::Listing { from: 0 })
            }
            Errand::Read if cached.inode.kind == Kind::File && cached.inode.size <= SMALL_FILE_BYTES => {
                (Hold::Shared, Part::Extents(cached.gap(0..cached.inode.size)?))
            }
            Errand::Change if self.under(inode, Hold::Exclusive).is_none() => (Hold::Exclusive, Part::Attributes),
            _ => return None,
        };
        Some(Want { inode, hold, part })
    }

    /// What a walk of the tree comes to after this inode, as far as the cache shows it.
    fn following(&self, start: InodeId) -> impl Iterator<Item = InodeId> {
        let listed_at = |id| self.nodes.get(&id)?.listed_at.map(|(dir, position)| (dir, position + 1));
        // Each open directory with where it goes on. A stale `listed_at` can make a loop, which the climbs bound.
        let (mut open, mut top, mut climbs) = (vec![(start, 0)], start, 0);
        std::iter::from_fn(move || {
            loop {
                let Some((dir, from)) = open.pop() else {
                    let above = listed_at(top).filter(|_| climbs < MOST_STEPS)?;
                    (top, climbs) = (above.0, climbs + 1);
                    open.push(above);
                    continue;
                };
                let next = self.under(dir, Hold::Shared).and_then(|dir| dir.entries(from..u64::MAX).next());
                if let Some((position, _, entry)) = next {
                    open.push((dir, position + 1));
                    open.extend((entry.kind == Kind::Directory).then_some((entry.inode, 0)));
                    return Some(entry.inode);
                }
            }
        })
    }
}
