//! Calls every server from this host, and compares what it finds with what the leader sees.

use super::Finding;
use dfs_common::clock::{Clock, SystemClock, Timestamp};
use dfs_common::config::ClientConfig;
use dfs_common::net::{Frame, LeaderLink, NetError, Network, Quic, Target};
use dfs_common::trust::Role;
use dfs_common::wire::block::{BlockCall, BlockRequest};
use dfs_common::wire::meta::{MetaReply, MetaRequest, MetaResult, VERSION};
use dfs_common::wire::status::{Health, Status};
use futures::StreamExt;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

const CALL_LIMIT: Duration = Duration::from_secs(3);
const STATUS_LIMIT: Duration = Duration::from_secs(6);
const CALLS_AT_ONCE: usize = 64;
const MAX_SKEW_MS: i64 = 2000;
const DAY_SECONDS: i64 = 24 * 3600;
const EXPIRY_WARNING_DAYS: i64 = 30;

struct Server {
    name: String,
    role: Role,
    target: Target,
    /// By the leader; `None` if it has not said.
    heard: Option<bool>,
    version: String,
    /// How far its clock is ahead of this host's.
    skew_ms: Option<i64>,
}

impl Server {
    fn meta(name: &str, address: &str) -> Self {
        let target = Target::any_meta(address);
        Self { name: name.into(), role: Role::Meta, target, heard: None, version: String::new(), skew_ms: None }
    }
}

/// What a call found, and the other metadata servers that the answer named.
struct Probe {
    server: Server,
    round_trip: Result<Duration, NetError>,
    named: Vec<Server>,
}

pub async fn examine(config: &ClientConfig) -> Vec<Finding> {
    let opened = config.credential.expiry().map_err(anyhow::Error::from);
    let (expiry, network) = match opened.and_then(|expiry| Ok((expiry, Quic::client(&config.credential)?))) {
        Ok((expiry, network)) => (expiry, Arc::new(network)),
        Err(error) => return vec![Finding::problem("certificate", error.to_string(), JOIN_AGAIN)],
    };
    let leader = LeaderLink::new(network.clone(), &config.metas);
    let status = leader.call_within(STATUS_LIMIT, &MetaRequest::Status).await.and_then(MetaReply::into_report);
    let probes = match &status {
        Ok(status) => probe_listed(&*network, status).await,
        Err(_) => probe_configured(&*network, &config.metas).await,
    };
    network.close().await;

    let mut findings = vec![certificate(expiry.seconds - SystemClock.wall().seconds)];
    findings.extend(probes.iter().map(reachability));
    let servers: Vec<_> = probes.into_iter().map(|probe| probe.server).collect();
    findings.extend(clocks(&servers).into_iter().chain(versions(&servers)));
    findings.push(match status {
        Ok(Status { health: Health::Ok, .. }) => Finding::ok("cluster", "it is healthy"),
        Ok(Status { health: Health::Degraded, .. }) => Finding::warning("cluster", "it is degraded", SEE_STATUS),
        Ok(_) => Finding::problem("cluster", "some of it is unavailable", SEE_STATUS),
        Err(error) => Finding::problem("cluster", error.to_string(), "Mend what is listed above, and run this again."),
    });
    findings
}

const JOIN_AGAIN: &str = "Get a token from `dfs invite` on an administrator's host, and run `dfs join` with it here.";
const SEE_STATUS: &str = "`dfs status` says why.";

async fn probe_listed(network: &dyn Network, status: &Status) -> Vec<Probe> {
    let metas = status.metas.iter().map(|meta| Server {
        heard: Some(meta.up),
        version: meta.version.clone(),
        ..Server::meta(&meta.name, &meta.address)
    });
    let listed = || status.blocks.iter().filter(|block| !block.replaced);
    let blocks = listed().map(|block| Server {
        name: block.name.clone(),
        role: Role::Block,
        target: Target::server(Role::Block, block.id, &block.address),
        heard: Some(block.up),
        version: block.version.clone(),
        skew_ms: None,
    });
    let mut probes = probe_all(network, metas.chain(blocks)).await;
    // A block server tells its time only to the leader.
    let (metas, blocks) = probes.split_at_mut(status.metas.len());
    let leader = metas.iter().find(|probe| Some(&probe.server.name) == status.leader.as_ref());
    let leader_skew_ms = leader.and_then(|probe| probe.server.skew_ms);
    for (probe, block) in blocks.iter_mut().zip(listed()).filter(|(_, block)| block.up) {
        probe.server.skew_ms = leader_skew_ms.map(|skew_ms| skew_ms.saturating_add(block.clock_skew_ms));
    }
    probes
}

