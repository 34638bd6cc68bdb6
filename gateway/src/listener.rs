//! Accepts connections, and bounds their number, their headers and their silence.

use crate::Tls;
use axum::{Extension, Router};
use dfs_common::KIB;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;

const MAX_CONNECTIONS: usize = 512;
/// Loopback is exempt, since a proxy there speaks for many.
const MAX_FROM_ONE_ADDRESS: usize = 64;
/// It bounds a request's head, and what is read of a body at once.
const BUFFER_BYTES: usize = 128 * KIB;
/// For a handshake, and for the next request's head.
const HEAD_LIMIT: Duration = Duration::from_secs(20);
/// For a peer that takes nothing of a response.
const STALL_LIMIT: Duration = Duration::from_secs(120);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Marks the requests that came over TLS.
#[derive(Clone, Copy)]
pub struct Encrypted;

type Seats = Arc<Mutex<HashMap<IpAddr, usize>>>;

struct Seat(Seats, IpAddr);

impl Seat {
    fn take(seats: &Seats, peer: IpAddr) -> Option<Self> {
        let mut taken = seats.lock();
        let is_greedy = !peer.is_loopback() && taken.get(&peer).is_some_and(|&count| count >= MAX_FROM_ONE_ADDRESS);
        if is_greedy || taken.values().sum::<usize>() >= MAX_CONNECTIONS {
            return None;
        }
        *taken.entry(peer).or_default() += 1;
        Some(Self(seats.clone(), peer))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut taken = self.0.lock();
        let left = taken.remove(&self.1).unwrap_or(1) - 1;
        taken.extend((left > 0).then_some((self.1, left)));
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, router: Router) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_LIMIT).max_buf_size(BUFFER_BYTES);
    if let Err(error) =
        http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)).with_upgrades().await
    {
        tracing::debug!("a connection ended: {error}");
    }
}

pub async fn serve(socket: TcpListener, tls: Option<&Tls>, router: Router) {
    let (seats, router) = (Seats::default(), if tls.is_some() { router.layer(Extension(Encrypted)) } else { router });
    loop {
        let Ok((stream, peer)) = socket.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let Some(seat) = Seat::take(&seats, peer.ip().to_canonical()) else { continue };
        if stream
            .set_nodelay(true)
            .and(socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(STALL_LIMIT)))
            .is_err()
        {
            continue;
        }
        let (tls, router) = (tls.map(|tls| tls.0.clone()), router.clone());
        tokio::spawn(async move {
            let _seat = seat;
            let Some(tls) = tls else { return converse(stream, router).await };
            if let Ok(Ok(stream)) = tokio::time::timeout(HEAD_LIMIT, tls.accept(stream)).await {
                converse(stream, router).await;
            }
        });
    }
}
