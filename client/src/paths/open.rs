//! Opening and creating files.

use super::error::{At, Attempt, Cause};
use super::resolve::Last;
use super::{File, Filesystem, Result};
use crate::Stat;
use dfs_common::namespace::{Kind, READ, Refusal, SEARCH, WRITE};
use std::path::Path;

/// How often a name may appear and vanish under one call.
const MAX_RACES: usize = 16;

/// How to open a file. Set at least one of [`Self::read`] and [`Self::write`].
#[derive(Clone, Debug)]
pub struct OpenOptions {
    pub(super) read: bool,
    pub(super) write: bool,
    create: bool,
    create_new: bool,
    truncate: bool,
    mode: u16,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self { read: false, write: false, create: false, create_new: false, truncate: false, mode: 0o666 }
    }
}

impl OpenOptions {
    /// With everything off.
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows reading.
    #[must_use]
    pub fn read(self, read: bool) -> Self {
        Self { read, ..self }
    }

    /// Allows writing and appending.
    #[must_use]
    pub fn write(self, write: bool) -> Self {
        Self { write, ..self }
    }

    /// Makes the file if it is missing. It becomes durable at its first sync or close.
    #[must_use]
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Makes the file, and fails with `EEXIST` if the name is taken, even by a dangling symlink.
    #[must_use]
    pub fn create_new(self, create_new: bool) -> Self {
        Self { create_new, ..self }
    }

    /// Empties the file. It needs [`Self::write`].
    #[must_use]
    pub fn truncate(self, truncate: bool) -> Self {
        Self { truncate, ..self }
    }

    /// The nine permission bits of a new file, before the umask: 0666 by default.
    #[must_use]
    pub fn mode(self, mode: u32) -> Self {
        Self { mode: (mode & 0o777) as u16, ..self }
    }
}

impl Filesystem {
    /// Opens a regular file. It stays usable until it is closed, even if it is removed or replaced.
    pub async fn open(&self, path: impl AsRef<Path>, options: OpenOptions) -> Result<File> {
        let path = path.as_ref();
        if !options.write && (!options.read || options.truncate) {
            return Err(Cause::new(libc::EINVAL, "the options must allow reading or writing, and writing to truncate"))
                .at(path);
        }
        let mut races = 0;
        loop {
            match self.open_once(path, &options).await {
                Err(cause) if cause.errno == libc::EEXIST && !options.create_new && races < MAX_RACES => races += 1,
                opened => return opened.at(path),
            }
        }
    }

    async fn open_once(&self, path: &Path, options: &OpenOptions) -> Attempt<File> {
        let place = self.resolve(path, if options.create_new { Last::Keep } else { Last::Follow }).await?;
        if !options.create_new && (place.found.is_some() || !options.create) {
            let found = place.existing()?;
            if found.inode.kind != Kind::File && !found.inode.is_directory() {
                return Err(Cause::new(libc::ENXIO, "a FIFO, a socket or a device can be opened only on a mount"));
            }
            found.inode.require_file()?;
            let bits = if options.read { READ } else { 0 } | if options.write { WRITE } else { 0 };
            self.require_access(found, bits).await?;
            let file = self.open_unchecked(path, found, options).await?;
            if options.truncate {
                file.resize(0).await?;
            }
            return Ok(file);
        }
        let name = place.vacant()?;
        if place.wants_directory {
            return Err(Refusal::IsDirectory.into());
        }
        self.require_access(&place.dir, WRITE | SEARCH).await?;
        let new = self.identity.new_inode(Kind::File, options.mode);
        let (found, opened) = self.acting(self.client.create(place.dir.id, Some(name), &new, options.write)).await?;
        Ok(File::new(self, path, self.uncounted(found).id, opened.handle, options))
    }

    pub(super) async fn open_unchecked(&self, path: &Path, found: &Stat, options: &OpenOptions) -> Attempt<File> {
        Ok(File::new(
            self,
            path,
            found.id,
            self.acting(self.client.open(found.id, options.write)).await?.handle,
            options,
        ))
    }
}
