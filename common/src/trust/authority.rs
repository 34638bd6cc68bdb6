//! Making keys, and signing certificates for them.

use super::{Credential, Identity, Pin, TrustError, certificate};
use crate::clock::{Clock, SystemClock, Timestamp};
use crate::grant::GrantSigner;
use bytes::Bytes;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    PublicKeyData, SanType, SerialNumber, SubjectPublicKeyInfo,
};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::time::Duration;

pub const DEFAULT_CERTIFICATE_LIFE: Duration = Duration::from_secs(365 * 24 * 3600);
/// The year 4096, when the authority's own certificate ends.
const LATEST_SECONDS: i64 = 67_090_118_400;
const MAX_PUBLIC_KEY_BYTES: usize = 128;

/// A key that has no certificate yet.
pub struct PrivateKey(KeyPair);

impl PrivateKey {
    pub fn generate() -> Result<Self, TrustError> {
        Ok(Self(KeyPair::generate()?))
    }

    pub fn from_pem(pem: &str) -> Result<Self, TrustError> {
        KeyPair::from_pem(pem).map(Self).map_err(|_| TrustError::Pem("key"))
    }

    pub fn pem(&self) -> String {
        self.0.serialize_pem()
    }

    /// A DER `SubjectPublicKeyInfo`.
    pub fn public_key(&self) -> Bytes {
        self.0.subject_public_key_info().into()
    }

    pub fn credential(&self, authority: &str, certificate: &str) -> Credential {
        Credential { authority: authority.into(), certificate: certificate.into(), key: self.pem() }
    }
}

fn parse_public_key(der: &[u8]) -> Result<SubjectPublicKeyInfo, TrustError> {
    let key = (der.len() <= MAX_PUBLIC_KEY_BYTES).then(|| SubjectPublicKeyInfo::from_der(der).ok());
    key.flatten().ok_or(TrustError::PublicKey)
}

/// Whether [`Authority::certify`] takes this key.
pub fn check_public_key(der: &[u8]) -> Result<(), TrustError> {
    parse_public_key(der).map(drop)
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Authority {
    pub certificate: String,
    key: String,
}

impl fmt::Debug for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Authority").finish_non_exhaustive()
    }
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

    pub fn pin(&self) -> Result<Pin, TrustError> {
        Ok(Pin::of(&certificate::der(&self.certificate, "authority")?))
    }

    /// A new key and its certificate, for use on this host.
    pub fn issue(&self, identity: &Identity) -> Result<Credential, TrustError> {
        let key = PrivateKey::generate()?;
        let certificate =
            self.certify_for(identity, &key.public_key(), SystemClock.wall(), DEFAULT_CERTIFICATE_LIFE)?;
        Ok(key.credential(&self.certificate, &certificate))
    }

    /// A certificate as PEM, issued now.
    pub fn certify(&self, identity: &Identity, public_key: &[u8], until: Timestamp) -> Result<String, TrustError> {
        self.sign(identity, public_key, SystemClock.wall(), until.seconds)
    }

    /// A certificate as PEM, that ends `life` after `issued`.
    pub fn certify_for(
        &self,
        identity: &Identity,
        public_key: &[u8],
        issued: Timestamp,
        life: Duration,
    ) -> Result<String, TrustError> {
        self.sign(identity, public_key, issued, issued.seconds.saturating_add_unsigned(life.as_secs()))
    }

    /// The certificate is valid from 1975, so that a host whose clock is behind accepts it.
    fn sign(
        &self,
        identity: &Identity,
        public_key: &[u8],
        issued: Timestamp,
        until: i64,
    ) -> Result<String, TrustError> {
        let issuer = Issuer::new(Self::params(), KeyPair::from_pem(&self.key)?);
        let mut params = CertificateParams::new([identity.to_string(), identity.role.certified_name()])?;
        for uri in certificate::uris(identity.rights, issued) {
            params.subject_alt_names.push(SanType::URI(uri.try_into()?));
        }
        params.distinguished_name.push(DnType::CommonName, identity.to_string());
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth, ExtendedKeyUsagePurpose::ServerAuth];
        params.not_after =
            rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(until.clamp(0, LATEST_SECONDS) as u64);
        let serial = blake3::hash(&[public_key, &until.to_le_bytes()].concat());
        params.serial_number = Some(SerialNumber::from_slice(&serial.as_bytes()[..16]));
        Ok(params.signed_by(&parse_public_key(public_key)?, &issuer)?.pem())
    }

    /// Every leader signs grants with the same key, so they outlive an election.
    pub fn grant_signer(&self) -> GrantSigner {
        GrantSigner::from_seed(&blake3::derive_key("dfs grant signing key", self.key.trim().as_bytes()))
    }
}
