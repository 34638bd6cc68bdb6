//! QUIC between endpoints of one process, on loopback: addresses, bad paths, guests, expiry and renewal.

use async_trait::async_trait;
use bytes::Bytes;
use dfs_common::clock::{Clock, SystemClock, Timestamp};
use dfs_common::config::ClientConfig;
use dfs_common::ids::ServerId;
use dfs_common::net::{Frame, LeaderLink, NetError, Network, Peer, Quic, Service, Stream, Target};
use dfs_common::trust::{Authority, Credential, Identity, PrivateKey, Role, Upkeep};
use dfs_common::wire::meta::{Member, MetaReply, MetaRequest, MetaResult, Whois};
use dfs_common::{KIB, MIB};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::UdpSocket;
use tokio::sync::watch;

const PATIENCE: Duration = Duration::from_secs(60);

/// Stands in for a leader. It answers anything but `Whois` and `Renew` with its view of the caller, and the body.
struct Mirror {
    authority: Authority,
    address: String,
    revoked: watch::Sender<bool>,
}

#[async_trait]
impl Service for Mirror {
    async fn serve(&self, peer: &Peer, mut stream: Stream) -> Result<(), NetError> {
        let frame = stream.source.receive().await?;
        let wall = SystemClock.wall();
        let reply = match frame.message()? {
            MetaRequest::Whois => {
                let members = vec![Member { address: self.address.clone(), ..Member::default() }];
                MetaReply::Whois(Whois { leading: Some(1), members, version: String::new(), wall })
            }
            MetaRequest::Renew => {
                let renewed = self.authority.certify_for(&peer.identity, &peer.public_key, wall, 100 * PATIENCE);
                MetaReply::Certificate(renewed.unwrap())
            }
            _ => MetaReply::Report(format!("{}{}", peer.identity, if peer.expired { ", expired" } else { "" })),
        };
        stream.sink.send(Frame::with_body(&MetaResult::Ok(reply), frame.body)).await
    }

    async fn barred(&self, _: &Peer) {
        let _ = self.revoked.subscribe().wait_for(|&revoked| revoked).await;
    }
}

struct Site {
    mirror: Arc<Mirror>,
    server: Arc<Quic>,
    port: u16,
}

impl Site {
    fn new(role: Role, listen: &str) -> Self {
        let authority = Authority::generate().unwrap();
        let credential = authority.issue(&Identity::server(role, ServerId(1))).unwrap();
        Self::with(authority, &credential, listen)
    }

    fn with(authority: Authority, credential: &Credential, listen: &str) -> Self {
        let server = Arc::new(Quic::server(credential, listen.parse().unwrap()).unwrap());
        let port = server.local_address().unwrap().port();
        let mirror = Arc::new(Mirror { authority, address: format!("127.0.0.1:{port}"), revoked: Default::default() });
        let (quic, service) = (server.clone(), mirror.clone());
        tokio::spawn(async move { quic.serve(service).await });
        Self { mirror, server, port }
    }

    fn target(&self) -> Target {
        Target::any_meta(&self.mirror.address)
    }

    fn admin(&self) -> Quic {
        Quic::client(&self.mirror.authority.issue(&Identity::new(Role::Admin, "a")).unwrap()).unwrap()
    }

    fn guest(&self) -> Quic {
        Quic::guest(self.mirror.authority.pin().unwrap()).unwrap()
    }
}

fn lapsed(authority: &Authority, identity: &Identity) -> Credential {
    let (key, issued) = (PrivateKey::generate().unwrap(), Timestamp { seconds: 1_000_000_000, nanos: 0 });
    key.credential(
        &authority.certificate,
        &authority.certify_for(identity, &key.public_key(), issued, PATIENCE).unwrap(),
    )
}

/// Returns how the server sees us. A starved host may time a connection out, so that is tried again.
async fn echo(network: &Quic, target: &Target, len: usize) -> Result<String, NetError> {
    let body: Bytes = (0..len).map(|at| (at % 251) as u8).collect();
    let mut reply = Err(NetError::Unreachable(String::new()));
    for _ in 0..5 {
        if let Err(NetError::Unreachable(_)) = reply {
            reply = network.call(target, Frame::with_body(&MetaRequest::Status, body.clone())).await;
        }
    }
    let reply = reply?;
    assert!(reply.body == body);
    let Ok(MetaReply::Report(seen)) = reply.message::<MetaResult>()? else { panic!("no report") };
    Ok(seen)
}

#[track_caller]
fn is_untrusted<T: std::fmt::Debug>(reply: Result<T, NetError>, words: &str) {
    assert!(matches!(&reply, Err(NetError::Untrusted(why)) if why.contains(words)), "{reply:?}");
}

/// A reply from any other address than the one that was called would be dropped.
#[tokio::test]
async fn a_server_answers_by_name_and_on_each_of_its_addresses() {
    let ipv6 = std::net::UdpSocket::bind("[::1]:0").is_ok().then_some("[::1]");
    for (listen, more) in [("0.0.0.0:0", None), ("[::]:0", ipv6)] {
        let site = Site::new(Role::Meta, listen);
        for host in ["localhost", "127.0.0.1", "127.0.0.2", "127.9.9.9"].into_iter().chain(more) {
            let target = Target::any_meta(&format!("{host}:{}", site.port));
            assert_eq!(echo(&site.admin(), &target, MIB).await, Ok("a.admin.dfs".into()), "{host} at {listen}");
        }
    }
}

