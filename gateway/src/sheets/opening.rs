//! Opening a file as a sheet, and saying how it is to be read.

use super::access::Access;
use super::finding;
use super::store::{SheetId, Store, reading};
use crate::Shared;
use crate::paths::encode;
use crate::problem::Answer;
use crate::scope::Own;
use axum::Json;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use dfs_sheet::{Choice, DIALECT_XATTR, Unreadable};
use serde::Deserialize;
use serde_json::json;
use std::path::PathBuf;

#[derive(Deserialize)]
pub struct Known {
    /// The sheet that the caller had at this path.
    sheet: Option<String>,
}

/// Where a sheet's file has gone, if the caller may read it there.
async fn moved(gateway: &Shared, own: Answer<Own>, known: Known) -> Option<PathBuf> {
    let (id, own, store) = (SheetId::parse(known.sheet?.as_bytes())?, own.ok()?, Store::of(gateway).await.ok()?);
    let path = store.folder(id).head().await.ok()??.path.0;
    let file = own.account.fs.open(&path, reading()).await.ok()?;
    let is_elsewhere = own.account.fs.canonicalize(&own.path).await.ok().as_ref() != Some(&path);
    (is_elsewhere && finding::identify(&store, &path, &file, finding::Asker::Opener).await.ok()? == Some(id))
        .then_some(path)
}

pub async fn open(
    State(gateway): State<Shared>,
    (access, own): (Answer<Access>, Answer<Own>),
    Query(chosen): Query<Choice>,
    Query(known): Query<Known>,
) -> Answer {
    if let Some(path) = moved(&gateway, own, known).await {
        return Ok(Json(json!({ "moved": encode(path) })).into_response());
    }
    let access = access?;
    match finding::find(&gateway, &access, chosen).await? {
        Ok(folder) => {
            // It loads while the browser connects. And a full gateway can say so here, as a WebSocket could not.
            gateway.sheets.enter(&folder, &access.path).await?;
            Ok(Json(json!({ "sheet": folder.id.to_string() })).into_response())
        }
        Err(ref unclear @ Unreadable::Ambiguous(ref question)) => {
            Ok((StatusCode::CONFLICT, Json(json!({ "error": unclear.to_string(), "question": question })))
                .into_response())
        }
        Err(unreadable) => Err(unreadable.into()),
    }
}

/// The keeper, on whichever gateway, sees the note and reads the file again.
pub async fn choose_dialect(State(gateway): State<Shared>, access: Access, Json(chosen): Json<Choice>) -> Answer {
    access.require_editor()?;
    let _job = gateway.sheets.large_job().await?;
    let (csv, bytes) = finding::read(&access.file, &access.path, chosen, Choice::default()).await??;
    access.file.set_user_xattr(DIALECT_XATTR, &csv.dialect.note(&bytes)).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
