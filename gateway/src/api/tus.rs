//! Resumable uploads, by tus 1.0 with its extensions for creation, termination and expiry.
//!
//! The bytes gather in a hidden file beside their place. Its size is the offset, so any gateway can go on with it.

use super::done;
use super::uploads::{require_room, require_unlocked, time_of};
use crate::accounts::Account;
use crate::paths::{self, Encoded, PARTIAL_PREFIX};
use crate::problem::{Answer, Problem};
use crate::records::{self, Grants, Place, Record};
use crate::scope::Through;
use crate::{Gateway, Shared};
use axum::body::Body;
use axum::extract::{Path, Query, Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use dfs_client::paths::{File, Filesystem, Lock, OpenOptions};
use dfs_common::ids::InodeId;
use dfs_common::namespace::Name;
use dfs_common::reduction::CHUNK_BYTES;
use futures::StreamExt;
use headers::HeaderMapExt;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, UNIX_EPOCH};

const VERSION: &str = "1.0.0";
const LIFE: Duration = Duration::from_secs(7 * 86_400);
/// A client that missed the last answer must be able to learn that it has finished.
const LIFE_WHEN_DONE: Duration = Duration::from_secs(3600);
/// For an earlier request of the same upload to end.
const LOCK_LIMIT: Duration = Duration::from_secs(12);

pub async fn speak(request: Request, next: Next) -> Response {
    let is_understood =
        request.method() == Method::OPTIONS || request.headers().get("tus-resumable").is_some_and(|it| it == VERSION);
    let mut response = match is_understood {
        true => next.run(request).await,
        false => {
            Problem::new(StatusCode::PRECONDITION_FAILED, "it needs the header Tus-Resumable: 1.0.0").into_response()
        }
    };
    for name in ["tus-resumable", "tus-version"] {
        response.headers_mut().insert(name, HeaderValue::from_static(VERSION));
    }
    response
}

pub async fn describe() -> Response {
    (StatusCode::NO_CONTENT, [("tus-extension", "creation,termination,expiration")]).into_response()
}

fn number(asked: &HeaderMap, name: &str) -> Answer<u64> {
    let value = asked.get(name).and_then(|value| value.to_str().ok()?.parse().ok());
    value.ok_or_else(|| Problem::invalid(format!("it needs a number in the header {name}")))
}

fn metadata(asked: &HeaderMap, key: &str) -> Option<String> {
    let mut pairs =
        asked.get("upload-metadata")?.to_str().ok()?.split(',').filter_map(|pair| pair.trim().split_once(' '));
    String::from_utf8(data_encoding::BASE64.decode(pairs.find(|(other, _)| *other == key)?.1.as_bytes()).ok()?).ok()
}

/// The offset, and when the upload expires.
fn progress(offset: u64, record: &Record) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.typed_insert(headers::Date::from(UNIX_EPOCH + Duration::from_secs(record.expires.unwrap_or(0) as u64)));
    let date = headers.remove("date");
    headers.extend(date.map(|date| (axum::http::HeaderName::from_static("upload-expires"), date)));
    headers.insert("upload-offset", offset.into());
    headers
}

pub(super) struct Upload {
    fs: Filesystem,
    place: Place,
    record: Record,
    length: u64,
    /// Locked. `None` once it is finished.
    pub partial: Option<File>,
}

fn missing() -> Problem {
    Problem::missing("you have no such upload: it may have expired")
}

async fn find(gateway: &Gateway, account: &Account, id: &str) -> Answer<(Place, Record)> {
    let place = Place::of_id(account.shelf(), "upload", id).ok_or_else(missing)?;
    let record = gateway.records().await?.get(&place).await?.filter(|record| account.owns(record));
    Ok((place, record.ok_or_else(missing)?))
}

