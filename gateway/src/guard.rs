//! What holds for every request and response, whichever route it takes.

use crate::problem::Problem;
use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderValue, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use std::io;
use std::time::Duration;

const BODY_SILENCE_LIMIT: Duration = Duration::from_secs(60);
const MAX_COMPLAINT_BYTES: usize = 4096;

/// Only the app's own page sets another policy, so nothing that a user has stored can run in this origin.
const DEFAULT_HEADERS: [(&str, &str); 6] = [
    ("content-security-policy", "sandbox allow-downloads; default-src 'none'; frame-ancestors 'none'"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cache-control", "no-store"),
];

fn impatient(body: Body) -> Body {
    if body.is_end_stream() {
        return body;
    }
    Body::from_stream(futures::stream::try_unfold(body.into_data_stream(), |mut chunks| async {
        let next = tokio::time::timeout(BODY_SILENCE_LIMIT, chunks.next()).await?;
        io::Result::Ok(next.transpose().map_err(io::Error::other)?.map(|chunk| (chunk, chunks)))
    }))
}

pub async fn around(request: Request, next: Next) -> Response {
    let is_api = request.uri().path().starts_with("/api/");
    let mut response = next.run(request.map(impatient)).await;
    // The framework refuses a malformed body or query in plain text.
    let is_text =
        response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/"));
    if is_api && is_text && response.status().is_client_error() {
        let status = response.status();
        let said = axum::body::to_bytes(response.into_body(), MAX_COMPLAINT_BYTES).await.unwrap_or_default();
        response = Problem::new(status, String::from_utf8_lossy(&said)).into_response();
    }
    for (name, value) in DEFAULT_HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}
