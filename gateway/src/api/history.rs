//! What has happened to a path, and what happens to it from now on.

use super::json;
use super::users::Names;
use crate::Shared;
use crate::paths::{encode, is_hidden};
use crate::problem::{Answer, Problem};
use crate::scope::{Own, Scope, Target};
use axum::extract::{Query, State};
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use axum::response::sse::{Event, Sse};
use bytes::Bytes;
use dfs_client::paths::trees::path_of;
use dfs_common::wire::tree::{Bookmark, Happening, TreeReply, TreeRequest};
use serde::Deserialize;
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const MAX_EVENTS: usize = 1000;
const LOG_LIMIT: Duration = Duration::from_secs(20);
/// The client then connects again from where it was, which checks its login or its share anew.
const WATCH_LIMIT: Duration = Duration::from_secs(30);
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);

#[derive(Deserialize)]
pub struct Limit {
    limit: Option<usize>,
}

/// `top` is shown as `base`. `None` if it concerns only what is hidden.
fn describe(event: &Happening, (top, base): (&Path, &Path), names: &Names) -> Option<Value> {
    let shown = |path: &Option<Bytes>| {
        let path = path.as_deref().map(path_of).filter(|path| !is_hidden(path))?;
        Some(encode(base.components().chain(path.strip_prefix(top).ok()?.components()).collect::<PathBuf>()))
    };
    let (path, old_path) = (shown(&event.path), shown(&event.old_path));
    let is_upload = event.old_path.as_deref().is_some_and(|old| is_hidden(&path_of(old)));
    let deed = if is_upload { "created".into() } else { format!("{:?}", event.deed).to_lowercase() };
    (path.is_some() || old_path.is_some()).then(|| {
        json!({ "time": event.time.seconds, "user": names.of(event.uid), "event": deed, "path": path, "old_path": old_path })
    })
}

pub async fn log(
    State(gateway): State<Shared>,
    Own { account, path }: Own,
    Query(Limit { limit }): Query<Limit>,
) -> Answer {
    let (fs, names, limit) = (account.fs, Names::fetch(&gateway).await?, limit.unwrap_or(100).min(MAX_EVENTS));
    let (top, began, mut all) = (fs.spell(&path).await?, Instant::now(), Vec::new());
    fs.ask(&path, TreeRequest::Settle).await?;
    let mut place = Some((Vec::new(), u64::MAX));
    while let Some((followed, before)) = place.filter(|_| all.len() < limit && began.elapsed() < LOG_LIMIT) {
        let reply = fs.ask(&path, TreeRequest::Log { path: top.clone(), followed, before }).await?;
        let TreeReply::Log { events, followed, next } = reply else { return Err(Problem::unexpected()) };
        all.extend(events.iter().filter_map(|event| describe(event, ("/".as_ref(), "/".as_ref()), &names)));
        place = next.map(|next| (followed, next));
    }
    all.truncate(limit);
    json(all)
}

fn bookmark(asked: &HeaderMap) -> Option<Bookmark> {
    let (first, second) = asked.get("last-event-id")?.to_str().ok()?.split_once('-')?;
    Some([first.parse().ok()?, second.parse().ok()?])
}

pub async fn watch(
    State(gateway): State<Shared>,
    Target { scope: Scope { fs, origin, .. }, path }: Target,
    asked: HeaderMap,
) -> Answer {
    let (within, now) = (fs.canonicalize(&path).await?, Instant::now());
    // A visitor learns what changes in a share, but not who does it, nor what came before.
    let (names, since) =
        if origin.is_some() { (Names::withheld(), None) } else { (Names::fetch(&gateway).await?, bookmark(&asked)) };
    let (is_gap, (fs, top)) = (
        since.is_none() && bookmark(&asked).is_some(),
        origin.map_or((fs, "/".into()), |origin| (origin.fs, origin.path)),
    );
    let spelt = fs.spell(&top.components().chain(within.components().skip(1)).collect::<PathBuf>()).await?;
    let events = futures::stream::try_unfold((since, is_gap), move |(since, is_gap)| {
        let (fs, path, top, names, spelt) = (fs.clone(), path.clone(), path_of(&spelt), names.clone(), spelt.clone());
        async move {
            if now.elapsed() > WATCH_LIMIT {
                return Ok(None);
            }
            let reply = fs.ask(&path, TreeRequest::Watch { path: spelt, since }).await?;
            let TreeReply::Watch { events, next, missed } = reply else { return Err(Problem::unexpected()) };
            let events: Vec<_> = events.iter().filter_map(|event| describe(event, (&top, &path), &names)).collect();
            let event = Event::default().id(format!("{}-{}", next[0], next[1])).retry(RECONNECT_PAUSE);
            let event = event.data(json!({ "events": events, "missed": missed || is_gap }).to_string());
            Ok(Some((event, (Some(next), false))))
        }
    });
    Ok(Sse::new(events).into_response())
}