/// The unfinished file, without its lock, and the length that it is to have.
pub(super) async fn open_partial(gateway: &Gateway, account: &Account, id: &str) -> Answer<(File, u64)> {
    let (_, record) = find(gateway, account, id).await?;
    let Grants::Upload { share, partial, inode, length, done: false, .. } = record.grants else {
        return Err(missing());
    };
    let scope = gateway.scope(account, share.as_deref()).await?;
    let file = scope.fs.open(&partial.0, OpenOptions::new().write(true)).await?;
    if file.stat().await?.inode == inode { Ok((file, length)) } else { Err(missing()) }
}

impl Upload {
    pub async fn resume(gateway: &Gateway, account: &Account, id: &str) -> Answer<Self> {
        let (place, record) = find(gateway, account, id).await?;
        let Grants::Upload { ref share, ref partial, ref path, inode, length, done, .. } = record.grants else {
            return Err(missing());
        };
        let scope = gateway.scope(account, share.as_deref()).await?;
        if done {
            // A browser that remembers it, and is given the same file again, must not take that for stored.
            if !scope.fs.stat(&path.0).await.is_ok_and(|found| found.inode == inode) {
                return Err(missing());
            }
            return Ok(Self { fs: scope.fs, place, record, length, partial: None });
        }
        let file = scope.fs.open(&partial.0, OpenOptions::new().write(true)).await?;
        let busy = |_| Problem::new(StatusCode::LOCKED, "another request is writing to this upload");
        tokio::time::timeout(LOCK_LIMIT, file.lock(Lock::Write)).await.map_err(busy)??;
        // That other request may have finished it, and another file may have been given its name.
        if [scope.fs.lstat(&partial.0).await?.inode, file.stat().await?.inode] != [inode; 2] {
            return Err(missing());
        }
        Ok(Self { fs: scope.fs, place, record, length, partial: Some(file) })
    }

    /// Returns the offset, which is durable. At the end it gives the file its name.
    async fn settle(&mut self, gateway: &Gateway) -> Answer<u64> {
        let Some(file) = &self.partial else { return Ok(self.length) };
        file.sync().await?;
        let offset = file.stat().await?.size;
        if offset == self.length
            && let Grants::Upload { path, replace, modified, done, .. } = &mut self.record.grants
        {
            require_unlocked(&self.fs, &path.0).await?;
            self.fs.publish(file, &path.0, *replace, time_of(*modified)).await?;
            (*done, self.record.expires) = (true, records::after(LIFE_WHEN_DONE));
            gateway.records().await?.update(&self.place, &self.record).await?;
        }
        Ok(offset)
    }

    /// Once bytes have been added. If the caller hangs up now, it does not stop half-way.
    pub async fn acknowledge(self, gateway: Shared) -> Answer {
        let headers =
            tokio::spawn(async move { self.answer(&gateway).await }).await.map_err(Problem::unavailable)??;
        Ok((StatusCode::NO_CONTENT, headers).into_response())
    }

    /// Its lock goes before the answer does.
    async fn answer(mut self, gateway: &Gateway) -> Answer<HeaderMap> {
        let mut headers = progress(self.settle(gateway).await?, &self.record);
        headers.insert("upload-length", self.length.into());
        if let Some(file) = self.partial {
            file.close().await?;
        }
        Ok(headers)
    }
}

pub async fn create(
    State(gateway): State<Shared>,
    account: Account,
    Query(Through { share }): Query<Through>,
    asked: HeaderMap,
) -> Answer {
    let (scope, length) = (gateway.scope(&account, share.as_deref()).await?, number(&asked, "upload-length")?);
    scope.require_writable()?;
    let path = metadata(&asked, "path").ok_or_else(|| Problem::invalid("Upload-Metadata needs the key `path`"))?;
    let (path, replace) = (paths::decode(&path), metadata(&asked, "replace").is_some_and(|value| value == "true"));
    drop(scope.fs.draft(&path, replace).await?);
    require_room(&scope.fs, &path, length).await?;
    // Until it has the permissions of the file that it replaces, nobody else may read it.
    let mode = if scope.fs.stat(&path).await.is_ok() { 0o600 } else { 0o666 };
    let (place, _) = Place::fresh(account.shelf(), "upload");
    let partial = path.with_file_name(format!("{PARTIAL_PREFIX}{}", place.id));
    let modified = metadata(&asked, "modified").and_then(|value| value.parse().ok());
    let file = scope.fs.open(&partial, OpenOptions::new().write(true).create_new(true).mode(mode)).await?;
    let (inode, partial, path) = (file.stat().await?.inode, Encoded(partial), Encoded(path));
    let grants = Grants::Upload { share, partial, inode, path, length, replace, modified, done: false };
    let (record, location) = (account.record(records::after(LIFE), grants), format!("/api/uploads/{}", place.id));
    if let Err(problem) = gateway.records().await?.add(&place, &record).await {
        let _ = discard_partial(&gateway, &record).await;
        return Err(problem);
    }
    let headers = Upload { fs: scope.fs, place, record, length, partial: Some(file) }.answer(&gateway).await?;
    Ok((StatusCode::CREATED, headers, [("location", location)]).into_response())
}

