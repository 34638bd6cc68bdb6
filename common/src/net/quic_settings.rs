//! How QUIC and the UDP socket are tuned.

use super::tls::{self, unusable};
use super::{Portal, QuicError};
use crate::trust::{Credential, Pin};
use crate::{KIB, MIB};
use aws_lc_rs::hmac;
use quinn::congestion::CubicConfig;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{AckFrequencyConfig, EndpointConfig, MtuDiscoveryConfig, TransportConfig, VarInt};
use socket2::{Domain, Socket, Type};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

/// quinn sends up to ten datagrams in one system call, and together they must fit in 64 KiB.
const MAX_DATAGRAM_BYTES: u16 = 6400;
/// The default of about 200 KiB loses packets even on loopback.
const SOCKET_BUFFER_BYTES: usize = 4 * MIB;
/// A much larger window lets loss leave so many gaps in a stream that quinn closes the connection.
const STREAM_WINDOW_BYTES: u32 = (MIB + MIB / 4) as u32;
/// A peer acknowledges at once after so many packets, and otherwise only after a delay.
const PACKETS_PER_ACK: u32 = 10;
/// With the default, a new connection sends fewer packets than that, and waits out the delay.
const FIRST_FLIGHT_BYTES: u64 = 2 * PACKETS_PER_ACK as u64 * MAX_DATAGRAM_BYTES as u64;
const MAX_STREAMS: u32 = 256;
/// What a caller may have under way until it has shown a valid certificate.
const FIRST_STREAMS: u32 = 8;
const FIRST_WINDOW_BYTES: u32 = 64 * KIB as u32;
const HTTP3_STREAMS: u32 = 4;
const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// UDP reports no dead peer, so this is how one is noticed.
const IDLE_LIMIT_MS: u32 = 4000;

fn transport() -> TransportConfig {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(MAX_DATAGRAM_BYTES).black_hole_cooldown(Duration::from_secs(2));
    let mut acknowledgements = AckFrequencyConfig::default();
    acknowledgements.ack_eliciting_threshold(PACKETS_PER_ACK.into()).max_ack_delay(Some(Duration::from_millis(5)));
    let mut congestion = CubicConfig::default();
    congestion.initial_window(FIRST_FLIGHT_BYTES);
    let mut config = TransportConfig::default();
    config
        .congestion_controller_factory(Arc::new(congestion))
        .mtu_discovery_config(Some(discovery))
        .ack_frequency_config(Some(acknowledgements))
        .initial_rtt(Duration::from_millis(30))
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .max_concurrent_bidi_streams(0u32.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from(IDLE_LIMIT_MS).into()));
    config
}

pub(super) fn client(pin: Pin, credential: Option<&Credential>) -> Result<quinn::ClientConfig, QuicError> {
    let tls = QuicClientConfig::try_from(tls::client(pin, credential)?).map_err(unusable)?;
    let mut config = quinn::ClientConfig::new(Arc::new(tls));
    config.transport_config(Arc::new(transport()));
    Ok(config)
}

pub(super) fn server(credential: &Credential, portal: Option<&Arc<Portal>>) -> Result<quinn::ServerConfig, QuicError> {
    let tls = QuicServerConfig::try_from(tls::server(credential, portal)?).map_err(unusable)?;
    let mut transport = transport();
    transport.max_concurrent_bidi_streams(FIRST_STREAMS.into()).receive_window(FIRST_WINDOW_BYTES.into());
    if portal.is_some() {
        // HTTP/3 needs the streams, and WebTransport insists on datagrams. Neither is ever read.
        transport.max_concurrent_uni_streams(HTTP3_STREAMS.into()).datagram_receive_buffer_size(Some(2 * KIB));
    }
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(tls));
    config.transport_config(Arc::new(transport)).max_incoming(1024);
    Ok(config)
}

/// Lifts the first limits. QUIC can raise a limit, but never take one back.
pub(super) fn widen(connection: &quinn::Connection) {
    connection.set_max_concurrent_bi_streams(MAX_STREAMS.into());
    connection.set_receive_window((MAX_STREAMS * STREAM_WINDOW_BYTES).into());
}

/// Keys derive from the credential, so a restarted server can reset its old connections instead of leaving its
/// peers to time out.
pub(super) fn endpoint(credential: &Credential) -> Result<EndpointConfig, QuicError> {
    let reset_key = blake3::derive_key("dfs quic stateless reset", credential.key.as_bytes());
    let [a, b, c, d, e, f, g, h, ..] = blake3::derive_key("dfs quic connection ids", credential.key.as_bytes());
    let id_key = u64::from_le_bytes([a, b, c, d, e, f, g, h]);
    let mut config = EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &reset_key)));
    config.cid_generator(move || Box::new(quinn_proto::HashedConnectionIdGenerator::from_key(id_key)));
    config.max_udp_payload_size(MAX_DATAGRAM_BYTES).map_err(unusable)?;
    Ok(config)
}

/// For either end of a tunnel, which ends with its process.
pub(super) fn anonymous_endpoint() -> Result<EndpointConfig, QuicError> {
    let mut config = EndpointConfig::default();
    config.max_udp_payload_size(MAX_DATAGRAM_BYTES).map_err(unusable)?;
    Ok(config)
}

pub(super) fn socket(address: SocketAddr) -> std::io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
    socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
    // Those calls are capped by net.core.rmem_max and wmem_max. Root may pass the cap; for others this just fails.
    for option in [libc::SO_RCVBUFFORCE, libc::SO_SNDBUFFORCE] {
        let bytes = SOCKET_BUFFER_BYTES as libc::c_int;
        let len = size_of_val(&bytes) as libc::socklen_t;
        // SAFETY: the pointer and the length describe `bytes`, which outlives the call.
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, option, (&raw const bytes).cast(), len) };
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}
