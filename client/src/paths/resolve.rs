//! From a path to an inode. `..` goes back along the way that was come, so no walk leaves the credential's top.

use super::error::{At, Attempt, Cause};
use super::{Filesystem, Metadata, Result};
use crate::{Found, Stat};
use dfs_common::namespace::{Kind, Name, Refusal, SEARCH};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Both as on Linux.
const MAX_SYMLINKS: usize = 40;
const MAX_PATH_BYTES: usize = 4095;

/// What to do with a symlink that is a path's last component.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Last {
    Follow,
    /// Unless a slash comes after it.
    Inspect,
    /// The name itself is about to change.
    Keep,
}

/// Where a path leads.
pub(super) struct Place {
    pub dir: Stat,
    /// `None` if the path ends in `.` or `..`, or is the top: it then means `dir` itself.
    name: Option<Name>,
    pub found: Option<Stat>,
    /// The path ends in a slash.
    pub wants_directory: bool,
    /// The directories from the top down to the parent of `dir`, each with the name of the next.
    way: Vec<(Stat, Name)>,
}

impl Place {
    pub fn existing(&self) -> Attempt<&Stat> {
        Ok(self.found.as_ref().ok_or(Refusal::NotFound)?)
    }

    pub fn name(&self) -> Attempt<&Name> {
        let text = "the top directory, `.` and `..` cannot be removed or renamed; use the directory's own name";
        self.name.as_ref().ok_or_else(|| Cause::new(libc::EBUSY, text))
    }

    /// From the top, with no symlink, `.` or `..` in it.
    pub fn path(&self) -> PathBuf {
        let names = self.way.iter().map(|(_, name)| name).chain(&self.name);
        [OsStr::new("/")].into_iter().chain(names.map(|name| OsStr::from_bytes(name.as_bytes()))).collect()
    }

    /// The name, which must be free.
    pub fn vacant(&self) -> Attempt<&Name> {
        Ok(self.name.as_ref().filter(|_| self.found.is_none()).ok_or(Refusal::Exists)?)
    }
}

/// Last first.
fn components(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    path.rsplit(|&byte| byte == b'/').filter(|part| !part.is_empty()).map(Vec::from)
}

impl Filesystem {
    /// The attributes of what the path leads to, through any symlink.
    pub async fn stat(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.find(path.as_ref(), Last::Follow).await.map(|stat| Metadata::of(&stat))
    }

    /// As [`Self::stat`], but of a symlink itself, with its target.
    pub async fn lstat(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.find(path.as_ref(), Last::Inspect).await.map(|stat| Metadata::of(&stat))
    }

    /// The absolute path of an existing file, with no symlink, `.` or `..` in it.
    pub async fn canonicalize(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let path = path.as_ref();
        let place = self.resolve(path, Last::Follow).await.at(path)?;
        place.existing().at(path)?;
        Ok(place.path())
    }

    pub(super) async fn find(&self, path: &Path, last: Last) -> Result<Stat> {
        self.resolve(path, last).await.and_then(|place| place.existing().cloned()).at(path)
    }

    /// No kernel keeps count of this client's lookups.
    pub(super) fn uncounted(&self, found: Found) -> Stat {
        self.client.forget(found.stat.id, 1);
        found.stat
    }

    /// It checks no permission.
    pub(super) async fn child(&self, dir: &Stat, name: &Name) -> Attempt<Option<Stat>> {
        match self.client.lookup(dir.id, name).await {
            Err(crate::Error::Refused(Refusal::NotFound)) => Ok(None),
            // Snapshots may have what was removed before a visitor was let in.
            found => {
                Ok(Some(self.uncounted(found?))
                    .filter(|stat| self.visitor.is_none() || stat.id.realm() == dir.id.realm()))
            }
        }
    }

    /// Only the last component may be missing.
    pub(super) async fn resolve(&self, path: &Path, last: Last) -> Attempt<Place> {
        let path = path.as_os_str().as_bytes();
        if path.is_empty() {
            return Err(Cause::new(libc::ENOENT, "the path is empty; the top directory is /"));
        } else if path.len() > MAX_PATH_BYTES {
            return Err(Cause::new(libc::ENAMETOOLONG, "the path is longer than 4,095 bytes"));
        }
        let (mut ahead, mut wants_directory) = (components(path).collect::<Vec<_>>(), path.ends_with(b"/"));
        let mut dir = self.client.stat(self.top).await?;
        let (mut way, mut symlinks) = (Vec::<(Stat, Name)>::new(), 0);
        while let Some(part) = ahead.pop() {
            self.require_access(&dir, SEARCH).await?;
            if part == b".." {
                dir = way.pop().map_or(dir, |(parent, _)| parent);
                continue;
            } else if part == b"." {
                continue;
            }
            let name = Name::new(&part)?;
            let follows = !ahead.is_empty() || last == Last::Follow || (last == Last::Inspect && wants_directory);
            match self.child(&dir, &name).await? {
                Some(Stat { inode: link, .. }) if link.kind == Kind::Symlink && follows => {
                    symlinks += 1;
                    if symlinks > MAX_SYMLINKS {
                        return Err(Cause::new(libc::ELOOP, "more than 40 symlinks on the way, which may be a loop"));
                    }
                    wants_directory |= ahead.is_empty() && link.target.ends_with(b"/");
                    ahead.extend(components(&link.target));
                    if link.target.starts_with(b"/") {
                        dir = way.drain(..).next().map_or(dir, |(top, _)| top);
                    }
                }
                found if ahead.is_empty() => {
                    found.iter().filter(|_| wants_directory).try_for_each(|stat| stat.inode.require_directory())?;
                    return Ok(Place { dir, name: Some(name), found, wants_directory, way });
                }
                found => {
                    let next = found.ok_or(Refusal::NotFound)?;
                    next.inode.require_directory()?;
                    way.push((std::mem::replace(&mut dir, next), name));
                }
            }
        }
        Ok(Place { found: Some(dir.clone()), dir, name: None, wants_directory, way })
    }
}
