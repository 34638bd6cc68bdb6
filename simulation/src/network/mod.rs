//! The network, behaving as QUIC does: streams are ordered, a partition first delays them, and a connection whose
//! peer stays silent breaks.

mod pipe;
mod traffic;

use crate::process::Process;
use crate::{dice, journal};
use async_trait::async_trait;
use dfs_common::net::{Frame, NetError, Network, Peer, Service, Stream, Target};
use dfs_common::trust::Role;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

const CONNECT_LIMIT: Duration = Duration::from_secs(2);
const IDLE_LIMIT: Duration = Duration::from_secs(4);
const PROBE_INTERVAL: Duration = Duration::from_millis(250);

/// What befalls messages between machines that can reach each other.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    /// A lost message takes its stream with it.
    pub lost_percent: u32,
    pub delayed_percent: u32,
    /// A request arrives again later, as when a retry overtakes it.
    pub repeated_percent: u32,
    pub max_delay_ms: u64,
}

#[derive(Default)]
pub struct Net(Mutex<State>);

#[derive(Default)]
struct State {
    listeners: BTreeMap<String, (Arc<Process>, Arc<dyn Service>)>,
    connections: BTreeMap<(String, String), Arc<Connection>>,
    /// From, to, and until when.
    cuts: Vec<(String, String, Instant)>,
    weather: Weather,
    /// Where the last heartbeat went.
    leader: String,
    in_storm: bool,
}

struct Connection {
    caller: Arc<Process>,
    server: Arc<Process>,
    peer: Peer,
    broken: watch::Sender<bool>,
    last_heard: Mutex<Instant>,
}

impl Net {
    pub fn start() -> Arc<Self> {
        let net = Arc::new(Self::default());
        tokio::spawn(net.clone().break_silent_connections());
        net
    }

    pub fn endpoint(self: &Arc<Self>, process: &Arc<Process>) -> Arc<dyn Network> {
        Arc::new(Endpoint { net: self.clone(), process: process.clone() })
    }

    pub fn listen(&self, process: &Arc<Process>, service: Arc<dyn Service>) {
        let replaced = self.0.lock().listeners.insert(process.machine.clone(), (process.clone(), service));
        drop(replaced);
    }

    /// In one direction only.
    pub fn cut(&self, from: &str, to: &str, span: Duration) {
        self.0.lock().cuts.push((from.into(), to.into(), Instant::now() + span));
    }

    pub fn set_weather(&self, weather: Weather) {
        self.0.lock().weather = weather;
    }

    /// Background work is counted only while faults are being injected.
    pub fn set_in_storm(&self, in_storm: bool) {
        self.0.lock().in_storm = in_storm;
    }

    pub fn likely_leader(&self) -> String {
        self.0.lock().leader.clone()
    }

    fn weather(&self) -> Weather {
        self.0.lock().weather
    }

    fn is_open(&self, from: &Process, to: &Process) -> bool {
        let cuts = &self.0.lock().cuts;
        !cuts.iter().any(|cut| cut.0 == from.machine && cut.1 == to.machine && cut.2 > Instant::now())
    }

    fn can_talk(&self, one: &Process, other: &Process) -> bool {
        one.is_running() && other.is_running() && self.is_open(one, other) && self.is_open(other, one)
    }

    fn listener(&self, address: &str) -> Option<(Arc<Process>, Arc<dyn Service>)> {
        self.0.lock().listeners.get(address).cloned()
    }

    async fn break_silent_connections(self: Arc<Self>) {
        loop {
            sleep(PROBE_INTERVAL).await;
            let now = Instant::now();
            let connections: Vec<_> = self.0.lock().connections.values().cloned().collect();
            for connection in connections {
                // A restarted server resets the connections of its last life.
                let is_reset = || {
                    let successor = self.listener(&connection.server.machine);
                    successor.is_some_and(|(successor, _)| self.can_talk(&connection.caller, &successor))
                };
                if self.can_talk(&connection.caller, &connection.server) {
                    *connection.last_heard.lock() = now;
                } else if now - *connection.last_heard.lock() > IDLE_LIMIT || is_reset() {
                    connection.broken.send_replace(true);
                }
            }
            let mut state = self.0.lock();
            state.connections.retain(|_, connection| !*connection.broken.borrow());
            state.cuts.retain(|cut| cut.2 > now);
        }
    }

