//! Reading the trash, and choosing what undoes a removal.

use super::{path_of, unexpected};
use crate::paths::error::{At, Cause};
use crate::paths::resolve::Last;
use crate::paths::{Filesystem, PARTIAL_PREFIX, Result};
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Kind, Name};
use dfs_common::wire::tree::{MAX_ITEMS_PER_CALL, Revival, TrashItem, TreeReply, TreeRequest};
use std::collections::{HashMap, HashSet, VecDeque};
use std::path::{Path, PathBuf};

const MAX_ITEMS: usize = 2_000_000;
const USUAL_PATH_BYTES: usize = 256;
/// Where no one process made a removal, it is one user's removals with no longer gap than this between them.
const BURST_SECONDS: u64 = 60;

/// An item, with its path.
pub type Removed = (Bytes, TrashItem);

#[derive(Debug, Default)]
pub struct Restoration {
    revivals: Vec<Revival>,
    /// Items that stay in the trash, since something else has their name now.
    pub obstructed: Vec<PathBuf>,
}

fn is_same_command(one: &TrashItem, other: &TrashItem) -> bool {
    one.by.process != 0 && (one.by, one.session) == (other.by, other.session)
}

/// The items, latest first, that went with `last`. Files that a rename replaced were not removed as such.
fn one_removal<'a>(items: &'a [Removed], last: &TrashItem) -> Vec<&'a Removed> {
    let earlier = || items.iter().rev().filter(|(_, item)| item.serial < last.serial && !is_by_product(item));
    let mut found: Vec<_> = items.iter().filter(|(_, item)| item.serial == last.serial).collect();
    found.extend(earlier().filter(|(_, item)| is_same_command(item, last)));
    let is_one_file = last.by.process != 0 && last.kind != Kind::Directory;
    if found.len() == 1 && !is_one_file {
        let mut time = last.time.seconds;
        let follows = |(_, item): &&Removed| {
            std::mem::replace(&mut time, item.time.seconds).abs_diff(item.time.seconds) <= BURST_SECONDS
        };
        found.extend(earlier().filter(|(_, item)| item.by.uid == last.by.uid).take_while(follows));
    }
    found
}

/// Nobody meant to remove it, so it comes back only when it is named.
fn is_by_product(item: &TrashItem) -> bool {
    item.replaced || item.name.as_bytes().starts_with(PARTIAL_PREFIX.as_bytes())
}

fn parent_of(path: &Bytes) -> Bytes {
    path.slice(..path.iter().rposition(|&byte| byte == b'/').unwrap_or(0))
}

/// Its revivals are in the order that gives directories their times back: the latest removal first.
struct Planner<'a> {
    fs: &'a Filesystem,
    plan: Restoration,
    /// The directories that exist, or will, by their paths.
    dirs: HashMap<Bytes, InodeId>,
    revived: HashSet<InodeId>,
    named: HashSet<(InodeId, Name)>,
}

impl Planner<'_> {
    fn add(&mut self, item: &TrashItem, dir: InodeId, name: &Name) {
        if self.named.insert((dir, name.clone())) {
            self.plan.revivals.push(Revival { serial: item.serial, dir, name: name.clone() });
            self.revived.extend((item.kind == Kind::Directory).then_some(item.inode));
        }
    }

    /// Brings the directory back from the trash if need be, with those above it, but with nothing else.
    async fn directory(&mut self, path: &Bytes) -> Result<InodeId> {
        let (mut missing, mut at) = (Vec::new(), path.clone());
        let mut dir = loop {
            match self.dirs.get(&at) {
                Some(&dir) => break dir,
                None => match self.fs.directory(&path_of(&at)).await {
                    Err(error) if error.errno() == libc::ENOENT && !at.is_empty() => {}
                    found => break found?,
                },
            }
            let above = parent_of(&at);
            missing.push(std::mem::replace(&mut at, above));
        };
        self.dirs.insert(at, dir);
        let Some(outermost) = missing.last() else { return Ok(dir) };
        let items = self.fs.trash_at(outermost).await?;
        while let Some(path) = missing.pop() {
            let found = items.iter().rfind(|(other, item)| *other == path && item.kind == Kind::Directory);
            let gone =
                Cause::new(libc::ENOENT, "that directory is gone; make it again, or restore elsewhere with --to");
            let (_, item) = found.ok_or(gone).at(&path_of(&path))?;
            self.add(item, dir, &item.name);
            dir = item.inode;
            self.dirs.insert(path, dir);
        }
        Ok(dir)
    }

    async fn add_in_place(&mut self, (path, item): &Removed) -> Result<()> {
        let dir = if self.revived.contains(&item.dir) { item.dir } else { self.directory(&parent_of(path)).await? };
        if self.revived.contains(&dir) {
            self.add(item, dir, &item.name);
            return Ok(());
        }
        let live = self.fs.client.stat(dir).await.at(&path_of(path))?;
        match self.fs.child(&live, &item.name).await.at(&path_of(path))? {
            None => self.add(item, dir, &item.name),
            // What was in it can go into the one that has taken its place.
            Some(other) if other.inode.is_directory() && item.kind == Kind::Directory => {}
            Some(_) => self.plan.obstructed.push(path_of(path)),
        }
        Ok(())
    }
}