pub async fn look(State(gateway): State<Shared>, account: Account, Path(id): Path<String>) -> Answer {
    Ok(Upload::resume(&gateway, &account, &id).await?.answer(&gateway).await?.into_response())
}

pub async fn extend(
    State(gateway): State<Shared>,
    account: Account,
    Path(id): Path<String>,
    asked: HeaderMap,
    body: Body,
) -> Answer {
    if asked.get("content-type").is_none_or(|kind| kind != "application/offset+octet-stream") {
        return Err(Problem::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "it needs the type application/offset+octet-stream",
        ));
    }
    let (mut offset, upload) = (number(&asked, "upload-offset")?, Upload::resume(&gateway, &account, &id).await?);
    let stored = match &upload.partial {
        Some(file) => file.stat().await?.size,
        None => upload.length,
    };
    if offset != stored {
        return Err(Problem::new(StatusCode::CONFLICT, format!("the upload is at offset {stored}")));
    }
    // Under deduplication only whole chunks are written, since one that a pause splits is never recognised again.
    let grain = match &upload.partial {
        Some(file) if file.terms().await?.dedup => u64::from(CHUNK_BYTES),
        _ => 1,
    };
    let (mut chunks, mut held) = (body.into_data_stream(), Vec::new());
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|error| Problem::invalid(format!("the upload was cut short: {error}")))?;
        let file = upload.partial.as_ref().filter(|_| chunk.len() as u64 <= upload.length.saturating_sub(offset));
        let too_long = || Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "that is more than Upload-Length");
        let file = file.ok_or_else(too_long)?;
        held.extend_from_slice(&chunk);
        offset += chunk.len() as u64;
        let whole = held.len().saturating_sub((offset % grain) as usize);
        file.write_at(offset - held.len() as u64, &held[..whole]).await?;
        held.drain(..whole);
    }
    if let Some(file) = &upload.partial {
        file.write_at(offset - held.len() as u64, &held).await?;
    }
    upload.acknowledge(gateway).await
}

pub async fn cancel(State(gateway): State<Shared>, account: Account, Path(id): Path<String>) -> Answer {
    let (place, record) = find(&gateway, &account, &id).await?;
    discard_partial(&gateway, &record).await?;
    gateway.records().await?.remove(&place).await?;
    done()
}

/// Wherever its directory is by now, and even if its maker has lost the right: nobody else is shown the file.
pub async fn discard_partial(gateway: &Gateway, record: &Record) -> Answer<()> {
    let Grants::Upload { partial, inode, done: false, .. } = &record.grants else { return Ok(()) };
    let (fs, inode) = (gateway.fs().await?, InodeId(*inode));
    let (client, name) = (fs.client(), Name::new(partial.0.file_name().unwrap_or_default().as_bytes()));
    let removed = async {
        let (dir, name) = (client.stat(inode).await?.inode.parent, name?);
        let found = client.lookup(dir, &name).await?.stat.id;
        client.forget(found, 1);
        if found == inode { client.remove(dir, &name, false).await } else { Ok(()) }
    };
    match removed.await {
        Err(dfs_client::Error::Refused(_)) => Ok(()),
        removed => Ok(removed?),
    }
}
