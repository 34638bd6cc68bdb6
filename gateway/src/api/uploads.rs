//! A whole file in one request. It has no name until its last byte is in, so an interruption leaves nothing.

use super::downloads::etag;
use crate::Shared;
use crate::paths::{describe, tag};
use crate::problem::{Answer, Problem};
use crate::scope::Target;
use axum::Json;
use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use dfs_client::paths::{File, Filesystem, OpenOptions};
use dfs_common::MIB;
use dfs_common::wire::tree::TreeRequest;
use futures::StreamExt;
use headers::{ContentLength, HeaderMapExt, IfMatch, IfNoneMatch};
use serde::Deserialize;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A smaller file is charged to its quotas only as it gets its name, which saves asking.
const UNASKED_BYTES: u64 = MIB as u64;

/// A file without a name counts against no quota, so its writer must keep within what is left.
#[derive(Debug)]
pub struct Intake {
    fs: Filesystem,
    path: PathBuf,
    pub file: File,
    pub len: u64,
    room: u64,
}

pub async fn require_room(fs: &Filesystem, path: &Path, bytes: u64) -> Answer<u64> {
    let dir = path.parent().unwrap_or(path);
    let mut free = fs.usage(dir).await?.free_bytes;
    if free < bytes {
        fs.ask(dir, TreeRequest::Settle).await?;
        free = fs.usage(dir).await?.free_bytes;
    }
    let full =
        || Problem::new(StatusCode::INSUFFICIENT_STORAGE, format!("there is room for only {free} more bytes there"));
    (bytes <= free).then_some(free).ok_or_else(full)
}

/// Replacing a file would take it from under whoever has locked it, on a mount or over WebDAV.
pub async fn require_unlocked(fs: &Filesystem, path: &Path) -> Answer<()> {
    match fs.open(path, OpenOptions::new().read(true)).await {
        Ok(file) if file.is_locked().await? => Err(Problem::new(StatusCode::LOCKED, "someone has locked the file")),
        _ => Ok(()),
    }
}

pub fn time_of(seconds: Option<u32>) -> Option<SystemTime> {
    seconds.map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds.into()))
}

impl Intake {
    pub async fn begin(fs: &Filesystem, path: &Path, replace: bool, length: Option<u64>) -> Answer<Self> {
        let file = fs.draft(path, replace).await?;
        let mut intake = Self { fs: fs.clone(), path: path.into(), file, len: 0, room: UNASKED_BYTES };
        intake.make_room(length.unwrap_or(0)).await?;
        Ok(intake)
    }

    async fn make_room(&mut self, bytes: u64) -> Answer<()> {
        if bytes > self.room {
            self.room = require_room(&self.fs, &self.path, bytes).await?;
        }
        Ok(())
    }

    pub async fn add(&mut self, bytes: &[u8]) -> Answer<()> {
        self.make_room(self.len + bytes.len() as u64).await?;
        self.file.write_at(self.len, bytes).await?;
        self.len += bytes.len() as u64;
        Ok(())
    }
}

#[derive(Deserialize)]
pub struct Particulars {
    modified: Option<u32>,
}

/// Returns whether there is a file already.
async fn check_conditions(fs: &Filesystem, path: &Path, asked: &HeaderMap) -> Answer<bool> {
    let old = fs.stat(path).await.ok().map(|old| etag(&tag(&old))).transpose()?;
    if asked
        .typed_get::<IfNoneMatch>()
        .zip(old.as_ref())
        .is_some_and(|(condition, old)| !condition.precondition_passes(old))
    {
        return Err(Problem::new(StatusCode::PRECONDITION_FAILED, "a file of that name exists"));
    } else if asked
        .typed_get::<IfMatch>()
        .is_some_and(|condition| !old.as_ref().is_some_and(|old| condition.precondition_passes(old)))
    {
        return Err(Problem::new(StatusCode::PRECONDITION_FAILED, "the file has changed"));
    } else if old.is_some() {
        require_unlocked(fs, path).await?;
    }
    Ok(old.is_some())
}

pub async fn put(
    State(gateway): State<Shared>,
    Target { scope, path }: Target,
    Query(Particulars { modified }): Query<Particulars>,
    asked: HeaderMap,
    body: Body,
) -> Answer {
    if asked.contains_key("content-range") {
        return Err(Problem::invalid("PUT takes a whole file: /api/uploads takes one in parts"));
    }
    // A shared file is its own top, so it is replaced where its maker has it.
    let origin = scope.origin.filter(|origin| origin.is_file && path == Path::new("/"));
    let (fs, place) = origin.as_ref().map_or((&scope.fs, &path), |origin| (&origin.fs, &origin.path));
    check_conditions(fs, place, &asked).await?;
    let length = asked.typed_get::<ContentLength>().map(|length| length.0);
    let (mut intake, mut chunks) = (Intake::begin(fs, place, true, length).await?, body.into_data_stream());
    while let Some(chunk) = chunks.next().await {
        intake.add(&chunk.map_err(|error| Problem::invalid(format!("the upload was cut short: {error}")))?).await?;
    }
    let (replaces, mut headers) = (check_conditions(fs, place, &asked).await?, HeaderMap::new());
    let (fs, place) = (fs.clone(), place.clone());
    // If the caller hangs up now, it must not stop half-way.
    let published = tokio::spawn(async move {
        fs.publish(&intake.file, &place, replaces, time_of(modified)).await?;
        let found = intake.file.stat().await?;
        if let Some(origin) = origin {
            origin.follow(&gateway, found.inode).await?;
        }
        Answer::Ok(found)
    });
    let found = published.await.map_err(Problem::unavailable)??;
    headers.typed_insert(etag(&tag(&found))?);
    Ok((if replaces { StatusCode::OK } else { StatusCode::CREATED }, headers, Json(describe(&path, &found)))
        .into_response())
}
