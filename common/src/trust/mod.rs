//! The cluster's certificate authority, the identities it vouches for, and how a machine gets and keeps one.

mod address;
mod authority;
mod certificate;
mod identity;
mod token;
mod upkeep;

pub use address::ClusterAddress;
pub use authority::{Authority, DEFAULT_CERTIFICATE_LIFE, PrivateKey, check_public_key};
pub use certificate::{Certified, Credential, Pin};
pub use identity::{Identity, Role, check_holder_name};
pub use token::{Token, TokenError};
pub use upkeep::{RenewalError, Upkeep};

#[derive(Debug, thiserror::Error)]
pub enum TrustError {
    #[error("`{0}` in the credential is not valid PEM: copy the configuration again from where it was made")]
    Pem(&'static str),
    #[error("the certificate names no dfs role")]
    NoRole,
    #[error("the certificate has limits that this dfs does not know: upgrade dfs here")]
    UnknownRights,
    #[error("the credential is for {found}, but this needs the role `{needed}`")]
    WrongRole { found: String, needed: &'static str },
    #[error("{0:?} cannot be a name: use 1 to 100 bytes, without spaces or control characters, not ending in `.dfs`")]
    Name(String),
    #[error("the public key is not one that dfs makes")]
    PublicKey,
    #[error("cannot make a certificate: {0}")]
    Issue(#[from] rcgen::Error),
}
