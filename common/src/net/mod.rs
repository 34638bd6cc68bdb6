//! The network, as the rest of dfs sees it: ordered streams of frames to authenticated peers.

mod callers;
mod frames;
mod leader;
mod portal;
mod quic;
mod quic_settings;
mod relayed;
mod tls;
mod tunnel;
mod vigil;

pub use frames::frame_lengths;
pub use leader::{LeaderLink, Seat};
pub use portal::{Portal, PortalHash};
pub use quic::{Quic, QuicError};
pub use relayed::Relays;
pub use vigil::keep_vigil;

use crate::codec::{self, CodecError};
use crate::ids::ServerId;
use crate::trust::{Identity, Role};
use async_trait::async_trait;
use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};
use std::net::SocketAddr;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NetError {
    #[error("{0}")]
    Unreachable(String),
    /// Trying again cannot help: one side does not accept the other's certificate. A server closes the connection
    /// that this came on.
    #[error("{0}")]
    Untrusted(String),
    /// A server closes the connection that this came on.
    #[error("{0}")]
    Malformed(String),
}

fn way_back(identity: &Identity) -> &'static str {
    if identity.role == Role::User { "the login has ended, so run `dfs login`" } else { JOIN_AGAIN }
}

impl NetError {
    pub fn revoked(identity: &Identity) -> Self {
        Self::Untrusted(format!("the certificate of {identity} has been revoked: {}", way_back(identity)))
    }

    pub fn expired(identity: &Identity) -> Self {
        let next =
            if identity.role.may_renew_lapsed() { "it is renewed once a leader answers" } else { way_back(identity) };
        Self::Untrusted(format!("the certificate of {identity} has expired: {next}"))
    }

    pub fn is_revocation(&self) -> bool {
        matches!(self, Self::Untrusted(why) if why.contains("revoked"))
    }
}

/// It counts as unreachable, since a server renews its own certificate soon after it starts.
const SERVER_LAPSED: &str = "its certificate has expired, or the clock here is wrong";
const JOIN_AGAIN: &str = "get a new token with `dfs invite`, and run `dfs join` again";

impl From<CodecError> for NetError {
    fn from(error: CodecError) -> Self {
        Self::Malformed(error.to_string())
    }
}

/// An encoded message, and bulk bytes that bypass the codec.
#[derive(Clone, Debug, Default)]
pub struct Frame {
    pub head: Bytes,
    pub body: Bytes,
}

impl Frame {
    pub fn new<T: Serialize>(message: &T) -> Self {
        Self::with_body(message, Bytes::new())
    }

    pub fn with_body<T: Serialize>(message: &T, body: Bytes) -> Self {
        Self { head: codec::encode(message).into(), body }
    }

    pub fn message<T: DeserializeOwned>(&self) -> Result<T, NetError> {
        Ok(codec::decode(&self.head)?)
    }
}

/// An address, and the name that the certificate there must carry.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    pub address: String,
    pub certified_name: String,
}

impl Target {
    pub fn any_meta(address: &str) -> Self {
        Self { address: address.into(), certified_name: Role::Meta.certified_name() }
    }

    pub fn server(role: Role, id: ServerId, address: &str) -> Self {
        Self { address: address.into(), certified_name: Identity::server(role, id).to_string() }
    }
}

/// Dropping it ends the stream. After a cancelled `send`, the stream must be dropped.
#[async_trait]
pub trait FrameSink: Send {
    async fn send(&mut self, frame: Frame) -> Result<(), NetError>;
}

/// After a cancelled `receive`, the stream must be dropped.
#[async_trait]
pub trait FrameSource: Send {
    /// The end of the stream is an error too.
    async fn receive(&mut self) -> Result<Frame, NetError>;
}

pub struct Stream {
    pub sink: Box<dyn FrameSink>,
    pub source: Box<dyn FrameSource>,
}

/// A peer that stops answering fails its streams within seconds; a peer that is only slow does not.
#[async_trait]
pub trait Network: Send + Sync + 'static {
    async fn open(&self, target: &Target) -> Result<Stream, NetError>;

    /// One request and its reply. Safe to cancel, though the request may still take effect.
    async fn call(&self, target: &Target, request: Frame) -> Result<Frame, NetError> {
        let Stream { mut sink, mut source } = self.open(target).await?;
        sink.send(request).await?;
        drop(sink);
        source.receive().await
    }
}

/// A caller, as the handshake showed it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub identity: Identity,
    /// A DER `SubjectPublicKeyInfo`; empty for a guest.
    pub public_key: Bytes,
    /// Its certificate had expired when it connected, and is otherwise valid. Every service must check this.
    pub expired: bool,
    /// Where its packets come from, on a real network.
    pub address: Option<SocketAddr>,
}

impl Peer {
    /// A caller whose key is of no interest.
    pub fn new(identity: Identity) -> Self {
        Self { identity, public_key: Bytes::new(), expired: false, address: None }
    }

    pub fn guest() -> Self {
        Self::new(Identity::new(Role::Guest, "anonymous"))
    }
}

#[async_trait]
pub trait Service: Send + Sync + 'static {
    async fn serve(&self, peer: &Peer, stream: Stream) -> Result<(), NetError>;

    /// A connection that speaks HTTP/3, of whose caller nothing is known. Only a block server gets any.
    async fn serve_browser(&self, _connection: quinn::Connection) {}

    /// Returns once the peer is revoked. Its connection is then closed.
    async fn barred(&self, _peer: &Peer) {
        std::future::pending().await
    }
}
