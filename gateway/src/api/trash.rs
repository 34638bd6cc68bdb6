//! The caller's trash.

use super::json;
use super::users::Names;
use crate::paths::{Encoded, encode, is_hidden};
use crate::problem::{Answer, Problem};
use crate::scope::Own;
use crate::{Gateway, Shared};
use axum::Json;
use axum::extract::{Query, State};

use dfs_client::paths::trees::{Removed, path_of};
use dfs_common::ids::InodeId;
use dfs_common::namespace::Kind;
use serde::Deserialize;
use serde_json::json;
use std::collections::HashMap;
use std::time::Duration;
use tokio::sync::MutexGuard;

const MAX_ROWS: usize = 1000;
/// They are all held at once, to find the trees among them, so requests take turns.
const MAX_ITEMS: usize = 200_000;
const TURN_LIMIT: Duration = Duration::from_secs(30);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Choice {
    id: Option<u64>,
    to: Option<Encoded>,
}

#[derive(Deserialize)]
pub struct Which {
    id: Option<u64>,
}

/// For each item, the latest first, the index of the outermost that it went with. A directory is removed after all
/// that was in it.
fn tops(items: &[Removed]) -> impl Iterator<Item = (&Removed, usize)> {
    let mut top_of = HashMap::<InodeId, usize>::new();
    items.iter().enumerate().rev().map(move |(index, one @ (_, item))| {
        let top = top_of.get(&item.dir).copied().unwrap_or(index);
        top_of.extend((item.kind == Kind::Directory).then_some((item.inode, top)));
        (one, top)
    })
}

async fn turn(gateway: &Gateway) -> Answer<MutexGuard<'_, ()>> {
    tokio::time::timeout(TURN_LIMIT, gateway.trash_turn.lock())
        .await
        .map_err(|_| Problem::unavailable("the trash is busy: try again"))
}

pub async fn list(State(gateway): State<Shared>, Own { account, path }: Own) -> Answer {
    let _turn = turn(&gateway).await?;
    let ((items, is_complete), names) =
        (account.fs.latest_trash(&path, MAX_ITEMS).await?, Names::fetch(&gateway).await?);
    let mut totals = std::collections::BTreeMap::<usize, (u64, u64)>::new();
    for ((_, item), top) in tops(&items).filter(|&(_, top)| !is_hidden(&path_of(&items[top].0))) {
        let total = totals.entry(top).or_default();
        *total = (total.0 + 1, total.1 + item.bytes);
    }
    let rows = totals.iter().rev().take(MAX_ROWS).map(|(&top, (count, bytes))| {
        let (path, item) = &items[top];
        json!({
            "id": item.serial, "path": encode(path_of(path)), "directory": item.kind == Kind::Directory, "items": count,
            "bytes": bytes, "removed": item.time.seconds, "user": names.of(item.by.uid), "replaced": item.replaced,
        })
    });
    json(json!({ "items": rows.collect::<Vec<_>>(), "complete": is_complete && totals.len() <= MAX_ROWS }))
}

pub async fn restore(
    State(gateway): State<Shared>,
    Own { account, path }: Own,
    Json(Choice { id, to }): Json<Choice>,
) -> Answer {
    let (fs, _turn) = (account.fs, turn(&gateway).await?);
    if !fs.latest_trash(&path, MAX_ITEMS).await?.1 {
        return Err(Problem::invalid(format!("that is over {MAX_ITEMS} items: restore it with `dfs trash restore`")));
    }
    let plan = fs.plan_restore(&path, id, false, to.as_ref().map(|to| &*to.0)).await?;
    let restored = fs.restore(&path, &plan, |_, _| ()).await?;
    json(json!({ "restored": restored, "obstructed": plan.obstructed.iter().map(encode).collect::<Vec<_>>() }))
}

pub async fn purge(
    State(gateway): State<Shared>,
    Own { account, path }: Own,
    Query(Which { id }): Query<Which>,
) -> Answer {
    let (mut purged, _turn) = (0, turn(&gateway).await?);
    loop {
        let (items, is_complete) = account.fs.latest_trash(&path, MAX_ITEMS).await?;
        let is_chosen = |&(_, top): &(&Removed, usize)| id.is_none_or(|id| items[top].1.serial == id);
        let chosen: Vec<_> = tops(&items).filter(is_chosen).map(|(one, _)| one.clone()).collect();
        account.fs.purge(&path, &chosen).await?;
        purged += chosen.len();
        if is_complete || id.is_some() {
            return json(json!({ "purged": purged }));
        }
    }
}
