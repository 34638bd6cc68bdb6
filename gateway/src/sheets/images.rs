//! The pictures in a sheet's cells, each under its hash. None is removed, since the history may show it.

use super::access::Access;
use crate::Shared;
use crate::problem::{Answer, Problem};
use axum::Json;
use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use dfs_common::MIB;
use serde::Deserialize;

const MAX_IMAGE_BYTES: usize = 8 * MIB;
const MAX_IMAGES: usize = 1000;
const MAX_TOTAL_BYTES: u64 = 256 * MIB as u64;

#[derive(Deserialize)]
pub struct Which {
    image: String,
}

/// Only kinds that cannot hold a script.
fn media_type(bytes: &[u8]) -> Answer<&'static str> {
    match bytes {
        [0x89, b'P', b'N', b'G', ..] => Ok("image/png"),
        [0xff, 0xd8, 0xff, ..] => Ok("image/jpeg"),
        [b'G', b'I', b'F', b'8', ..] => Ok("image/gif"),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Ok("image/webp"),
        _ => Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "an image must be a PNG, JPEG, GIF or WebP")),
    }
}

pub async fn image(State(gateway): State<Shared>, access: Access, Query(Which { image }): Query<Which>) -> Answer {
    let folder = access.folder(&gateway).await?;
    let bytes = folder.store.kept(&folder.path("images"), &image).await.map_err(|problem| match problem.status {
        StatusCode::NOT_FOUND => Problem::missing("this sheet has no such image"),
        _ => problem,
    })?;
    let kind = media_type(&bytes)?;
    Ok((
        [("content-type", kind), ("content-disposition", "attachment"), ("cache-control", "private, max-age=3600")],
        bytes,
    )
        .into_response())
}

pub async fn add_image(State(gateway): State<Shared>, access: Access, body: Body) -> Answer {
    access.require_editor()?;
    let too_large = |text| Problem::new(StatusCode::PAYLOAD_TOO_LARGE, text);
    let bytes =
        axum::body::to_bytes(body, MAX_IMAGE_BYTES).await.map_err(|_| too_large("an image may have up to 8 MiB"))?;
    media_type(&bytes)?;
    let folder = access.folder(&gateway).await?;
    let (store, dir) = (&folder.store, folder.path("images"));
    let others = store.list(&dir).await?;
    let total = others.iter().map(|entry| entry.metadata.size).sum::<u64>() + bytes.len() as u64;
    if others.len() >= MAX_IMAGES || total > MAX_TOTAL_BYTES {
        return Err(too_large("a sheet and its history may have up to 1,000 images, of 256 MiB in all"));
    }
    Ok((StatusCode::CREATED, Json(serde_json::json!({ "image": store.keep(&dir, &bytes).await? }))).into_response())
}
