//! People's accounts, and logging in.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::fmt;

const MAX_NAME_BYTES: usize = 32;
const MIN_PASSWORD_LETTERS: usize = 8;
pub const MAX_PASSWORD_BYTES: usize = 1024;

/// It does not show in logs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Password(pub String);

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

impl Password {
    /// Whether it may be set.
    pub fn check(&self) -> Result<(), String> {
        if self.0.chars().count() < MIN_PASSWORD_LETTERS || self.0.len() > MAX_PASSWORD_BYTES {
            Err(format!(
                "a password has at least {MIN_PASSWORD_LETTERS} characters, and at most {MAX_PASSWORD_BYTES} bytes"
            ))
        } else if self.0.contains(char::is_control) {
            Err("a password is one line, without control characters".into())
        } else {
            Ok(())
        }
    }
}

/// A name is also a directory's, and must not look like a uid or a flag.
pub fn check_user_name(name: &str) -> Result<(), String> {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"._-".contains(&byte);
    let starts_well = name.starts_with(|first: char| first.is_ascii_lowercase() || first == '_');
    if starts_well && name.len() <= MAX_NAME_BYTES && name.bytes().all(is_plain) {
        return Ok(());
    }
    let shown: String = name.chars().take(MAX_NAME_BYTES + 1).collect();
    Err(format!(
        "{shown:?} cannot be a user's name: use up to {MAX_NAME_BYTES} of a-z, 0-9, `.`, `_` and `-`, starting with a letter"
    ))
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Login {
    pub name: String,
    pub password: Password,
    /// A DER `SubjectPublicKeyInfo`.
    pub public_key: Bytes,
    pub first: Option<BeforeLogin>,
}

/// The nonces make a repeated request harmless.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum BeforeLogin {
    /// Makes the account, if the setting `registration` is on.
    Register { nonce: u128 },
    /// Ends the user's other logins.
    ChangePassword { new: Password, nonce: u128 },
}

/// Each reply is a report of the `User`s concerned. All but `List` are for administrators.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum UserRequest {
    List,
    /// `groups` are besides the primary one, which has the uid's number.
    Add {
        name: String,
        password: Password,
        uid: Option<u32>,
        groups: Vec<u32>,
        nonce: u128,
    },
    /// Ends the user's logins.
    Change {
        name: String,
        password: Option<Password>,
        groups: Option<Vec<u32>>,
        nonce: u128,
    },
    /// The files stay.
    Remove {
        name: String,
    },
}

/// As `dfs user list --json` prints it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct User {
    pub name: String,
    pub uid: u32,
    /// The primary one first.
    pub groups: Vec<u32>,
    pub home: String,
    /// Seconds since 1970.
    pub added: i64,
    /// It changes whenever the user's logins are ended.
    pub login: u32,
}
