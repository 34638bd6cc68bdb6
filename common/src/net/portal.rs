//! The certificate that a block server shows to browsers.
//!
//! They know nothing of the cluster's authority, so a gateway tells them this certificate's hash. There is none, and no
//! browser can connect, until a gateway first asks.

use super::QuicError;
use super::tls::{PROVIDER, unusable};
use crate::clock::Timestamp;
use aws_lc_rs::digest::{SHA256, digest};
use parking_lot::Mutex;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use std::sync::Arc;
use std::time::Duration;

pub(super) const BROWSER_PROTOCOL: &[u8] = b"h3";

const DAY_SECONDS: i64 = 86_400;
/// Before and after its making. Browsers take a certificate by its hash only if it lasts under two weeks in all.
const VALID_SECONDS: i64 = 6 * DAY_SECONDS;
/// The rest of its life allows for browsers' clocks.
const SHOWN_SECONDS: u64 = DAY_SECONDS as u64;

/// The SHA-256 of a certificate.
pub type PortalHash = [u8; 32];

#[derive(Debug, Default)]
pub struct Portal(Mutex<Option<(Timestamp, Arc<CertifiedKey>)>>);

fn make(now: Timestamp) -> Result<CertifiedKey, QuicError> {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(unusable)?;
    let mut params = rcgen::CertificateParams::new(["portal.dfs".into()]).map_err(unusable)?;
    let date = |seconds: i64| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds.max(0) as u64);
    (params.not_before, params.not_after) = (date(now.seconds - VALID_SECONDS), date(now.seconds + VALID_SECONDS));
    let chain = vec![params.self_signed(&key).map_err(unusable)?.der().clone()];
    CertifiedKey::from_der(chain, PrivatePkcs8KeyDer::from(key.serialize_der()).into(), &PROVIDER).map_err(unusable)
}

impl Portal {
    /// Of the certificate that is shown from now on.
    pub fn open(&self, now: Timestamp) -> Result<PortalHash, QuicError> {
        let mut current = self.0.lock();
        let (_, shown) = match current.take().filter(|(made, _)| made.seconds.abs_diff(now.seconds) < SHOWN_SECONDS) {
            Some(kept) => current.insert(kept),
            None => current.insert((now, Arc::new(make(now)?))),
        };
        digest(&SHA256, shown.end_entity_cert().map_err(unusable)?).as_ref().try_into().map_err(unusable)
    }
}

/// Chooses by the protocols that the caller offers.
#[derive(Debug)]
pub(super) struct ByProtocol {
    pub own: Arc<dyn ResolvesServerCert>,
    pub portal: Arc<Portal>,
}

impl ResolvesServerCert for ByProtocol {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        match hello.alpn().is_some_and(|mut offered| offered.any(|protocol| protocol == BROWSER_PROTOCOL)) {
            true => self.portal.0.lock().as_ref().map(|(_, shown)| shown.clone()),
            false => self.own.resolve(hello),
        }
    }
}

pub(super) fn is_browser(connection: &quinn::Connection) -> bool {
    let agreed =
        connection.handshake_data().and_then(|data| data.downcast::<quinn::crypto::rustls::HandshakeData>().ok());
    agreed.is_some_and(|agreed| agreed.protocol.as_deref() == Some(BROWSER_PROTOCOL))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_certificate_is_replaced_daily_and_when_the_clock_is_set_back() {
        let portal = Portal::default();
        let hash = |seconds| portal.open(Timestamp { seconds: 1_800_000_000 + seconds, nanos: 0 }).unwrap();
        let first = hash(0);
        assert_eq!(hash(DAY_SECONDS - 1), first);
        let second = hash(DAY_SECONDS);
        assert_ne!(second, first);
        assert_ne!(hash(-DAY_SECONDS), second);
    }
}
