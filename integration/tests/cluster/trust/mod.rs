//! Who is let in, and what each may do. The tests sign with the authority that `dfs up` keeps in `cluster.toml`.

mod grants;
mod lifetimes;
mod roles;
mod tokens;

use crate::protocol::{block_server, link};
use bytes::Bytes;
use dfs_common::clock::Timestamp;
use dfs_common::config;
use dfs_common::grant::SignedGrant;
use dfs_common::net::{Frame, LeaderLink, NetError, Network, Quic, Target};
use dfs_common::trust::{Authority, Credential, Identity, PrivateKey, Role, Token};
use dfs_common::wire::block::{BlockCall, BlockRequest, BlockResult};
use dfs_common::wire::enrolment::{Applicant, Enrolment, Invited};
use dfs_common::wire::meta::{MetaError, MetaReply, MetaRequest};
use dfs_integration::*;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
const SMALL: &[&str] = &["--blocks", "2", "--ec", "1+1"];

fn authority(cluster: &Cluster) -> Authority {
    let plan: serde_json::Value = config::load(&cluster.data().join("cluster.toml")).unwrap();
    serde_json::from_value(plan["authority"].clone()).unwrap()
}

/// The same key, with a certificate that ended long ago.
fn lapsed(cluster: &Cluster, credential: &Credential) -> Credential {
    let (old, issued) = (credential.certified().unwrap(), Timestamp { seconds: 1_000_000_000, nanos: 0 });
    let certificate = authority(cluster).certify_for(&old.identity, &old.public_key, issued, HOUR).unwrap();
    Credential { certificate, ..credential.clone() }
}

fn link_as(cluster: &Cluster, credential: &Credential) -> LeaderLink {
    LeaderLink::new(Arc::new(Quic::client(credential).unwrap()), &cluster.config().metas)
}

/// A starved host may time a connection out, so that is tried again.
async fn call(network: &Quic, target: &Target, frame: Frame) -> Result<Frame, NetError> {
    let began = Instant::now();
    loop {
        match network.call(target, frame.clone()).await {
            Err(NetError::Unreachable(_)) if began.elapsed() < PATIENCE => {}
            reply => return reply,
        }
    }
}

async fn call_block(
    network: &Quic,
    target: &Target,
    grant: Option<SignedGrant>,
    request: BlockRequest,
) -> Result<BlockResult, NetError> {
    let body = if let BlockRequest::Put { .. } = request { vec![7; 64].into() } else { Bytes::new() };
    call(network, target, Frame::with_body(&BlockCall { grant, request }, body)).await?.message()
}

#[track_caller]
pub fn says<T: Debug, E: Debug>(reply: Result<T, E>, words: &str) {
    assert!(reply.as_ref().is_err_and(|error| format!("{error:?}").contains(words)), "no {words:?} in {reply:?}");
}

pub async fn invite(cluster: &Cluster, inviter: &LeaderLink, invited: Invited, life: Duration) -> Token {
    let token = Token::generate(invited, cluster.config().metas, cluster.config().credential.pin().unwrap());
    inviter.call_within(PATIENCE, &MetaRequest::Invite(token.invitation(life))).await.unwrap();
    token
}

async fn enrol_with(token: &Token, key: &PrivateKey, role: Role, name: &str) -> Result<Credential, MetaError> {
    let applicants = vec![Applicant { role, name: name.into(), public_key: key.public_key() }];
    let guest = LeaderLink::new(Arc::new(Quic::guest(token.pin).unwrap()), &token.metas);
    let reply =
        guest.call_within(PATIENCE, &MetaRequest::Enrol(Enrolment { secret: token.secret, applicants })).await?;
    let MetaReply::Enrolled(enrolled) = reply else { panic!("{reply:?}") };
    Ok(key.credential(&enrolled.authority, &enrolled.certificates[0]))
}

pub async fn enrol(token: &Token, role: Role, name: &str) -> Result<Identity, MetaError> {
    Ok(enrol_with(token, &PrivateKey::generate().unwrap(), role, name).await?.identity().unwrap())
}

async fn admit(cluster: &Cluster, invited: Invited, role: Role, name: &str) -> Credential {
    let token = invite(cluster, &link(cluster), invited, HOUR).await;
    enrol_with(&token, &PrivateKey::generate().unwrap(), role, name).await.unwrap()
}