/// Without a leader, only the metadata servers can be found.
async fn probe_configured(network: &dyn Network, addresses: &[String]) -> Vec<Probe> {
    let mut probes = probe_all(network, addresses.iter().map(|address| Server::meta("a server", address))).await;
    let named = probes.iter_mut().flat_map(|probe| probe.named.drain(..));
    let named: BTreeMap<_, _> = named.map(|server| (server.target.address.clone(), server)).collect();
    probes.retain(|probe| probe.round_trip.is_err() && !named.contains_key(&probe.server.target.address));
    probes.extend(probe_all(network, named.into_values()).await);
    probes
}

async fn probe_all(network: &dyn Network, servers: impl Iterator<Item = Server>) -> Vec<Probe> {
    futures::stream::iter(servers).map(|server| probe(network, server)).buffered(CALLS_AT_ONCE).collect().await
}

/// Calls twice: the first may be lost, and its time includes the handshake.
async fn probe(network: &dyn Network, mut server: Server) -> Probe {
    let request = match server.role {
        Role::Meta => Frame::new(&MetaRequest::Whois),
        _ => Frame::new(&BlockCall { grant: None, request: BlockRequest::Ping }),
    };
    let call = async || {
        let began = SystemClock.now();
        let reply = tokio::time::timeout(CALL_LIMIT, network.call(&server.target, request.clone())).await;
        let reply = reply.unwrap_or_else(|_| Err(NetError::Unreachable("no answer".into())))?;
        Ok((reply, SystemClock.now().since(began), SystemClock.wall()))
    };
    let first = call().await;
    let answer: Result<_, NetError> = call().await.or(first);
    let mut named = Vec::new();
    if let (Role::Meta, Ok((reply, round_trip, wall))) = (server.role, &answer)
        && let Ok(Ok(MetaReply::Whois(whois))) = reply.message::<MetaResult>()
    {
        // It read its clock at some point during the call, so a slow call is no evidence of skew.
        let least_ms = millis(whois.wall).saturating_sub(millis(*wall));
        server.skew_ms = Some(0.clamp(least_ms, least_ms.saturating_add(round_trip.as_millis() as i64)));
        server.version = whois.version;
        named = whois.members.iter().map(|member| Server::meta(&member.name, &member.address)).collect();
    }
    Probe { server, round_trip: answer.map(|(_, round_trip, _)| round_trip), named }
}

fn millis(time: Timestamp) -> i64 {
    time.seconds.saturating_mul(1000).saturating_add((time.nanos / 1_000_000).into())
}

fn reachability(Probe { server, round_trip, .. }: &Probe) -> Finding {
    let address = &server.target.address;
    let who = format!("{} at {address}", server.name);
    let unit = if server.role == Role::Meta { "dfs-meta" } else { "'dfs-block@*'" };
    let problem = |message: String, advice: &str| Finding::problem("network", message, advice);
    match (round_trip, server.heard) {
        (Ok(_), Some(false)) => problem(
            format!("{who} answers this host, but the leader does not hear it"),
            "Run `dfs doctor` on its host, which must reach every metadata server.",
        ),
        (Ok(time), _) => Finding::ok("network", format!("{who} answers in {:.1} ms", time.as_secs_f64() * 1e3)),
        (Err(NetError::Untrusted(why)), _) => problem(
            format!("{who} cannot be used: {why}"),
            "Check that the address is this cluster's. A revoked or expired host needs a new token and `dfs join`.",
        ),
        (Err(NetError::Malformed(why)), _) => {
            problem(format!("{who} cannot be understood: {why}"), "Install the same version of dfs on every host.")
        }
        (Err(why), Some(true)) => problem(
            format!("{who} is running, but UDP from this host to it is blocked ({why})"),
            &format!("Allow UDP to {address}, and its replies, in the firewalls of both hosts and between them."),
        ),
        (Err(why), _) => problem(
            format!("{who} does not answer ({why})"),
            &format!("Run `systemctl status {unit}` on its host. If it is running, allow UDP to {address}."),
        ),
    }
}

