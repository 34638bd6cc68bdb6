//! [`Network`] over QUIC: one connection to each peer, made when first needed, and one stream to each call.

use super::frames::{Budget, framed};
use super::{NetError, Network, Service, Stream, Target, quic_settings};
use crate::config::DEFAULT_META_PORT;
use crate::trust::{Credential, Identity};
use async_trait::async_trait;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use quinn::{Connection, ConnectionError, Endpoint};
use rustls::pki_types::CertificateDer;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

const CONNECT_LIMIT: Duration = Duration::from_secs(2);
const MAX_CONNECTIONS: usize = 4096;
const CLOSED_AS_MALFORMED: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub enum QuicError {
    #[error("UDP port {} is in use on {}: stop the program that has it, or choose another port", .0.port(), .0.ip())]
    PortInUse(SocketAddr),
    #[error("cannot listen on UDP {0}: {1}")]
    Socket(SocketAddr, io::Error),
    #[error("the credential cannot be used: {0}")]
    Credential(String),
}

type Dial = Shared<BoxFuture<'static, Result<Connection, NetError>>>;

pub struct Quic {
    endpoint: Endpoint,
    connections: Mutex<HashMap<Target, Dial>>,
}

impl Quic {
    /// An endpoint that only dials out. Needs a tokio runtime.
    pub fn client(credential: &Credential) -> Result<Self, QuicError> {
        let socket = Self::bind((Ipv6Addr::UNSPECIFIED, 0).into());
        Self::new(credential, socket.or_else(|_| Self::bind((Ipv4Addr::UNSPECIFIED, 0).into()))?, false)
    }

    /// An endpoint that also listens. Needs a tokio runtime.
    pub fn server(credential: &Credential, listen: SocketAddr) -> Result<Self, QuicError> {
        Self::new(credential, Self::bind(listen)?, true)
    }

    fn bind(address: SocketAddr) -> Result<(SocketAddr, UdpSocket), QuicError> {
        quic_settings::socket(address).map(|socket| (address, socket)).map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => QuicError::PortInUse(address),
            _ => QuicError::Socket(address, error),
        })
    }

    fn new(
        credential: &Credential,
        (address, socket): (SocketAddr, UdpSocket),
        listen: bool,
    ) -> Result<Self, QuicError> {
        let (client, server) = quic_settings::tls(credential)?;
        let runtime = Arc::new(quinn::TokioRuntime);
        let mut endpoint =
            Endpoint::new(quic_settings::endpoint(credential)?, listen.then_some(server), socket, runtime)
                .map_err(|error| QuicError::Socket(address, error))?;
        endpoint.set_default_client_config(client);
        Ok(Self { endpoint, connections: Mutex::default() })
    }

    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.endpoint.local_addr()
    }

    /// Serves every stream of every connection, until [`Self::close`].
    pub async fn serve(&self, service: Arc<dyn Service>) {
        let budget = Budget::default();
        while let Some(incoming) = self.endpoint.accept().await {
            if self.endpoint.open_connections() >= MAX_CONNECTIONS {
                incoming.refuse();
                continue;
            }
            let (service, budget) = (service.clone(), budget.clone());
            tokio::spawn(async move {
                let from = incoming.remote_address();
                match incoming.await {
                    Ok(connection) => serve_connection(connection, service, budget).await,
                    Err(error) => tracing::debug!("no connection from {from}: {error}"),
                }
            });
        }
    }

    /// Tells every peer at once, so that none waits for a timeout.
    pub async fn close(&self) {
        self.endpoint.close(0u32.into(), b"stopping");
        let _ = tokio::time::timeout(Duration::from_millis(20), self.endpoint.wait_idle()).await;
    }

    /// The connection to a peer, made now if there is none.
    pub async fn connection(&self, target: &Target) -> Result<Connection, NetError> {
        self.dial(target).await
    }

    fn dial(&self, target: &Target) -> Dial {
        let is_live = |dial: &Dial| match dial.peek() {
            Some(done) => done.as_ref().is_ok_and(|connection| connection.close_reason().is_none()),
            None => true,
        };
        let mut connections = self.connections.lock();
        if let Some(dial) = connections.get(target).filter(|dial| is_live(dial)) {
            return dial.clone();
        }
        connections.retain(|_, dial| is_live(dial));
        let dial = connect(self.endpoint.clone(), target.clone()).boxed().shared();
        // Driven to its end even if this caller leaves, so that a later one never inherits a stale failure.
        tokio::spawn(dial.clone());
        connections.insert(target.clone(), dial.clone());
        dial
    }
}

