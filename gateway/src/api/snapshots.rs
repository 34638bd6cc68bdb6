//! A directory's snapshots, and the earlier versions of a file in them.

use super::{created, done, json};
use crate::paths::{describe, encode};
use crate::problem::{Answer, Problem};
use crate::scope::Own;
use axum::Json;
use axum::extract::Query;
use dfs_client::paths::Filesystem;
use dfs_client::paths::trees::path_of;
use dfs_common::ids::InodeId;
use dfs_common::namespace::Name;
use dfs_common::wire::tree::{Snapshot, TreeReply, TreeRequest};
use serde::Deserialize;
use serde_json::json;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The latest so many are looked into for a file's versions.
const MAX_SEARCHED: usize = 256;

#[derive(Deserialize)]
pub struct Named {
    name: String,
}

/// Each with the path of its directory, the latest first.
async fn fetch(fs: &Filesystem, path: &Path, dir: Option<InodeId>) -> Answer<Vec<(PathBuf, Snapshot)>> {
    let TreeReply::Snapshots { mut snapshots, .. } = fs.ask(path, TreeRequest::Snapshots { dir }).await? else {
        return Err(Problem::unexpected());
    };
    snapshots.sort_by_key(|(_, snapshot)| std::cmp::Reverse(snapshot.epoch));
    Ok(snapshots.into_iter().map(|(dir, snapshot)| (path_of(&dir), snapshot)).collect())
}

fn top(dir: &Path, snapshot: &Snapshot) -> PathBuf {
    dir.join(".snapshots").join(OsStr::from_bytes(snapshot.name.as_bytes()))
}

fn name_of(snapshot: &Snapshot) -> String {
    String::from_utf8_lossy(snapshot.name.as_bytes()).into()
}

pub async fn list(Own { account, path }: Own) -> Answer {
    let snapshots = fetch(&account.fs, &path, Some(account.fs.directory(&path).await?)).await?;
    let row = |(dir, one): &(PathBuf, Snapshot)| json!({ "name": name_of(one), "taken": one.taken.seconds, "path": encode(top(dir, one)) });
    json(snapshots.iter().map(row).collect::<Vec<_>>())
}

pub async fn create(Own { account, path }: Own, Json(Named { name }): Json<Named>) -> Answer {
    let unfit = || Problem::invalid("a snapshot's name has 1 to 255 bytes, with no `/` and no control character");
    let checked = Name::new(name.as_bytes()).ok().filter(|_| !name.contains(char::is_control)).ok_or_else(unfit)?;
    let dir = account.fs.directory(&path).await?;
    account.fs.ask(&path, TreeRequest::Snapshot { dir, name: checked, nonce: rand::random() }).await?;
    created(json!({ "name": name, "path": encode(path.join(".snapshots").join(&name)) }))
}

pub async fn remove(Own { account, path }: Own, Query(Named { name }): Query<Named>) -> Answer {
    let dir = account.fs.directory(&path).await?;
    let found =
        fetch(&account.fs, &path, Some(dir)).await?.into_iter().find(|(_, one)| one.name.as_bytes() == name.as_bytes());
    let (_, Snapshot { epoch, .. }) = found.ok_or_else(|| Problem::missing("the directory has no such snapshot"))?;
    account.fs.ask(&path, TreeRequest::DeleteSnapshot { dir, epoch }).await?;
    done()
}

/// A version that several snapshots have is listed once, and the present one not at all.
pub async fn versions(Own { account, path }: Own) -> Answer {
    let (fs, mut versions) = (account.fs, Vec::new());
    let path = path_of(&fs.spell(&path).await?);
    let mut seen = Vec::from_iter(fs.lstat(&path).await.ok().map(|live| (live.inode, live.size, live.modified)));
    let snapshots = fetch(&fs, &path, None).await?;
    for (dir, snapshot) in snapshots.iter().filter(|(dir, _)| path.starts_with(dir)).take(MAX_SEARCHED) {
        let old = top(dir, snapshot)
            .components()
            .chain(path.components().skip(dir.components().count()))
            .collect::<PathBuf>();
        let Ok(found) = fs.lstat(&old).await else { continue };
        let version = (InodeId(found.inode).live().0, found.size, found.modified);
        if !seen.contains(&version) {
            seen.push(version);
            versions.push(json!({ "snapshot": name_of(snapshot), "taken": snapshot.taken.seconds, "entry": describe(&old, &found) }));
        }
    }
    json(versions)
}
