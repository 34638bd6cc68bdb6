//! Every role against every kind of request.

use super::grants::Signer;
use super::*;
use dfs_common::grant::Scope;
use dfs_common::ids::{InodeId, ServerId, SessionId};
use dfs_common::namespace::Rights;
use dfs_common::reduction::Owner;
use dfs_common::wire::block::RelayRequest;
use dfs_common::wire::block::{BlockError, Build};
use dfs_common::wire::enrolment::Invitation;
use dfs_common::wire::meta::FindChunks;
use dfs_common::wire::meta::{Batch, Heartbeat, Member, MetaResult, Orders, Presence, Registration};
use dfs_common::wire::session::Attach;
use dfs_common::wire::tree::TreeRequest;
use dfs_common::wire::users::{Login, Password, UserRequest};

const STRANGER: ServerId = ServerId(900);
const CERTIFIED: &[Role] = &[Role::Meta, Role::Block, Role::Admin, Role::Host, Role::User];
const EVERYONE: &[Role] = &[Role::Meta, Role::Block, Role::Admin, Role::Host, Role::User, Role::Guest];
const MOUNTS: &[Role] = &[Role::Admin, Role::Host, Role::User];
const GATEWAYS: &[Role] = &[Role::Admin, Role::Host];

fn may_ask(request: &MetaRequest) -> &'static [Role] {
    use MetaRequest::*;
    match request {
        Whois => EVERYONE,
        Enrol(_) | Login(_) => &[Role::Guest],
        Renew => CERTIFIED,
        Raft | Join(_) | Presence(_) => &[Role::Meta],
        Heartbeat(_) => &[Role::Block],
        Attach(_) | OpenSession { .. } | CloseSession(_) | GrantInodes { .. } | Commit(_) | GrantRange { .. } => MOUNTS,
        GrantBearers { .. } => GATEWAYS,
        Users(UserRequest::List) | FindChunks(_) | Conversion => MOUNTS,
        Users(_) | Tree { request: TreeRequest::SetQuota { .. }, .. } => &[Role::Admin],
        ReportBad { .. } | Usage { .. } | Status | Tree { .. } => MOUNTS,
        Set { .. } | Invite(_) | Members | Revoke { .. } | Remove { .. } | Drain { .. } => &[Role::Admin],
        Jobs | StartJob { .. } | Fsck { .. } | Backup { .. } | Backups | ForgetBackup { .. } => &[Role::Admin],
        FinishRestore | Label { .. } => &[Role::Admin],
    }
}

