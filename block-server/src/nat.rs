//! For a server that can only dial out: keeps lines open to a few block servers that can be reached, names those as
//! its address, and answers the callers that they announce.

use crate::server::Running;
use dfs_common::ids::ServerId;
use dfs_common::net::{NetError, Network, Quic, Relays, Target};
use dfs_common::trust::Role;
use dfs_common::wire::block::{Knock, RelayRequest};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{sleep, timeout};

/// With the usual code, any two servers may fail together.
const RELAYS: usize = 3;
/// Keeps the address within what a heartbeat may carry.
const MAX_RELAY_ADDRESS_BYTES: usize = 80;
const PAUSE: Duration = Duration::from_millis(500);
const ASK_LIMIT: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Lines {
    /// Those in use, with whether the relay has answered.
    chosen: BTreeMap<ServerId, (String, bool)>,
    /// How often each has been tried.
    tries: BTreeMap<ServerId, u64>,
}

fn host(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host)
}

impl Lines {
    /// One that has been tried least, on another host if there is one. Each server starts its search elsewhere.
    fn choose(&mut self, me: ServerId, peers: BTreeMap<ServerId, String>) -> Option<(ServerId, String)> {
        self.tries.retain(|id, _| peers.contains_key(id));
        let is_usable = |(id, address): &(ServerId, String)| {
            let is_reachable = Relays::parse(address).is_none() && address.len() <= MAX_RELAY_ADDRESS_BYTES;
            is_reachable && *id != me && !self.chosen.contains_key(id)
        };
        let (id, address) = peers.into_iter().filter(is_usable).min_by_key(|(id, address)| {
            let is_beside = self.chosen.values().any(|(other, _)| host(other) == host(address));
            let draw = *blake3::hash(&[me.0.to_be_bytes(), id.0.to_be_bytes()].concat()).as_bytes();
            (self.tries.get(id).copied(), is_beside, draw)
        })?;
        *self.tries.entry(id).or_default() += 1;
        self.chosen.insert(id, (address.clone(), false));
        Some((id, address))
    }

    fn address(&self) -> String {
        let answered = self.chosen.iter().filter(|(_, (_, answered))| *answered);
        Relays(answered.map(|(&id, (address, _))| (id, address.clone())).collect()).to_string()
    }
}

/// `quic` is the listening endpoint, so that the relays see the port on which callers can be served.
pub async fn stay_reachable(quic: &Arc<Quic>, running: &Running) -> Infallible {
    let lines = &Mutex::new(Lines::default());
    let keep_line = async |_| {
        loop {
            let chosen = lines.lock().choose(running.id(), running.peers());
            if let Some((id, address)) = chosen {
                let opened = || {
                    let mut lines = lines.lock();
                    lines.chosen.insert(id, (address.clone(), true));
                    running.advertise(lines.address());
                };
                let Err(error) = listen(quic, &Target::server(Role::Block, id, &address), opened).await;
                let mut lines = lines.lock();
                if lines.chosen.remove(&id).is_some_and(|(_, answered)| answered) {
                    tracing::info!("lost the relay at {address}: {error}");
                }
                running.advertise(lines.address());
            }
            sleep(PAUSE).await;
        }
    };
    let mut kept: FuturesUnordered<_> = (0..RELAYS).map(&keep_line).collect();
    kept.next().await.expect("the lines are kept for ever")
}

async fn listen(quic: &Arc<Quic>, relay: &Target, opened: impl FnOnce()) -> Result<Infallible, NetError> {
    let mut line = quic.open(relay).await?;
    timeout(ASK_LIMIT, Relays::ask(&mut line, RelayRequest::Listen))
        .await
        .map_err(|_| NetError::Unreachable("no answer".into()))??;
    opened();
    loop {
        let Knock { number, caller } = line.source.receive().await?.message()?;
        // Before the answer: a packet from the caller that came first would make the NAT pick another port.
        quic.punch(caller);
        let (quic, relay) = (quic.clone(), relay.clone());
        // The relay bounds the streams of its connection, and so the tunnels.
        tokio::spawn(async move {
            let answer = async {
                let mut stream = quic.open(&relay).await.ok()?;
                Relays::ask(&mut stream, RelayRequest::Answer(number)).await.ok().map(|_| stream)
            };
            quic.serve_tunnel(timeout(ASK_LIMIT, answer).await.ok()??).await
        });
    }
}
