//! Letting machines in, and keeping them out.

use crate::clock::Timestamp;
use crate::namespace::Rights;
use crate::trust::Role;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub const MAX_APPLICANTS: usize = 64;

/// What a token lets one machine become.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Invited {
    /// `Meta` and `Disk` together.
    Storage,
    /// One metadata server, and an administrator on the same machine, which holds the cluster's keys anyway.
    Meta,
    /// Block servers.
    Disk,
    Host(Rights),
    Admin,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Invitation {
    /// BLAKE3 of the token's secret, which only its maker has seen.
    pub secret_hash: [u8; 32],
    pub invited: Invited,
    pub life_seconds: u64,
}

/// The first use of a secret spends it; a repeat with the same keys gets the same identities.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Enrolment {
    pub secret: [u8; 16],
    pub applicants: Vec<Applicant>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Applicant {
    pub role: Role,
    /// What reports call it.
    pub name: String,
    /// A DER `SubjectPublicKeyInfo`.
    pub public_key: Bytes,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Enrolled {
    pub authority: String,
    /// One for each applicant, as PEM.
    pub certificates: Vec<String>,
    pub metas: Vec<String>,
}

/// The holder of a certificate, as `dfs members --json` lists it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Holder {
    /// The name in its certificate.
    pub identity: String,
    pub name: String,
    pub role: Role,
    pub rights: Rights,
    pub enrolled: Timestamp,
    pub revoked: bool,
}
