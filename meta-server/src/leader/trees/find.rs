//! Searches names, depth first. The caller carries the place from one page to the next, so none of it is trusted.

use super::{PAGE_BYTES, refuse};
use crate::leader::access::Access;
use crate::state::{Rejection, Txn};
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Entry, Kind, MAX_NAME_BYTES, Name, READ, Refusal, Rights, SEARCH};
use dfs_common::wire::tree::{Searched, TreeReply};
use globset::{GlobBuilder, GlobMatcher};
use std::io;

const VISITS_PER_PAGE: usize = 32_768;
const ENTRIES_AT_ONCE: usize = 64;
const MAX_DEPTH: usize = 2048;

/// Some entries from a position on, and the position that follows them.
fn entries(state: &Txn<'_>, dir: InodeId, from: u64) -> io::Result<(Vec<(Name, Entry)>, u64)> {
    if dir.is_frozen() {
        return state.frozen_entries(dir, from, ENTRIES_AT_ONCE);
    }
    let (mut found, mut end) = (Vec::new(), u64::MAX);
    state.scan_entries(dir, from, |position, name, entry| {
        if found.len() >= ENTRIES_AT_ONCE
            || found.last().is_some_and(|(_, last): &(Name, Entry)| last.kind == Kind::Directory)
        {
            end = position;
            return Ok(false);
        }
        found.push((name, entry));
        Ok(true)
    })?;
    Ok((found, end))
}

fn compile(pattern: &str) -> Result<GlobMatcher, Rejection> {
    if pattern.len() > MAX_NAME_BYTES || pattern.contains('/') {
        return Err(refuse(format!("a pattern matches one name: it has no `/`, and at most {MAX_NAME_BYTES} bytes")));
    }
    let glob = GlobBuilder::new(pattern).backslash_escape(true).build();
    Ok(glob.map_err(|error| refuse(format!("{pattern:?} is no pattern: {}", error.kind())))?.compile_matcher())
}

pub fn search(
    state: &Txn<'_>,
    rights: Rights,
    (pattern, ignore_case): (&str, bool),
    mut open: Vec<Searched>,
) -> Result<TreeReply, Rejection> {
    let fold = |text: &str| if ignore_case { text.to_lowercase() } else { text.into() };
    let (pattern, mut access) = (compile(&fold(pattern))?, Access::new(state, rights));
    let (mut found, mut bytes, mut visits) = (Vec::new(), 0, 0);
    while visits < VISITS_PER_PAGE
        && bytes < PAGE_BYTES
        && let Some(&Searched { dir, position, .. }) = open.last()
    {
        visits += 1;
        if open.len() > MAX_DEPTH || open.iter().any(|one| one.name.len() > MAX_NAME_BYTES) {
            return Err(refuse(format!("a search goes at most {MAX_DEPTH} directories deep")));
        }
        let may_list = position < u64::MAX && access.open(dir, READ | SEARCH)?.is_some();
        if !may_list && position == 0 && open.len() == 1 {
            return Err(Refusal::Denied.into());
        } else if !may_list {
            open.pop();
            continue;
        }
        let ((page, mut end), mut below) = (entries(state, dir, position)?, None);
        for (name, entry) in page {
            visits += 1;
            if pattern.is_match(fold(&String::from_utf8_lossy(name.as_bytes()))) {
                let parts: Vec<_> = open.iter().skip(1).map(|one| &one.name[..]).chain([name.as_bytes()]).collect();
                let path = Bytes::from(parts.join(&b'/'));
                bytes += path.len();
                found.push((path, entry.kind));
            }
            if entry.kind == Kind::Directory {
                end = name.position() + 1;
                below = Some(Searched { dir: entry.inode, name: Bytes::copy_from_slice(name.as_bytes()), position: 0 });
                break;
            }
        }
        open.last_mut().into_iter().for_each(|last| last.position = end);
        open.extend(below);
    }
    Ok(TreeReply::Find { found, open })
}
