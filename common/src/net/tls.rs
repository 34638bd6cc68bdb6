//! Whom each side of a connection believes. A caller always checks the server; only a metadata server listens to a
//! caller without a certificate, and a block server to a browser.

use super::QuicError;
use super::portal::{BROWSER_PROTOCOL, ByProtocol, Portal};
use crate::trust::{Certified, Credential, Pin, Role};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::aws_lc_rs::cipher_suite::{TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, PeerIncompatible, RootCertStore,
    ServerConfig, SignatureScheme,
};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

const PROTOCOL: &[u8] = b"dfs";

pub(super) static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    let cipher_suites = vec![TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256];
    Arc::new(CryptoProvider { cipher_suites, ..aws_lc_rs::default_provider() })
});

pub(super) fn unusable(error: impl std::fmt::Display) -> QuicError {
    QuicError::Credential(error.to_string())
}

fn roots(authority: CertificateDer<'_>) -> Result<Arc<RootCertStore>, Error> {
    let mut roots = RootCertStore::empty();
    roots.add(authority)?;
    Ok(Arc::new(roots))
}

/// Without a credential, the caller is a guest.
pub(super) fn client(pin: Pin, credential: Option<&Credential>) -> Result<ClientConfig, QuicError> {
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(unusable)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Pinned(pin)));
    let mut config = match credential {
        Some(credential) => {
            let chain = vec![credential.certificate_der().map_err(unusable)?];
            builder.with_client_auth_cert(chain, credential.key_der().map_err(unusable)?).map_err(unusable)?
        }
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![PROTOCOL.into()];
    config.resumption = rustls::client::Resumption::disabled();
    Ok(config)
}

pub(super) fn server(credential: &Credential, portal: Option<&Arc<Portal>>) -> Result<ServerConfig, QuicError> {
    let authority = credential.authority_der().map_err(unusable)?;
    let roots = roots(authority.clone()).map_err(unusable)?;
    let callers = Callers {
        certified: WebPkiClientVerifier::builder_with_provider(roots, PROVIDER.clone()).build().map_err(unusable)?,
        guests: portal.is_some() || credential.identity().map_err(unusable)?.role == Role::Meta,
    };
    let chain = vec![credential.certificate_der().map_err(unusable)?, authority];
    let key = credential.key_der().map_err(unusable)?;
    let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .and_then(|tls| tls.with_client_cert_verifier(Arc::new(callers)).with_single_cert(chain, key))
        .map_err(unusable)?;
    config.alpn_protocols = vec![PROTOCOL.into()];
    if let Some(portal) = portal {
        config.alpn_protocols.insert(0, BROWSER_PROTOCOL.into());
        config.cert_resolver = Arc::new(ByProtocol { own: config.cert_resolver, portal: portal.clone() });
    }
    config.send_tls13_tickets = 0;
    Ok(config)
}

/// The part that both verifiers share: the peer holds the key of its certificate.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = &PROVIDER.signature_verification_algorithms;
            rustls::crypto::verify_tls13_signature(message, certificate, signed, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            PROVIDER.signature_verification_algorithms.supported_schemes()
        }
    };
}

/// A server sends its authority along, since a guest knows only the fingerprint. The usual checks follow.
#[derive(Debug)]
struct Pinned(Pin);

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let authority = chain.iter().find(|link| Pin::of(link) == self.0).ok_or(CertificateError::UnknownIssuer)?;
        let verifier = WebPkiServerVerifier::builder_with_provider(roots(authority.clone())?, PROVIDER.clone()).build();
        verifier.map_err(|error| Error::General(error.to_string()))?.verify_server_cert(
            certificate,
            &[],
            name,
            ocsp,
            now,
        )
    }

    verify_signatures!();
}

/// Takes a certificate that was valid when it expired, so that its holder can be told so, or can renew it.
#[derive(Debug)]
struct Callers {
    certified: Arc<dyn ClientCertVerifier>,
    guests: bool,
}

impl ClientCertVerifier for Callers {
    fn client_auth_mandatory(&self) -> bool {
        !self.guests
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let until = Certified::read(certificate).map_err(|_| CertificateError::BadEncoding)?.until;
        let until = UnixTime::since_unix_epoch(Duration::from_secs(until.seconds.max(0) as u64));
        self.certified.verify_client_cert(certificate, &[], now.min(until))
    }

    verify_signatures!();
}
