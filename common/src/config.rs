//! Configuration files: TOML, in which an unknown key is an error.

use crate::trust::Credential;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

pub const DEFAULT_META_PORT: u16 = 7400;
const MAX_FILE_BYTES: u64 = 1 << 20;

/// What a mount or a command needs to reach a cluster.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClientConfig {
    /// Metadata servers, as `HOST[:PORT]`. One that answers is enough: it names the rest.
    pub metas: Vec<String>,
    pub credential: Credential,
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read the configuration {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{}, line {line}: {problem}; correct the file and try again", path.display())]
    Invalid { path: PathBuf, line: usize, problem: String },
}

pub fn load<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    let text = read_text(path).map_err(|cause| ConfigError::Unreadable { path: path.into(), cause })?;
    // toml's own rendering quotes the line, which may be part of a private key.
    toml::from_str(&text).map_err(|error| {
        let line = line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
        ConfigError::Invalid { path: path.into(), line, problem: error.message().trim().into() }
    })
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over 1 MiB, so it is not a dfs configuration"));
    }
    let text = String::from_utf8(bytes).map_err(|error| {
        let line = line_at(error.as_bytes(), error.utf8_error().valid_up_to());
        io::Error::other(format!("it is not UTF-8 text (see line {line}); save it as UTF-8"))
    })?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"))
}

/// As [`save_text`], under one line of comment.
pub fn save<T: Serialize>(path: &Path, comment: &str, value: &T) -> io::Result<()> {
    let text = toml::to_string_pretty(value).map_err(io::Error::other)?;
    save_text(path, &format!("# {comment}\n\n{text}"))
}

/// Replaces the file atomically and durably. Only its owner can read it, as it may hold a key.
pub fn save_text(path: &Path, text: &str) -> io::Result<()> {
    // Several commands may save the same file at once.
    let draft = path.with_added_extension(format!("new{}", std::process::id()));
    let _ = std::fs::remove_file(&draft);
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    file.write_all(text.as_bytes())
        .and_then(|()| file.sync_all())
        .and_then(|()| std::fs::rename(&draft, path))
        .inspect_err(|_| drop(std::fs::remove_file(&draft)))?;
    crate::data_folder::sync_parent(path)
}
