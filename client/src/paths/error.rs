//! Errors that name a path and a cause.

use dfs_common::namespace::Refusal;
use std::ffi::OsStr;
use std::fmt::{self, Write};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// What every call returns.
pub type Result<T> = std::result::Result<T, Error>;
/// Before the path is attached.
pub(super) type Attempt<T> = std::result::Result<T, Cause>;

#[derive(Clone, Debug)]
pub(super) struct Cause {
    pub errno: i32,
    text: String,
}

impl Cause {
    pub fn new(errno: i32, text: impl Into<String>) -> Self {
        Self { errno, text: text.into() }
    }
}

impl From<crate::Error> for Cause {
    fn from(error: crate::Error) -> Self {
        Self::new(error.errno(), error.to_string())
    }
}

impl From<Refusal> for Cause {
    fn from(refusal: Refusal) -> Self {
        crate::Error::from(refusal).into()
    }
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        Self::new(error.raw_os_error().unwrap_or(libc::EIO), error.to_string())
    }
}

/// Why a call failed, and on which path. It prints as one line, such as `dfs:/a/b: no such file or directory`.
#[derive(Clone, Debug)]
pub struct Error {
    path: PathBuf,
    is_local: bool,
    cause: Cause,
}

impl Error {
    pub(super) fn remote(path: &Path, cause: impl Into<Cause>) -> Self {
        Self { path: path.into(), is_local: false, cause: cause.into() }
    }

    pub(super) fn local(path: &Path, cause: impl Into<Cause>) -> Self {
        Self { path: path.into(), is_local: true, cause: cause.into() }
    }

    /// For an error on a hidden name, which would mean nothing to whoever reads it.
    pub(super) fn concerning(self, path: &Path) -> Self {
        Self { path: path.into(), ..self }
    }

    /// In the cluster, or else on this machine: a configuration, or one side of a transfer.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What the same call would give on a mount.
    pub fn errno(&self) -> i32 {
        self.cause.errno
    }

    /// Whether the metadata servers did not answer in time.
    #[doc(hidden)]
    pub fn is_outage(&self) -> bool {
        self.cause.text == crate::Error::TimedOut.to_string()
    }

    /// The errno's category.
    pub fn kind(&self) -> io::ErrorKind {
        io::Error::from_raw_os_error(self.errno()).kind()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = match (self.is_local, self.path.has_root()) {
            (true, _) => "",
            (false, true) => "dfs:",
            (false, false) => "dfs:/",
        };
        write!(f, "{prefix}{}: {}", escaped(&self.path), self.cause.text)
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.kind(), error)
    }
}

/// A name as text that can neither break a line nor command a terminal, and that no other name shares.
///
/// Backslashes, control characters and bytes that are not UTF-8 are escaped, as in `\\`, `\n` and `\xff`.
pub fn escaped(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        for letter in chunk.valid().chars() {
            let reorders = matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            match letter.is_control() || letter == '\\' || reorders {
                true => text.extend(letter.escape_default()),
                false => text.push(letter),
            }
        }
        let _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

pub(super) trait At<T> {
    /// Attaches a path in the cluster.
    fn at(self, path: &Path) -> Result<T>;
}

impl<T, E: Into<Cause>> At<T> for std::result::Result<T, E> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::remote(path, cause))
    }
}
