//! Finding things out: attributes, names and listings, each with how long a kernel may believe it.

use crate::Client;
use crate::cache::{Cached, Errand};
use crate::error::{Error, Result};
use crate::state::{State, Stop};
use dfs_common::clock::Moment;
use dfs_common::ids::{InodeId, Realm};
use dfs_common::namespace::{Entry, Inode, Name, Refusal, SEARCH, SNAPSHOTS};
use dfs_common::wire::meta::{MetaReply, MetaRequest, Usage};
use dfs_common::wire::session::{Hold, Part, Want};
use std::time::Duration;

/// The longest that a recall waits for the kernel's names to expire.
const NAME_LIFE: Duration = Duration::from_millis(200);
/// The longest that a node must stay in the cache for the kernel's sake.
const ATTRIBUTE_LIFE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Stat {
    pub id: InodeId,
    pub inode: Inode,
    pub valid_until: Moment,
}

/// An inode reached by a name. It counts as one of the kernel's lookups.
#[derive(Clone, Debug)]
pub struct Found {
    pub stat: Stat,
    pub name_valid_until: Moment,
}

#[derive(Clone, Debug)]
pub struct Listed {
    pub name: Name,
    pub entry: Entry,
    /// Where to go on after this entry.
    pub next: u64,
    /// `None` while another client is changing it; a listing does not wait for that.
    pub found: Option<Found>,
}

impl State {
    pub(super) fn stat(&mut self, id: InodeId) -> std::result::Result<Stat, Stop> {
        self.stat_for(id, ATTRIBUTE_LIFE)
    }

    fn stat_for(&mut self, id: InodeId, life: Duration) -> std::result::Result<Stat, Stop> {
        let mut inode = self.cache.leased(id, Hold::Shared)?.inode.clone();
        if let Some(run) = self.dirty.get(id) {
            inode.size = inode.size.max(run.end());
            inode.allocated = inode.size.min(inode.allocated + run.bytes.len() as u64);
            (inode.mtime, inode.ctime) = (run.modified, run.modified);
        }
        let (now, has_kernel) = (self.now, self.cache.has_kernel);
        let node = self.cache.node(id).ok_or(Refusal::Stale)?;
        node.used_at = now;
        // The kernel marks new attributes valid before it has stored them, and shows the old ones meanwhile unless those
        // had expired. So it keeps none of a file that others keep changing, unless reads need them.
        let is_restless = now < node.kernel.contended_until && node.opens == 0 && !inode.is_directory();
        let is_kept = has_kernel && node.is_staying() && !is_restless;
        let valid_until = if is_kept { self.session.valid_until.min(now + life) } else { now };
        node.kernel.attributes_until = node.kernel.attributes_until.max(valid_until);
        Ok(Stat { id, inode, valid_until })
    }

    pub(super) fn found(&mut self, dir: InodeId, id: InodeId) -> std::result::Result<Found, Stop> {
        let stat = self.stat_for(id, NAME_LIFE)?;
        let (now, mut name_valid_until) = (self.now, self.now);
        // The kernel would let root use a cached name in a directory that a squashed root may not search.
        let private = |dir: &Cached| dir.inode.mode & SEARCH == 0;
        let is_squashed_host = self.cache.rights.squash_root && self.cache.rights.person.is_none();
        let guarded = is_squashed_host && self.cache.under(dir, Hold::Shared).is_none_or(private);
        let calm = self.cache.has_kernel && self.cache.contended_until < now && !guarded;
        if let Some(dir) = self.cache.node(dir) {
            dir.used_at = now;
            if calm && dir.is_staying() && dir.kernel.contended_until < now {
                name_valid_until = self.session.valid_until.min(now + NAME_LIFE);
                dir.kernel.names_until = dir.kernel.names_until.max(name_valid_until);
            }
        }
        if let Some(node) = self.cache.node(id) {
            node.kernel.lookups += 1;
            node.kernel.introduced_until = node.kernel.introduced_until.max(stat.valid_until);
        }
        Ok(Found { stat, name_valid_until })
    }
}

impl Client {
    pub async fn stat(&self, id: InodeId) -> Result<Stat> {
        self.core.run(|state| state.stat(id)).await
    }

    pub async fn lookup(&self, dir: InodeId, name: &Name) -> Result<Found> {
        self.core
            .run(|state| {
                if name.as_bytes() == SNAPSHOTS && state.cache.leased(dir, Hold::Shared)?.inode.shelves(name) {
                    return state.found(dir, dir.in_realm(Realm::SHELF));
                }
                let entry = state.cache.child(dir, Hold::Shared, name, Hold::Shared)?.ok_or(Refusal::NotFound)?;
                state.found(dir, entry.inode)
            })
            .await
    }

    /// Follows a path from the credential's top. It follows no symlink, and refuses `..`.
    pub async fn resolve(&self, path: &[u8]) -> Result<Stat> {
        let mut stat = self.stat(self.rights().top).await?;
        for part in path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b".")) {
            stat = self.lookup(stat.id, &Name::new(part)?).await?.stat;
            self.forget(stat.id, 1);
        }
        Ok(stat)
    }

    /// The kernel has dropped so many of its lookups.
    pub fn forget(&self, id: InodeId, lookups: u64) {
        self.core.state.lock().cache.forget(id, lookups);
    }

    /// Up to `limit` entries from a position on; none only at the end. Start from 0. An entry that exists throughout
    /// a listing is listed exactly once, whatever else changes.
    pub async fn list(&self, dir: InodeId, mut from: u64, limit: usize) -> Result<Vec<Listed>> {
        let (mut asked, is_first_page) = (false, from <= Name::FIRST_POSITION);
        let miss = |from| Stop::Miss(Want { inode: dir, hold: Hold::Shared, part: Part::Listing { from } });
        self.core
            .run(|state| {
                let Some(cached) = state.cache.under(dir, Hold::Shared) else {
                    asked = true;
                    return Err(miss(from));
                };
                cached.inode.require_directory()?;
                let until = cached.known_until(from);
                let page: Vec<_> = cached
                    .entries(from..until)
                    .take(limit)
                    .map(|(at, name, entry)| (at, name.clone(), entry))
                    .collect();
                let unleased =
                    page.iter().filter(|(_, _, entry)| state.cache.under(entry.inode, Hold::Shared).is_none());
                if page.is_empty() && until < u64::MAX {
                    (from, asked) = (until, true);
                    return Err(miss(from));
                } else if 2 * unleased.count() > page.len() && !std::mem::replace(&mut asked, true) {
                    return Err(miss(from));
                }
                let listed = page.into_iter().map(|(position, name, entry)| {
                    let found = state.found(dir, entry.inode).ok();
                    if let Some(node) = state.cache.node(entry.inode) {
                        node.listed_at = Some((dir, position));
                        node.kernel.lookups += u64::from(found.is_none());
                    }
                    Listed { name, entry, next: position + 1, found }
                });
                let listed = listed.collect();
                state.cache.note_errand(Errand::List, dir);
                if is_first_page {
                    let extras = state.cache.list_ahead(dir, state.session.is_idle());
                    state.session.fetch_ahead(extras);
                }
                Ok(listed)
            })
            .await
    }

    /// What `df` shows to this user at this inode.
    pub async fn usage(&self, inode: InodeId, uid: u32) -> Result<Usage> {
        match self.call(&MetaRequest::Usage { inode, uid }).await? {
            MetaReply::Usage(usage) => Ok(usage),
            _ => Err(Error::unexpected()),
        }
    }
}
