//! WebDAV, by `dav-server`. This checks first what that library would let through.

mod files;
mod locks;
mod properties;
mod replacing;
mod tree;

pub use locks::Locks;

use crate::accounts::Account;
use crate::problem::{Answer, Problem};
use crate::{Shared, api};
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use dav_server::DavHandler;
use dav_server::davpath::DavPath;
use dav_server::fs::FsError;
use dfs_client::paths::Filesystem;
use dfs_common::KIB;
use dfs_common::namespace::{READ, WRITE};
use futures::StreamExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

const PREFIX: &str = "/dav";
const MAX_XML_BYTES: usize = 64 * KIB;
/// The parser recurses for each element in another.
const MAX_TAGS: usize = 1024;
/// Of bytes times tags, since each element gets a copy of every namespace.
const MAX_WEIGHT: usize = 1 << 20;

/// One request's user.
#[derive(Clone)]
struct Visit {
    gateway: Shared,
    user: String,
    fs: Filesystem,
    /// A tree that is being copied. Taking it for a file, the library copies it in one call, and follows no symlink in it.
    copied: Option<PathBuf>,
    /// Of a COPY or a MOVE, and whether the library has asked to remove what is there.
    destination: Option<PathBuf>,
    replaces: Arc<AtomicBool>,
    /// The request names a version of its file.
    is_conditional: bool,
    /// A listing has failed. The library would end it as if it were whole.
    is_broken: Arc<AtomicBool>,
}

impl std::fmt::Debug for Visit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.fs.fmt(f)
    }
}

fn failure(problem: impl Into<Problem>) -> FsError {
    let problem = problem.into();
    match problem.status {
        StatusCode::NOT_FOUND => FsError::NotFound,
        StatusCode::FORBIDDEN | StatusCode::BAD_REQUEST => FsError::Forbidden,
        StatusCode::CONFLICT => FsError::Exists,
        StatusCode::INSUFFICIENT_STORAGE => FsError::InsufficientStorage,
        StatusCode::PAYLOAD_TOO_LARGE => FsError::TooLarge,
        _ => {
            tracing::warn!("a WebDAV request fails: {problem}");
            FsError::GeneralFailure
        }
    }
}

fn path_of(uri: &Uri) -> Answer<PathBuf> {
    let mut path = DavPath::new(uri.path()).map_err(|_| Problem::invalid("that is no path"))?;
    let is_ours = path.as_pathbuf().starts_with(PREFIX) && path.set_prefix(PREFIX).is_ok();
    is_ours.then(|| path.as_pathbuf()).ok_or_else(|| Problem::forbidden("that is outside /dav/"))
}

fn is_harmless(xml: &[u8]) -> bool {
    // Without its zeros, UTF-16 reads as ASCII does.
    let text: Vec<u8> = xml.iter().copied().filter(|&byte| byte != 0).collect();
    let tags = text.iter().filter(|&&byte| byte == b'<').count();
    tags <= MAX_TAGS && tags * text.len() <= MAX_WEIGHT && !text.windows(9).any(|word| word == b"<!DOCTYPE")
}

async fn checked_xml(body: Body) -> Answer<Body> {
    let too_large = || {
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "the XML is too large, has too many tags, or has a document type")
    };
    let bytes = axum::body::to_bytes(body, MAX_XML_BYTES).await.map_err(|_| too_large())?;
    if !is_harmless(&bytes) {
        return Err(too_large());
    }
    Ok(bytes.into())
}

fn destination(parts: &Parts) -> Answer<PathBuf> {
    let to = parts.headers.get("destination").and_then(|to| Uri::try_from(to.as_bytes()).ok());
    path_of(&to.ok_or_else(|| Problem::invalid("it needs a Destination"))?)
}

fn is_shallow(parts: &Parts) -> bool {
    parts.headers.get("depth").is_some_and(|depth| depth == "0")
}

