//! fuser's trait. Each method only copies its arguments, names the work and names the reply.

use crate::caller::Caller;
use crate::dispatch::Call;
use crate::file_calls::{OpenMode, Write, handle};
use crate::name_calls::unkept;
use crate::squashing::{self, Need};
use crate::stats::Op;
use crate::translate::{self, kind_of_mode};
use crate::xattr_calls::reply_sized;
use crate::{Mount, control};
use bytes::Bytes;
use dfs_client::Seek;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{AttrPatch, Kind, MAX_NAME_BYTES, NewInode, READ, Refusal, RenameMode, SEARCH};
use fuser::*;

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

const MAX_WRITE_BYTES: u32 = 1 << 20;
const MAX_BACKGROUND: u16 = 128;
/// The reply counts in 32 bits.
const MAX_COPY_BYTES: u64 = 1 << 31;
const BLOCK_BYTES: u32 = 4096;
/// There is no table of inodes to run out of, but `df -i` wants a number.
const BYTES_PER_FREE_INODE: u64 = 512;

/// Coherence and permissions depend on these. Linux has had them all since 4.9.
const NEEDED: InitFlags = InitFlags::FUSE_AUTO_INVAL_DATA
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_POSIX_LOCKS)
    .union(InitFlags::FUSE_FLOCK_LOCKS)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK);
const WELCOME: InitFlags =
    InitFlags::FUSE_PARALLEL_DIROPS.union(InitFlags::FUSE_CACHE_SYMLINKS).union(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);

pub struct Adapter {
    mount: Arc<Mount>,
    runtime: tokio::runtime::Handle,
}

impl Adapter {
    pub fn new(mount: Mount) -> Self {
        Self { mount: Arc::new(mount), runtime: tokio::runtime::Handle::current() }
    }

    fn id(&self, number: INodeNo) -> InodeId {
        self.mount.numbers.ours(number)
    }

    fn caller(&self, request: &Request) -> Caller {
        self.mount.squash_caller(Caller::of(request))
    }

    fn call<R>(&self, op: Op, request: &Request, reply: R) -> Call<'_, R> {
        let (mount, runtime, caller) = (&self.mount, &self.runtime, self.caller(request));
        let (began, early) = (Instant::now(), !mount.root.is_known());
        Call { mount, runtime, caller, reply, op, began, needs: Vec::new(), early, obstructs: None }
    }

    fn new_inode(&self, kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewInode {
        let (uid, gid) = self.mount.squash(owner.uid, owner.gid);
        NewInode { umask: umask as u16, ..NewInode::new(kind, (mode & 0o7777) as u16, uid, gid) }
    }

    fn make(&self, request: &Request, dir: INodeNo, name: &OsStr, new: NewInode, reply: ReplyEntry) {
        let (dir, name) = (self.id(dir), translate::name(name));
        self.call(Op::Make, request, reply)
            .needing(|| [Need::names_in(dir)])
            .run(|m| async move { m.client.make(dir, &name?, &new).await }, Mount::reply_entry);
    }

    fn remove(&self, request: &Request, dir: INodeNo, name: &OsStr, directory: bool, reply: ReplyEmpty) {
        let (dir, name) = (self.id(dir), translate::name(name));
        let call = self.call(Op::Remove, request, reply).needing(|| Need::to_unlink(dir, &name));
        call.run(|m| async move { m.client.remove(dir, &name?, directory).await }, done);
    }

    fn change_xattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
        reply: ReplyEmpty,
    ) {
        let (caller, id, name, value) =
            (self.caller(request), self.id(ino), bytes(name), value.map(Bytes::copy_from_slice));
        let call = self.call(Op::Setxattr, request, reply).needing(|| [Need::to_set_xattr(id, &name)]);
        call.run(|m| async move { m.set_xattr(caller, id, name, value, flags).await }, done);
    }
}

fn done(_: &Mount, reply: ReplyEmpty, (): ()) {
    reply.ok();
}

fn bytes(text: impl AsRef<OsStr>) -> Bytes {
    Bytes::copy_from_slice(text.as_ref().as_bytes())
}