/// Passes on what fits an IPv6 packet of 1280 bytes, 20 ms late, except every hundredth datagram.
async fn bad_path(server: SocketAddr) -> SocketAddr {
    let socket = Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let address = socket.local_addr().unwrap();
    tokio::spawn(async move {
        let (mut client, mut buffer) = (server, vec![0; 64 * KIB]);
        for count in 0.. {
            let (len, from) = socket.recv_from(&mut buffer).await.unwrap();
            client = if from == server { client } else { from };
            let (to, socket, datagram) =
                (if from == server { client } else { server }, socket.clone(), buffer[..len].to_vec());
            if len <= 1280 - 48 && count % 100 != 1 {
                tokio::spawn(async move {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                    socket.send_to(&datagram, to).await
                });
            }
        }
    });
    address
}

#[tokio::test]
async fn calls_cross_a_narrow_slow_and_lossy_path() {
    let site = Site::new(Role::Meta, "127.0.0.1:0");
    let target = Target::any_meta(&bad_path(site.server.local_address().unwrap()).await.to_string());
    let admin = site.admin();
    let calls = (0..40).map(|number| echo(&admin, &target, if number == 0 { 512 * KIB } else { 4 * KIB }));
    futures::future::try_join_all(calls).await.unwrap();
}

#[tokio::test]
async fn a_guest_reaches_only_metadata_servers_of_its_pin_and_only_with_small_messages() {
    let (meta, block) = (Site::new(Role::Meta, "127.0.0.1:0"), Site::new(Role::Block, "127.0.0.1:0"));
    assert_eq!(echo(&meta.guest(), &meta.target(), KIB).await, Ok("anonymous.guest.dfs".into()));
    assert!(matches!(echo(&meta.guest(), &meta.target(), MIB).await, Err(NetError::Malformed(_))));
    is_untrusted(echo(&block.guest(), &meta.target(), 0).await, "another cluster");
    is_untrusted(echo(&block.guest(), &block.target(), 0).await, "not the expected one");
    let target = Target::server(Role::Block, ServerId(1), &block.mirror.address);
    is_untrusted(echo(&block.guest(), &target, 0).await, "without a certificate");
}

#[tokio::test]
async fn showing_the_pinned_authority_is_not_enough_without_its_signature() {
    let (ours, theirs) = (Authority::generate().unwrap(), Authority::generate().unwrap());
    let foreign = theirs.issue(&Identity::server(Role::Meta, ServerId(1))).unwrap();
    let site = Site::with(ours.clone(), &Credential { authority: ours.certificate, ..foreign }, "127.0.0.1:0");
    is_untrusted(echo(&site.guest(), &site.target(), 0).await, "certificate");
}

#[tokio::test]
async fn a_lapsed_caller_is_marked_and_a_lapsed_server_is_refused_until_it_has_a_new_certificate() {
    let (authority, identity) = (Authority::generate().unwrap(), Identity::server(Role::Meta, ServerId(1)));
    let old = lapsed(&authority, &identity);
    let site = Site::with(authority.clone(), &old, "127.0.0.1:0");
    assert!(echo(&site.admin(), &site.target(), 0).await.unwrap_err().to_string().contains("has expired"));

    let new =
        authority.certify_for(&identity, &old.certified().unwrap().public_key, SystemClock.wall(), 100 * PATIENCE);
    site.server.set_certificate(&new.unwrap()).unwrap();
    assert_eq!(echo(&Quic::client(&old).unwrap(), &site.target(), 0).await, Ok("1.meta.dfs, expired".into()));
    let foreign = Credential { authority: authority.certificate, ..lapsed(&Authority::generate().unwrap(), &identity) };
    is_untrusted(echo(&Quic::client(&foreign).unwrap(), &site.target(), 0).await, "does not accept");
}

#[tokio::test]
async fn barring_a_peer_ends_its_open_stream_and_its_link_says_why() {
    let site = Site::new(Role::Meta, "127.0.0.1:0");
    let link = LeaderLink::new(Arc::new(site.admin()), &[site.target().address]);
    link.open(PATIENCE, &MetaRequest::Status).await.unwrap();
    let mut stream = link.network().open(&site.target()).await.unwrap();
    site.mirror.revoked.send_replace(true);
    is_untrusted(stream.source.receive().await, "a.admin.dfs has been revoked");
    let complaint = link.call_within(PATIENCE, &MetaRequest::Status).await.unwrap_err();
    assert!(complaint.to_string().contains("has been revoked") && link.refusal().is_some(), "{complaint}");
}

#[tokio::test]
async fn a_renewal_and_learnt_addresses_outlast_the_process_but_not_the_credential() {
    let (site, folder) = (Site::new(Role::Meta, "127.0.0.1:0"), tempfile::tempdir().unwrap());
    let (path, identity) = (folder.path().join("client.toml"), Identity::new(Role::Admin, "a"));
    let configured = format!("localhost:{}", site.port);
    let config =
        ClientConfig { metas: vec![configured.clone()], credential: lapsed(&site.mirror.authority, &identity) };
    let upkeep = Upkeep::for_client(&config, Some(&path));
    let link = LeaderLink::new(upkeep.client().unwrap(), &upkeep.metas());
    link.refresh().await;
    upkeep.once(&link).await.unwrap();
    assert_eq!(echo(&upkeep.client().unwrap(), &Target::any_meta(&configured), 0).await, Ok("a.admin.dfs".into()));

    let restarted = Upkeep::for_client(&config, Some(&path));
    assert_eq!(restarted.metas(), [configured, site.target().address]);
    assert_eq!(echo(&restarted.client().unwrap(), &site.target(), 0).await, Ok("a.admin.dfs".into()));

    let other = ClientConfig { credential: lapsed(&site.mirror.authority, &identity), ..config };
    assert_eq!(Upkeep::for_client(&other, Some(&path)).credential().certificate, other.credential.certificate);
}