async fn check(fs: &Filesystem, parts: &Parts, path: &std::path::Path) -> Answer<()> {
    match parts.method.as_str() {
        "PATCH" => Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, "files are replaced whole")),
        "PUT" if parts.headers.contains_key("content-range") => Err(Problem::invalid("files are replaced whole")),
        // Or anyone could keep others from files that they may only see.
        "LOCK" if fs.stat(path).await.is_ok() => Ok(fs.require(path, WRITE).await?),
        "PROPFIND" if !is_shallow(parts) && fs.directory(path).await.is_ok() => Ok(fs.list(path).await.map(drop)?),
        // A source that is in the destination would be removed with it.
        "COPY" | "MOVE" => {
            let (source, needed) = match parts.method == "COPY" {
                true => (fs.canonicalize(path).await?, (path, READ)),
                false => (path.into(), (path.parent().unwrap_or(path), WRITE)),
            };
            fs.require(needed.0, needed.1).await?;
            let to = destination(parts)?;
            if fs.stat(path).await.ok().zip(fs.lstat(&to).await.ok()).is_some_and(|(from, to)| from.inode == to.inode) {
                return Err(Problem::forbidden("the two are the same file"));
            }
            let (Ok(from), Ok(to)) = (fs.spell(&source).await, fs.spell(&to).await) else { return Ok(()) };
            let is_nested =
                dfs_common::wire::tree::is_within(&from, &to) || dfs_common::wire::tree::is_within(&to, &from);
            if is_nested { Err(Problem::forbidden("one of the two is in the other")) } else { Ok(()) }
        }
        _ => Ok(()),
    }
}

async fn answer(gateway: Shared, Account { name, fs, .. }: Account, mut parts: Parts, body: Body) -> Answer {
    let path = path_of(&parts.uri)?;
    if matches!(parts.method, Method::GET | Method::HEAD) {
        if fs.directory(&path).await.is_ok() {
            return Ok("This is a WebDAV folder. Open it in a file manager.\n".into_response());
        }
        return api::send_file(&fs, &path, path.file_name().unwrap_or_default(), &parts.headers).await;
    }
    check(&fs, &parts, &path).await?;
    // It would lift the library's ban on listing a whole tree at once.
    parts.headers.remove("x-litmus");
    let body = if parts.method == Method::PUT { body } else { checked_xml(body).await? };
    let (copied, is_lock) =
        ((parts.method == "COPY" && !is_shallow(&parts)).then(|| path.clone()), parts.method == "LOCK");
    let is_conditional = ["if", "if-match", "if-unmodified-since"].iter().any(|name| parts.headers.contains_key(*name));
    let visit = Visit {
        gateway,
        user: name.clone(),
        fs: fs.for_one_command(),
        copied,
        destination: matches!(parts.method.as_str(), "COPY" | "MOVE").then(|| destination(&parts)).transpose()?,
        replaces: Arc::default(),
        is_conditional,
        is_broken: Arc::default(),
    };
    let handler = DavHandler::builder().strip_prefix(PREFIX).principal(name).hide_symlinks(false);
    let handler = handler.filesystem(Box::new(visit.clone())).locksystem(Box::new(visit.clone())).build_handler();
    let response = handler.handle(Request::from_parts(parts, body)).await;
    if is_lock && response.status() == StatusCode::CREATED {
        visit.hold_new_file(&path).await;
    }
    if response.status() != StatusCode::MULTI_STATUS {
        return Ok(response.map(Body::new));
    }
    let unless_broken =
        move |chunk| if visit.is_broken.load(Relaxed) { Err(std::io::Error::other("a listing failed")) } else { chunk };
    Ok(response.map(|body| Body::from_stream(body.map(unless_broken))))
}

pub async fn serve(State(gateway): State<Shared>, request: Request) -> Response {
    let (parts, body) = request.into_parts();
    match gateway.basic_caller(&parts).await {
        Ok(account) => answer(gateway, account, parts, body).await.into_response(),
        Err(problem) => ([("www-authenticate", "Basic realm=\"dfs\", charset=\"UTF-8\"")], problem).into_response(),
    }
}
