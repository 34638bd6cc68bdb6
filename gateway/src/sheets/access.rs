//! What a caller may do with a sheet, which is what they may do with its file.

use super::finding;
use super::room::Seat;
use super::store::{Folder, reading};
use crate::problem::{Answer, Problem};
use crate::scope::Target;
use crate::{Gateway, Shared};
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use dfs_client::paths::File;
use dfs_common::namespace::WRITE;
use dfs_sheet::Choice;
use std::path::PathBuf;

pub struct Access {
    /// Opened by the caller.
    pub file: File,
    /// Canonical, and from the top of the filesystem even in a share.
    pub path: PathBuf,
    pub may_edit: bool,
}

pub fn another_sheet() -> Problem {
    Problem::new(StatusCode::CONFLICT, "the file is another sheet now: open it again")
}

impl Access {
    async fn look(parts: &mut Parts, gateway: &Shared) -> Answer<Self> {
        let Target { scope, path } = Target::from_request_parts(parts, gateway).await?;
        let (file, within) = (scope.fs.open(&path, reading()).await?, scope.fs.canonicalize(&path).await?);
        let may_edit = scope.may_write
            && match scope.fs.require(&path, WRITE).await {
                Err(error) if [libc::EACCES, libc::EROFS].contains(&error.errno()) => false,
                allowed => allowed.map(|()| true)?,
            };
        let top = scope.origin.map_or("/".into(), |origin| origin.path);
        Ok(Self { file, path: top.components().chain(within.components().skip(1)).collect(), may_edit })
    }

    pub fn require_editor(&self) -> Answer<()> {
        self.may_edit.then_some(()).ok_or_else(|| Problem::forbidden("you may view this sheet, but not edit it"))
    }

    pub async fn folder(&self, gateway: &Gateway) -> Answer<Folder> {
        Ok(finding::find(gateway, self, Choice::default()).await??)
    }

    /// Due after reading from the sheet: it may meanwhile have taken in another file, which was put in this one's place.
    pub async fn confirm(&self, folder: &Folder) -> Answer<()> {
        let id = finding::identify(&folder.store, &self.path, &self.file, finding::Asker::Keeper).await?;
        (id == Some(folder.id)).then_some(()).ok_or_else(another_sheet)
    }

    pub async fn seat(&self, gateway: &Gateway) -> Answer<Seat> {
        gateway.sheets.enter(&self.folder(gateway).await?, &self.path).await
    }
}

impl FromRequestParts<Shared> for Access {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, gateway: &Shared) -> Answer<Self> {
        match Self::look(parts, gateway).await {
            // A save may have replaced a shared file between two steps.
            Err(problem) if problem.status == StatusCode::NOT_FOUND => Self::look(parts, gateway).await,
            access => access,
        }
    }
}
