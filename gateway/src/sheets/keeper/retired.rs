//! The versions that saves have replaced. A program that opened one just before goes on writing to it, so each is
//! watched for a while, and what arrives there is merged like any other change.

use super::{Keeper, Known, Version};
use crate::problem::Answer;
use crate::sheets::finding;
use crate::sheets::room::Room;
use dfs_client::paths::File;
use dfs_common::MIB;
use dfs_sheet::Choice;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// One that another program has written is watched for as long as the sheet is open.
const WATCH: Duration = Duration::from_secs(30);
const LOOK_EVERY: Duration = Duration::from_millis(500);
const MAX_VERSIONS: usize = 64;
const MAX_MEMORY_BYTES: usize = 128 * MIB;

struct Watched {
    file: Arc<File>,
    known: Known,
    /// At the last look. It is merged once it stays the same.
    latest: Version,
    since: Instant,
}

#[derive(Default)]
pub struct Retired {
    /// Oldest first.
    versions: Vec<Watched>,
    looked: Option<Instant>,
}

impl Retired {
    pub fn add(&mut self, file: Arc<File>, known: Known, room: &Room) {
        self.versions.push(Watched { file, latest: known.version, known, since: Instant::now() });
        let memory = |versions: &[Watched]| versions.iter().map(|one| one.known.base.memory_bytes()).sum::<usize>();
        while self.versions.len() > MAX_VERSIONS
            || (self.versions.len() > 1 && memory(&self.versions) > MAX_MEMORY_BYTES)
        {
            let older = &self.versions[..self.versions.len() - 1];
            self.forget(older.iter().position(|one| !one.known.is_foreign).unwrap_or(0), room);
        }
    }

    /// What another program wrote stays in the trash.
    fn forget(&mut self, index: usize, room: &Room) {
        let Watched { known, latest, .. } = self.versions.remove(index);
        if !known.is_foreign && latest.has_bytes_of(known.version) {
            room.litter.add(known.version.inode);
        }
    }

    pub fn release(&mut self, room: &Room) {
        (0..self.versions.len()).rev().for_each(|index| self.forget(index, room));
    }

    pub fn has_recent(&self) -> bool {
        self.versions.iter().any(|one| one.since.elapsed() < WATCH)
    }
}

impl Keeper<'_> {
    pub(super) async fn merge_late_writes(&mut self) -> Answer<()> {
        if self.retired.looked.is_some_and(|at| at.elapsed() < LOOK_EVERY) {
            return Ok(());
        }
        self.retired.looked = Some(Instant::now());
        for index in (0..self.retired.versions.len()).rev() {
            let one = &mut self.retired.versions[index];
            let now = Version::of(&one.file.stat().await?);
            let is_steady = std::mem::replace(&mut one.latest, now).has_bytes_of(now);
            if now.has_bytes_of(one.known.version) {
                if !one.known.is_foreign && one.since.elapsed() > WATCH {
                    self.retired.forget(index, self.room);
                }
            } else if is_steady || now.size > one.known.version.size {
                self.merge_late(index, now, is_steady).await?;
            }
        }
        Ok(())
    }

    async fn merge_late(&mut self, index: usize, version: Version, is_steady: bool) -> Answer<()> {
        let Watched { file, known: Known { base, .. }, .. } = &self.retired.versions[index];
        let read = finding::read(file, &self.head.path.0, Choice::default(), base.csv().dialect.into()).await?;
        let has_space = self.room.live().await?.require_space().is_ok();
        let base = match read {
            // A logger may never pause, but it ends its lines.
            Ok((csv, bytes)) if has_space && !csv.is_empty() && (is_steady || bytes.ends_with(b"\n")) => {
                self.merge(base, csv, true).await?
            }
            _ if is_steady => base.clone(),
            _ => return Ok(()),
        };
        let one = &mut self.retired.versions[index];
        (one.known, one.since) = (Known { version, base, is_foreign: true }, Instant::now());
        Ok(())
    }
}
