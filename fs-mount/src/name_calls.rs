//! The requests about names and attributes that are more than one call to the client.

use crate::Mount;
use crate::caller::Caller;
use crate::file_calls::{OpenMode, OpenReply};
use crate::translate::Numbers;
use dfs_client::{Error, Found, Listed, Result, Stat};
use dfs_common::clock::Moment;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{AttrPatch, Inode, Kind, Name, NewInode, Refusal};
use dfs_common::wire::meta::Usage;
use fuser::{FileHandle, Generation, ReplyAttr, ReplyCreate, ReplyDirectoryPlus, ReplyEntry};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

/// The least that an entry takes in a reply.
const LISTED_BYTES: usize = 160;

/// Inode numbers are never reused, but the kernel must take a directory from the trash for a new one.
fn generation(stat: &Stat) -> Generation {
    Generation(stat.inode.revivals.into())
}

/// For replies to a change. The kernel takes their attributes even if an invalidation has overtaken them.
pub fn unkept(stat: Stat) -> Stat {
    Stat { valid_until: Moment::default(), ..stat }
}

pub struct Page {
    /// `.` and `..`, each with the offset after it.
    dots: Vec<(&'static str, InodeId, u64)>,
    entries: Vec<Listed>,
}

impl Mount {
    pub fn life(&self, until: Moment) -> Duration {
        until.since(self.client.now())
    }

    /// The kernel trusts its pages again once it has attributes, so they wait until stale pages have gone.
    pub async fn stat(&self, inode: InodeId) -> Result<Stat> {
        if inode == Numbers::UNKNOWN {
            // `mount`, `umount` and systemd look at the mount point, and must not wait for the servers.
            let stand_in = Inode::new(Kind::Directory, 0o755, 0, 0, Default::default());
            return Ok(Stat { id: inode, inode: stand_in, valid_until: Moment::default() });
        }
        let stat = self.client.stat(inode).await?;
        self.kernel.settled(inode).await;
        Ok(stat)
    }

    /// The kernel names a handle when it is about to read or seek, and then needs only the size to be right.
    pub async fn stat_through(&self, inode: InodeId, handle: Option<FileHandle>) -> Result<Stat> {
        if handle.is_none() {
            return self.stat(inode).await;
        }
        let (stat, doubt) = self.client.stat_for_reading(inode).await?;
        self.kernel.settled(inode).await;
        if let Some(doubt) = doubt.filter(|_| stat.inode.kind == Kind::File) {
            self.kernel.extend(inode, stat.inode.size).await;
            if !self.client.vouch_for_size(inode, doubt) {
                self.kernel.drop_pages(inode);
                self.kernel.settled(inode).await;
            }
        }
        Ok(stat)
    }

    pub async fn usage(&self, inode: InodeId, uid: u32) -> Result<Usage> {
        if self.root.is_known() { self.client.usage(inode, uid).await } else { Ok(Usage::default()) }
    }

    pub async fn settle(&self, found: Found) -> Result<Found> {
        self.kernel.settled(found.stat.id).await;
        Ok(found)
    }

    pub fn reply_attributes(&self, reply: ReplyAttr, stat: Stat) {
        reply.attr(&self.life(stat.valid_until), &self.numbers.attributes(&stat));
    }

    pub async fn link(&self, inode: InodeId, dir: InodeId, name: &Name) -> Result<Found> {
        let found = self.client.link(inode, dir, name).await?;
        self.settle(Found { stat: unkept(found.stat), ..found }).await
    }

    pub fn reply_entry(&self, reply: ReplyEntry, Found { stat, name_valid_until }: Found) {
        reply.entry_with_ttls(
            &self.life(stat.valid_until),
            &self.life(name_valid_until),
            &self.numbers.attributes(&stat),
            generation(&stat),
        );
    }

    /// For replies that have one life for both the name and the attributes.
    fn shorter_life(&self, found: &Found) -> Duration {
        self.life(found.stat.valid_until.min(found.name_valid_until))
    }

