//! The cluster at a glance.

use super::json;
use crate::Shared;
use crate::callers::Admin;
use crate::problem::{Answer, Problem};
use axum::extract::State;
use dfs_common::wire::meta::MetaRequest;
use serde_json::{Value, json};

/// As `dfs status --json` and `dfs jobs --json` print them.
pub async fn report(State(gateway): State<Shared>, _: Admin) -> Answer {
    let client = gateway.fs().await?.client();
    let status: Value = client.call(&MetaRequest::Status).await?.into_report().map_err(Problem::unavailable)?;
    let jobs: Value = client.call(&MetaRequest::Jobs).await?.into_report().map_err(Problem::unavailable)?;
    json(json!({ "status": status, "jobs": jobs }))
}
