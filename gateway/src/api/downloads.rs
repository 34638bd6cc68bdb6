//! A file's bytes, with ranges and validators.

use super::reading::{Next, Reading};
use crate::paths::{self, tag};
use crate::problem::{Answer, Problem};
use crate::scope::{Scope, Target};
use crate::{Gateway, Shared};
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::IntoResponse;
use dfs_client::paths::{Filesystem, Kind, OpenOptions};
use headers::{ContentLength, ContentRange, ETag, HeaderMapExt, IfMatch, IfNoneMatch, IfRange, LastModified};
use std::ffi::{OsStr, OsString};
use std::ops::{Bound, Range};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

/// The year 9999, after which HTTP has no dates.
const LAST_DATE: Duration = Duration::from_secs(253_370_764_800);

pub async fn get(State(gateway): State<Shared>, Target { scope, path }: Target, asked: HeaderMap) -> Answer {
    let name = name_in(&scope, &path);
    send(&gateway, scope.fs, path, name, &asked).await
}

/// What a download is saved as.
pub fn name_in(scope: &Scope, path: &Path) -> OsString {
    scope.named(path).file_name().unwrap_or("dfs".as_ref()).to_owned()
}

/// A directory goes as a zip.
pub async fn send(gateway: &Gateway, fs: Filesystem, path: PathBuf, name: OsString, asked: &HeaderMap) -> Answer {
    match fs.stat(&path).await?.kind {
        Kind::Directory => super::archive::send(gateway, fs, path, name).await,
        _ => send_file(&fs, &path, &name, asked).await,
    }
}

/// Always an attachment, which `img` and `video` ignore, so that no stored page is ever shown as one.
pub fn disposition(name: &OsStr) -> Answer<HeaderValue> {
    let text: String =
        name.to_string_lossy().chars().map(|letter| if letter.is_control() { '_' } else { letter }).collect();
    let is_plain = |letter: &char| letter.is_ascii_alphanumeric() || " .-_()".contains(*letter);
    let plain: String = text.chars().map(|letter| Some(letter).filter(is_plain).unwrap_or('_')).collect();
    format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{}", paths::encode(&text))
        .try_into()
        .map_err(Problem::invalid)
}

/// Nothing goes out as a page, a script or a style sheet.
fn media_type(name: &OsStr) -> &'static str {
    match mime_guess::from_path(name).first_raw().and_then(|kind| Some((kind, kind.split_once('/')?.0))) {
        Some((kind, "image" | "video" | "audio")) => kind,
        Some((kind @ "application/pdf", _)) => kind,
        Some((_, "text")) => "text/plain",
        _ => "application/octet-stream",
    }
}

pub fn etag(tag: &str) -> Answer<ETag> {
    format!("\"{tag}\"").parse().map_err(Problem::invalid)
}

/// `None` for the whole file. Several ranges get that too, as HTTP allows.
fn wanted(asked: &HeaderMap, size: u64) -> Option<Range<u64>> {
    let header: headers::Range = asked.typed_get()?;
    // With the greatest length a suffix is always kept, and its own length can be worked out.
    let is_suffix = asked.get(header::RANGE)?.as_bytes().starts_with(b"bytes=-");
    match header.satisfiable_ranges(u64::MAX).collect::<Vec<_>>()[..] {
        [(Bound::Included(first), _)] if is_suffix => Some(size.saturating_sub(u64::MAX - first)..size),
        [(Bound::Included(first), Bound::Unbounded)] => Some(first..size),
        [(Bound::Included(first), Bound::Included(last))] if first <= last => {
            Some(first..size.min(last.saturating_add(1)))
        }
        _ => None,
    }
}

/// If the file is rewritten meanwhile the connection is broken, so the reader cannot take what it has for the file.
fn bytes_of(reading: Reading) -> Body {
    Body::from_stream(futures::stream::try_unfold(reading, |mut reading| async move {
        match reading.next().await? {
            Next::Bytes(bytes) => Ok(Some((bytes, reading))),
            Next::End => Ok(None),
            Next::Changed => Err(Problem::unavailable("the file has changed")),
        }
    }))
}

pub async fn send_file(fs: &Filesystem, path: &Path, name: &OsStr, asked: &HeaderMap) -> Answer {
    let file = fs.open(path, OpenOptions::new().read(true)).await?;
    let (found, mut headers) = (file.stat().await?, HeaderMap::new());
    let (etag, modified) =
        (etag(&tag(&found))?, LastModified::from(found.modified.clamp(UNIX_EPOCH, UNIX_EPOCH + LAST_DATE)));
    headers.typed_insert(etag.clone());
    headers.typed_insert(modified);
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("private, no-cache"));
    if asked.typed_get::<IfMatch>().is_some_and(|condition| !condition.precondition_passes(&etag)) {
        return Err(Problem::new(StatusCode::PRECONDITION_FAILED, "the file has changed"));
    } else if asked.typed_get::<IfNoneMatch>().is_some_and(|condition| !condition.precondition_passes(&etag)) {
        return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
    }
    // A date cannot tell two versions of one second apart, so only a tag lets a download go on.
    let is_stale = asked.typed_get::<IfRange>().is_some_and(|condition| condition.is_modified(Some(&etag), None));
    let part = wanted(asked, found.size).filter(|_| !is_stale);
    if let Some(part) = part.clone() {
        if part.is_empty() {
            headers.typed_insert(ContentRange::unsatisfied_bytes(found.size));
            return Ok(
                (headers, Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, "the file ends before that")).into_response()
            );
        }
        headers.typed_insert(ContentRange::bytes(part, found.size).map_err(|_| Problem::invalid("that is no range"))?);
    }
    let (status, range) = part.map_or((StatusCode::OK, 0..found.size), |part| (StatusCode::PARTIAL_CONTENT, part));
    headers.typed_insert(ContentLength(range.end - range.start));
    headers.typed_insert(headers::AcceptRanges::bytes());
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type(name)));
    headers.insert(header::CONTENT_DISPOSITION, disposition(name)?);
    Ok((status, headers, bytes_of(Reading::new(file, found, range))).into_response())
}