    pub fn reply_created(&self, reply: ReplyCreate, (found, (handle, flags)): (Found, OpenReply)) {
        reply.created(
            &self.shorter_life(&found),
            &self.numbers.attributes(&found.stat),
            generation(&found.stat),
            handle,
            flags,
        );
    }

    /// The kernel looked the name up and found nothing, but another mount may have made it since. Without `O_EXCL`
    /// that file must be opened instead.
    pub async fn create(
        &self,
        caller: Caller,
        dir: InodeId,
        name: Name,
        new: NewInode,
        mode: OpenMode,
    ) -> Result<(Found, OpenReply)> {
        loop {
            match self.client.create(dir, Some(&name), &new, mode.writable()).await {
                Err(Error::Refused(Refusal::Exists)) if !mode.has(libc::O_EXCL) => {}
                created => return created.map(|(found, opened)| (found, mode.reply(opened))),
            }
            match self.client.lookup(dir, &name).await {
                Err(Error::Refused(Refusal::NotFound)) => {}
                found => {
                    let found = found?;
                    let id = found.stat.id;
                    return self.open_existing(caller, found, mode).await.inspect_err(|_| self.client.forget(id, 1));
                }
            }
        }
    }

    /// The kernel checks no permission on a file that it believes it created. Where the answer is not plain,
    /// `ESTALE` makes it start the call again and find the file itself.
    async fn open_existing(&self, caller: Caller, mut found: Found, mode: OpenMode) -> Result<(Found, OpenReply)> {
        let (id, inode) = (found.stat.id, &found.stat.inode);
        let permitted = caller.uid == 0 || (caller.uid == inode.uid && inode.mode & 0o600 == 0o600);
        if inode.kind != Kind::File || !permitted || inode.set_id_bits() != 0 {
            return Err(Refusal::Stale.into());
        }
        if mode.has(libc::O_TRUNC) {
            found.stat =
                self.client.set_attributes(id, &AttrPatch { size: Some(0), ..AttrPatch::default() }, None).await?;
        }
        let found = self.settle(Found { stat: unkept(found.stat), ..found }).await?;
        Ok((found, mode.reply(self.client.open(id, mode.writable()).await?)))
    }

    pub async fn list(&self, dir: InodeId, offset: u64, room: usize) -> Result<Page> {
        let entries = self.client.list(dir, offset, room / LISTED_BYTES).await?;
        let mut dots = Vec::new();
        if offset < 2 {
            let parent = if dir == self.numbers.root() { dir } else { self.client.stat(dir).await?.inode.parent };
            dots.extend([(".", dir, 1), ("..", parent, 2)].into_iter().skip(offset as usize));
        }
        for listed in &entries {
            self.kernel.settled(listed.entry.inode).await;
        }
        Ok(Page { dots, entries })
    }

    pub fn reply_page(&self, mut reply: ReplyDirectoryPlus, Page { dots, entries }: Page) {
        let mut add = |name: &[u8], next, life, attributes: fuser::FileAttr, generation| {
            reply.add(attributes.ino, next, OsStr::from_bytes(name), &life, &attributes, generation)
        };
        let mut full = false;
        for (name, id, next) in dots {
            full = add(
                name.as_bytes(),
                next,
                Duration::ZERO,
                self.numbers.withheld_attributes(id, Kind::Directory),
                Generation(0),
            );
        }
        for Listed { name, entry, next, found } in entries {
            let (life, attributes) = match &found {
                Some(found) => (self.shorter_life(found), self.numbers.attributes(&found.stat)),
                None => (Duration::ZERO, self.numbers.withheld_attributes(entry.inode, entry.kind)),
            };
            let generation = found.map_or(Generation(0), |found| generation(&found.stat));
            full = full || add(name.as_bytes(), next, life, attributes, generation);
            if full {
                self.client.forget(entry.inode, 1);
            }
        }
        reply.ok();
    }
}
