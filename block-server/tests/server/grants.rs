//! Nothing is read, stored or deleted without a live grant that covers it.

use crate::rig::*;
use bytes::Bytes;
use dfs_common::grant::{GRANT_LIFE, Grant, GrantSigner, Scope, Stamp};
use dfs_common::ids::SessionId;
use dfs_common::net::Peer;
use dfs_common::stripe::checksum_pieces;
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::block::{BlockCall, BlockError, BlockReply, BlockRequest};
use futures::FutureExt;
use std::time::Duration;
use tokio::time::sleep;

#[tokio::test(start_paused = true)]
async fn a_missing_forged_or_mismatched_grant_is_refused() {
    let rig = Rig::start(1).await;
    rig.put(0, &rig.session_grant(), shard(1), noise(1, 64)).await.unwrap();
    let bare = BlockCall { grant: None, request: BlockRequest::Get { shard: shard(1), range: 0..1 } };
    assert_refused(rig.send(Peer::new(host()), 0, bare, Bytes::new()).await.unwrap().0, "needs a grant");

    let session = |session, write| Scope::Session { session, write, read_all: false };
    let grant = Grant { holder: host().to_string(), issued: rig.stamp(), scope: session(SESSION, true) };
    assert_refused(rig.get(0, &GrantSigner::from_seed(&[2; 32]).sign(&grant), shard(1), 0..1).await, "not signed");
    let borrowed = rig.grant(&Identity::new(Role::Host, "1001"), session(SESSION, true));
    assert_refused(rig.get(0, &borrowed, shard(1), 0..1).await, "is for 1001");
    let other = rig.grant(&host(), session(SessionId { number: 2, ..SESSION }, true));
    assert_refused(rig.get(0, &other, shard(1), 0..1).await, "does not cover");
    assert_refused(rig.put(0, &other, shard(2), noise(2, 64)).await, "does not cover");
    let read_only = rig.grant(&host(), session(SESSION, false));
    assert_refused(rig.put(0, &read_only, shard(2), noise(2, 64)).await, "does not cover");
    assert!(rig.get(0, &read_only, shard(1), 0..1).await.is_ok());

    let list = BlockRequest::List { after: None, limit: 1, verify: false };
    for request in [list, BlockRequest::Delete { shards: vec![shard(1)] }, BlockRequest::Orders(rig.orders())] {
        for peer in [host(), block(1), Identity::new(Role::Admin, "1")] {
            let grant = rig.grant(&peer, Scope::Upkeep);
            assert_refused(rig.call(peer, 0, &grant, request.clone(), Bytes::new()).await, "the role");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_grant_expires_by_the_leaders_clock_term_and_generation() {
    let rig = Rig::start(1).await;
    let (grant, scope) = (rig.session_grant(), Scope::Session { session: SESSION, write: false, read_all: true });
    let at = |issued| signer().sign(&Grant { holder: host().to_string(), issued, scope: scope.clone() });
    let outcome = async |grant| rig.get(0, &grant, shard(1), 0..1).await.unwrap_err();
    assert_eq!(outcome(at(Stamp { term: 1, ..rig.stamp() })).await, BlockError::GrantExpired);
    assert_eq!(outcome(at(Stamp { generation: 8, ..rig.stamp() })).await, BlockError::GrantExpired);
    let next_leaders = at(Stamp { term: 3, micros: 0, ..rig.stamp() });
    for (pause, expected) in [
        (Duration::ZERO, BlockError::Missing),
        (GRANT_LIFE - Duration::from_secs(1), BlockError::Missing),
        (Duration::from_secs(2), BlockError::GrantExpired),
    ] {
        sleep(pause).await;
        assert_eq!((outcome(next_leaders.clone()).await, outcome(grant.clone()).await), (expected.clone(), expected));
    }
}

#[tokio::test(start_paused = true)]
async fn a_revoked_or_expired_certificate_is_cut_off_whatever_its_grant() {
    let rig = Rig::start(1).await;
    let (service, peer) = (rig.services.lock()[0].clone(), Peer::new(host()));
    let call =
        BlockCall { grant: Some(rig.session_grant()), request: BlockRequest::Get { shard: shard(1), range: 0..1 } };
    assert!(rig.send(Peer { expired: true, ..peer.clone() }, 0, call.clone(), Bytes::new()).await.is_err());
    let (mut barred, stale) = (service.barred(&peer), rig.orders());
    assert!((&mut barred).now_or_never().is_none());
    rig.revoked.lock().push(host().to_string());
    for orders in [rig.orders(), stale] {
        let push = BlockCall { grant: None, request: BlockRequest::Orders(orders) };
        assert_eq!(rig.send(Peer::new(leader()), 0, push, Bytes::new()).await.unwrap().0, Ok(BlockReply::Done));
    }
    assert!(barred.now_or_never().is_some());
    assert!(rig.send(peer.clone(), 0, call, Bytes::new()).await.unwrap_err().is_revocation());
}

#[tokio::test(start_paused = true)]
async fn a_range_grant_yields_no_byte_of_the_neighbours() {
    let rig = Rig::start(6).await;
    let (layout, stripe) = (rig.store(1, 256_000).await, noise(1, 256_000));
    let grant = rig.grant(&host(), Scope::Range { layout: layout.clone(), range: 10_000..70_000 });
    assert_eq!(rig.get(0, &grant, layout.shard(0), 10_000..40_000).await, Ok((10_000, stripe.slice(10_000..49_152))));
    assert_eq!(rig.get(1, &grant, layout.shard(1), 5..6).await, Ok((0, stripe.slice(64_000..70_000))));
    for (index, range) in [(0, 9_999..10_001), (1, 0..6_001), (2, 0..1), (4, 10_000..10_001), (0, 10_000..10_000)] {
        let shard = layout.shard(index as usize);
        assert_refused(rig.get(index, &grant, shard, range.clone()).await, "does not cover");
        assert_refused(rig.fetch(3, &grant, BlockRequest::Decode { shard, range }).await, "does not cover");
    }

    rig.rot(0, 0);
    rig.silent.lock().push(2);
    assert_eq!(rig.get(0, &grant, layout.shard(0), 10_000..10_001).await, Err(BlockError::Missing));
    let decode = BlockRequest::Decode { shard: layout.shard(0), range: 10_001..30_003 };
    assert_eq!(rig.fetch(3, &grant, decode).await, Ok((10_001, stripe.slice(10_001..30_003))));
    let whole = rig.grant(&host(), Scope::Range { layout: layout.clone(), range: 0..layout.len });
    assert!(rig.get(4, &whole, layout.shard(4), 0..1).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_session_cannot_change_a_shard_that_it_has_stored() {
    let rig = Rig::start(1).await;
    let (grant, bytes) = (rig.session_grant(), noise(1, 9000));
    let (first, second) =
        tokio::join!(rig.put(0, &grant, shard(1), bytes.clone()), rig.put(0, &grant, shard(1), noise(2, 9000)));
    first.unwrap();
    assert_refused(second, "other bytes");
    let unverifiable = BlockRequest::Put { shard: shard(1), pieces: checksum_pieces(shard(2), &bytes) };
    assert_refused(rig.call(host(), 0, &grant, unverifiable, bytes.clone()).await, "other bytes");
    rig.put(0, &grant, shard(1), bytes.clone()).await.unwrap();
    assert_eq!(rig.get(0, &grant, shard(1), 0..9000).await, Ok((0, bytes)));
}
