//! The cluster's certificate authority, and the identities it vouches for.
//!
//! A certificate names its holder as `NAME.ROLE.dfs`, and also as `ROLE.dfs` for callers that will take any
//! holder of the role.

use crate::ids::ServerId;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Debug, thiserror::Error)]
pub enum TrustError {
    #[error("`{0}` in the credential is not valid PEM: copy the configuration again from where it was made")]
    Pem(&'static str),
    #[error("the certificate names no dfs role")]
    NoRole,
    #[error("the credential is for {found}, but this needs the role `{needed}`")]
    WrongRole { found: Identity, needed: &'static str },
    #[error("cannot make a certificate: {0}")]
    Issue(#[from] rcgen::Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Meta,
    Block,
    Admin,
    /// A mount that is trusted to state uids.
    Host,
}

impl Role {
    const ALL: [Self; 4] = [Self::Meta, Self::Block, Self::Admin, Self::Host];

    pub fn label(self) -> &'static str {
        match self {
            Self::Meta => "meta",
            Self::Block => "block",
            Self::Admin => "admin",
            Self::Host => "host",
        }
    }

    /// The name in the certificate of every holder of this role.
    pub fn certified_name(self) -> String {
        format!("{}.dfs", self.label())
    }

    pub fn may_mount(self) -> bool {
        matches!(self, Self::Admin | Self::Host)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub role: Role,
    /// A DNS label. A server's is its id.
    pub name: String,
}

impl Identity {
    pub fn server(role: Role, id: ServerId) -> Self {
        Self { role, name: id.to_string() }
    }

    pub fn server_id(&self, role: Role) -> Option<ServerId> {
        self.name.parse().ok().filter(|_| self.role == role).map(ServerId)
    }

    /// Reads the name only; the TLS handshake checks the signature.
    pub fn of_certificate(certificate: &CertificateDer<'_>) -> Result<Self, TrustError> {
        let parsed = webpki::EndEntityCert::try_from(certificate).map_err(|_| TrustError::NoRole)?;
        let identity = parsed.valid_dns_names().find_map(|full| {
            let (name, label) = full.strip_suffix(".dfs")?.split_once('.')?;
            Some(Self { role: Role::ALL.into_iter().find(|role| role.label() == label)?, name: name.into() })
        });
        identity.ok_or(TrustError::NoRole)
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.name, self.role.certified_name())
    }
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
        CertificateDer::from_pem_slice(self.authority.as_bytes()).map_err(|_| TrustError::Pem("authority"))
    }

    pub(crate) fn certificate_der(&self) -> Result<CertificateDer<'static>, TrustError> {
        CertificateDer::from_pem_slice(self.certificate.as_bytes()).map_err(|_| TrustError::Pem("certificate"))
    }

    pub(crate) fn key_der(&self) -> Result<PrivateKeyDer<'static>, TrustError> {
        PrivateKeyDer::from_pem_slice(self.key.as_bytes()).map_err(|_| TrustError::Pem("key"))
    }

    /// The cluster's id: a fingerprint of its authority.
    pub fn cluster(&self) -> Result<String, TrustError> {
        Ok(blake3::hash(&self.authority_der()?).to_hex()[..16].into())
    }

    pub fn identity(&self) -> Result<Identity, TrustError> {
        Identity::of_certificate(&self.certificate_der()?)
    }

    pub fn server_id(&self, role: Role) -> Result<ServerId, TrustError> {
        let found = self.identity()?;
        found.server_id(role).ok_or(TrustError::WrongRole { found, needed: role.label() })
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Authority {
    pub certificate: String,
    key: String,
}

impl Authority {
    pub fn generate() -> Result<Self, TrustError> {
        let key = KeyPair::generate()?;
        Ok(Self { certificate: Self::params().self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    fn params() -> CertificateParams {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "dfs cluster authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        params
    }

    pub fn issue(&self, identity: &Identity) -> Result<Credential, TrustError> {
        let issuer = Issuer::new(Self::params(), KeyPair::from_pem(&self.key)?);
        let mut params = CertificateParams::new([identity.to_string(), identity.role.certified_name()])?;
        params.distinguished_name.push(DnType::CommonName, identity.to_string());
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth, ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &issuer)?.pem();
        Ok(Credential { authority: self.certificate.clone(), certificate, key: key.serialize_pem() })
    }
}
