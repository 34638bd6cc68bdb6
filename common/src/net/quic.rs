//! [`Network`] over QUIC: one connection to each peer, made when first needed, and one stream to each call.

use super::callers::Callers;
use super::frames::{Limit, framed};
use super::tls::unusable;
use super::tunnel::Tunnel;
use super::{NetError, Network, Portal, Relays, Service, Stream, Target, quic_settings};
use crate::config::DEFAULT_META_PORT;
use crate::trust::{Credential, Pin, Role};
use async_trait::async_trait;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use quinn::{Connection, ConnectionError, Endpoint, EndpointConfig};
use rustls::AlertDescription;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::OnceLock;
use std::time::Duration;

const CONNECT_LIMIT: Duration = Duration::from_secs(2);
const RELAYED_CONNECT_LIMIT: Duration = Duration::from_secs(5);
/// Any one of them may be lost.
const PUNCHES: usize = 3;
const MAX_CONNECTIONS: usize = 4096;
pub(super) const CLOSED_AS_MALFORMED: u32 = 1;
pub(super) const CLOSED_AS_UNTRUSTED: u32 = 2;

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
    /// A guest has none.
    credential: Option<Credential>,
    /// `None` unless it listens.
    serving: Mutex<Option<quinn::ServerConfig>>,
    /// Only a block server has one.
    portal: Option<Arc<Portal>>,
    callers: OnceLock<Callers>,
    /// The endpoint's own.
    socket: UdpSocket,
    dialling: Mutex<Dialling>,
}

struct Dialling {
    config: quinn::ClientConfig,
    connections: HashMap<Target, Dial>,
}

impl Quic {
    /// An endpoint that only dials out. Needs a tokio runtime.
    pub fn client(credential: &Credential) -> Result<Self, QuicError> {
        Self::new(credential.pin().map_err(unusable)?, Some(credential), None)
    }

    /// An endpoint that also listens. Needs a tokio runtime.
    pub fn server(credential: &Credential, listen: SocketAddr) -> Result<Self, QuicError> {
        Self::new(credential.pin().map_err(unusable)?, Some(credential), Some(listen))
    }

    /// An endpoint without a certificate, that believes only servers of the pinned authority. Needs a tokio runtime.
    pub fn guest(pin: Pin) -> Result<Self, QuicError> {
        Self::new(pin, None, None)
    }

    fn new(pin: Pin, credential: Option<&Credential>, listen: Option<SocketAddr>) -> Result<Self, QuicError> {
        let config = quic_settings::client(pin, credential)?;
        let serving = credential.filter(|_| listen.is_some());
        let portal = serving.filter(|own| own.server_id(Role::Block).is_ok()).map(|_| Arc::default());
        let server = serving.map(|own| quic_settings::server(own, portal.as_ref())).transpose()?;
        let settings = credential.map_or_else(|| Ok(EndpointConfig::default()), quic_settings::endpoint)?;
        let address = listen.unwrap_or((Ipv6Addr::UNSPECIFIED, 0).into());
        let (socket, failed) = (bind(address)?, |error| QuicError::Socket(address, error));
        let shared = socket.try_clone().map_err(failed)?;
        let endpoint =
            Endpoint::new(settings, server.clone(), shared, Arc::new(quinn::TokioRuntime)).map_err(failed)?;
        let dialling = Mutex::new(Dialling { config, connections: HashMap::new() });
        Ok(Self {
            endpoint,
            credential: credential.cloned(),
            serving: Mutex::new(server),
            portal,
            callers: OnceLock::new(),
            socket,
            dialling,
        })
    }

    /// Shows a new certificate for the same key from now on. Open streams go on; new ones get new connections.
    pub fn set_certificate(&self, pem: &str) -> Result<(), QuicError> {
        let old = self.credential.clone().ok_or_else(|| unusable("a guest has no key"))?;
        let credential = Credential { certificate: pem.into(), ..old };
        let config = quic_settings::client(credential.pin().map_err(unusable)?, Some(&credential))?;
        if let Some(serving) = &mut *self.serving.lock() {
            *serving = quic_settings::server(&credential, self.portal.as_ref())?;
            self.endpoint.set_server_config(Some(serving.clone()));
        }
        *self.dialling.lock() = Dialling { config, connections: HashMap::new() };
        Ok(())
    }

