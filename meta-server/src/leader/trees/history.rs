//! The history as one caller may see it: what happened in directories that it may list.

use super::locator::Locator;
use super::{Answer, refuse};
use crate::leader::Leader;
use crate::state::history::{Event, Place, TABLES};
use crate::state::keys::Table;
use crate::state::{Rejection, Txn};
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::Rights;
use dfs_common::wire::tree::{Bookmark, Deed, Happening, MAX_FOLLOWED, TreeReply, is_within};
use std::io;
use std::time::Duration;

/// With two paths of the greatest length each, they still fit in a message.
const EVENTS_PER_PAGE: u64 = 768;
const WATCH_POLL: Duration = Duration::from_millis(50);
const WATCH_LIMIT: Duration = Duration::from_secs(2);

struct Viewer<'a> {
    state: &'a Txn<'a>,
    rights: Rights,
    locator: Locator<'a>,
}

impl<'a> Viewer<'a> {
    fn new(state: &'a Txn<'a>, rights: Rights) -> Self {
        Self { state, rights, locator: Locator::new(state, rights) }
    }

    fn path(&mut self, place: Option<&Place>, uid: u32) -> io::Result<Option<Bytes>> {
        let Some((dir, name)) = place else { return Ok(None) };
        let spot =
            self.locator.spot(*dir)?.filter(|spot| spot.readable && (!spot.is_doubtful || self.rights.may_be(uid)));
        Ok(spot.map(|spot| spot.join(name)))
    }

    /// `None` if the caller may know nothing of it.
    fn see(
        &mut self,
        &Event { time, uid, deed, inode, ref place, ref old_place }: &Event,
    ) -> io::Result<Option<Happening>> {
        let place = if deed == Deed::Changed { self.state.place_of(inode)? } else { place.clone() };
        let is_top = inode == self.rights.top && deed == Deed::Changed;
        let path = if is_top { Some(Bytes::new()) } else { self.path(place.as_ref(), uid)? };
        let old_path = self.path(old_place.as_ref(), uid)?;
        let is_visible = path.is_some() || old_path.is_some() || (place.is_none() && self.rights.may_be(uid));
        Ok(is_visible.then_some(Happening { time, uid, deed, inode, path, old_path }))
    }
}

fn paths(happening: &Happening) -> impl Iterator<Item = &Bytes> {
    happening.path.iter().chain(&happening.old_path)
}

pub fn log(
    state: &Txn<'_>,
    rights: Rights,
    top: &[u8],
    mut followed: Vec<InodeId>,
    before: u64,
) -> Result<TreeReply, Rejection> {
    if followed.len() > MAX_FOLLOWED {
        return Err(refuse(format!("up to {MAX_FOLLOWED} files are followed")));
    }
    let [kept, _] = state.totals()?.events;
    let until = before.min(kept.end);
    let from = until.saturating_sub(EVENTS_PER_PAGE).max(kept.start);
    let (mut viewer, mut events) = (Viewer::new(state, rights), Vec::new());
    for event in state.runs(Table::History, from, until)?.iter().flat_map(|run| &run.events).rev() {
        let Some(happening) = viewer.see(event)? else { continue };
        if paths(&happening).any(|path| path == top) && !followed.contains(&event.inode) {
            // Each save of an editor makes a new file, so the latest to be met are the ones to keep.
            followed.truncate(MAX_FOLLOWED - 1);
            followed.insert(0, event.inode);
        }
        if followed.contains(&event.inode) || paths(&happening).any(|path| is_within(path, top)) {
            events.push(happening);
        }
    }
    Ok(TreeReply::Log { events, followed, next: (from > kept.start).then_some(from) })
}

fn ends(state: &Txn<'_>) -> io::Result<Bookmark> {
    Ok(state.totals()?.events.map(|kept| kept.end))
}

fn since(state: &Txn<'_>, rights: Rights, top: &[u8], since: Bookmark) -> Result<TreeReply, Rejection> {
    let (kept, mut next, mut runs, mut last_commit) = (state.totals()?.events, since, Vec::new(), u64::MAX);
    for (index, table) in TABLES.into_iter().enumerate() {
        next[index] = since[index].clamp(kept[index].start, kept[index].end);
        let page = state.runs(table, next[index], next[index] + EVENTS_PER_PAGE)?;
        // Neither table may get ahead of the other.
        let cut_short = page.last().filter(|last| last.end() < kept[index].end);
        last_commit = cut_short.map_or(last_commit, |last| last.commit.min(last_commit));
        runs.extend(page.into_iter().map(|run| (index, run)));
    }
    let missed = next != since;
    runs.sort_by_key(|(_, run)| run.commit);
    let (mut viewer, mut events) = (Viewer::new(state, rights), Vec::new());
    for (index, run) in runs.into_iter().take_while(|(_, run)| run.commit <= last_commit) {
        next[index] = run.end();
        for event in &run.events {
            events.extend(viewer.see(event)?.filter(|happening| paths(happening).any(|path| is_within(path, top))));
        }
    }
    Ok(TreeReply::Watch { events, next, missed })
}

impl Leader {
    /// Waits a little for something to happen.
    pub(super) async fn watch(&self, rights: Rights, path: Bytes, place: Option<Bookmark>) -> Answer {
        let (began, present) = (self.now(), || self.read(ends(&self.state())));
        let Some(place) = place else {
            return Ok(TreeReply::Watch { events: Vec::new(), next: present()?, missed: false });
        };
        while present()? == place && self.now().since(began) < WATCH_LIMIT {
            tokio::time::sleep(WATCH_POLL).await;
        }
        self.look(move |state| since(state, rights, &path, place)).await
    }
}
