//! The mount table, and making a directory ready to be mounted on.

use crate::control;
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

pub const FILESYSTEM_TYPE: &str = "fuse.dfs";

#[derive(Debug, thiserror::Error)]
pub enum MountPointError {
    #[error("cannot open /dev/fuse: {0}. Run `modprobe fuse`, and give this user or container access to the device")]
    NoFuse(io::Error),
    #[error("mounting as a user needs fusermount3: install the fuse3 package")]
    NoFusermount,
    #[error("the mount point {} does not exist: create it with mkdir", .0.display())]
    Missing(PathBuf),
    #[error("the mount point {} is not a directory: choose one that is", .0.display())]
    NotDirectory(PathBuf),
    #[error("the mount point {} is busy: a {} filesystem is mounted there. Unmount it, or choose another", .0.display(), .1)]
    Busy(PathBuf, String),
    #[error("cannot use the mount point {}: {}", .0.display(), .1)]
    Other(PathBuf, io::Error),
}

#[derive(Clone, Debug)]
pub struct MountEntry {
    pub path: PathBuf,
    /// `MAJOR:MINOR`.
    pub device: String,
    pub filesystem: String,
    pub source: PathBuf,
}

/// Undoes the mount table's `\ooo` escapes.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let octal = rest.get(..3).and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        let escaped = octal.filter(|_| first == b'\\');
        bytes.push(escaped.unwrap_or(first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

/// Oldest first. It touches no mount, so a hung one cannot hang it.
pub fn mounts() -> io::Result<Vec<MountEntry>> {
    Ok(parse_table(&fs::read("/proc/self/mountinfo")?))
}

/// Skips lines that are not in the form of `mountinfo`.
pub fn parse_table(table: &[u8]) -> Vec<MountEntry> {
    let parse = |line: &[u8]| {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let [filesystem, source, ..] = fields[fields.iter().position(|field| field == b"-")? + 1..] else {
            return None;
        };
        let text = |field| String::from_utf8_lossy(field).into_owned();
        let (device, path) = (text(fields.get(2)?), unescape(fields.get(4)?));
        Some(MountEntry { path, device, filesystem: text(filesystem), source: unescape(source) })
    };
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// The topmost mount on exactly this canonical path.
pub fn mounted_at(path: &Path) -> io::Result<Option<MountEntry>> {
    Ok(mounts()?.into_iter().rfind(|entry| entry.path == path))
}

/// Without a trailing slash, which would make resolving it enter a mount that may be dead.
pub fn canonical(path: &Path) -> io::Result<PathBuf> {
    path.components().collect::<PathBuf>().canonicalize()
}

/// Whether the daemon of a dfs mount is gone.
pub fn is_dead(entry: &MountEntry) -> bool {
    let gone = |error: io::Error| matches!(error.raw_os_error(), Some(libc::ENOTCONN | libc::ECONNABORTED));
    entry.filesystem == FILESYSTEM_TYPE && control::describe(&entry.path).is_err_and(gone)
}

/// Returns the canonical path, once it is certain that it can be mounted on. Clears away a dead dfs mount.
pub fn prepare(path: &Path) -> Result<PathBuf, MountPointError> {
    let other = |error| MountPointError::Other(path.into(), error);
    let path = canonical(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => MountPointError::Missing(path.into()),
        _ => other(error),
    })?;
    while let Some(entry) = mounted_at(&path).map_err(other)?.filter(|entry| entry.filesystem != "autofs") {
        if !is_dead(&entry) {
            return Err(MountPointError::Busy(path, entry.filesystem));
        }
        unmount(&path, true).map_err(other)?;
    }
    if !fs::metadata(&path).map_err(other)?.is_dir() {
        return Err(MountPointError::NotDirectory(path));
    }
    fs::File::options().read(true).write(true).open("/dev/fuse").map_err(MountPointError::NoFuse)?;
    if !nix::unistd::geteuid().is_root() && Command::new("fusermount3").arg("--version").output().is_err() {
        return Err(MountPointError::NoFusermount);
    }
    Ok(path)
}

/// `lazy` detaches a mount that is in use.
pub fn unmount(path: &Path, lazy: bool) -> io::Result<()> {
    let flags = MntFlags::UMOUNT_NOFOLLOW | if lazy { MntFlags::MNT_DETACH } else { MntFlags::empty() };
    match umount2(path, flags) {
        Err(Errno::EPERM) => {
            let output =
                Command::new("fusermount3").arg(if lazy { "-uz" } else { "-u" }).arg("--").arg(path).output()?;
            let complaint = String::from_utf8_lossy(&output.stderr).trim().to_owned();
            if output.status.success() { Ok(()) } else { Err(io::Error::other(complaint)) }
        }
        result => Ok(result?),
    }
}
