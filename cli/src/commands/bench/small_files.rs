//! The workloads on small files: a mail spool, and a tree shaped like source code.

use super::session::{Outcome, PAGE, Session, drop_pages, timed, verify};
use crate::output::quoted;
use anyhow::{Context, ensure};
use std::fs::{self, DirEntry, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

const FILES_PER_DIRECTORY: u64 = 16;
const DIRECTORIES_PER_PARENT: u64 = 12;
/// Any time will do: an archive's files get the ones that it records.
const MODIFIED: Duration = Duration::from_secs(1_000_000_000);

/// From 256 bytes to 64 KiB, with as many files in each doubling.
fn length(number: u64) -> usize {
    let least = 256 << (number % 8);
    least + (number as usize).wrapping_mul(7919) % least
}

/// With each file rounded up to whole pages.
pub fn tree_bytes(files: u64) -> u64 {
    (0..files).map(|number| length(number).next_multiple_of(PAGE) as u64).sum()
}

fn top(session: &Session) -> PathBuf {
    session.folder.join("tree")
}

fn directory(session: &Session, number: u64) -> PathBuf {
    let group = number / FILES_PER_DIRECTORY;
    top(session).join(format!("{}/{group}", group / DIRECTORIES_PER_PARENT))
}

fn path(session: &Session, number: u64) -> PathBuf {
    directory(session, number).join(number.to_string())
}

/// Unlike dropping the file, it reports an error.
fn close(file: File) -> anyhow::Result<()> {
    Ok(nix::unistd::close(file)?)
}

fn sync_folder(session: &Session) -> anyhow::Result<()> {
    Ok(File::open(&session.folder)?.sync_all()?)
}

/// Lists every directory and visits each file with its number, as `find` would. Fails unless it met them all.
fn walk(
    session: &Session,
    mut file: impl FnMut(&DirEntry, u64) -> anyhow::Result<()>,
    leave: impl Fn(&Path) -> std::io::Result<()>,
) -> anyhow::Result<()> {
    let list = |path: &Path| fs::read_dir(path)?.collect::<Result<Vec<_>, _>>();
    let (mut met, mut open) = (0, vec![(top(session), list(&top(session))?)]);
    while let Some((path, entries)) = open.last_mut() {
        let Some(entry) = entries.pop() else {
            leave(path)?;
            open.pop();
            continue;
        };
        if entry.file_type()?.is_dir() {
            open.push((entry.path(), list(&entry.path())?));
            continue;
        }
        let number = entry.file_name().to_str().and_then(|name| name.parse().ok());
        session.reach(met, session.plan.files)?;
        file(&entry, number.with_context(|| format!("{} was never written", quoted(&entry.path())))?)?;
        met += 1;
    }
    ensure!(met == session.plan.files, "the tree lists {met} files, and {} were written", session.plan.files);
    Ok(())
}

pub fn create_fsync(session: &Session) -> anyhow::Result<Outcome> {
    let spool = session.folder.join("mail");
    fs::create_dir(&spool)?;
    session.repeat(|number| {
        let mut file = File::create_new(spool.join(number.to_string()))?;
        file.write_all(session.content(number, PAGE))?;
        file.sync_all()?;
        close(file)
    })
}

/// The calls that `tar -x` makes.
pub fn untar(session: &Session) -> anyhow::Result<Outcome> {
    timed(session.plan.files, || {
        session.each(session.plan.files, |number| {
            if number % FILES_PER_DIRECTORY == 0 {
                fs::create_dir_all(directory(session, number))?;
            }
            let mut file = File::create_new(path(session, number))?;
            file.write_all(session.content(number, length(number)))?;
            file.set_modified(UNIX_EPOCH + MODIFIED)?;
            file.set_permissions(Permissions::from_mode(0o644))?;
            close(file)
        })?;
        sync_folder(session)
    })
}

pub fn stat_tree(session: &Session) -> anyhow::Result<Outcome> {
    let stat = |entry: &DirEntry, number| {
        let (has, written) = (entry.metadata()?.len(), length(number) as u64);
        ensure!(has == written, "{} has {has} bytes, and {written} were written", quoted(&entry.path()));
        Ok(())
    };
    timed(session.plan.files, || walk(session, stat, |_| Ok(())))
}

pub fn read_tree(session: &Session) -> anyhow::Result<Outcome> {
    nix::unistd::syncfs(File::open(&session.folder)?)?;
    session.each(session.plan.files, |number| Ok(drop_pages(&File::open(path(session, number))?)?))?;
    let mut bytes = Vec::new();
    let read = |entry: &DirEntry, number| {
        let path = entry.path();
        bytes.clear();
        File::open(&path)?.read_to_end(&mut bytes)?;
        verify(&bytes, session.content(number, length(number)), &path, 0)
    };
    timed(session.plan.files, || walk(session, read, |_| Ok(())))
}

pub fn remove_tree(session: &Session) -> anyhow::Result<Outcome> {
    timed(session.plan.files, || {
        walk(session, |entry, _| Ok(fs::remove_file(entry.path())?), |path| fs::remove_dir(path))?;
        sync_folder(session)
    })
}
