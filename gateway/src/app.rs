//! The web app's files, from within the binary.

use crate::problem::{Answer, Problem};
use axum::http::{Method, Uri};
use axum::response::{Html, IntoResponse};

const FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/files.rs"));
const WITHOUT_APP: &str = "<!doctype html><title>dfs</title><p>This dfs was built without Node, so it has no web app. \
    The API at /api/ and WebDAV at /dav/ work.";
/// Only a worker goes by its script's own policy. It compiles the coder, and calls block servers wherever they are.
const WORKER_POLICY: &str =
    "default-src 'none'; script-src 'wasm-unsafe-eval'; connect-src 'self' https: 'unsafe-webtransport-hashes'";

fn file(name: &str) -> Option<&'static [u8]> {
    FILES.iter().find(|(other, _)| *other == name).map(|(_, bytes)| *bytes)
}

pub async fn serve(method: Method, uri: Uri) -> Answer {
    let missing = || Problem::missing("there is no such route: /api/openapi.json lists them");
    let name =
        uri.path().strip_prefix('/').filter(|_| matches!(method, Method::GET | Method::HEAD)).ok_or_else(missing)?;
    if !name.is_empty() && name != "index.html" {
        // Their names have their hashes in them.
        let kind = mime_guess::from_path(name).first_or_octet_stream().to_string();
        let headers = [("content-type", &*kind), ("cache-control", "max-age=31536000, immutable")];
        let policy = name.ends_with(".js").then_some([("content-security-policy", WORKER_POLICY)]);
        return Ok((headers, policy, file(name).ok_or_else(missing)?).into_response());
    }
    let nonce = format!("{:032x}", rand::random::<u128>());
    let policy = format!(
        "default-src 'none'; script-src 'self' 'wasm-unsafe-eval'; style-src 'self' 'nonce-{nonce}'; \
         img-src 'self' data:; media-src 'self'; connect-src 'self'; frame-src 'self'; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'"
    );
    let page = file("index.html").map_or(WITHOUT_APP.into(), String::from_utf8_lossy).replace("STYLE_NONCE", &nonce);
    Ok(([("content-security-policy", policy)], Html(page)).into_response())
}