fn clocks(servers: &[Server]) -> Option<Finding> {
    let known: Vec<_> = servers.iter().filter_map(|server| Some((&server.name, server.skew_ms?))).collect();
    let off = known.iter().filter(|(_, skew_ms)| skew_ms.saturating_abs() > MAX_SKEW_MS).map(|(name, skew_ms)| {
        let way = if *skew_ms > 0 { "ahead" } else { "behind" };
        format!("{name} is {:.1} s {way}", skew_ms.unsigned_abs() as f64 / 1e3)
    });
    let off: Vec<_> = off.collect();
    (!known.is_empty()).then(|| match off.is_empty() {
        true => Finding::ok("clocks", format!("the servers' are within {} s of this host's", MAX_SKEW_MS / 1000)),
        false => Finding::warning(
            "clocks",
            format!("compared with this host, {}; files get misleading times", off.join(", ")),
            "Run `timedatectl set-ntp true` on every host.",
        ),
    })
}

fn versions(servers: &[Server]) -> Option<Finding> {
    let known: Vec<_> = servers.iter().filter(|server| !server.version.is_empty()).collect();
    let other = known.iter().filter(|server| server.version != VERSION);
    let other: Vec<_> = other.map(|server| format!("{} runs {}", server.name, server.version)).collect();
    (!known.is_empty()).then(|| match other.is_empty() {
        true => Finding::ok("versions", format!("this host and the servers run {VERSION}")),
        false => Finding::warning(
            "versions",
            format!("this host has {VERSION}, but {}", other.join(", ")),
            "Upgrade the older hosts, one at a time.",
        ),
    })
}

fn certificate(seconds_left: i64) -> Finding {
    let days = seconds_left / DAY_SECONDS;
    if seconds_left <= 0 {
        Finding::problem("certificate", "it has expired, if this host's clock is right", JOIN_AGAIN)
    } else if days < EXPIRY_WARNING_DAYS {
        Finding::warning(
            "certificate",
            format!("it expires in {} hours", seconds_left / 3600),
            "A mount or any command renews it, if it reaches the leader and may write beside the configuration.",
        )
    } else {
        Finding::ok("certificate", format!("it is valid for {days} more days"))
    }
}

#[cfg(test)]
mod tests {
    use super::super::Level;
    use super::*;

    fn server(name: &str, version: &str, skew_ms: i64) -> Server {
        Server { version: version.into(), skew_ms: Some(skew_ms), ..Server::meta(name, "192.0.2.1:7400") }
    }

    #[test]
    fn only_the_servers_with_another_time_or_version_are_named() {
        let servers = [server("one", VERSION, 1500), server("two", VERSION, -90_000), server("three", "0.0.1", 0)];
        assert!(clocks(&servers).unwrap().message.contains("host, two is 90.0 s behind;"));
        assert!(versions(&servers).unwrap().message.ends_with("but three runs 0.0.1"));
        assert_eq!([clocks(&servers[..1]).unwrap().level, versions(&servers[..2]).unwrap().level], [Level::Ok; 2]);
        assert!(clocks(&[]).is_none() && versions(&[]).is_none());
    }

    #[test]
    fn udp_is_called_blocked_only_if_the_leader_hears_the_server() {
        for heard in [None, Some(false), Some(true)] {
            let server = Server { heard, ..server("one", VERSION, 0) };
            let probe = Probe { server, round_trip: Err(NetError::Unreachable("no answer".into())), named: vec![] };
            assert_eq!(reachability(&probe).message.contains("blocked"), heard == Some(true));
        }
    }

    #[test]
    fn a_certificate_is_a_warning_before_it_is_a_problem() {
        let levels = [300, 3, -1].map(|days| certificate(days * DAY_SECONDS).level);
        assert_eq!(levels, [Level::Ok, Level::Warning, Level::Problem]);
    }
}
