//! Certificates renew, lapse and are revoked.

use super::*;
use dfs_common::clock::{Clock, SystemClock};
use dfs_common::config::ClientConfig;
use dfs_common::namespace::Rights;
use dfs_common::trust::Upkeep;
use std::fs;
use std::path::PathBuf;

const HOST: Invited = Invited::Host(Rights::ALL);

fn save(cluster: &Cluster, name: &str, credential: Credential) -> PathBuf {
    let path = cluster.root().join(format!("{name}.toml"));
    config::save(&path, "For a test.", &ClientConfig { credential, ..cluster.config() }).unwrap();
    path
}

fn empty(cluster: &Cluster) -> PathBuf {
    let path = cluster.root().join("empty");
    fs::create_dir(&path).unwrap();
    path
}

#[tokio::test]
async fn revoking_closes_open_connections_at_every_server_and_outlasts_a_restart() {
    let cluster = Cluster::start(&["--metas", "3", "--blocks", "2", "--ec", "1+1"]);
    let credential = admit(&cluster, HOST, Role::Host, "laptop").await;
    let (network, metas) = (Quic::client(&credential).unwrap(), cluster.config().metas);
    let metas = metas.iter().map(|address| (Target::any_meta(address), Frame::new(&MetaRequest::Whois)));
    let ping = Frame::new(&BlockCall { grant: None, request: BlockRequest::Ping });
    let calls: Vec<_> = metas.chain([(block_server(&cluster), ping)]).collect();
    let mut connections = Vec::new();
    for (target, frame) in &calls {
        call(&network, target, frame.clone()).await.unwrap();
        connections.push(network.connection(target).await.unwrap());
    }
    link(&cluster).call(&MetaRequest::Revoke { name: "laptop".into() }).await.unwrap();
    for connection in connections {
        let closed = tokio::time::timeout(PATIENCE, connection.closed()).await.unwrap();
        assert!(["revoked", "reset by peer"].iter().any(|cause| closed.to_string().contains(cause)), "{closed}");
    }

    cluster.kill_everything();
    cluster.up(&[]);
    let began = Instant::now();
    for (target, frame) in &calls {
        // A server learns of it from its log or from its first heartbeat, and needs both to serve anything else.
        while !call(&network, target, frame.clone()).await.is_err_and(|error| error.is_revocation()) {
            assert!(began.elapsed() < PATIENCE, "{} has forgotten", target.address);
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
    says(link_as(&cluster, &lapsed(&cluster, &credential)).call_within(PATIENCE, &MetaRequest::Renew).await, "revoked");
    let config = save(&cluster, "laptop", credential);
    refused(dfs().arg("mount").arg(config).arg(empty(&cluster)), 1, &["revoked", "dfs join"]);
}

#[tokio::test]
async fn a_revoked_leader_leaves_the_group_which_goes_on() {
    let cluster = Cluster::start(&["--metas", "2", "--blocks", "2", "--ec", "1+1"]);
    let admin = link(&cluster);
    let whois = async || match admin.call_within(PATIENCE, &MetaRequest::Whois).await {
        Ok(MetaReply::Whois(whois)) => whois.members,
        other => panic!("{other:?}"),
    };
    let address = admin.leader().await.target.address;
    let name = whois().await.into_iter().find(|member| member.address == address).unwrap().name;
    admin.call_within(PATIENCE, &MetaRequest::Revoke { name: name.clone() }).await.unwrap();
    admin.call_within(PATIENCE, &MetaRequest::Set { key: "ec".into(), value: "1+1".into() }).await.unwrap();
    assert!(matches!(&whois().await[..], [only] if only.name != name));
}

#[tokio::test]
async fn a_mount_outlives_its_first_certificate_and_a_lapsed_host_must_join_again() {
    let cluster = Cluster::start(SMALL);
    let credential = admit(&cluster, HOST, Role::Host, "laptop").await;
    let stale = save(&cluster, "stale", lapsed(&cluster, &credential));
    refused(dfs().arg("mount").arg(stale).arg(empty(&cluster)), 1, &["has expired", "dfs join"]);

    // Its first certificate is long enough for any start, and due soon; the next has the short life.
    succeed(&mut cluster.command(&["set", "certificate-life", "15s"]));
    let (first, now) = (credential.certified().unwrap(), SystemClock.wall());
    let issued = Timestamp { seconds: now.seconds - 1198, ..now };
    let certificate = authority(&cluster).certify_for(&first.identity, &first.public_key, issued, HOUR).unwrap();
    let path = save(&cluster, "laptop", Credential { certificate, ..credential });
    let (written, config) = (fs::read(&path).unwrap(), config::load::<ClientConfig>(&path).unwrap());
    cluster.mount_with(&path, "a", "");
    let latest = || Upkeep::for_client(&config, Some(&path)).credential().certified().unwrap();
    eventually("the mount renews", || latest().issued > issued);
    let short = latest();
    assert_eq!((short.until.seconds - short.issued.seconds, &short.public_key), (15, &first.public_key));
    succeed(&mut cluster.command(&["set", "certificate-life", "1h"]));
    eventually("that certificate has expired", || short.has_expired(SystemClock.wall()));

    // New connections must show a later one.
    cluster.kill(&["meta-1", "block-1", "block-2"]);
    cluster.up(&[]);
    shell("head -c 1000000 /dev/urandom > a/f; sync a/f; umount a", cluster.root());
    assert_eq!(fs::read(&path).unwrap(), written);
}

#[test]
fn a_cluster_whose_certificates_have_all_lapsed_comes_back_by_itself() {
    let cluster = Cluster::start(&["--metas", "3", "--blocks", "2", "--ec", "1+1"]);
    shell("head -c 1000000 /dev/urandom | tee copy > a/f", cluster.mount("a", "").parent().unwrap());
    shell("umount a", cluster.root());
    cluster.down();
    let path = cluster.data().join("cluster.toml");
    let (plan, mut text) = (config::load::<serde_json::Value>(&path).unwrap(), fs::read_to_string(&path).unwrap());
    for held in plan["servers"].as_array().unwrap().iter().map(|server| &server["credential"]).chain([&plan["admin"]]) {
        let credential: Credential = serde_json::from_value(held.clone()).unwrap();
        assert!(text.contains(&credential.certificate));
        text = text.replace(&credential.certificate, &lapsed(&cluster, &credential).certificate);
    }
    fs::write(&path, text).unwrap();
    shell("rm -f ./*/learned.toml ./*.learned", &cluster.data());

    cluster.up(&[]);
    eventually("all is well", || cluster.status()["health"] == "ok");
    let admin = save(&cluster, "admin", lapsed(&cluster, &cluster.config().credential));
    succeed(cluster.command(&["members", "--config"]).arg(&admin));
    cluster.mount_with(&admin, "b", "");
    shell("cmp copy b/f", cluster.root());
}
