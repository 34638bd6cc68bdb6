//! The workloads on one large file.

use super::session::{Outcome, PAGE, Session, drop_pages, timed, verify};
use dfs_common::MIB;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

fn path(session: &Session) -> PathBuf {
    session.folder.join("big")
}

fn open_uncached(session: &Session) -> anyhow::Result<File> {
    let file = File::open(path(session))?;
    drop_pages(&file)?;
    Ok(file)
}

pub fn write(session: &Session) -> anyhow::Result<Outcome> {
    timed(session.plan.mebibytes, || {
        let mut file = File::create_new(path(session))?;
        session.each(session.plan.mebibytes, |index| Ok(file.write_all(session.content(index, MIB))?))?;
        Ok(file.sync_all()?)
    })
}

pub fn read(session: &Session) -> anyhow::Result<Outcome> {
    let (mut file, path, mut block) = (open_uncached(session)?, path(session), vec![0; MIB]);
    timed(session.plan.mebibytes, || {
        session.each(session.plan.mebibytes, |index| {
            file.read_exact(&mut block)?;
            verify(&block, session.content(index, MIB), &path, index * MIB as u64)
        })
    })
}

/// No page is read twice, and the kernel reads none ahead, so it has none to answer from.
pub fn read_random(session: &Session) -> anyhow::Result<Outcome> {
    let (file, path, mut page) = (open_uncached(session)?, path(session), [0; PAGE]);
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM)?;
    let (pages, steps) = (session.plan.pages().try_into()?, session.plan.most_steps().try_into()?);
    let order = rand::seq::index::sample(&mut rand::rng(), pages, steps);
    session.repeat(|step| {
        let offset = order.index(step as usize) as u64 * PAGE as u64;
        file.read_exact_at(&mut page, offset)?;
        let block = session.content(offset / MIB as u64, MIB);
        verify(&page, &block[(offset % MIB as u64) as usize..][..PAGE], &path, offset)
    })
}

pub fn overwrite_fsync(session: &Session) -> anyhow::Result<Outcome> {
    let file = File::options().write(true).open(path(session))?;
    session.repeat(|step| {
        file.write_all_at(session.content(step, PAGE), rand::random_range(0..session.plan.pages()) * PAGE as u64)?;
        Ok(file.sync_all()?)
    })
}
