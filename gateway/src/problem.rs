//! A refusal, with its HTTP status. An errno becomes one here alone.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use std::fmt;

pub type Answer<T = Response> = Result<T, Problem>;

#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    text: String,
}

impl Problem {
    pub fn new(status: StatusCode, text: impl ToString) -> Self {
        Self { status, text: text.to_string() }
    }

    pub fn invalid(text: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, text)
    }

    pub fn forbidden(text: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, text)
    }

    pub fn missing(text: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, text)
    }

    pub fn unavailable(text: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, text)
    }

    pub fn unexpected() -> Self {
        Self::unavailable("the leader gave an unexpected reply")
    }

    fn of_errno(errno: i32, text: String) -> Self {
        let status = match errno {
            libc::ENOENT | libc::ENOTDIR | libc::ESTALE => StatusCode::NOT_FOUND,
            libc::EACCES | libc::EPERM | libc::EROFS => StatusCode::FORBIDDEN,
            libc::EEXIST | libc::ENOTEMPTY | libc::EISDIR | libc::EBUSY | libc::EXDEV => StatusCode::CONFLICT,
            libc::ENOSPC | libc::EDQUOT => StatusCode::INSUFFICIENT_STORAGE,
            libc::EFBIG | libc::E2BIG => StatusCode::PAYLOAD_TOO_LARGE,
            libc::EINVAL | libc::ENAMETOOLONG | libc::ELOOP | libc::ENXIO => StatusCode::BAD_REQUEST,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self { status, text }
    }
}

impl From<dfs_client::paths::Error> for Problem {
    fn from(error: dfs_client::paths::Error) -> Self {
        let text = error.to_string();
        Self::of_errno(error.errno(), text.strip_prefix("dfs:").unwrap_or(&text).into())
    }
}

impl From<dfs_client::Error> for Problem {
    fn from(error: dfs_client::Error) -> Self {
        Self::of_errno(error.errno(), error.to_string())
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Problem {}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, Json(serde_json::json!({ "error": self.text }))).into_response()
    }
}
