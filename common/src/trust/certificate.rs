//! What a certificate says. Beside its names it has two URIs: `dfs:issued:SECONDS`, and
//! `dfs:rights:TOP:ro|rw:squash|root`. For a person the second goes on with `:UID:GID,GID`.

use super::{Identity, Role, TrustError};
use crate::clock::Timestamp;
use crate::ids::{InodeId, ServerId};
use crate::namespace::{Person, Rights};
use bytes::Bytes;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde::{Deserialize, Serialize};
use x509_parser::extensions::GeneralName;

const ISSUED_URI: &str = "dfs:issued:";
const RIGHTS_URI: &str = "dfs:rights:";

/// The fingerprint of an authority's certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin(pub [u8; 16]);

impl Pin {
    pub(crate) fn of(authority: &CertificateDer<'_>) -> Self {
        let hash = blake3::hash(authority);
        Self(std::array::from_fn(|i| hash.as_bytes()[i]))
    }

    /// The cluster's id.
    pub fn cluster(&self) -> String {
        data_encoding::HEXLOWER.encode(&self.0[..8])
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Certified {
    pub identity: Identity,
    /// A DER `SubjectPublicKeyInfo`.
    pub public_key: Bytes,
    pub issued: Timestamp,
    pub until: Timestamp,
}

impl Certified {
    /// Only reads; the TLS handshake checks the signature.
    pub fn read(certificate: &CertificateDer<'_>) -> Result<Self, TrustError> {
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate).map_err(|_| TrustError::NoRole)?;
        let names = &parsed.subject_alternative_name().ok().flatten().ok_or(TrustError::NoRole)?.value.general_names;
        let uri = |prefix: &str| {
            names.iter().find_map(|name| if let GeneralName::URI(uri) = name { uri.strip_prefix(prefix) } else { None })
        };
        let identity = names
            .iter()
            .find_map(|name| if let GeneralName::DNSName(name) = name { Identity::parse(name) } else { None });
        let identity = identity.ok_or(TrustError::NoRole)?;
        let rights = uri(RIGHTS_URI).and_then(parse_rights).ok_or(TrustError::UnknownRights)?;
        let issued = uri(ISSUED_URI).and_then(|seconds| seconds.parse().ok()).unwrap_or(0);
        Ok(Self {
            identity: Identity { rights, ..identity },
            public_key: Bytes::copy_from_slice(parsed.public_key().raw),
            issued: Timestamp { seconds: issued, nanos: 0 },
            until: Timestamp { seconds: parsed.validity().not_after.timestamp(), nanos: 0 },
        })
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        now.seconds > self.until.seconds
    }

    /// After a third of its life.
    pub fn renewal_due(&self) -> Timestamp {
        let life = self.until.seconds.saturating_sub(self.issued.seconds);
        Timestamp { seconds: self.issued.seconds.saturating_add(life / 3).min(self.until.seconds), nanos: 0 }
    }
}

pub(super) fn uris(rights: Rights, issued: Timestamp) -> [String; 2] {
    let writing = if rights.read_only { "ro" } else { "rw" };
    let root = if rights.squash_root { "squash" } else { "root" };
    let person = rights.person.map_or(String::new(), |person| {
        format!(":{}:{}", person.uid, person.groups().iter().map(u32::to_string).collect::<Vec<_>>().join(","))
    });
    [format!("{ISSUED_URI}{}", issued.seconds), format!("{RIGHTS_URI}{}:{writing}:{root}{person}", rights.top)]
}

fn parse_rights(text: &str) -> Option<Rights> {
    let fields: Vec<_> = text.split(':').collect();
    let [top, writing @ ("ro" | "rw"), root @ ("squash" | "root"), ref rest @ ..] = fields[..] else { return None };
    let person = match (root, rest) {
        (_, []) => None,
        ("squash", [uid, groups]) => {
            let groups: Option<Vec<u32>> = groups.split(',').map(|gid| gid.parse().ok()).collect();
            Some(Person::new(uid.parse().ok()?, &groups?)?)
        }
        _ => return None,
    };
    Some(Rights { top: InodeId(top.parse().ok()?), read_only: writing == "ro", squash_root: root == "squash", person })
}

pub(super) fn der(pem: &str, field: &'static str) -> Result<CertificateDer<'static>, TrustError> {
    CertificateDer::from_pem_slice(pem.as_bytes()).map_err(|_| TrustError::Pem(field))
}

/// One party's proof of who it is, and the authority it trusts, all as PEM.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Credential {
    pub authority: String,
    pub certificate: String,
    pub key: String,
}

impl Credential {
    pub(crate) fn authority_der(&self) -> Result<CertificateDer<'static>, TrustError> {
        der(&self.authority, "authority")
    }

    pub(crate) fn certificate_der(&self) -> Result<CertificateDer<'static>, TrustError> {
        der(&self.certificate, "certificate")
    }

    pub(crate) fn key_der(&self) -> Result<PrivateKeyDer<'static>, TrustError> {
        PrivateKeyDer::from_pem_slice(self.key.as_bytes()).map_err(|_| TrustError::Pem("key"))
    }

    pub fn pin(&self) -> Result<Pin, TrustError> {
        Ok(Pin::of(&self.authority_der()?))
    }

    /// The cluster's id: a fingerprint of its authority.
    pub fn cluster(&self) -> Result<String, TrustError> {
        Ok(self.pin()?.cluster())
    }

    pub fn certified(&self) -> Result<Certified, TrustError> {
        Certified::read(&self.certificate_der()?)
    }

    pub fn identity(&self) -> Result<Identity, TrustError> {
        Ok(self.certified()?.identity)
    }

    pub fn expiry(&self) -> Result<Timestamp, TrustError> {
        Ok(self.certified()?.until)
    }

    pub fn server_id(&self, role: Role) -> Result<ServerId, TrustError> {
        let found = self.identity()?;
        found.server_id(role).ok_or(TrustError::WrongRole { found: found.to_string(), needed: role.label() })
    }
}