#[async_trait]
impl Network for Quic {
    async fn open(&self, target: &Target) -> Result<Stream, NetError> {
        let connection = self.connection(target).await?;
        Ok(framed(connection.open_bi().await.map_err(|error| describe(&error))?, None))
    }
}

async fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    if let Ok(ip) = address.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(vec![(ip, DEFAULT_META_PORT).into()])
    } else if address.contains(':') {
        Ok(tokio::net::lookup_host(address).await?.collect())
    } else {
        Ok(tokio::net::lookup_host((address, DEFAULT_META_PORT)).await?.collect())
    }
}

/// Tries all the addresses of a name at once.
async fn connect(endpoint: Endpoint, target: Target) -> Result<Connection, NetError> {
    let unreachable = |problem: &dyn std::fmt::Display| NetError::Unreachable(problem.to_string());
    let attempt = async {
        let addresses = resolve(&target.address).await.map_err(|error| unreachable(&error))?;
        let dials = addresses.into_iter().filter_map(|address| endpoint.connect(address, &target.certified_name).ok());
        let dials: Vec<_> = dials.collect();
        if dials.is_empty() {
            return Err(unreachable(&"no usable address"));
        }
        futures::future::select_ok(dials).await.map(|(connection, _)| connection).map_err(|error| describe(&error))
    };
    tokio::time::timeout(CONNECT_LIMIT, attempt).await.map_err(|_| unreachable(&"no answer"))?
}

pub(super) fn describe(error: &ConnectionError) -> NetError {
    let is_tls_alert = |code: quinn::TransportErrorCode| (0x100..0x200).contains(&u64::from(code));
    match error {
        ConnectionError::TransportError(ours) if is_tls_alert(ours.code) => {
            NetError::Untrusted(format!("its certificate is not the expected one ({})", ours.reason))
        }
        ConnectionError::ConnectionClosed(theirs) if is_tls_alert(theirs.error_code) => {
            NetError::Untrusted("it does not accept our certificate".into())
        }
        ConnectionError::ApplicationClosed(close) if close.error_code == CLOSED_AS_MALFORMED.into() => {
            NetError::Malformed(format!("it refused our message: {}", close.reason.escape_ascii()))
        }
        other => NetError::Unreachable(other.to_string()),
    }
}

async fn serve_connection(connection: Connection, service: Arc<dyn Service>, budget: Budget) {
    let chain = connection.peer_identity().and_then(|any| any.downcast::<Vec<CertificateDer>>().ok());
    let Some(peer) = chain.and_then(|chain| Identity::of_certificate(chain.first()?).ok()) else {
        return connection.close(CLOSED_AS_MALFORMED.into(), b"the certificate names no dfs role");
    };
    let peer = Arc::new(peer);
    while let Ok(pair) = connection.accept_bi().await {
        let stream = framed(pair, Some(budget.clone()));
        let (service, peer, connection) = (service.clone(), peer.clone(), connection.clone());
        tokio::spawn(async move {
            if let Err(NetError::Malformed(problem)) = service.serve(&peer, stream).await {
                tracing::warn!("closing the connection from {peer} at {}: {problem}", connection.remote_address());
                connection.close(CLOSED_AS_MALFORMED.into(), problem.as_bytes());
            }
        });
    }
}
