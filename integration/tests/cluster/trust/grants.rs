//! A block server acts only on a grant that is genuine, alive, the caller's own, and made for the request.

use super::*;
use dfs_common::grant::{Errand, GRANT_LIFE, Grant, GrantSigner, Scope, Stamp};
use dfs_common::ids::{ServerId, SessionId, StripeId};
use dfs_common::stripe::{Layout, ShardId, checksum_pieces};
use dfs_common::wire::block::{BlockError, BlockReply};

/// Signs as the leader does.
pub struct Signer {
    pub authority: Authority,
    session: SessionId,
    term: u64,
    /// Before the leader took over, so that our clock is never behind the leader's.
    began: Instant,
}

impl Signer {
    pub async fn start() -> (Cluster, Self) {
        let (began, cluster) = (Instant::now(), Cluster::start(SMALL));
        let leader = link(&cluster);
        let opened = leader.call(&MetaRequest::OpenSession { nonce: 7 }).await;
        let Ok(MetaReply::Session { session, .. }) = opened else { panic!("{opened:?}") };
        let Ok(MetaReply::Whois(whois)) = leader.call(&MetaRequest::Whois).await else { panic!("no leader") };
        let signer = Self { authority: authority(&cluster), session, term: whois.leading.unwrap(), began };
        (cluster, signer)
    }

    pub fn network(&self, identity: &Identity) -> Quic {
        Quic::client(&self.authority.issue(identity).unwrap()).unwrap()
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { generation: self.session.generation, term: self.term, micros: self.began.elapsed().as_micros() as u64 }
    }

    pub fn sign(&self, holder: &Identity, scope: Scope) -> SignedGrant {
        self.sign_at(self.stamp(), holder, scope)
    }

    fn sign_at(&self, issued: Stamp, holder: &Identity, scope: Scope) -> SignedGrant {
        self.authority.grant_signer().sign(&Grant { holder: holder.to_string(), issued, scope })
    }

    pub fn session(&self, write: bool, read_all: bool) -> Scope {
        Scope::Session { session: self.session, write, read_all }
    }

    pub fn layout(&self) -> Layout {
        let stripe = StripeId { session: self.session, number: 1 };
        Layout { stripe, code: "1+1".parse().unwrap(), len: 64, servers: vec![ServerId(2), ServerId(3)] }
    }

    pub fn shard(&self) -> ShardId {
        self.layout().shard(0)
    }

    /// For the body that [`call_block`] sends.
    pub fn put(&self) -> BlockRequest {
        BlockRequest::Put { shard: self.shard(), pieces: checksum_pieces(self.shard(), &[7; 64]) }
    }
}

#[tokio::test]
async fn a_missing_forged_mismatched_or_expired_grant_is_refused() {
    let (cluster, signer) = Signer::start().await;
    let (block, us) = (block_server(&cluster), Identity::new(Role::Host, "us"));
    let network = signer.network(&us);
    let ask = async |grant, request| call_block(&network, &block, grant, request).await.unwrap();
    let ours = |scope| Some(signer.sign(&us, scope));
    let get = |range| BlockRequest::Get { shard: signer.shard(), range };
    let began = Instant::now();
    while let Err(error) = ask(ours(signer.session(true, false)), signer.put()).await {
        assert!(error == BlockError::GrantExpired && began.elapsed() < PATIENCE, "{error}");
    }
    assert!(matches!(ask(ours(signer.session(false, false)), get(0..64)).await, Ok(BlockReply::Data { .. })));

    let everything = signer.session(true, true);
    for request in [get(0..64), signer.put()] {
        says(ask(None, request.clone()).await, "needs a grant");
        let grant = Grant { holder: us.to_string(), issued: signer.stamp(), scope: everything.clone() };
        says(ask(Some(GrantSigner::from_seed(&[0; 32]).sign(&grant)), request.clone()).await, "not signed");
        let theirs = signer.sign(&Identity::new(Role::Host, "them"), everything.clone());
        says(ask(Some(theirs), request).await, "is for them.host.dfs");
    }

    let other = SessionId { number: signer.session.number + 1, ..signer.session };
    let part = Scope::Range { layout: signer.layout(), range: 8..16 };
    let elsewhere = Layout { stripe: StripeId { session: other, number: 1 }, ..signer.layout() };
    for (scope, request) in [
        (signer.session(false, true), signer.put()),
        (Scope::Session { session: other, write: true, read_all: true }, signer.put()),
        (Scope::Session { session: other, write: true, read_all: false }, get(0..64)),
        (Scope::Range { layout: elsewhere, range: 0..64 }, get(0..64)),
        (part.clone(), get(8..17)),
        (part.clone(), BlockRequest::Get { shard: signer.layout().shard(1), range: 8..16 }),
        (part.clone(), signer.put()),
        (Scope::Upkeep, get(0..64)),
        (Scope::Bearer { user: 0, errand: Errand::Store(signer.layout()) }, signer.put()),
        (Scope::Session { session: other, write: true, read_all: true }, BlockRequest::Holds(signer.shard())),
    ] {
        says(ask(ours(scope), request).await, "does not cover");
    }
    let granted = call(&network, &block, Frame::new(&BlockCall { grant: ours(part), request: get(8..16) })).await;
    assert_eq!(granted.unwrap().body.len(), 8);

    let (now, at) = (signer.stamp(), |stamp| Some(signer.sign_at(stamp, &us, everything.clone())));
    says(ask(at(Stamp { generation: !now.generation, ..now }), get(0..64)).await, "GrantExpired");
    says(ask(at(Stamp { term: 0, ..now }), get(0..64)).await, "GrantExpired");
    // A later grant shows the server that the time has passed, until its next heartbeat says otherwise.
    let later = Stamp { micros: now.micros + 2 * GRANT_LIFE.as_micros() as u64, ..now };
    loop {
        ask(at(later), get(0..64)).await.unwrap();
        if ask(at(now), get(0..64)).await == Err(BlockError::GrantExpired) {
            break;
        }
        assert!(began.elapsed() < PATIENCE, "an old grant is still good");
    }
}

#[tokio::test]
async fn a_bearer_may_be_granted_to_store_only_stripes_of_the_askers_own_session() {
    let (cluster, signer) = Signer::start().await;
    let (session, leader) = (signer.session, link(&cluster));
    let request = |layout| MetaRequest::GrantBearers { session, user: 0, errands: vec![Errand::Store(layout)] };
    assert!(matches!(leader.call(&request(signer.layout())).await, Ok(MetaReply::Grants(one)) if one.len() == 1));
    let stripe = StripeId { session: SessionId { number: session.number + 1, ..session }, number: 1 };
    says(leader.call(&request(Layout { stripe, ..signer.layout() })).await, "own stripes");
    let other = link_as(&cluster, &signer.authority.issue(&Identity::new(Role::Host, "other")).unwrap());
    assert!(other.call(&request(signer.layout())).await.is_err());
}
