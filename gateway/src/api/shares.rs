//! Making, listing and ending shares.

use super::logins::expiry;
use super::{created, done, json};
use crate::Shared;
use crate::accounts::Account;
use crate::paths::Encoded;
use crate::problem::{Answer, Problem};
use crate::records::{Grants, Place, Recipient, Record};
use axum::Json;
use axum::extract::{Path, State};
use dfs_client::paths::{Kind, escaped};
use dfs_common::namespace::{READ, WRITE};
use serde::Deserialize;
use serde_json::{Value, json};

const LINK_LIFE: &str = "7d";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewShare {
    path: Encoded,
    /// Without one, it is a link.
    user: Option<String>,
    #[serde(default)]
    write: bool,
    expires_in: Option<String>,
}

/// A recipient is not told where the maker keeps it.
fn describe(id: &str, record: &Record, is_own: bool) -> Option<Value> {
    let Grants::Share { path, parent, with, write, .. } = &record.grants else { return None };
    Some(json!({
        "id": id, "name": escaped(path.0.file_name().unwrap_or("/".as_ref())), "path": is_own.then_some(path),
        "directory": parent.is_none(), "from": record.user, "user": with.as_ref().map(|with| &with.user),
        "write": write, "created": record.created, "expires": record.expires,
    }))
}

pub async fn list(State(gateway): State<Shared>, account: Account) -> Answer {
    let (records, mut received) = (gateway.records().await?, Vec::new());
    let given = records.list(account.shelf(), "share").await?;
    let given: Vec<_> = given
        .iter()
        .filter(|(_, it)| account.owns(it))
        .filter_map(|(place, it)| describe(&place.id, it, true))
        .collect();
    for (pointer, record) in records.list(account.shelf(), "received").await? {
        if let Grants::Received { from } = record.grants
            && account.owns(&record)
            && let Some(share) = records.get(&Place { uid: from, kind: "share", id: pointer.id.clone() }).await?
            && gateway.maker_of(&share).await?.is_some()
        {
            received.extend(describe(&pointer.id, &share, false));
        }
    }
    json(json!({ "given": given, "received": received }))
}

pub async fn add(
    State(gateway): State<Shared>,
    account: Account,
    Json(NewShare { path, user, write, expires_in }): Json<NewShare>,
) -> Answer {
    let path = account.fs.canonicalize(&path.0).await?;
    account.fs.require(&path, if write { READ | WRITE } else { READ }).await?;
    let found = account.fs.stat(&path).await?;
    // Root's permissions reach the gateways' own records, and with them every account.
    if account.uid == 0 && (path.parent().is_none() || crate::paths::is_hidden(&path)) {
        return Err(Problem::forbidden("root cannot share the whole filesystem: share a folder in it"));
    }
    let recipient = match &user {
        Some(name) => {
            Some(gateway.account(name).await?.ok_or_else(|| Problem::missing(format!("there is no user {name:.40}")))?)
        }
        None if write => return Err(Problem::invalid("a link is for reading only")),
        None => None,
    };
    let expires = expiry(expires_in.as_deref().or(user.is_none().then_some(LINK_LIFE)))?;
    let with = recipient.as_ref().map(|it| Recipient { user: it.name.clone(), uid: it.shelf(), added: it.added });
    let dir = account.fs.stat(path.parent().unwrap_or(&path)).await?;
    let (inode, parent) = (found.inode, (found.kind != Kind::Directory).then_some(dir.inode));
    let record = account.record(expires, Grants::Share { path: Encoded(path), inode, parent, with, write });
    let (records, (place, key)) = (gateway.records().await?, Place::fresh(account.shelf(), "share"));
    records.add(&place, &record).await?;
    if let Some(recipient) = recipient {
        let pointer = Place { uid: recipient.shelf(), kind: "received", id: place.id.clone() };
        if let Err(problem) =
            records.add(&pointer, &recipient.record(expires, Grants::Received { from: place.uid })).await
        {
            return records.remove(&place).await.and(Err(problem));
        }
    }
    let mut share = describe(&place.id, &record, true).unwrap_or_default();
    share["key"] = user.is_none().then_some(key).into();
    created(share)
}

/// Its maker and its recipient may each end it.
pub async fn remove(State(gateway): State<Shared>, account: Account, Path(id): Path<String>) -> Answer {
    let (records, missing) = (gateway.records().await?, || Problem::missing("you have no such share"));
    let mut place = Place::of_id(account.shelf(), "received", &id).ok_or_else(missing)?;
    if let Some(Grants::Received { from }) = records.get(&place).await?.map(|pointer| pointer.grants) {
        place.uid = from;
    }
    place.kind = "share";
    let record = records.get(&place).await?.ok_or_else(missing)?;
    records.remove(&place).await?;
    if let Grants::Share { with: Some(with), .. } = record.grants {
        records.remove(&Place { uid: with.uid, kind: "received", id }).await?;
    }
    done()
}
