//! The tree that a request works in: the caller's view of the filesystem, or something shared.
//!
//! A share lends its maker's permissions, within one file or tree and for as long as the maker has them.

use crate::accounts::Account;
use crate::problem::{Answer, Problem};
use crate::records::{Grants, Place, Record};
use crate::{Gateway, Shared, paths};
use axum::extract::{FromRequestParts, Query};
use axum::http::Uri;
use axum::http::request::Parts;
use dfs_client::paths::{Filesystem, Kind};
use serde::Deserialize;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Whom the holder of a link is taken for.
const NOBODY: u32 = 65_534;
/// How long an editor may leave a name free while it saves.
const SAVE_GAP: Duration = Duration::from_secs(1);

pub struct Scope {
    pub fs: Filesystem,
    pub origin: Option<Origin>,
    pub may_write: bool,
}

/// A share as its maker has it.
pub struct Origin {
    pub fs: Filesystem,
    pub path: PathBuf,
    pub is_file: bool,
    place: Place,
    record: Record,
}

/// A scope, and the path in it that follows `/api/VERB`.
pub struct Target {
    pub scope: Scope,
    pub path: PathBuf,
}

/// A target of the caller's own, for what a share does not lend.
pub struct Own {
    pub account: Account,
    pub path: PathBuf,
}

#[derive(Deserialize)]
pub struct Through {
    /// The id of a share with the caller, or a link's key.
    pub share: Option<String>,
}

fn ended() -> Problem {
    Problem::missing("this share has ended, or what it shared has been moved")
}

impl Gateway {
    pub async fn scope(&self, caller: &Account, share: Option<&str>) -> Answer<Scope> {
        let Some(id) = share else { return Ok(Scope { fs: caller.fs.clone(), origin: None, may_write: true }) };
        let pointer = Place::of_id(caller.shelf(), "received", id).ok_or_else(ended)?;
        let Some(Grants::Received { from }) = self.records().await?.get(&pointer).await?.map(|found| found.grants)
        else {
            return Err(ended());
        };
        self.enter(&Place { uid: from, kind: "share", ..pointer }, Some(caller)).await
    }

    async fn enter(&self, place: &Place, visitor: Option<&Account>) -> Answer<Scope> {
        let record = self.records().await?.get(place).await?.ok_or_else(ended)?;
        let maker = self.maker_of(&record).await?.ok_or_else(ended)?;
        let Grants::Share { path, inode, parent, with, write } = record.grants.clone() else { return Err(ended()) };
        if with.as_ref().map(|with| (&with.user, with.added)) != visitor.map(|visitor| (&visitor.name, visitor.added)) {
            return Err(ended());
        }
        let uid = visitor.map_or(NOBODY, |visitor| visitor.uid);
        let lent = maker.fs.lend(&path.0, uid).await.map_err(Problem::from);
        if lent.is_err() {
            self.note_if_gone(place).await?;
        }
        let (fs, top) = lent.map_err(|problem| if problem.status.is_client_error() { ended() } else { problem })?;
        if top.inode != inode && !crate::sheets::was_saved_from(self, &path.0, top.inode, inode).await {
            // Saving often makes a new inode. But where others may rename, it could be any file of the maker's.
            let dir = maker.fs.stat(path.0.parent().ok_or_else(ended)?).await?;
            if top.kind != Kind::File || Some(dir.inode) != parent || dir.uid != maker.uid || dir.mode & 0o022 != 0 {
                return Err(ended());
            }
        }
        let origin = Origin {
            fs: maker.fs.in_the_name_of(uid),
            path: path.0,
            is_file: parent.is_some(),
            place: place.clone(),
            record,
        };
        Ok(Scope { fs, origin: Some(origin), may_write: write })
    }

    /// A share follows a file through its saves, but not to one that is given the same name some day.
    pub async fn note_if_gone(&self, place: &Place) -> Answer<()> {
        let (records, fs) = (self.records().await?, self.fs().await?);
        let Some(mut record) = records.get(place).await? else { return Ok(()) };
        let Grants::Share { path, parent: Some(parent @ 1..), .. } = &mut record.grants else { return Ok(()) };
        for pause in [Duration::ZERO, SAVE_GAP] {
            tokio::time::sleep(pause).await;
            if !fs.lstat(&path.0).await.is_err_and(|error| error.errno() == libc::ENOENT) {
                return Ok(());
            }
        }
        *parent = 0;
        records.update(place, &record).await
    }
}

impl Origin {
    /// After a visitor has replaced the shared file.
    pub async fn follow(mut self, gateway: &Gateway, new: u64) -> Answer<()> {
        if let Grants::Share { inode, .. } = &mut self.record.grants {
            *inode = new;
        }
        gateway.records().await?.update(&self.place, &self.record).await
    }
}

impl Scope {
    pub fn require_writable(&self) -> Answer<()> {
        self.may_write.then_some(()).ok_or_else(|| Problem::forbidden("this was shared for reading only"))
    }

    /// The top of a share has no name in it.
    pub fn named<'a>(&'a self, path: &'a Path) -> &'a Path {
        self.origin.as_ref().filter(|_| path.file_name().is_none()).map_or(path, |origin| &origin.path)
    }
}

pub fn path_of(uri: &Uri) -> PathBuf {
    paths::decode(uri.path().splitn(4, '/').nth(3).unwrap_or_default())
}

fn share_in(parts: &Parts) -> Answer<Option<String>> {
    Ok(Query::<Through>::try_from_uri(&parts.uri).map_err(Problem::invalid)?.0.share)
}

impl FromRequestParts<Shared> for Target {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, gateway: &Shared) -> Answer<Self> {
        let share = share_in(parts)?;
        let scope = match share.as_deref().and_then(|key| Place::of_key("share", key)) {
            Some(link) => gateway.enter(&link, None).await?,
            None => gateway.scope(&gateway.caller(parts).await?, share.as_deref()).await?,
        };
        if !parts.method.is_safe() {
            scope.require_writable()?;
        }
        Ok(Self { scope, path: path_of(&parts.uri) })
    }
}

impl FromRequestParts<Shared> for Own {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, gateway: &Shared) -> Answer<Self> {
        let account = gateway.caller(parts).await?;
        match share_in(parts)? {
            Some(_) => Err(Problem::forbidden("that cannot be done through a share")),
            None => Ok(Self { account, path: path_of(&parts.uri) }),
        }
    }
}
