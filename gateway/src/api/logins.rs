//! Logging in and out, passwords, and tokens for scripts.

use super::{created, done, json};
use crate::accounts::{Account, refusal};
use crate::callers::{Jar, LOGIN_LIFE};
use crate::problem::{Answer, Problem};
use crate::records::{self, Grants, Place};
use crate::{Gateway, ROOT, Shared};
use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use dfs_common::units::parse_span;
use serde::Deserialize;
use serde_json::{Value, json};

const MAX_TOKEN_NAME_BYTES: usize = 100;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Attempt {
    name: String,
    password: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PasswordChange {
    old: String,
    new: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    name: String,
    expires_in: Option<String>,
}

fn describe(account: &Account) -> Value {
    json!({ "name": account.name, "uid": account.uid, "home": account.home, "admin": account.is_admin })
}

/// When something that is to last so long ends.
pub fn expiry(span: Option<&str>) -> Answer<Option<i64>> {
    match span.map(parse_span).transpose().map_err(|why| Problem::invalid(format!("expires_in: {why}")))? {
        Some(span) if span.as_secs() == 0 => Err(Problem::invalid("expires_in must be at least 1s")),
        span => Ok(span.and_then(records::after)),
    }
}

async fn welcome(gateway: &Gateway, jar: &Jar, account: &Account) -> Answer {
    let (place, key) = Place::fresh(account.shelf(), "login");
    let record = account.record(records::after(LOGIN_LIFE), Grants::Login { proof: account.proof.clone() });
    gateway.records().await?.add(&place, &record).await?;
    Ok((jar.set(Some(&key)), Json(describe(account))).into_response())
}

/// No form of another site can post JSON, so none can log a browser in.
pub async fn log_in(State(gateway): State<Shared>, jar: Jar, Json(attempt): Json<Attempt>) -> Answer {
    welcome(&gateway, &jar, &gateway.check_password(&attempt.name, &attempt.password).await?).await
}

pub async fn log_out(State(gateway): State<Shared>, _: Account, jar: Jar) -> Answer {
    if let Some(place) = jar.key.as_deref().and_then(|key| Place::of_key("login", key)) {
        gateway.records().await?.remove(&place).await?;
    }
    Ok((StatusCode::NO_CONTENT, jar.set(None)).into_response())
}

pub async fn me(account: Account) -> Answer {
    json(describe(&account))
}

pub async fn change_password(
    State(gateway): State<Shared>,
    account: Account,
    jar: Jar,
    Json(change): Json<PasswordChange>,
) -> Answer {
    if account.name == ROOT {
        return Err(Problem::forbidden("root's password is the file root-password in the gateway's folder"));
    }
    let changed = gateway.cluster()?.change_password(&account.name, &change.old, &change.new).await.map_err(refusal);
    // The caller is still logged in, which a 401 would deny.
    changed.map_err(|problem| {
        if problem.status == StatusCode::UNAUTHORIZED {
            Problem::forbidden("the old password is wrong")
        } else {
            problem
        }
    })?;
    gateway.forget_users().await;
    welcome(&gateway, &jar, &gateway.check_password(&account.name, &change.new).await?).await
}

pub async fn tokens(State(gateway): State<Shared>, account: Account) -> Answer {
    let (records, mut tokens) = (gateway.records().await?, Vec::new());
    for (place, record) in records.list(account.shelf(), "token").await? {
        match &record.grants {
            Grants::Token { name, proof } if account.owns(&record) && *proof == account.proof => {
                tokens.push(
                    json!({ "id": place.id, "name": name, "created": record.created, "expires": record.expires }),
                );
            }
            _ if account.name != ROOT => records.remove(&place).await?,
            // Another gateway's root has another password.
            _ => {}
        }
    }
    json(tokens)
}

pub async fn add_token(
    State(gateway): State<Shared>,
    account: Account,
    Json(NewToken { name, expires_in }): Json<NewToken>,
) -> Answer {
    if !(1..=MAX_TOKEN_NAME_BYTES).contains(&name.len()) {
        return Err(Problem::invalid(format!("a token's name has 1 to {MAX_TOKEN_NAME_BYTES} bytes")));
    }
    let ((place, token), expires) = (Place::fresh(account.shelf(), "token"), expiry(expires_in.as_deref())?);
    let record = account.record(expires, Grants::Token { proof: account.proof.clone(), name });
    gateway.records().await?.add(&place, &record).await?;
    created(json!({ "id": place.id, "token": token, "expires": expires }))
}

pub async fn remove_token(State(gateway): State<Shared>, account: Account, Path(id): Path<String>) -> Answer {
    let (records, missing) = (gateway.records().await?, || Problem::missing("you have no such token"));
    let place = Place::of_id(account.shelf(), "token", &id).ok_or_else(missing)?;
    records.get(&place).await?.ok_or_else(missing)?;
    records.remove(&place).await?;
    done()
}
