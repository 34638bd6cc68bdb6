//! Direct transfers: the caller moves shards to and from the block servers, and only their whereabouts pass here.
//!
//! An upload is one of tus, so its runs and plain `PATCH` requests may take turns.

use super::json;
use super::tus::{Upload, open_partial};
use crate::Shared;
use crate::accounts::Account;
use crate::paths::tag;
use crate::problem::{Answer, Problem};
use crate::scope::{Through, path_of};
use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, Uri};
use data_encoding::{BASE64, HEXLOWER_PERMISSIVE};
use dfs_client::paths::OpenOptions;
use dfs_client::{Located, Pass, Portal, Reserved, Whereabouts};
use dfs_common::codec;
use dfs_common::ids::StripeId;
use dfs_common::reduction::{CHUNK_BYTES, Digest};
use dfs_common::stripe::parity_matrix;
use serde::Deserialize;
use serde_json::{Value, json};

const MAX_RUNS_PER_COMMIT: usize = 64;

fn name_of(stripe: StripeId) -> String {
    HEXLOWER_PERMISSIVE.encode(&stripe.to_bytes())
}

fn from_hex<const BYTES: usize>(what: &str, text: &str) -> Answer<[u8; BYTES]> {
    let bytes = HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok().and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or_else(|| Problem::invalid(format!("a {what} is {} hexadecimal digits", 2 * BYTES)))
}

fn describe(Pass { layout, grant, portals }: Pass) -> Answer<Value> {
    let portal =
        |Portal { address, hash }| json!({ "url": format!("https://{address}/"), "hash": BASE64.encode(&hash) });
    Ok(json!({
        "stripe": name_of(layout.stripe), "len": layout.len, "data": layout.code.data(),
        "parity": parity_matrix(layout.code).map_err(Problem::unavailable)?,
        "grant": BASE64.encode(&codec::encode(&grant)),
        "servers": portals.into_iter().map(|found| found.map(portal)).collect::<Vec<_>>(),
    }))
}

#[derive(Deserialize)]
pub struct Progress {
    #[serde(default)]
    offset: u64,
    /// Of the version that the caller has the earlier parts of.
    tag: Option<String>,
}

/// It needs a login: the holder of a link is not told where the block servers are.
pub async fn locate(
    State(gateway): State<Shared>,
    account: Account,
    uri: Uri,
    Query(Through { share }): Query<Through>,
    Query(from): Query<Progress>,
) -> Answer {
    let (scope, path) = (gateway.scope(&account, share.as_deref()).await?, path_of(&uri));
    let file = scope.fs.open(&path, OpenOptions::new().read(true)).await?;
    let found = file.stat().await?;
    let (located, version) = (file.locate(from.offset).await?, tag(&found));
    if tag(&file.stat().await?) != version || from.tag.is_some_and(|theirs| theirs != version) {
        return Err(Problem::new(StatusCode::PRECONDITION_FAILED, "the file has changed"));
    }
    let part = |Located { range, whereabouts }| {
        let mut part = json!({ "offset": range.start, "len": range.end - range.start });
        match whereabouts {
            Whereabouts::Hole => part["hole"] = true.into(),
            Whereabouts::Indirect => {}
            Whereabouts::Stripe { pass, start } => (part["pass"], part["start"]) = (describe(pass)?, start.into()),
        }
        Ok(part)
    };
    let parts: Vec<_> = located.into_iter().map(part).collect::<Answer<_>>()?;
    json(json!({ "tag": version, "size": found.size, "parts": parts }))
}

pub async fn terms(State(gateway): State<Shared>, account: Account, Path(id): Path<String>) -> Answer {
    let (file, _) = open_partial(&gateway, &account, &id).await?;
    let terms = file.terms().await?;
    json(json!({
        "offset": file.stat().await?.size, "run_bytes": terms.run_bytes, "plain": terms.is_plain,
        "chunk_bytes": terms.dedup.then_some(CHUNK_BYTES),
    }))
}

#[derive(Deserialize)]
pub struct Run {
    offset: u64,
    len: u32,
    #[serde(default)]
    digests: Vec<String>,
    /// The caller cannot reach the block servers.
    #[serde(default)]
    only_known: bool,
}

pub async fn reserve(
    State(gateway): State<Shared>,
    account: Account,
    Path(id): Path<String>,
    Json(run): Json<Run>,
) -> Answer {
    let (file, length) = open_partial(&gateway, &account, &id).await?;
    if run.offset.saturating_add(run.len.into()) > length {
        return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "that is more than Upload-Length"));
    }
    let digests = run.digests.iter().map(|text| from_hex("digest", text).map(Digest)).collect::<Answer<_>>()?;
    let Some(Reserved { stripe, wanted, pass }) =
        file.reserve_run((run.offset, run.len), digests, !run.only_known).await?
    else {
        return super::done();
    };
    let wanted: Vec<_> = wanted.iter().map(|part| [part.start, part.end]).collect();
    json(json!({ "stripe": name_of(stripe), "wanted": wanted, "pass": pass.map(describe).transpose()? }))
}

#[derive(Deserialize)]
pub struct Runs {
    stripes: Vec<String>,
}

pub async fn commit(
    State(gateway): State<Shared>,
    account: Account,
    Path(id): Path<String>,
    Json(Runs { stripes }): Json<Runs>,
) -> Answer {
    if stripes.len() > MAX_RUNS_PER_COMMIT {
        return Err(Problem::invalid(format!("one request commits up to {MAX_RUNS_PER_COMMIT} runs")));
    }
    let stripes: Vec<_> = stripes.iter().map(|text| from_hex("stripe", text)).collect::<Answer<_>>()?;
    let upload = Upload::resume(&gateway, &account, &id).await?;
    for stripe in stripes {
        let file =
            upload.partial.as_ref().ok_or_else(|| Problem::new(StatusCode::CONFLICT, "the upload has finished"))?;
        file.adopt_run(StripeId::from_bytes(stripe)).await?;
    }
    upload.acknowledge(gateway).await
}
