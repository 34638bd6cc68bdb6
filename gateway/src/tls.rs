//! The certificate that browsers see. It has nothing to do with the cluster's own.

use anyhow::Context;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::sync::Arc;
use tokio_rustls::TlsAcceptor;

pub struct Tls(pub(crate) TlsAcceptor);

impl Tls {
    /// Both may be the same text.
    pub fn from_pem(chain: &[u8], key: &[u8]) -> anyhow::Result<Self> {
        let chain: Vec<_> = CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>().context("it is not PEM")?;
        anyhow::ensure!(!chain.is_empty(), "it holds no certificate in PEM");
        let key = PrivateKeyDer::from_pem_slice(key).context("there is no unencrypted private key in PEM")?;
        let builder = ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        let builder = builder.with_safe_default_protocol_versions()?.with_no_client_auth();
        Ok(Self(Arc::new(builder.with_single_cert(chain, key).context("the key does not fit the certificate")?).into()))
    }

    /// A certificate and its key, as one PEM text.
    pub fn self_signed(names: Vec<String>) -> anyhow::Result<String> {
        let (key, mut params) = (rcgen::KeyPair::generate()?, rcgen::CertificateParams::new(names)?);
        params.distinguished_name.push(rcgen::DnType::CommonName, "dfs gateway");
        Ok(params.self_signed(&key)?.pem() + &key.serialize_pem())
    }
}