// Kept as a table: one line for each signature that fuser fixes.
#[rustfmt::skip]
impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let refused = |missing| io::Error::other(format!("this kernel's FUSE lacks {missing:?}"));
        let mut needed = NEEDED;
        // It would also make the kernel check permissions.
        needed.set(InitFlags::FUSE_POSIX_ACL, self.mount.person.is_none());
        config.add_capabilities(needed | (WELCOME & config.capabilities())).map_err(refused)?;
        let _ = (config.set_max_write(MAX_WRITE_BYTES), config.set_max_background(MAX_BACKGROUND));
        Ok(())
    }

    fn lookup(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (dir, name) = (self.id(dir), translate::name(name));
        let work = |m: Arc<Mount>| async move { m.settle(m.client.lookup(dir, &name?).await?).await };
        self.call(Op::Lookup, req, reply).needing(|| [Need::Access(dir, SEARCH)]).run(work, Mount::reply_entry);
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.mount.client.forget(self.id(ino), lookups);
    }

    fn getattr(&self, req: &Request, ino: INodeNo, fh: Option<FileHandle>, reply: ReplyAttr) {
        let id = self.id(ino);
        let work = |m: Arc<Mount>| async move { m.stat_through(id, fh).await };
        self.call(Op::Getattr, req, reply).at_any_time().run(work, Mount::reply_attributes);
    }

    fn statx(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        let id = self.id(ino);
        self.call(Op::Getattr, req, reply).at_any_time().run(|m| async move { m.stat(id).await }, |m, reply, stat| {
            let attributes = StatxAttr { btime: Some(stat.inode.btime.into()), ..m.numbers.attributes(&stat).into() };
            reply.statx(&m.life(stat.valid_until), &attributes);
        });
    }

    fn setattr(
        &self, req: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>, size: Option<u64>,
        atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>, _: Option<SystemTime>, fh: Option<FileHandle>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>, _: bool,
        reply: ReplyAttr,
    ) {
        let (id, now) = (self.id(ino), self.mount.client.wall_time());
        let backdates = [atime, mtime].iter().any(|time| matches!(time, Some(TimeOrNow::SpecificTime(_))));
        let time = |time| if let TimeOrNow::SpecificTime(time) = time { time.into() } else { now };
        let mode = mode.map(|mode| (mode & 0o7777) as u16);
        let [owners, groups] = self.mount.numbers.swaps;
        let (uid, gid) = (uid.map(|uid| owners.apply(uid)), gid.map(|gid| groups.apply(gid)));
        let patch = AttrPatch { mode, uid, gid, size, atime: atime.map(time), mtime: mtime.map(time) };
        let call = self.call(Op::Setattr, req, reply).needing(|| Need::to_patch(id, &patch, backdates, fh.is_some()));
        let work = |m: Arc<Mount>| async move { m.client.set_attributes(id, &patch, fh.map(handle)).await.map(unkept) };
        call.obstructing(id).run(work, Mount::reply_attributes);
    }

    fn access(&self, req: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let need = Need::Access(self.id(ino), mask.bits() as u16 & 7);
        self.call(Op::Getattr, req, reply).needing(|| [need]).run(|_| async { Ok(()) }, done);
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        let id = self.id(ino);
        let work = |m: Arc<Mount>| async move { m.client.stat(id).await };
        self.call(Op::Readlink, req, reply).obstructing(id).run(work, |_, reply, stat| reply.data(&stat.inode.target));
    }

    fn mknod(
        &self, req: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(req, dir, name, NewInode { device, ..self.new_inode(kind_of_mode(mode), mode, umask, owner) }, reply);
    }

    fn mkdir(&self, req: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner, reply: ReplyEntry) {
        self.make(req, dir, name, self.new_inode(Kind::Directory, mode, umask, owner), reply);
    }

    fn symlink(&self, req: &Request, dir: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let new = NewInode { target: bytes(target), ..self.new_inode(Kind::Symlink, 0o777, 0, owner) };
        self.make(req, dir, name, new, reply);
    }

    fn unlink(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(req, dir, name, false, reply);
    }

    fn rmdir(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(req, dir, name, true, reply);
    }

    fn rename(
        &self, req: &Request, from_dir: INodeNo, from: &OsStr, to_dir: INodeNo, to: &OsStr, flags: RenameFlags,
        _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from_dir, to_dir) = (self.id(from_dir), self.id(to_dir));
        let (from, to) = (translate::name(from), translate::name(to));
        let call = self.call(Op::Rename, req, reply).needing(|| Need::to_rename((from_dir, &from), (to_dir, &to)));
        let work = |m: Arc<Mount>| async move { m.client.rename((from_dir, &from?), (to_dir, &to?), mode).await };
        call.run(work, done);
    }

    fn link(&self, req: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (id, dir, name) = (self.id(ino), self.id(dir), translate::name(name));
        let work = |m: Arc<Mount>| async move { m.link(id, dir, &name?).await };
        self.call(Op::Link, req, reply).needing(|| [Need::names_in(dir), Need::Link(id)]).run(work, Mount::reply_entry);
    }

    fn create(
        &self, req: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        let (caller, dir, name) = (self.caller(req), self.id(dir), translate::name(name));
        let new = self.new_inode(Kind::File, mode, umask, owner);
        let work = |m: Arc<Mount>| async move { m.create(caller, dir, name?, new, OpenMode(flags)).await };
        self.call(Op::Create, req, reply).needing(|| [Need::names_in(dir)]).run(work, Mount::reply_created);
    }

    fn tmpfile(
        &self, req: &Request, dir: INodeNo, mode: u32, umask: u32, flags: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        let (dir, new) = (self.id(dir), self.new_inode(Kind::File, mode, umask, owner));
        let work = |m: Arc<Mount>| async move { m.client.create(dir, None, &new, true).await };
        self.call(Op::Create, req, reply).needing(|| [Need::names_in(dir)]).run(work, move |m, reply, (found, opened)| {
            m.reply_created(reply, (found, OpenMode(flags).reply(opened)));
        });
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (id, mode) = (self.id(ino), OpenMode(flags.0));
        let work = |m: Arc<Mount>| async move { Ok(mode.reply(m.client.open(id, mode.writable()).await?)) };
        let call = self.call(Op::Open, req, reply).needing(|| [Need::Access(id, squashing::bits_to_open(mode))]);
        call.run(work, |_, reply, (handle, flags)| reply.opened(handle, flags));
    }

    fn read(
        &self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, len: u32, open: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let work = |m: Arc<Mount>| async move { m.read(fh, offset, len as usize, OpenMode(open.0)).await };
        let caller = Caller::of(req);
        self.call(Op::Read, req, reply).obstructing(self.id(ino)).run(work, move |m, reply, (bytes, hold)| {
            if hold.as_ref().is_some_and(|hold| hold.must_repeat) {
                reply.error(Errno::EAGAIN);
            } else {
                m.stats.count_read(bytes.len());
                reply.data(&bytes);
            }
            if let Some(hold) = hold {
                tokio::spawn(async move {
                    caller.has_had_a_turn().await;
                    drop(hold);
                });
            }
        });
    }

    fn write(
        &self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, data: &[u8], flags: WriteFlags,
        open: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let call = self.call(Op::Write, req, reply);
        let write = Write::new(&self.mount, self.id(ino), fh, offset, flags, OpenMode(open.0));
        let at_once = self.mount.client.write_now(write.handle, write.at, data, write.mode).ok_or_else(|| data.to_vec());
        let work = |m: Arc<Mount>| async move {
            let written = match at_once {
                Ok(written) => written,
                Err(data) => m.client.write(write.handle, write.at, &data, write.mode).await?,
            };
            m.finish_write(write, written).await
        };
        call.obstructing(write.inode).run(work, |m, reply, len| {
            m.stats.count_written(len);
            reply.written(len);
        });
    }

    fn flush(&self, req: &Request, _: INodeNo, fh: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        self.call(Op::Flush, req, reply).run(|m| async move { m.flush(handle(fh), owner.0).await }, done);
    }

    fn release(
        &self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool, reply: ReplyEmpty,
    ) {
        self.mount.client.close(handle(fh));
        reply.ok();
    }

    fn fsync(&self, req: &Request, _: INodeNo, fh: FileHandle, _: bool, reply: ReplyEmpty) {
        self.call(Op::Fsync, req, reply).run(|m| async move { m.client.sync(handle(fh)).await }, done);
    }

    fn opendir(&self, req: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let id = self.id(ino);
        let work = |m: Arc<Mount>| async move { Ok(FileHandle(m.client.open(id, false).await?.handle.0)) };
        let call = self.call(Op::Open, req, reply).needing(|| [Need::Access(id, READ)]);
        call.run(work, |_, reply, handle| reply.opened(handle, FopenFlags::empty()));
    }

    fn readdirplus(&self, req: &Request, ino: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        let (id, room) = (self.id(ino), reply.remaining_capacity());
        self.call(Op::Readdir, req, reply).run(|m| async move { m.list(id, offset, room).await }, Mount::reply_page);
    }

    fn releasedir(&self, req: &Request, ino: INodeNo, fh: FileHandle, flags: OpenFlags, reply: ReplyEmpty) {
        self.release(req, ino, fh, flags, None, false, reply);
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, fh: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.fsync(req, ino, fh, data_only, reply);
    }

    fn statfs(&self, req: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let (id, uid) = (self.id(ino), self.caller(req).uid);
        let work = |m: Arc<Mount>| async move { m.usage(id, uid).await };
        self.call(Op::Statfs, req, reply).at_any_time().run(work, |_, reply, usage| {
            let (used, free) = (usage.used_bytes.div_ceil(BLOCK_BYTES.into()), usage.free_bytes / u64::from(BLOCK_BYTES));
            let spare = usage.free_inodes.unwrap_or(usage.free_bytes / BYTES_PER_FREE_INODE);
            let name_bytes = MAX_NAME_BYTES as u32;
            reply.statfs(used + free, free, free, usage.inodes + spare, spare, BLOCK_BYTES, name_bytes, BLOCK_BYTES);
        });
    }

    fn setxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        self.change_xattr(req, ino, name, Some(value), flags, reply);
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change_xattr(req, ino, name, None, 0, reply);
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let (id, name) = (self.id(ino), bytes(name));
        match self.mount.control_report(id, &name) {
            Some(Ok(json)) => return reply_sized(reply, &json, room),
            Some(Err(_)) => return reply.error(Errno::EINVAL),
            None => {}
        }
        if name == control::SYNC {
            let call = self.call(Op::Fsync, req, reply).at_any_time();
            return call.run(|m| async move { m.control_sync().await }, move |_, reply, errno| match errno {
                Some(errno) => reply.error(errno),
                None => reply_sized(reply, b"", room),
            });
        }
        let call = self.call(Op::Getxattr, req, reply).needing(|| Need::to_get_xattr(id, &name));
        let work = |m: Arc<Mount>| async move { m.get_xattr(id, name).await };
        call.run(work, move |_, reply, value| reply_sized(reply, &value, room));
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let (caller, id) = (self.caller(req), self.id(ino));
        let work = |m: Arc<Mount>| async move { m.list_xattrs(caller, id).await };
        self.call(Op::Getxattr, req, reply).run(work, move |_, reply, names| reply_sized(reply, &names, room));
    }

    fn getlk(
        &self, req: &Request, _: INodeNo, fh: FileHandle, owner: LockOwner, first: u64, last: u64, kind: i32, pid: u32,
        reply: ReplyLock,
    ) {
        let lock = translate::lock(owner, first, last, kind, pid);
        let work = |m: Arc<Mount>| async move { m.client.test_lock(handle(fh), lock).await };
        self.call(Op::Lock, req, reply).run(work, move |_, reply, held| match held {
            Some(held) => reply.locked(held.first, held.last, translate::lock_type(held.kind), held.pid),
            None => reply.locked(first, last, libc::F_UNLCK, 0),
        });
    }

    fn setlk(
        &self, req: &Request, _: INodeNo, fh: FileHandle, owner: LockOwner, first: u64, last: u64, kind: i32, pid: u32,
        wait: bool, reply: ReplyEmpty,
    ) {
        let (caller, handle, lock) = (self.caller(req), handle(fh), translate::lock(owner, first, last, kind, pid));
        let work = |m: Arc<Mount>| async move {
            if wait { m.wait_for_lock(caller, handle, lock).await } else { m.try_lock(handle, lock).await }
        };
        self.call(Op::Lock, req, reply).run(work, done);
    }

    fn fallocate(&self, req: &Request, _: INodeNo, fh: FileHandle, offset: u64, len: u64, mode: i32, reply: ReplyEmpty) {
        self.call(Op::Fallocate, req, reply).run(|m| async move { m.allocate(handle(fh), offset, len, mode).await }, done);
    }

    fn lseek(&self, req: &Request, _: INodeNo, fh: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let seek = match whence {
            libc::SEEK_DATA => Ok(Seek::Data),
            libc::SEEK_HOLE => Ok(Seek::Hole),
            _ => Err(Refusal::Invalid),
        };
        let work = |m: Arc<Mount>| async move { m.client.seek(handle(fh), offset as u64, seek?).await };
        self.call(Op::Seek, req, reply).run(work, |_, reply, offset| reply.offset(offset as i64));
    }

    fn copy_file_range(
        &self, req: &Request, _: INodeNo, from: FileHandle, start: u64, _: INodeNo, to: FileHandle, offset: u64,
        len: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        let range = start..start.saturating_add(len.min(MAX_COPY_BYTES));
        let work = |m: Arc<Mount>| async move { m.client.copy_range(handle(from), range, handle(to), offset).await };
        self.call(Op::Copy, req, reply).run(work, |_, reply, len| reply.written(len as u32));
    }
}
