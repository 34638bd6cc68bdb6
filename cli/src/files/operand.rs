//! From an argument to a path in the cluster: `dfs:/PATH` as it is, and a path on a mount by its inode.

use crate::cluster;
use anyhow::{Context, bail};
use dfs_client::Client;
use dfs_client::paths::escaped;
use dfs_common::ids::InodeId;
use dfs_common::namespace::Name;
use dfs_fs_mount::control::MountInfo;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const PAGE_ENTRIES: usize = 1024;
/// No longer path could be used.
const MAX_DEPTH: usize = 2048;

/// Whether a command follows a symlink that it is given. On a mount the kernel does that, since it may be absolute.
#[derive(Clone, Copy)]
pub enum Follow {
    Never,
    ToDirectory,
    Always,
}

pub struct Operand<'a> {
    pub path: &'a mut PathBuf,
    follow: Follow,
}

impl<'a> Operand<'a> {
    pub fn all(paths: impl IntoIterator<Item = &'a mut PathBuf>, follow: Follow) -> Vec<Self> {
        paths.into_iter().map(|path| Self { path, follow }).collect()
    }
}

/// `/PATH` of `dfs:/PATH`, and nothing of `dfs:`.
pub fn without_scheme(path: &Path) -> Option<&Path> {
    let rest = path.as_os_str().as_bytes().strip_prefix(b"dfs:");
    rest.filter(|rest| rest.first().is_none_or(|&first| first == b'/')).map(|rest| OsStr::from_bytes(rest).as_ref())
}

pub enum Location {
    Inside(PathBuf),
    Mounted {
        /// Of the nearest directory that exists.
        mount: MountInfo,
        /// That directory's path here. Its last names are likely to be those in the cluster.
        directory: PathBuf,
        /// What follows, last first.
        rest: Vec<OsString>,
    },
}

impl Location {
    pub fn of(Operand { path, follow }: &Operand<'_>) -> anyhow::Result<Self> {
        if let Some(inside) = without_scheme(path) {
            return Ok(Self::Inside(Path::new("/").join(inside)));
        }
        let bytes = path.as_os_str().as_bytes();
        // Such endings keep their meaning: `rm -r .` is refused, and `mv file missing/` too.
        let ending = match bytes.rsplit(|&byte| byte == b'/').find(|part| !part.is_empty()) {
            Some(b"." | b"..") => Some("."),
            _ => bytes.ends_with(b"/").then_some(""),
        };
        let (mut directory, mut rest) = (std::path::absolute(&**path)?, Vec::from_iter(ending.map(OsString::from)));
        directory = directory.components().collect();
        let mut follows = match follow {
            Follow::Never => ending == Some("."),
            Follow::ToDirectory => directory.is_dir(),
            Follow::Always => true,
        };
        if follows {
            directory = directory.canonicalize().unwrap_or(directory);
        }
        loop {
            match if follows { directory.metadata() } else { directory.symlink_metadata() } {
                Ok(found) if found.is_dir() => break,
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error).context(escaped(&**path)),
                _ => rest.push(
                    directory.file_name().with_context(|| format!("{}: no such directory", escaped(&**path)))?.into(),
                ),
            }
            directory.pop();
            follows = true;
        }
        let mount = cluster::mount_of(&directory).with_context(|| escaped(&**path))?;
        Ok(Self::Mounted { mount, directory: directory.canonicalize()?, rest })
    }

    pub fn mount(&self) -> Option<&MountInfo> {
        if let Self::Mounted { mount, .. } = self { Some(mount) } else { None }
    }

    /// A mount may show any directory, so the way up from it is found by inode.
    pub async fn path(self, client: &Client) -> anyhow::Result<PathBuf> {
        let (mut id, directory, mut names) = match self {
            Self::Inside(path) => return Ok(path),
            Self::Mounted { mount, directory, rest } => (InodeId(mount.inode), directory, rest),
        };
        let mut hints = directory.iter().rev();
        while id != client.rights().top {
            if id == InodeId::ROOT || names.len() > MAX_DEPTH {
                bail!("no path leads there from this credential's top: use the mount's own configuration");
            }
            let parent = client.stat(id).await.context("this credential cannot reach it")?.inode.parent;
            names.push(OsStr::from_bytes(name_in(client, parent, id, hints.next()).await?.as_bytes()).into());
            id = parent;
        }
        Ok([OsString::from("/")].into_iter().chain(names.into_iter().rev()).collect())
    }
}

async fn name_in(client: &Client, parent: InodeId, id: InodeId, hint: Option<&OsStr>) -> anyhow::Result<Name> {
    if let Some(name) = hint.and_then(|hint| Name::new(hint.as_bytes()).ok())
        && client.lookup(parent, &name).await.is_ok_and(|found| found.stat.id == id)
    {
        return Ok(name);
    }
    let mut position = 0;
    loop {
        let page = client.list(parent, position, PAGE_ENTRIES).await?;
        position = page.last().context("its directory has been moved or removed meanwhile")?.next;
        if let Some(listed) = page.into_iter().find(|listed| listed.entry.inode == id) {
            return Ok(listed.name);
        }
    }
}
