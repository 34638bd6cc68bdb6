//! Downloads that wait for their servers.

use super::{created, done, downloads, json};
use crate::Shared;
use crate::accounts::Account;
use crate::gatherings::{Gathering, Stage, Wish};
use crate::problem::{Answer, Problem};
use crate::scope::{Through, path_of};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, Uri};
use dfs_client::paths::{Kind, escaped};
use dfs_common::namespace::READ;
use serde_json::json;

pub async fn start(
    State(gateway): State<Shared>,
    account: Account,
    uri: Uri,
    Query(Through { share }): Query<Through>,
) -> Answer {
    // Unlike other changes, this needs no right to write to a share.
    let (scope, path) = (gateway.scope(&account, share.as_deref()).await?, path_of(&uri));
    scope.fs.require(&path, READ).await?;
    let found = scope.fs.stat(&path).await?;
    let bytes = if found.kind == Kind::File { found.size.min(found.allocated) } else { 0 };
    let name = downloads::name_in(&scope, &path);
    created(json!({ "id": gateway.gatherings.start(&account, scope.fs, Wish { share, path, name }, bytes)? }))
}

pub async fn list(State(gateway): State<Shared>, account: Account) -> Answer {
    let describe = |(id, Gathering { wish, stage, spooled_bytes, .. })| {
        let (state, last, error) = match stage {
            Stage::Gathering(last) => ("gathering", last, None),
            Stage::Ready => ("ready", None, None),
            Stage::Failed(error) => ("failed", None, Some(error)),
        };
        json!({
            "id": id, "name": escaped(wish.name), "state": state, "error": error, "spooled": spooled_bytes,
            "at_hand": last.map(|last| last.at_hand), "missing": last.map(|last| last.missing),
        })
    };
    json(gateway.gatherings.list(&account).into_iter().map(describe).collect::<Vec<_>>())
}

/// The file as it is now, under the caller's permissions as they are now. The spool only stands in for block servers.
pub async fn download(
    State(gateway): State<Shared>,
    account: Account,
    Path(id): Path<String>,
    asked: HeaderMap,
) -> Answer {
    let Gathering { wish: Wish { share, path, name }, stage, spool, .. } = gateway.gatherings.get(&account, &id)?;
    if !matches!(stage, Stage::Ready) {
        return Err(Problem::new(StatusCode::CONFLICT, "not all of its shards have been gathered"));
    }
    let fs = gateway.scope(&account, share.as_deref()).await?.fs.with_spool(spool);
    downloads::send(&gateway, fs, path, name, &asked).await
}

pub async fn remove(State(gateway): State<Shared>, account: Account, Path(id): Path<String>) -> Answer {
    gateway.gatherings.remove(&account, &id)?;
    done()
}
