//! What servers do with messages that no dfs would send.

use bytes::Bytes;
use dfs_common::codec::FORMAT_VERSION;
use dfs_common::ids::{InodeId, ServerId};
use dfs_common::namespace::{AttrPatch, Change, Op};
use dfs_common::net::{Frame, LeaderLink, NetError, Network, Quic, Target};
use dfs_common::trust::{Authority, Credential, Identity, Role};
use dfs_common::wire::block::{BlockCall, BlockRequest};
use dfs_common::wire::meta::{Batch, MetaError, MetaReply, MetaRequest};
use dfs_integration::*;
use std::sync::Arc;

pub fn block_server(cluster: &Cluster) -> Target {
    let block = &cluster.status()["blocks"][0];
    Target::server(Role::Block, ServerId(block["id"].as_u64().unwrap() as u32), block["address"].as_str().unwrap())
}

pub fn link(cluster: &Cluster) -> LeaderLink {
    LeaderLink::new(Arc::new(Quic::client(&cluster.config().credential).unwrap()), &cluster.config().metas)
}

/// quinn may pace a close until its connection is forgotten. On a busy machine the caller then gets a reset, not the reason.
const ATTEMPTS: usize = 5;

async fn complaint(credential: &Credential, target: &Target, frame: Frame) -> NetError {
    for _ in 0..ATTEMPTS {
        match Quic::client(credential).unwrap().call(target, frame.clone()).await.unwrap_err() {
            NetError::Unreachable(_) => {}
            error => return error,
        }
    }
    panic!("no reason was given");
}

#[tokio::test]
async fn a_malformed_message_closes_its_connection_and_nothing_else() {
    let cluster = Cluster::start(&[]);
    let (config, mount) = (cluster.config(), cluster.mount("a", ""));
    // For a metadata server in an `Attach`, and for a block server in a `Delete`.
    let endless_list = |start: &[u8]| [&[FORMAT_VERSION], start, &[253], &u64::MAX.to_le_bytes()].concat();
    let cases = [
        (vec![FORMAT_VERSION, 200], "malformed"),
        (vec![], "no format version"),
        (vec![99, 0], "version 99"),
        (endless_list(&[2, 1, 1, 1]), "malformed"),
        (endless_list(&[0, 3]), "malformed"),
    ];
    for target in [Target::any_meta(&config.metas[0]), block_server(&cluster)] {
        for (head, cause) in &cases {
            let error =
                complaint(&config.credential, &target, Frame { head: head.clone().into(), body: Bytes::new() }).await;
            assert!(matches!(&error, NetError::Malformed(said) if said.contains(cause)), "{error:?}");
        }
    }
    std::fs::write(mount.join("f"), noise(1, MIB)).unwrap();
    assert_eq!(cluster.status()["health"], "ok");
}

#[tokio::test]
async fn an_oversized_message_is_refused_before_its_bytes_arrive() {
    let cluster = Cluster::start(&[]);
    for target in [Target::any_meta(&cluster.config().metas[0]), block_server(&cluster)] {
        let mut reasons = String::new();
        for _ in 0..ATTEMPTS {
            let network = Quic::client(&cluster.config().credential).unwrap();
            let connection = network.connection(&target).await.unwrap();
            connection.open_bi().await.unwrap().0.write_all(&[0xff; 8]).await.unwrap();
            reasons += &connection.closed().await.to_string();
        }
        assert!(reasons.contains("over the limit"), "{reasons}");
    }
    assert_eq!(cluster.status()["health"], "ok");
}

#[tokio::test]
async fn a_certificate_from_another_authority_gets_no_answer() {
    let cluster = Cluster::start(&[]);
    let forged = Authority::generate().unwrap().issue(&Identity::new(Role::Admin, "x")).unwrap();
    let forged = Credential { authority: cluster.config().credential.authority, ..forged };
    let meta = complaint(&forged, &Target::any_meta(&cluster.config().metas[0]), Frame::new(&MetaRequest::Whois)).await;
    assert!(matches!(meta, NetError::Untrusted(_)), "{meta:?}");
    let ping = BlockCall { grant: None, request: BlockRequest::Ping };
    let block = complaint(&forged, &block_server(&cluster), Frame::new(&ping)).await;
    assert!(matches!(block, NetError::Untrusted(_)), "{block:?}");
}

#[tokio::test]
async fn a_change_without_a_lease_or_after_the_sessions_end_is_refused() {
    let cluster = Cluster::start(&[]);
    let leader = link(&cluster);
    let Ok(MetaReply::Session { session, .. }) = leader.call(&MetaRequest::OpenSession { nonce: 1 }).await else {
        panic!()
    };
    let op = Op::SetAttr { inode: InodeId::ROOT, patch: AttrPatch { mode: Some(0), ..Default::default() } };
    let commit = MetaRequest::Commit(Batch {
        session,
        number: 1,
        stripes: vec![],
        settled_below: 0,
        also_settled: Vec::new(),
        changes: vec![Change { time: Default::default(), by: Default::default(), op }],
    });
    assert!(matches!(leader.call(&commit).await, Err(MetaError::Refused(said)) if said.contains("lease")));
    leader.call(&MetaRequest::CloseSession(session)).await.unwrap();
    assert_eq!(leader.call(&commit).await, Err(MetaError::SessionExpired));
}

#[tokio::test]
async fn a_slow_call_does_not_keep_others_from_finding_the_leader_again() {
    let cluster = Cluster::start(&["--blocks", "1", "--ec", "1+0"]);
    let (link, patience) = (link(&cluster), std::time::Duration::from_secs(60));
    let seat = link.leader().await;
    // As a call does that has had no answer for a while.
    let mut slow = std::pin::pin!(link.superseded(&seat));
    assert!(tokio::time::timeout(patience / 60, &mut slow).await.is_err());
    link.doubt(&seat).await;
    tokio::select! {
        () = slow => panic!("the leader has not changed"),
        found = tokio::time::timeout(patience, link.leader()) => assert_eq!(found.unwrap(), seat),
    }
}
