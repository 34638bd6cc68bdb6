//! Who a party is. A certificate names its holder as `NAME.ROLE.dfs`, and also as `ROLE.dfs` for callers that will
//! take any holder of the role.

use super::TrustError;
use crate::ids::ServerId;
use crate::namespace::Rights;
use serde::{Deserialize, Serialize};
use std::fmt;

const MAX_NAME_BYTES: usize = 100;

/// Whether reports can call a holder this. It must not look like an identity, as commands take either.
pub fn check_holder_name(name: &str) -> Result<(), TrustError> {
    let printable = !name.contains(|letter: char| letter.is_control() || letter.is_whitespace());
    let fits = printable && (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.ends_with(".dfs");
    if fits { Ok(()) } else { Err(TrustError::Name(name.chars().take(MAX_NAME_BYTES + 1).collect())) }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Meta,
    Block,
    Admin,
    /// A mount that is trusted to state uids.
    Host,
    /// A caller without a certificate.
    Guest,
    /// A person who has logged in.
    User,
}

impl Role {
    const CERTIFIED: [Self; 5] = [Self::Meta, Self::Block, Self::Admin, Self::Host, Self::User];

    pub fn label(self) -> &'static str {
        match self {
            Self::Meta => "meta",
            Self::Block => "block",
            Self::Admin => "admin",
            Self::Host => "host",
            Self::Guest => "guest",
            Self::User => "user",
        }
    }

    /// The name in the certificate of every holder of this role.
    pub fn certified_name(self) -> String {
        format!("{}.dfs", self.label())
    }

    pub fn may_mount(self) -> bool {
        matches!(self, Self::Admin | Self::Host | Self::User)
    }

    /// A cluster that was switched off for long must come back by itself, but a forgotten laptop must not.
    pub fn may_renew_lapsed(self) -> bool {
        matches!(self, Self::Meta | Self::Block | Self::Admin)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub role: Role,
    /// A DNS label. A server's is its id.
    pub name: String,
    pub rights: Rights,
}

impl Identity {
    pub fn new(role: Role, name: impl Into<String>) -> Self {
        Self { role, name: name.into(), rights: Rights::ALL }
    }

    pub fn server(role: Role, id: ServerId) -> Self {
        Self::new(role, id.to_string())
    }

    /// Reads `NAME.ROLE.dfs`, which says nothing of rights.
    pub fn parse(certified_name: &str) -> Option<Self> {
        let (name, label) = certified_name.strip_suffix(".dfs")?.split_once('.')?;
        Some(Self::new(Role::CERTIFIED.into_iter().find(|role| role.label() == label)?, name))
    }

    pub fn server_id(&self, role: Role) -> Option<ServerId> {
        self.name.parse().ok().filter(|_| self.role == role).map(ServerId)
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.dfs", self.name, self.role.label())
    }
}
