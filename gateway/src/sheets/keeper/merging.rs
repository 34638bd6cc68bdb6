//! Takes in what other programs do to the file.

use super::{Keeper, Known, Version};
use crate::problem::{Answer, Problem};
use crate::records;
use crate::sheets::journal::{By, Entry, Gap};
use crate::sheets::store::{Head, Stamp};
use crate::sheets::{finding, off_thread};
use dfs_client::paths::File;
use dfs_sheet::{Base, Choice, Comparison, Csv};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::block_in_place;

/// A program that writes in place shows the file in pieces. So a version must last a while before it is believed: a
/// little if it looks whole, longer if it stops in a line, and longest if it is empty, as during `slow-query > FILE`.
const SETTLE: Duration = Duration::from_millis(250);
const SETTLE_CUT_SHORT: Duration = Duration::from_secs(3);
const SETTLE_EMPTY: Duration = Duration::from_secs(30);
/// In Yjs's encoding.
const EMPTY_UPDATE: [u8; 2] = [0, 0];

pub struct Newcomer {
    version: Version,
    since: Instant,
    wait: Duration,
    pub trouble: Option<String>,
}

impl Keeper<'_> {
    /// Returns whether the document has all that is in the file.
    pub(super) async fn look(&mut self) -> Answer<bool> {
        let Some(file) = self.file.clone().filter(|_| self.missing_since.is_none()) else { return Ok(false) };
        let version = Version::of(&file.stat().await?);
        if self.known.as_ref().is_some_and(|known| known.version == version) {
            self.newcomer = None;
            return Ok(true);
        }
        let is_first = self.known.is_none() && self.newcomer.is_none();
        let mut newcomer = self.newcomer.take().filter(|newcomer| newcomer.version == version).unwrap_or_else(|| {
            let age = version.modified.elapsed().ok().filter(|_| is_first).unwrap_or_default().min(SETTLE_EMPTY);
            let since = Instant::now().checked_sub(age).unwrap_or_else(Instant::now);
            Newcomer { version, since, wait: if is_first { Duration::ZERO } else { SETTLE }, trouble: None }
        });
        if newcomer.since.elapsed() < newcomer.wait || !self.take_in(&file, &mut newcomer).await? {
            self.newcomer = Some(newcomer);
        }
        Ok(self.newcomer.is_none())
    }

    async fn take_in(&mut self, file: &File, newcomer: &mut Newcomer) -> Answer<bool> {
        let (version, earlier) = (newcomer.version, self.head.dialect.into());
        let read = finding::read(file, &self.head.path.0, Choice::default(), earlier).await?;
        if Version::of(&file.stat().await?) != version {
            return Ok(false);
        }
        let (csv, bytes) = match read {
            Ok(read) => read,
            Err(unreadable) => {
                newcomer.wait = Duration::MAX;
                newcomer.trouble =
                    Some(format!("another program has changed the file, and it cannot be read: {unreadable}"));
                return Ok(false);
            }
        };
        let (base, is_foreign) = match &self.known {
            Some(known) => (known.base.clone(), known.is_foreign),
            None => (self.recover_base(file, &csv, &bytes).await?, true),
        };
        if base.is_of(&csv) {
            if self.known.as_ref().is_some_and(|known| known.version.inode != version.inode) {
                // It may lack the stamp.
                self.saved = 0;
            }
            self.known = Some(Known { version, base, is_foreign });
            return Ok(true);
        } else if csv.is_empty() && !base.csv().is_empty() {
            (newcomer.wait, newcomer.trouble) =
                (SETTLE_EMPTY, Some("another program seems to be writing the file".into()));
        } else if csv.seems_cut_short(base.csv()) {
            newcomer.wait = SETTLE_CUT_SHORT;
        }
        if newcomer.since.elapsed() < newcomer.wait {
            return Ok(false);
        }
        if let Err(full) = self.room.live().await?.require_space() {
            (newcomer.wait, newcomer.trouble) = (Duration::MAX, Some(full.to_string()));
            return Ok(false);
        }
        self.write_head(Head { dialect: csv.dialect, hash: None, ..self.head.clone() }).await?;
        self.known = Some(Known { version, base: self.merge(&base, csv, false).await?, is_foreign: true });
        Ok(true)
    }

    /// What the file showed when a keeper last knew it.
    async fn recover_base(&mut self, file: &File, csv: &Csv, bytes: &[u8]) -> Answer<Arc<Base>> {
        let stamp =
            Stamp::on(file).await?.filter(|stamp| stamp.id == self.room.folder.id && self.head.has_sealed(stamp));
        let mut live = self.room.caught_up().await?;
        let stamped = stamp.map_or(0, |stamp| stamp.upto);
        let upto = self.head.upto.max(live.merged).max(stamped);
        if let Some(kept) = live.base.clone().filter(|_| live.merged > self.head.upto.max(stamped)) {
            drop(live);
            return Ok(self.kept_base(kept).await?.into());
        }
        let present = (live.edited <= upto).then(|| block_in_place(|| live.document.table()));
        drop(live);
        let table = match present {
            Some(table) => table,
            None => self.room.journal.replay(upto).await?.0.table(),
        };
        let (csv, dialect) = (csv.clone(), self.head.dialect);
        let is_as_left = upto == self.head.upto && self.head.hash == Some(blake3::hash(bytes).to_string());
        if is_as_left && stamped == upto {
            self.saved = upto;
        }
        let rebuilt =
            off_thread(move || match (is_as_left && csv.dialect == dialect).then(|| Base::of_saved(csv, &table)) {
                Some(Some(base)) => Ok(base),
                _ => Base::of_table(&table, dialect),
            });
        Ok(rebuilt.await?.map_err(Problem::unavailable)?.into())
    }

    /// Returns the base that this version now is. It `is_late` if it is no longer the file's.
    pub(super) async fn merge(&self, base: &Base, csv: Csv, is_late: bool) -> Answer<Arc<Base>> {
        let comparison = block_in_place(|| Comparison::new(base, csv));
        let mut live = self.room.caught_up().await?;
        let (update, changes, base) = block_in_place(|| live.document.merge(comparison, records::now()));
        let mut next = Some((changes, update));
        while let Some((changes, update)) = next.take() {
            let gap = match (is_late, live.diverged > self.head.upto) {
                (true, _) => Some(Gap::Late),
                (_, true) => {
                    let kept = self.keep_base(&base, live.base.as_ref()).await;
                    Some(Gap::Unsaved(kept.map_err(|problem| self.room.fail(problem))?))
                }
                _ => None,
            };
            let (had_gap, entry) = (gap.is_some(), Entry { gap, ..Entry::new(By::File, changes) });
            self.room.commit(&mut live, vec![(entry, update.into())]).await?;
            // Another gateway's edit may have come just before this entry.
            next = (!had_gap && live.diverged > self.head.upto).then(|| (Default::default(), EMPTY_UPDATE.into()));
        }
        Ok(base.into())
    }
}
