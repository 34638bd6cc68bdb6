//! Who changed what, and the table at any of those moments. A moment is an offset in the journal.

use super::access::Access;
use super::journal::{By, Entry, Journal};
use super::off_thread;
use crate::accounts::Account;
use crate::problem::{Answer, Problem};
use crate::{Shared, records};
use axum::Json;
use axum::extract::{Query, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::IntoResponse;
use dfs_sheet::Delimiter;
use serde::Deserialize;
use serde_json::json;

const PAGE_ENTRIES: usize = 100;

#[derive(Deserialize)]
pub struct Page {
    before: Option<u64>,
}

#[derive(Deserialize)]
pub struct Moment {
    at: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Return {
    to: u64,
}

pub async fn history(State(gateway): State<Shared>, access: Access, Query(Page { before }): Query<Page>) -> Answer {
    let folder = access.folder(&gateway).await?;
    let journal = Journal::open(&folder).await?;
    let stretch =
        journal.before(journal.bytes().await?.min(before.map_or(u64::MAX, |id| id.saturating_sub(1)))).await?;
    access.confirm(&folder).await?;
    let is_news = |entry: &Entry| entry.by == By::Import || !entry.changes.listed.is_empty();
    let page: Vec<_> = stretch.lines.iter().rev().filter(|(_, line)| is_news(&line.entry)).take(PAGE_ENTRIES).collect();
    let next = page.get(PAGE_ENTRIES - 1).map(|(id, _)| *id).or((stretch.start > 0).then_some(stretch.start + 1));
    let entries = page.iter().map(|(id, line)| {
        let Entry { time, by, changes, returned_to, .. } = &line.entry;
        let user = if let By::Person { name, .. } = by { Some(name) } else { None };
        json!({
            "id": id, "time": time, "user": user, "first": *by == By::Import, "returned_to": returned_to,
            "changes": changes.listed, "more": changes.more,
        })
    });
    Ok(Json(json!({ "entries": entries.collect::<Vec<_>>(), "next": next })).into_response())
}

async fn require_moment(journal: &Journal, id: u64) -> Answer<()> {
    let is_known =
        id <= journal.bytes().await? && journal.before(id).await?.lines.last().is_some_and(|(end, _)| *end == id);
    is_known.then_some(()).ok_or_else(|| Problem::missing("the history has no entry with that id"))
}

pub async fn return_to(
    State(gateway): State<Shared>,
    account: Account,
    access: Access,
    Json(Return { to }): Json<Return>,
) -> Answer {
    access.require_editor()?;
    let seat = access.seat(&gateway).await?;
    require_moment(&seat.journal, to).await?;
    // If the caller hangs up, the document must not be left ahead of the journal.
    let returned = tokio::spawn(async move {
        let _job = gateway.sheets.large_job().await?;
        let ((mut earlier, time), mut live) = (seat.journal.replay(to).await?, seat.caught_up().await?);
        live.require_space()?;
        let (update, changes) = tokio::task::block_in_place(|| live.document.return_to(&mut earlier, records::now()));
        let entry = Entry::new(By::Person { name: account.name, uid: account.uid }, changes);
        seat.commit(&mut live, vec![(Entry { returned_to: Some(time), ..entry }, update.into())]).await
    });
    returned.await.map_err(Problem::unavailable)??;
    Ok(StatusCode::NO_CONTENT.into_response())
}

pub async fn export(State(gateway): State<Shared>, access: Access, Query(Moment { at }): Query<Moment>) -> Answer {
    let seat = access.seat(&gateway).await?;
    let _job = gateway.sheets.large_job().await?;
    let table = match at {
        Some(at) => {
            require_moment(&seat.journal, at).await?;
            seat.journal.replay(at).await?.0.table()
        }
        None => seat.in_step_with_file().await?.document.table(),
    };
    access.confirm(&seat.folder).await?;
    // Where people write decimal commas, their programs expect semicolons.
    let delimiter =
        seat.folder.head().await?.map(|head| head.dialect.delimiter).filter(|&own| own == Delimiter::Semicolon);
    let text = off_thread(move || dfs_sheet::export(&table, delimiter.unwrap_or(Delimiter::Comma))).await??;
    let mut name = access.path.file_stem().unwrap_or_default().to_owned();
    name.push(" (export).csv");
    let kind = HeaderValue::from_static("text/plain; charset=utf-8");
    Ok(([(header::CONTENT_TYPE, kind), (header::CONTENT_DISPOSITION, crate::api::disposition(&name)?)], text)
        .into_response())
}
