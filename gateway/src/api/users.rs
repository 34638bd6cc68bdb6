//! The cluster's users: their names for all, and their accounts for administrators.

use super::{created, done, json};
use crate::accounts::Account;
use crate::callers::Admin;
use crate::problem::{Answer, Problem};
use crate::{Gateway, ROOT, Shared};
use axum::Json;
use axum::extract::{Path, State};
use dfs_common::quota;
use dfs_common::units::parse_size;
use dfs_common::wire::tree::{TreeReply, TreeRequest};
use dfs_common::wire::users::{Password, UserRequest, check_user_name};
use serde::Deserialize;
use serde_json::json;
use std::collections::HashMap;
use std::sync::Arc;

#[derive(Clone)]
pub struct Names(Option<Arc<HashMap<u32, String>>>);

impl Names {
    pub async fn fetch(gateway: &Gateway) -> Answer<Self> {
        let users = gateway.users().await?;
        Ok(Self(Some(Arc::new(
            users.values().map(|user| (user.uid, user.name.clone())).chain([(0, ROOT.into())]).collect(),
        ))))
    }

    pub fn withheld() -> Self {
        Self(None)
    }

    /// The number, for a uid that is no user of the cluster.
    pub fn of(&self, uid: u32) -> Option<String> {
        self.0.as_ref().map(|names| names.get(&uid).cloned().unwrap_or_else(|| uid.to_string()))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    name: String,
    password: Password,
    uid: Option<u32>,
    #[serde(default)]
    groups: Vec<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    password: Option<Password>,
    groups: Option<Vec<u32>>,
    /// A size, or `none`.
    quota: Option<String>,
}

pub async fn list(State(gateway): State<Shared>, account: Account) -> Answer {
    let mut rows = Vec::new();
    for user in gateway.users().await?.values() {
        if !account.is_admin {
            rows.push(json!({ "name": user.name, "uid": user.uid }));
            continue;
        }
        let reply = gateway.fs().await?.ask("/".as_ref(), TreeRequest::Tally(quota::Account::User(user.uid))).await?;
        let TreeReply::Accounts(reports) = reply else { return Err(Problem::unexpected()) };
        let report = reports.first().ok_or_else(Problem::unexpected)?;
        rows.push(json!({
            "name": user.name, "uid": user.uid, "groups": user.groups, "added": user.added,
            "used_bytes": report.used.bytes, "max_bytes": Some(report.limit.bytes).filter(|&limit| limit < u64::MAX),
        }));
    }
    json(rows)
}

pub async fn add(
    State(gateway): State<Shared>,
    _: Admin,
    Json(NewUser { name, password, uid, groups }): Json<NewUser>,
) -> Answer {
    check_user_name(&name).and(password.check()).map_err(Problem::invalid)?;
    if name == ROOT {
        return Err(Problem::invalid("root is the name of uid 0: choose another"));
    }
    let added =
        gateway.ask_about_users(UserRequest::Add { name, password, uid, groups, nonce: rand::random() }).await?;
    gateway.forget_users().await;
    created(added.first())
}

async fn uid_of(gateway: &Gateway, name: &str) -> Answer<u32> {
    gateway.forget_users().await;
    gateway
        .users()
        .await?
        .get(name)
        .map(|user| user.uid)
        .ok_or_else(|| Problem::missing(format!("there is no user {name:.40}")))
}

fn parse_quota(text: &str) -> Result<u64, String> {
    match text.trim() {
        text if text.eq_ignore_ascii_case("none") => Ok(u64::MAX),
        text if parse_size(text)? == 0 => Err("0 can mean nothing allowed or no limit; write 1, or none".into()),
        text => parse_size(text),
    }
}

pub async fn change(
    State(gateway): State<Shared>,
    _: Admin,
    Path(name): Path<String>,
    Json(Change { password, groups, quota }): Json<Change>,
) -> Answer {
    let bytes =
        quota.as_deref().map(parse_quota).transpose().map_err(|why| Problem::invalid(format!("quota: {why}")))?;
    password.as_ref().map(Password::check).transpose().map_err(Problem::invalid)?;
    let account = quota::Account::User(uid_of(&gateway, &name).await?);
    if bytes.is_some() {
        gateway.fs().await?.ask("/".as_ref(), TreeRequest::SetQuota { account, bytes, files: None }).await?;
    }
    if password.is_some() || groups.is_some() {
        gateway.ask_about_users(UserRequest::Change { name, password, groups, nonce: rand::random() }).await?;
        gateway.forget_users().await;
    }
    done()
}

pub async fn remove(State(gateway): State<Shared>, Admin(admin): Admin, Path(name): Path<String>) -> Answer {
    if admin.name == name {
        return Err(Problem::forbidden("you cannot remove yourself"));
    }
    uid_of(&gateway, &name).await?;
    gateway.ask_about_users(UserRequest::Remove { name }).await?;
    gateway.forget_users().await;
    done()
}