fn meta_requests(signer: &Signer) -> Vec<MetaRequest> {
    let (session, name) = (SessionId::default(), || "nobody".to_string());
    let member = Member { id: STRANGER, name: name(), address: "127.0.0.1:1".into() };
    let registration = Registration { name: name(), address: member.address.clone(), zone: name(), host: name() };
    let (disk, wall, stamp) = Default::default();
    let heartbeat = Heartbeat {
        registration,
        disk,
        version: name(),
        wall,
        failing: false,
        user_calls: 0,
        read_bytes: 0,
        written_bytes: 0,
        stamp,
        revocations: 0,
    };
    vec![
        MetaRequest::Whois,
        MetaRequest::Raft,
        MetaRequest::Attach(Attach { session, attempt: 1, holds: vec![], locks: vec![] }),
        MetaRequest::OpenSession { nonce: 1 },
        MetaRequest::CloseSession(session),
        MetaRequest::GrantInodes { session, count: 1 },
        MetaRequest::Commit(Batch {
            session,
            number: 1,
            stripes: vec![],
            settled_below: 0,
            also_settled: Vec::new(),
            changes: vec![],
        }),
        MetaRequest::Heartbeat(heartbeat),
        MetaRequest::Join(member.clone()),
        MetaRequest::ReportBad { shard: signer.shard(), server: STRANGER },
        MetaRequest::Usage { inode: InodeId::ROOT, uid: 0 },
        MetaRequest::Status,
        MetaRequest::Set { key: "ec".into(), value: "1+0".into() },
        MetaRequest::Presence(Presence { member, host: name(), disk, version: name(), wall }),
        MetaRequest::GrantRange { session, file: InodeId::ROOT, stripe: signer.shard().stripe, range: 0..1 },
        MetaRequest::Invite(Invitation { secret_hash: [0; 32], invited: Invited::Admin, life_seconds: 60 }),
        MetaRequest::Enrol(Enrolment { secret: [0; 16], applicants: vec![] }),
        MetaRequest::Renew,
        MetaRequest::Members,
        MetaRequest::Revoke { name: name() },
        MetaRequest::Remove { name: name(), force: true },
        MetaRequest::Drain { name: name(), cancel: false },
        MetaRequest::Jobs,
        MetaRequest::StartJob { name: "scrub".into() },
        MetaRequest::Fsck { deep: false },
        MetaRequest::Backup { place: name() },
        MetaRequest::Backups,
        MetaRequest::ForgetBackup { id: 1 },
        MetaRequest::FinishRestore,
        MetaRequest::Login(Login { name: name(), password: Password(name()), public_key: Bytes::new(), first: None }),
        MetaRequest::Users(UserRequest::Remove { name: name() }),
        MetaRequest::Tree { request: TreeRequest::Settle, acting_as: None },
        MetaRequest::FindChunks(FindChunks {
            stripe: signer.shard().stripe,
            owner: Owner { uid: 0, top: InodeId::ROOT },
            policy: Default::default(),
            digests: vec![],
        }),
        MetaRequest::Label { name: name(), class: None, always_on: None },
        MetaRequest::Conversion,
        MetaRequest::GrantBearers { session, user: 0, errands: vec![] },
    ]
}

async fn ask(cluster: &Cluster, network: &Quic, request: &MetaRequest) -> Result<MetaReply, String> {
    let reply = call(network, &Target::any_meta(&cluster.config().metas[0]), Frame::new(request)).await;
    let reply =
        reply.and_then(|frame| frame.message::<MetaResult>()).map_err(|error| format!("{request:?}: {error}"))?;
    reply.map_err(|error| format!("{request:?}: {error}"))
}

#[tokio::test]
async fn a_metadata_server_refuses_each_role_what_it_may_not_ask() {
    let (cluster, signer) = Signer::start().await;
    let requests = meta_requests(&signer);
    let kinds: Vec<_> = requests.iter().map(|request| Frame::new(request).head[1]).collect();
    assert_eq!(kinds, (0..requests.len() as u8).collect::<Vec<_>>());
    for &role in EVERYONE {
        let network = match role {
            Role::Guest => Quic::guest(signer.authority.pin().unwrap()).unwrap(),
            role => signer.network(&Identity::server(role, STRANGER)),
        };
        for request in requests.iter().filter(|request| !may_ask(request).contains(&role)) {
            says(ask(&cluster, &network, request).await, &format!("role `{}`", role.label()));
        }
        ask(&cluster, &network, &MetaRequest::Whois).await.unwrap();
        assert_eq!(
            ask(&cluster, &network, &MetaRequest::Renew).await.is_ok(),
            ![Role::Guest, Role::User].contains(&role)
        );
    }
    let rights = Rights { read_only: true, ..Rights::ALL };
    let reader = signer.network(&Identity { rights, ..Identity::new(Role::Host, "reader") });
    for request in requests.iter().filter(|it| matches!(it, MetaRequest::Commit(_) | MetaRequest::GrantInodes { .. })) {
        says(ask(&cluster, &reader, request).await, "read-only");
    }
    // A bearer's grant is for any stripe, so no credential with a limit gets one.
    let request = requests.iter().find(|it| matches!(it, MetaRequest::GrantBearers { .. })).unwrap();
    for rights in [rights, Rights { squash_root: true, ..Rights::ALL }, Rights { top: InodeId(2), ..Rights::ALL }] {
        let limited = signer.network(&Identity { rights, ..Identity::new(Role::Host, "limited") });
        says(ask(&cluster, &limited, request).await, "may not");
    }
    // A metadata server speaks only for itself.
    let other = signer.network(&Identity::server(Role::Meta, ServerId(STRANGER.0 + 1)));
    for request in requests.iter().filter(|request| matches!(request, MetaRequest::Join(_) | MetaRequest::Presence(_)))
    {
        says(ask(&cluster, &other, request).await, "may not");
    }
}