impl Filesystem {
    /// This user's items at or below the path, oldest first.
    #[doc(hidden)]
    pub async fn trash(&self, path: &Path) -> Result<Vec<Removed>> {
        self.ask(path, TreeRequest::Settle).await?;
        self.trash_at(&self.spell(path).await?).await
    }

    /// As [`Self::trash`], but only the latest so many, or fewer if their paths are long; and whether that is all.
    #[doc(hidden)]
    pub async fn latest_trash(&self, path: &Path, most: usize) -> Result<(Vec<Removed>, bool)> {
        self.ask(path, TreeRequest::Settle).await?;
        self.latest_at(&self.spell(path).await?, most).await
    }

    async fn trash_at(&self, top: &Bytes) -> Result<Vec<Removed>> {
        let (items, is_all) = self.latest_at(top, MAX_ITEMS).await?;
        if !is_all {
            let text = "the trash has over two million items there; name a path further down";
            return Err(Cause::new(libc::E2BIG, text)).at(&path_of(top));
        }
        Ok(items)
    }

    async fn latest_at(&self, top: &Bytes, most: usize) -> Result<(Vec<Removed>, bool)> {
        let (path, mut all, mut place) = (path_of(top), VecDeque::new(), Some(0));
        let (mut bytes, mut is_all) = (0, true);
        while let Some(from) = place {
            let TreeReply::Trash { items, next } =
                self.ask(&path, TreeRequest::Trash { path: top.clone(), from }).await?
            else {
                return unexpected(&path);
            };
            bytes += items.iter().map(|(path, _)| path.len()).sum::<usize>();
            all.extend(items);
            while all.len() > most || bytes > most * USUAL_PATH_BYTES {
                (bytes, is_all) = (bytes - all.pop_front().map_or(0, |(path, _)| path.len()), false);
            }
            place = next;
        }
        Ok((all.into(), is_all))
    }

    /// Undoes the latest removal at or below the path, or the one that ended with the item `serial`; with `all`, every
    /// earlier one too. With `to`, the item at the path itself gets that new path.
    #[doc(hidden)]
    pub async fn plan_restore(
        &self,
        path: &Path,
        serial: Option<u64>,
        all: bool,
        to: Option<&Path>,
    ) -> Result<Restoration> {
        let (top, items) = (self.spell(path).await?, self.trash(path).await?);
        let fits =
            |(path, item): &&Removed| serial.map_or(to.is_none() || *path == top, |serial| item.serial == serial);
        let is_removal = |(path, item): &&Removed| !is_by_product(item) || *path == top || serial.is_some();
        let nothing =
            || Cause::new(libc::ENOENT, "your trash has nothing like that; `dfs trash list` shows what it has");
        let last = items.iter().filter(fits).rfind(is_removal).ok_or_else(nothing).at(path)?;
        let chosen = match all {
            true => items
                .iter()
                .rev()
                .filter(|one| *one == last || (one.1.serial < last.1.serial && !is_by_product(&one.1)))
                .collect(),
            false => one_removal(&items, &last.1),
        };
        let (plan, dirs, revived, named) = Default::default();
        let mut planner = Planner { fs: self, plan, dirs, revived, named };
        if let Some(to) = to {
            let place = self.resolve(to, Last::Keep).await.at(to)?;
            planner.add(&last.1, place.dir.id, place.vacant().at(to)?);
        }
        for one in chosen.into_iter().skip(usize::from(to.is_some())) {
            if to.is_none() || planner.revived.contains(&one.1.dir) {
                planner.add_in_place(one).await?;
            }
        }
        if planner.plan.revivals.is_empty() {
            let taken = planner.plan.obstructed.first().map_or(path, PathBuf::as_path);
            return Err(Cause::new(libc::EEXIST, "something else has that name now; restore elsewhere with --to"))
                .at(taken);
        }
        Ok(planner.plan)
    }

    /// Returns how many items came back. `progress` gets how many are done, and of how many.
    #[doc(hidden)]
    pub async fn restore(&self, path: &Path, plan: &Restoration, progress: impl Fn(usize, usize)) -> Result<usize> {
        for (index, revivals) in plan.revivals.chunks(MAX_ITEMS_PER_CALL).enumerate() {
            progress(index * MAX_ITEMS_PER_CALL, plan.revivals.len());
            self.ask(path, TreeRequest::Restore(revivals.into())).await?;
        }
        Ok(plan.revivals.len())
    }

    #[doc(hidden)]
    pub async fn purge(&self, path: &Path, items: &[Removed]) -> Result<()> {
        for some in items.chunks(MAX_ITEMS_PER_CALL) {
            self.ask(path, TreeRequest::Discard(some.iter().map(|(_, item)| item.serial).collect())).await?;
        }
        Ok(())
    }
}
