//! Where others reach this machine, and where it listens. Choosing sends no packet.

use anyhow::Context;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

/// Returns an IPv6 address without brackets.
pub fn parse(text: &str) -> Result<String, String> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    let is_label =
        |label: &str| !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    match bare.parse::<IpAddr>() {
        Ok(ip) if ip.is_unspecified() || ip.is_multicast() => Err("no other machine can reach this one there".into()),
        Ok(ip) => Ok(ip.to_string()),
        Err(_) if text.len() <= 253 && text.split('.').all(is_label) && text.contains(char::is_alphabetic) => {
            Ok(text.into())
        }
        Err(_) => Err("give a host name or an IP address; the port goes in --port".into()),
    }
}

pub fn with_port(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

pub fn without_port(address: &str) -> Option<String> {
    parse(address.rsplit_once(':')?.0).ok()
}

/// Every interface, unless the address is plainly a loopback one: a real address may come late at boot or be a
/// router's, and Debian resolves a machine's own name to 127.0.1.1.
pub fn listener(host: &str) -> anyhow::Result<IpAddr> {
    Ok(match host.parse::<IpAddr>() {
        Ok(ip) if ip.is_loopback() => ip,
        Ok(ip) => wildcard(ip),
        Err(_) => {
            let found = (host, 0).to_socket_addrs().ok().and_then(|found| found.map(|at| at.ip()).min());
            match found.with_context(|| format!("the name {host} does not resolve here: correct --address"))? {
                ip if host == "localhost" => ip,
                _ if UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok() => Ipv6Addr::UNSPECIFIED.into(),
                _ => Ipv4Addr::UNSPECIFIED.into(),
            }
        }
    })
}

fn wildcard(like: IpAddr) -> IpAddr {
    if like.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}

/// The address on the way to the cluster, or else the best that any interface has.
pub fn routable(metas: &[String]) -> anyhow::Result<String> {
    let toward_cluster = metas.iter().filter_map(|meta| meta.to_socket_addrs().ok()).flatten().find_map(source_toward);
    let routes = std::fs::read_to_string("/proc/net/route").unwrap_or_default();
    let found = toward_cluster.or_else(|| best(getifaddrs().ok()?.filter_map(candidate), &routes));
    Ok(found.context("this machine has no address that another could reach: name one with --address")?.to_string())
}

/// Connecting a UDP socket only looks up the route.
fn source_toward(peer: SocketAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind((wildcard(peer.ip()), 0)).ok()?;
    socket.connect(peer).and_then(|()| socket.local_addr()).ok().map(|source| source.ip())
}

fn candidate(interface: InterfaceAddress) -> Option<(String, IpAddr)> {
    let address = interface.address.filter(|_| interface.flags.contains(InterfaceFlags::IFF_RUNNING))?;
    let ip =
        address.as_sockaddr_in().map(|v4| v4.ip().into()).or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))?;
    Some((interface.interface_name, ip))
}

/// Prefers the interface of the default route, and then IPv4.
fn best(candidates: impl Iterator<Item = (String, IpAddr)>, routes: &str) -> Option<IpAddr> {
    let has_default = |name: &str| routes.lines().any(|route| route.split_whitespace().take(2).eq([name, "00000000"]));
    let is_routable = |ip: &IpAddr| match ip {
        IpAddr::V4(ip) => !ip.is_loopback() && !ip.is_link_local(),
        IpAddr::V6(ip) => !ip.is_loopback() && !ip.is_unicast_link_local(),
    };
    let routable = candidates.filter(|(_, ip)| is_routable(ip));
    routable.min_by_key(|(name, ip)| (!has_default(name), ip.is_ipv6())).map(|(_, ip)| ip)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_routes_interface_wins_and_local_addresses_never_do() {
        let all = [
            ("lo", "127.0.0.1"),
            ("eth0", "fe80::1"),
            ("br0", "198.51.100.1"),
            ("eth0", "2001:db8::5"),
            ("eth0", "192.0.2.5"),
        ];
        let first = |count| all.iter().take(count).map(|(name, ip)| (name.to_string(), ip.parse().unwrap()));
        let routes = "Iface\tDestination\nbr0\t006433C6\neth0\t00000000\t010200C0\n";
        assert_eq!(best(first(5), routes), "192.0.2.5".parse().ok());
        assert_eq!(best(first(4), routes), "2001:db8::5".parse().ok());
        assert_eq!(best(first(5), ""), "198.51.100.1".parse().ok());
        assert_eq!(best(first(2), routes), None);
    }

    #[test]
    fn an_address_survives_gaining_and_losing_a_port() {
        for host in ["nas-1.example", "192.0.2.5", "2001:db8::5"] {
            assert_eq!(without_port(&with_port(host, 7400)).as_deref(), Some(host));
        }
        assert!(["nas:7400", "0.0.0.0", "::", "192.0.2.500", "a b", ""].iter().all(|text| parse(text).is_err()));
    }
}