#[tokio::test]
async fn a_lapsed_certificate_is_good_only_for_finding_the_leader_and_a_hosts_not_even_for_renewal() {
    let (cluster, signer) = Signer::start().await;
    let block = block_server(&cluster);
    for &role in CERTIFIED {
        let credential = lapsed(&cluster, &signer.authority.issue(&Identity::server(role, STRANGER)).unwrap());
        for request in meta_requests(&signer).iter().filter(|request| may_ask(request).contains(&role)) {
            let reply = ask(&cluster, &Quic::client(&credential).unwrap(), request).await;
            match request {
                MetaRequest::Whois => drop(reply.unwrap()),
                // No user has this certificate's number.
                MetaRequest::Renew if role == Role::User => says(reply, "the login has ended"),
                MetaRequest::Renew if role != Role::Host => drop(reply.unwrap()),
                _ => says(reply, "has expired"),
            }
        }
        let reply = call_block(&Quic::client(&credential).unwrap(), &block, None, BlockRequest::Ping).await;
        assert!(format!("{reply:?}").contains("has expired"), "{reply:?}");
    }
}

#[tokio::test]
async fn a_block_server_refuses_each_role_what_it_may_not_ask_whatever_its_grant() {
    let (cluster, signer) = Signer::start().await;
    let (block, shard, layout) = (block_server(&cluster), signer.shard(), signer.layout());
    let grant_key = signer.authority.grant_signer().key();
    let orders = Orders { now: signer.stamp(), grant_key, revocations: 0, revoked: None, peers: vec![], metas: vec![] };
    let build = Build { sources: vec![], parts: vec![], target: layout.clone(), indexes: vec![] };
    let shard_users = &[Role::Admin, Role::Host, Role::User, Role::Block][..];
    let requests = [
        (BlockRequest::Ping, CERTIFIED),
        (signer.put(), shard_users),
        (BlockRequest::Get { shard, range: 0..1 }, shard_users),
        (BlockRequest::Delete { shards: vec![shard] }, &[Role::Meta]),
        (BlockRequest::Decode { shard, range: 0..1 }, &[Role::Admin, Role::Host, Role::User, Role::Meta]),
        (BlockRequest::Build(build), &[Role::Meta]),
        (BlockRequest::List { after: None, limit: 1, verify: false }, &[Role::Meta]),
        (BlockRequest::Orders(orders), &[Role::Meta]),
        (BlockRequest::Verify(shard), &[Role::Meta]),
        (BlockRequest::Relay(RelayRequest::Listen), &[Role::Block]),
        (BlockRequest::Relay(RelayRequest::Answer(0)), &[Role::Block]),
        (BlockRequest::OpenPortal, GATEWAYS),
        (BlockRequest::Holds(shard), GATEWAYS),
    ];
    let guest = Quic::guest(signer.authority.pin().unwrap()).unwrap();
    says(call_block(&guest, &block, None, BlockRequest::Ping).await, "Untrusted");
    for &role in CERTIFIED {
        let identity = Identity::server(role, STRANGER);
        let network = signer.network(&identity);
        call_block(&network, &block, None, BlockRequest::Ping).await.unwrap().unwrap();
        for (request, _) in requests.iter().filter(|(_, roles)| !roles.contains(&role)) {
            for scope in
                [Scope::Upkeep, signer.session(true, true), Scope::Range { layout: layout.clone(), range: 0..64 }]
            {
                let reply = call_block(&network, &block, Some(signer.sign(&identity, scope)), request.clone()).await;
                let role = format!("role `{}`", role.label());
                assert!(matches!(&reply, Ok(Err(BlockError::Refused(why))) if why.contains(&role)), "{reply:?}");
            }
        }
    }
}
