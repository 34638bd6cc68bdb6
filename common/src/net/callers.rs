//! The serving side of a connection: who is calling, how much it may send, and when it is shown the door.

use super::frames::{Budget, Limit, framed};
use super::quic::{CLOSED_AS_MALFORMED, CLOSED_AS_UNTRUSTED};
use super::{NetError, Peer, Service, portal, quic_settings};
use crate::clock::{Clock, SystemClock};
use crate::trust::{Certified, Role, TrustError};
use quinn::Connection;
use rustls::pki_types::CertificateDer;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;

/// Of callers without a valid certificate.
const MAX_VISITORS: usize = 128;
/// One that needs longer dials again.
const VISIT_LIMIT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub(super) struct Callers {
    service: Arc<dyn Service>,
    budget: Budget,
    visitors: Arc<Semaphore>,
    /// The handshake then passes callers without a certificate, of which only browsers may stay.
    has_portal: bool,
}

impl Callers {
    pub fn new(service: Arc<dyn Service>, has_portal: bool) -> Self {
        Self { service, budget: Budget::default(), visitors: Arc::new(Semaphore::new(MAX_VISITORS)), has_portal }
    }

    pub async fn serve(&self, connection: Connection) {
        if portal::is_browser(&connection) {
            return self.service.serve_browser(connection).await;
        }
        let peer = match peer_of(&connection) {
            Ok(peer) if self.has_portal && peer.identity.role == Role::Guest => {
                return close(&connection, &NetError::Untrusted("it takes no caller without a certificate".into()));
            }
            Ok(peer) => Arc::new(peer),
            Err(error) => return close(&connection, &NetError::Untrusted(error.to_string())),
        };
        let serving = async {
            if peer.identity.role != Role::Guest && !peer.expired {
                quic_settings::widen(&connection);
                self.serve_streams(&connection, &peer, Limit::Shared(self.budget.clone())).await;
            } else if let Ok(_seat) = self.visitors.try_acquire() {
                let _ = tokio::time::timeout(VISIT_LIMIT, self.serve_streams(&connection, &peer, Limit::Small)).await;
            }
            NetError::Unreachable("the server is busy".into())
        };
        let ending = tokio::select! {
            biased;
            () = self.service.barred(&peer) => NetError::revoked(&peer.identity),
            ending = serving => ending,
        };
        close(&connection, &ending);
    }

    async fn serve_streams(&self, connection: &Connection, peer: &Arc<Peer>, limit: Limit) {
        while let Ok(pair) = connection.accept_bi().await {
            let stream = framed(pair, limit.clone());
            let (service, peer, connection) = (self.service.clone(), peer.clone(), connection.clone());
            tokio::spawn(async move {
                let served = service.serve(&peer, stream).await;
                let (identity, from) = (&peer.identity, connection.remote_address());
                match &served {
                    Err(error @ NetError::Malformed(_)) if identity.role != Role::Guest => {
                        tracing::warn!("closing the connection from {identity} at {from}: {error}");
                        close(&connection, error);
                    }
                    Err(error @ (NetError::Malformed(_) | NetError::Untrusted(_))) => {
                        tracing::debug!("closing the connection from {identity} at {from}: {error}");
                        close(&connection, error);
                    }
                    Ok(()) | Err(NetError::Unreachable(_)) => {}
                }
            });
        }
    }
}

fn peer_of(connection: &Connection) -> Result<Peer, TrustError> {
    let Some(chain) = connection.peer_identity() else { return Ok(Peer::guest()) };
    let chain = chain.downcast::<Vec<CertificateDer>>().map_err(|_| TrustError::NoRole)?;
    let certified = Certified::read(chain.first().ok_or(TrustError::NoRole)?)?;
    let expired = certified.has_expired(SystemClock.wall());
    let seen = connection.remote_address();
    let address = Some((seen.ip().to_canonical(), seen.port()).into());
    Ok(Peer { identity: certified.identity, public_key: certified.public_key, expired, address })
}

fn close(connection: &Connection, why: &NetError) {
    let code = match why {
        NetError::Unreachable(_) => 0,
        NetError::Malformed(_) => CLOSED_AS_MALFORMED,
        NetError::Untrusted(_) => CLOSED_AS_UNTRUSTED,
    };
    connection.close(code.into(), why.to_string().as_bytes());
}
