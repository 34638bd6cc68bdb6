//! The word that `dfs invite` prints and `dfs join` takes: `dfs1`, then the fields and a checksum in base 32.

use super::Pin;
use crate::codec::{self, CodecError};
use crate::wire::enrolment::{Invitation, Invited};
use data_encoding::BASE32_NOPAD;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

const PREFIX: &str = "dfs1";
const CHECKSUM_BYTES: usize = 4;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error(
        "that is not a dfs token, which begins with `{PREFIX}`: get one with `dfs invite` on a host of the cluster"
    )]
    NotAToken,
    #[error("the token is mistyped or cut short: copy all of it again from the output of `dfs invite`")]
    Mistyped,
    #[error("the token was made by a newer dfs: upgrade dfs here")]
    Newer,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Token {
    /// Tells `dfs join` what to set up. The cluster goes by its own record of the invitation.
    pub invited: Invited,
    pub metas: Vec<String>,
    pub pin: Pin,
    pub secret: [u8; 16],
}

impl Token {
    pub fn generate(invited: Invited, metas: Vec<String>, pin: Pin) -> Self {
        let mut secret = [0; 16];
        aws_lc_rs::rand::fill(&mut secret).expect("Linux has getrandom");
        Self { invited, metas, pin, secret }
    }

    /// What the leader must be told before the token works.
    pub fn invitation(&self, life: Duration) -> Invitation {
        Invitation {
            secret_hash: blake3::hash(&self.secret).into(),
            invited: self.invited,
            life_seconds: life.as_secs(),
        }
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").field("invited", &self.invited).field("metas", &self.metas).finish_non_exhaustive()
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = codec::encode(self);
        bytes.extend_from_slice(&blake3::hash(&bytes).as_bytes()[..CHECKSUM_BYTES]);
        write!(f, "{PREFIX}{}", BASE32_NOPAD.encode(&bytes).to_ascii_lowercase())
    }
}

impl FromStr for Token {
    type Err = TokenError;

    /// Forgives what a terminal or a mail program does to a long word: breaks, spaces and capitals.
    fn from_str(text: &str) -> Result<Self, TokenError> {
        let word = text.trim_start_matches('\u{feff}').split_whitespace().collect::<String>().to_ascii_lowercase();
        let digits = word.strip_prefix(PREFIX).ok_or(TokenError::NotAToken)?.to_ascii_uppercase();
        let bytes = BASE32_NOPAD.decode(digits.as_bytes()).map_err(|_| TokenError::Mistyped)?;
        let (fields, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>().ok_or(TokenError::Mistyped)?;
        if !blake3::hash(fields).as_bytes().starts_with(checksum) {
            return Err(TokenError::Mistyped);
        }
        codec::decode(fields).map_err(|error| match error {
            CodecError::NewerVersion(_) => TokenError::Newer,
            _ => TokenError::Mistyped,
        })
    }
}
