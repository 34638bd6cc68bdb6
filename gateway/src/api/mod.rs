//! The routes under `/api/`. `openapi.json` describes each, and a test holds the two together.

mod archive;
mod cluster;
mod downloads;
mod gatherings;
mod history;
mod logins;
mod names;
mod reading;
mod shares;
mod snapshots;
mod stripes;
mod trash;
mod tus;
mod uploads;
mod users;

pub use downloads::{disposition, send_file};
pub use tus::discard_partial;
pub use uploads::Intake;

use crate::problem::{Answer, Problem};
use crate::{Shared, sheets};
use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::routing::{delete, get, head, post};
use dfs_common::KIB;

/// Of any body but a file's.
const MAX_JSON_BYTES: usize = 64 * KIB;

fn done() -> Answer {
    Ok(StatusCode::NO_CONTENT.into_response())
}

fn json(value: impl serde::Serialize) -> Answer {
    Ok(axum::Json(value).into_response())
}

fn created(value: impl serde::Serialize) -> Answer {
    Ok((StatusCode::CREATED, axum::Json(value)).into_response())
}

pub fn routes() -> Router<Shared> {
    let by_path = [
        ("files", get(downloads::get).put(uploads::put).delete(names::remove)),
        ("stripes", get(stripes::locate)),
        ("gather", post(gatherings::start)),
        ("list", get(names::list)),
        ("stat", get(names::stat)),
        ("mkdir", post(names::mkdir)),
        ("move", post(names::rename)),
        ("copy", post(names::copy)),
        ("search", get(names::search)),
        ("quota", get(names::quota)),
        ("history", get(history::log)),
        ("events", get(history::watch)),
        ("trash", get(trash::list).post(trash::restore).delete(trash::purge)),
        ("snapshots", get(snapshots::list).post(snapshots::create).delete(snapshots::remove)),
        ("versions", get(snapshots::versions)),
        ("sheet", get(sheets::open).post(sheets::choose_dialect)),
        ("sheet-live", get(sheets::connect)),
        ("sheet-history", get(sheets::history).post(sheets::return_to)),
        ("sheet-export", get(sheets::export)),
        ("sheet-images", get(sheets::image).post(sheets::add_image)),
    ];
    let mut router = Router::new();
    for (verb, methods) in by_path {
        for ending in ["", "/", "/{*path}"] {
            router = router.route(&format!("/api/{verb}{ending}"), methods.clone());
        }
    }
    let description = || async { ([("content-type", "application/json")], include_str!("../../openapi.json")) };
    router
        .route("/api/", get(description))
        .route("/api/openapi.json", get(description))
        .route("/api/login", post(logins::log_in))
        .route("/api/logout", post(logins::log_out))
        .route("/api/me", get(logins::me))
        .route("/api/password", post(logins::change_password))
        .route("/api/tokens", get(logins::tokens).post(logins::add_token))
        .route("/api/tokens/{id}", delete(logins::remove_token))
        .route("/api/shares", get(shares::list).post(shares::add))
        .route("/api/shares/{id}", delete(shares::remove))
        .route("/api/uploads", post(tus::create).options(tus::describe).layer(axum::middleware::from_fn(tus::speak)))
        .route(
            "/api/uploads/{id}",
            head(tus::look).patch(tus::extend).delete(tus::cancel).layer(axum::middleware::from_fn(tus::speak)),
        )
        .route("/api/uploads/{id}/runs", get(stripes::terms).post(stripes::reserve).put(stripes::commit))
        .route("/api/gatherings", get(gatherings::list))
        .route("/api/gatherings/{id}", get(gatherings::download).delete(gatherings::remove))
        .route("/api/users", get(users::list).post(users::add))
        .route("/api/users/{name}", delete(users::remove).patch(users::change))
        .route("/api/cluster", get(cluster::report))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this route has no such method")
        })
        .layer(DefaultBodyLimit::max(MAX_JSON_BYTES))
}