    /// Ends the process's connections at once, as a server that stops in good order does.
    pub fn hang_up(&self, process: &Arc<Process>) {
        for connection in self.0.lock().connections.values() {
            if Arc::ptr_eq(&connection.server, process) || Arc::ptr_eq(&connection.caller, process) {
                connection.broken.send_replace(true);
            }
        }
    }
}

#[derive(Clone)]
struct Endpoint {
    net: Arc<Net>,
    process: Arc<Process>,
}

impl Endpoint {
    fn established(&self, key: &(String, String)) -> Option<Arc<Connection>> {
        let connection = self.net.0.lock().connections.get(key).cloned();
        connection.filter(|connection| Arc::ptr_eq(&connection.caller, &self.process) && !*connection.broken.borrow())
    }

    async fn connect(&self, address: &str) -> Result<Arc<Connection>, NetError> {
        let key = (self.process.machine.clone(), address.to_string());
        if let Some(connection) = self.established(&key) {
            return Ok(connection);
        }
        let handshake = async {
            loop {
                sleep(dice::millis(1..=4)).await;
                match self.net.listener(address) {
                    Some((server, _)) if self.net.can_talk(&self.process, &server) => return server,
                    _ => sleep(PROBE_INTERVAL).await,
                }
            }
        };
        let server = timeout(CONNECT_LIMIT, handshake).await;
        self.process.running().await;
        let server = server.map_err(|_| NetError::Unreachable("no answer".into()))?;
        Ok(self.established(&key).unwrap_or_else(|| {
            let connection = Arc::new(Connection {
                caller: self.process.clone(),
                server,
                peer: Peer::new(self.process.identity.clone()),
                broken: watch::Sender::new(false),
                last_heard: Mutex::new(Instant::now()),
            });
            if let Some(old) = self.net.0.lock().connections.insert(key, connection.clone()) {
                old.broken.send_replace(true);
            }
            connection
        }))
    }

    async fn exchange(&self, target: &Target, request: Frame) -> Result<Frame, NetError> {
        let Stream { mut sink, mut source } = self.open(target).await?;
        sink.send(request).await?;
        drop(sink);
        source.receive().await
    }
}

#[async_trait]
impl Network for Endpoint {
    async fn open(&self, target: &Target) -> Result<Stream, NetError> {
        self.process.running().await;
        let connection = self.connect(&target.address).await?;
        let server = &connection.server.identity;
        if target.certified_name != server.role.certified_name() && target.certified_name != server.to_string() {
            sleep(dice::millis(1..=4)).await;
            return Err(NetError::Untrusted("its certificate is not the expected one".into()));
        }
        let (ours, theirs) = pipe::streams(&self.net, &connection);
        if let Some((_, service)) = self.net.listener(&target.address) {
            connection.server.clone().spawn(async move {
                if let Err(NetError::Malformed(problem)) = service.serve(&connection.peer, theirs).await {
                    let (caller, server) = (&connection.caller.machine, &connection.server.machine);
                    journal::violation(format_args!("{server} found a message from {caller} malformed: {problem}"));
                }
            });
        }
        Ok(ours)
    }

    async fn call(&self, target: &Target, request: Frame) -> Result<Frame, NetError> {
        let job = traffic::observe(&self.net, &self.process, target, &request);
        let weather = self.net.weather();
        // An operator's command that came twice would be a second command.
        if self.process.identity.role != Role::Admin && dice::percent(weather.repeated_percent) {
            journal::count("fault: repeated message");
            let (endpoint, target, request) = (self.clone(), target.clone(), request.clone());
            self.process.spawn(async move {
                sleep(dice::millis(0..=4 * weather.max_delay_ms)).await;
                let _ = endpoint.exchange(&target, request).await;
            });
        }
        let reply = self.exchange(target, request).await?;
        job.into_iter().for_each(|job| traffic::count_if_done(job, &reply));
        Ok(reply)
    }
}