    pub fn portal(&self) -> Option<Arc<Portal>> {
        self.portal.clone()
    }

    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.endpoint.local_addr()
    }

    /// Serves every stream of every connection, until [`Self::close`].
    pub async fn serve(&self, service: Arc<dyn Service>) {
        let callers = self.callers.get_or_init(|| Callers::new(service, self.portal.is_some()));
        while let Some(incoming) = self.endpoint.accept().await {
            if self.endpoint.open_connections() >= MAX_CONNECTIONS {
                incoming.refuse();
                continue;
            }
            let callers = callers.clone();
            tokio::spawn(async move {
                let from = incoming.remote_address();
                match incoming.await {
                    Ok(connection) => callers.serve(connection).await,
                    Err(error) => tracing::debug!("no connection from {from}: {error}"),
                }
            });
        }
    }

    /// Serves the one connection that comes through a relay's stream, as [`Self::serve`] does the others.
    pub async fn serve_tunnel(&self, stream: Stream) -> Option<()> {
        let (serving, settings) = (self.serving.lock().clone(), quic_settings::anonymous_endpoint().ok()?);
        let inner =
            Endpoint::new_with_abstract_socket(settings, serving, Tunnel::over(stream), Arc::new(quinn::TokioRuntime))
                .ok()?;
        let connection =
            tokio::time::timeout(RELAYED_CONNECT_LIMIT, async { inner.accept().await?.await.ok() }).await.ok()??;
        self.callers.get()?.serve(connection).await;
        Some(())
    }

    /// Makes a NAT in front of this endpoint expect packets from there. What is sent is too short to be answered.
    pub fn punch(&self, towards: SocketAddr) {
        (0..PUNCHES).for_each(|_| drop(self.socket.send_to(&[0], towards)));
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
        let Dialling { config, connections } = &mut *self.dialling.lock();
        // A server's relays come and go, and a connection to it outlasts that.
        let unlisted = Relays::parse(&target.address).map(|_| Target { address: String::new(), ..target.clone() });
        let key = unlisted.as_ref().unwrap_or(target);
        if let Some(dial) = connections.get(key).filter(|dial| is_live(dial)) {
            return dial.clone();
        }
        connections.retain(|_, dial| is_live(dial));
        let dial = connect(self.endpoint.clone(), config.clone(), target.clone()).boxed().shared();
        // Driven to its end even if this caller leaves, so that a later one never inherits a stale failure.
        tokio::spawn(dial.clone());
        connections.insert(key.clone(), dial.clone());
        dial
    }
}

#[async_trait]
impl Network for Quic {
    async fn open(&self, target: &Target) -> Result<Stream, NetError> {
        let connection = self.connection(target).await?;
        Ok(framed(connection.open_bi().await.map_err(|error| describe(&error))?, Limit::None))
    }
}

/// `[::]` means every address, also on a host without IPv6.
fn bind(address: SocketAddr) -> Result<UdpSocket, QuicError> {
    match quic_settings::socket(address) {
        Ok(socket) => Ok(socket),
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => Err(QuicError::PortInUse(address)),
        Err(_) if address.ip() == Ipv6Addr::UNSPECIFIED => bind((Ipv4Addr::UNSPECIFIED, address.port()).into()),
        Err(error) => Err(QuicError::Socket(address, error)),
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

async fn connect(endpoint: Endpoint, config: quinn::ClientConfig, target: Target) -> Result<Connection, NetError> {
    let Some(relays) = Relays::parse(&target.address) else {
        return connect_directly(&endpoint, &config, &target).await;
    };
    let connected =
        tokio::time::timeout(RELAYED_CONNECT_LIMIT, relays.connect(&endpoint, &config, &target.certified_name)).await;
    connected.map_err(|_| NetError::Unreachable("no answer through its relays".into()))?
}

/// Tries all the addresses of a name at once.
pub(super) async fn connect_directly(
    endpoint: &Endpoint,
    config: &quinn::ClientConfig,
    target: &Target,
) -> Result<Connection, NetError> {
    let unreachable = |problem: &dyn std::fmt::Display| NetError::Unreachable(problem.to_string());
    let attempt = async {
        let addresses = resolve(&target.address).await.map_err(|error| unreachable(&error))?;
        let dial = |address| endpoint.connect_with(config.clone(), address, &target.certified_name).ok();
        let dials: Vec<_> = addresses.into_iter().filter_map(dial).collect();
        if dials.is_empty() {
            return Err(unreachable(&"no usable address"));
        }
        futures::future::select_ok(dials).await.map(|(connection, _)| connection).map_err(|error| describe(&error))
    };
    tokio::time::timeout(CONNECT_LIMIT, attempt).await.map_err(|_| unreachable(&"no answer"))?
}

pub(super) fn describe(error: &ConnectionError) -> NetError {
    let is_tls_alert = |code: quinn::TransportErrorCode| (0x100..0x200).contains(&u64::from(code));
    let alert = |alert: AlertDescription| quinn::TransportErrorCode::crypto(alert.into());
    match error {
        ConnectionError::TransportError(ours) if ours.code == alert(AlertDescription::UnknownCA) => {
            NetError::Untrusted("it belongs to another cluster".into())
        }
        ConnectionError::TransportError(ours) if ours.code == alert(AlertDescription::CertificateExpired) => {
            NetError::Unreachable(super::SERVER_LAPSED.into())
        }
        ConnectionError::TransportError(ours) if is_tls_alert(ours.code) => {
            NetError::Untrusted(format!("its certificate is not the expected one ({})", ours.reason))
        }
        ConnectionError::ConnectionClosed(theirs) if is_tls_alert(theirs.error_code) => {
            NetError::Untrusted("it does not accept our certificate".into())
        }
        ConnectionError::ApplicationClosed(close) if close.error_code == CLOSED_AS_MALFORMED.into() => {
            NetError::Malformed(format!("it refused our message: {}", close.reason.escape_ascii()))
        }
        ConnectionError::ApplicationClosed(close) if close.error_code == CLOSED_AS_UNTRUSTED.into() => {
            NetError::Untrusted(String::from_utf8_lossy(&close.reason).replace(char::is_control, " "))
        }
        other => NetError::Unreachable(other.to_string()),
    }
}
