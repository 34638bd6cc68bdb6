//! Listing, searching, making, moving and removing names.

use super::{created, done, json};
use crate::paths::{Encoded, describe, is_hidden};
use crate::problem::{Answer, Problem};
use crate::scope::{Own, Target};
use axum::Json;
use axum::body::Body;
use axum::extract::Query;
use axum::response::IntoResponse;
use dfs_client::paths::trees::path_of;
use dfs_client::paths::{Listing, escaped};
use dfs_common::KIB;
use dfs_common::wire::tree::{Searched, TreeReply, TreeRequest};
use serde::Deserialize;
use serde_json::json;
use std::path::PathBuf;
use std::time::{Duration, Instant};

const CHUNK_BYTES: usize = 64 * KIB;
const MAX_FOUND: usize = 1000;
const SEARCH_LIMIT: Duration = Duration::from_secs(20);

#[derive(Deserialize)]
pub struct Flags {
    #[serde(default)]
    parents: bool,
    #[serde(default)]
    recursive: bool,
    limit: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Destination {
    to: Encoded,
    #[serde(default)]
    replace: bool,
}

#[derive(Deserialize)]
pub struct Search {
    q: String,
}

/// A JSON array on its way out.
struct Entries {
    listing: Listing,
    dir: PathBuf,
    sent: u64,
    limit: u64,
}

impl Entries {
    async fn next_chunk(mut self) -> Answer<(String, Option<Self>)> {
        let mut text = String::from(if self.sent == 0 { "[" } else { "" });
        while text.len() < CHUNK_BYTES {
            let Some(entry) = self.listing.next().await?.filter(|_| self.sent < self.limit) else {
                return Ok((text + "]", None));
            };
            let path = self.dir.join(entry.name);
            if !is_hidden(&path) {
                text += if self.sent == 0 { "" } else { "," };
                text += &describe(&path, &entry.metadata).to_string();
                self.sent += 1;
            }
        }
        Ok((text, Some(self)))
    }
}

pub async fn list(Target { scope, path }: Target, Query(flags): Query<Flags>) -> Answer {
    let entries =
        Entries { listing: scope.fs.list(&path).await?, dir: path, sent: 0, limit: flags.limit.unwrap_or(u64::MAX) };
    let chunks = futures::stream::try_unfold(Some(entries), |entries| async {
        let Some(entries) = entries else { return Ok(None) };
        entries.next_chunk().await.map(Some)
    });
    Ok(([("content-type", "application/json")], Body::from_stream(chunks)).into_response())
}

#[derive(Deserialize)]
pub struct Following {
    follow: Option<bool>,
}

pub async fn stat(Target { scope, path }: Target, Query(Following { follow }): Query<Following>) -> Answer {
    let found = if follow == Some(false) { scope.fs.lstat(&path).await? } else { scope.fs.stat(&path).await? };
    let mut entry = describe(&path, &found);
    entry["name"] = escaped(scope.named(&path).file_name().unwrap_or_default()).into();
    entry["writable"] = (scope.may_write && scope.fs.require(&path, dfs_common::namespace::WRITE).await.is_ok()).into();
    json(entry)
}

pub async fn mkdir(Target { scope, path }: Target, Query(flags): Query<Flags>) -> Answer {
    if flags.parents {
        scope.fs.mkdir_all(&path).await?
    } else {
        scope.fs.mkdir(&path).await?
    }
    created(describe(&path, &scope.fs.stat(&path).await?))
}

pub async fn remove(Target { scope, path }: Target, Query(flags): Query<Flags>) -> Answer {
    let fs = scope.fs.for_one_command();
    if flags.recursive {
        fs.remove_all(&path).await?
    } else {
        fs.remove(&path).await?
    }
    done()
}

pub async fn rename(Target { scope, path }: Target, Json(Destination { to, replace }): Json<Destination>) -> Answer {
    if replace {
        scope.fs.rename(&path, &to.0).await?
    } else {
        scope.fs.rename_new(&path, &to.0).await?
    }
    done()
}

pub async fn copy(Target { scope, path }: Target, Json(Destination { to, replace }): Json<Destination>) -> Answer {
    if replace {
        return Err(Problem::invalid("a copy replaces nothing: copy to a free name, and move that"));
    }
    // If the caller hangs up, it must still finish or clear its draft away.
    tokio::spawn(async move { scope.fs.clone_tree(&path, &to.0).await }).await.map_err(Problem::unavailable)??;
    done()
}

pub async fn search(Target { scope, path }: Target, Query(Search { q }): Query<Search>) -> Answer {
    let pattern =
        if q.contains(['*', '?']) { q } else { format!("*{}*", q.chars().fold(String::new(), push_literally)) };
    let (fs, began, mut entries) = (&scope.fs, Instant::now(), Vec::new());
    let mut open = vec![Searched { dir: fs.directory(&path).await?, name: Default::default(), position: 0 }];
    fs.require(&path, dfs_common::namespace::READ | dfs_common::namespace::SEARCH).await?;
    fs.ask(&path, TreeRequest::Settle).await?;
    let mut is_cut = false;
    while !open.is_empty() && !is_cut && began.elapsed() < SEARCH_LIMIT {
        let request = TreeRequest::Find { pattern: pattern.clone(), ignore_case: true, open };
        let TreeReply::Find { found, open: next } = fs.ask(&path, request).await? else {
            return Err(Problem::unexpected());
        };
        for found in found.iter().map(|(below, _)| path.join(path_of(below))).filter(|found| !is_hidden(found)) {
            is_cut = entries.len() == MAX_FOUND;
            if !is_cut && let Ok(metadata) = fs.lstat(&found).await {
                entries.push(describe(&found, &metadata));
            }
        }
        open = next;
    }
    json(json!({ "entries": entries, "complete": open.is_empty() && !is_cut }))
}

fn push_literally(mut pattern: String, letter: char) -> String {
    pattern.extend("[]{}\\".contains(letter).then_some('\\').into_iter().chain([letter]));
    pattern
}

pub async fn quota(Own { account, path }: Own) -> Answer {
    account.fs.require(&path, dfs_common::namespace::SEARCH).await?;
    let usage = account.fs.usage(&path).await?;
    json(
        json!({ "used_bytes": usage.used_bytes, "free_bytes": usage.free_bytes, "files": usage.inodes, "free_files": usage.free_inodes }),
    )
}
