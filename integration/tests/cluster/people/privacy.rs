//! Every request that names a file, from a client that makes no checks of its own. `trust::roles` has the requests that
//! name none, and shows that a caller without a certificate is refused them all.

use super::{mounted, run};
use crate::rights::raw::Raw;
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::*;
use dfs_common::policy::PolicyPatch;
use dfs_common::quota::{Account, Allowance, Amount, Claim};
use dfs_common::wire::block::{BlockError, BlockRequest};
use dfs_common::wire::meta::{MetaReply, MetaRequest};
use dfs_common::wire::session::{Hold, LockOutcome, Part};
use dfs_common::wire::tree::{Revival, Searched, TreeReply, TreeRequest};
use dfs_integration::*;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

const ALICE: u32 = 20_000;
const BOB: u32 = 20_001;

struct Scene {
    cluster: Cluster,
    trashed: InodeId,
}

fn name(text: &str) -> Name {
    Name::new(text.as_bytes()).unwrap()
}

impl Scene {
    /// Alice's files are readable by their own modes, and only her home keeps Bob out; but for one in `/public`.
    fn new() -> Self {
        let cluster = mounted("");
        let script = r#"
            user alice; user bob; dfs set pack-after off; mkdir -m 1777 a/public; head -c 50000 <(seq 20000) > text
            for file in secret changed removed; do as alice put text dfs:/home/alice/$file; done >/dev/null
            as bob put text dfs:/home/bob/own >/dev/null; chmod 600 text; as alice put text dfs:/public/closed >/dev/null
            chmod 711 text; as alice put text dfs:/public/program >/dev/null; as alice put text dfs:/public/gone >/dev/null
            as alice snapshot create dfs:/home/alice first >/dev/null; dfs snapshot create dfs:/ whole >/dev/null
            echo new > a/home/alice/changed; stat -c %i a/public/gone; as alice rm dfs:/home/alice/removed dfs:/public/gone
            dfs quota set dfs:/home/alice --bytes 1G >/dev/null; dfs quota set --user alice --bytes 1G >/dev/null
            dfs set pack-after 0s; soon 'dfs status --json | json "it[\"inline_bytes\"]" | grep -qx 4'"#;
        let trashed = InodeId(run(&cluster, script).trim().parse().unwrap());
        Self { cluster, trashed }
    }

    fn id(&self, path: &str) -> InodeId {
        InodeId(self.cluster.root().join("b").join(path).metadata().unwrap().ino())
    }

    fn login(&self, user: &str) -> PathBuf {
        self.cluster.root().join(format!("{user}.toml"))
    }
}

async fn ask(raw: &Raw, request: TreeRequest) -> Result<TreeReply, String> {
    // A person cannot act as anyone else.
    match raw.call(MetaRequest::Tree { request, acting_as: Person::new(ALICE, &[ALICE]) }).await {
        Ok(MetaReply::Tree(reply)) => Ok(reply),
        other => Err(format!("{other:?}")),
    }
}

#[tokio::test]
async fn another_user_is_refused_everything_of_a_private_home() {
    let scene = Scene::new();
    nothing_is_read(&scene).await;
    no_packed_byte_is_read(&scene).await;
    nothing_is_changed(&scene).await;
    no_tree_call_tells_or_does_anything(&scene).await;
    run(
        &scene.cluster,
        r#"
        cmp text a/home/alice/secret; as alice cat dfs:/home/alice/.snapshots/first/changed | cmp - text
        as alice trash restore dfs:/home/alice/removed; cmp text a/home/alice/removed; dfs fsck"#,
    );
}

const FILES: [&str; 6] = [
    "home/alice/secret",
    "home/alice/.snapshots/first/secret",
    "home/alice/.snapshots/first/changed",
    ".snapshots/whole/home/alice/removed",
    ".snapshots/whole/public/closed",
    "public/program",
];

async fn nothing_is_read(scene: &Scene) {
    let dirs = ["home/alice", "home/alice/.snapshots", "home/alice/.snapshots/first", ".snapshots/whole/home/alice"];
    let (dirs, files, closed) =
        (dirs.map(|path| scene.id(path)), FILES.map(|path| scene.id(path)), scene.id("public/closed"));
    let (mut alice, mut bob) = (Raw::open(&scene.login("alice")).await, Raw::open(&scene.login("bob")).await);
    let entry = Part::Entry { name: name("secret"), child: Hold::Shared };
    let wants = dirs.into_iter().flat_map(|dir| [(dir, Part::Listing { from: 0 }), (dir, entry.clone())]);
    let wants = wants.chain(files.map(|file| (file, Part::Extents(0..1))));
    for (inode, part) in
        wants.chain([(files[0], Part::Attributes), (files[1], Part::Xattrs), (dirs[2], Part::Attributes)])
    {
        alice.fetch(inode, Hold::Shared, part.clone()).await.unwrap();
        assert_eq!(bob.fetch(inode, Hold::Shared, part.clone()).await.err(), Some(Refusal::Denied), "{inode} {part:?}");
    }
    assert!(bob.fetch(scene.trashed, Hold::Shared, Part::Extents(0..1)).await.is_err());
    // The snapshot's numbers are easy to guess, and must not lead out of its tree.
    let outside = scene.id("home/bob/own").in_realm(files[1].realm());
    assert!(alice.fetch(outside, Hold::Shared, Part::Extents(0..1)).await.is_err());
    bob.fetch(closed, Hold::Shared, Part::Attributes).await.unwrap();
    alice.fetch(closed, Hold::Shared, Part::Attributes).await.unwrap();
    for file in [files[0], closed] {
        assert_eq!(
            (bob.try_lock(file).await, alice.try_lock(file).await),
            (LockOutcome::TooMany, LockOutcome::Granted)
        );
    }
    for account in [Account::Tree(dirs[0]), Account::User(ALICE)] {
        let claim = Claim {
            account,
            file: closed,
            kept: Amount::UNLIMITED,
            needed: Amount::bytes(1),
            wanted: Amount::bytes(1),
        };
        assert!(matches!(bob.claim(claim).await, Allowance::Last(Amount::ZERO) | Allowance::Contended(Amount::ZERO)));
        assert!(matches!(alice.claim(claim).await, Allowance::Enough(_)));
    }
    let usage = bob.call(MetaRequest::Usage { inode: dirs[0], uid: ALICE }).await;
    assert!(
        matches!(usage, Ok(MetaReply::Usage(usage)) if usage.inodes > 10 && usage.free_bytes > 1 << 30),
        "{usage:?}"
    );
    assert!(bob.call(MetaRequest::CloseSession(alice.session)).await.is_err());
    assert!(bob.call(MetaRequest::GrantInodes { session: alice.session, count: 1 }).await.is_err());
    alice.close().await;
    bob.close().await;
}

async fn no_packed_byte_is_read(scene: &Scene) {
    let (files, own) = (FILES.map(|path| scene.id(path)), scene.id("home/bob/own"));
    let (mut alice, mut bob) = (Raw::open(&scene.login("alice")).await, Raw::open(&scene.login("bob")).await);
    let (shared, range) = bob.place_of(own).await;
    let grant = bob.grant_through(own, &shared, range).await;
    assert!(grant.is_some());
    for file in files {
        let (layout, range) = alice.place_of(file).await;
        assert_eq!(layout.stripe, shared.stripe, "the files were not packed together");
        assert!(alice.grant_through(file, &layout, range.clone()).await.is_some());
        assert!(bob.attach(vec![(file, Hold::Shared)]).await);
        for through in [file, own, own.in_realm(files[3].realm())] {
            assert!(bob.grant_through(through, &layout, range.clone()).await.is_none(), "{file}");
        }
        let (index, range) = layout.locate(range).next().unwrap();
        for grant in [grant.clone(), bob.grant.clone()] {
            let shard = layout.shard(index);
            for request in [
                BlockRequest::Get { shard, range: range.clone() },
                BlockRequest::Decode { shard, range: range.clone() },
            ] {
                let reply = bob.call_block(&layout, index, grant.clone(), request, Bytes::new()).await;
                assert!(matches!(reply, Err(BlockError::Refused(_))), "{reply:?}");
            }
        }
    }
    alice.close().await;
    bob.close().await;
}

async fn nothing_is_changed(scene: &Scene) {
    let [home, secret, public, closed, mine, own] =
        ["home/alice", FILES[0], "public", "public/closed", "home/bob", "home/bob/own"].map(|path| scene.id(path));
    let (mut ops, frozen) = (Vec::new(), scene.id(FILES[2]));
    for (dir, text, inode) in [(home, "secret", secret), (public, "closed", closed)] {
        let (from_name, to_name, mode) = (name(text), name("taken"), RenameMode::Replace);
        ops.extend([
            Op::Link { dir: mine, name: name("taken"), inode },
            Op::Remove { dir, name: name(text), inode, directory: false },
            Op::Rename(Rename { from_dir: dir, from_name, inode, to_dir: mine, to_name, displaced: None, mode }),
            Op::SetAttr { inode, patch: AttrPatch { mode: Some(0o777), ..Default::default() } },
            Op::SetXattr(SetXattr {
                inode,
                name: "user.a".into(),
                value: Some("b".into()),
                mode: XattrMode::Any,
                clear_set_gid: false,
            }),
            Op::DropPrivileges { inode, set_id: true },
            Op::Write { inode, extent: Extent::inline(0, "mine".into()) },
            Op::Allocate { inode, range: 0..9, zero: true, extend: false },
            Op::CopyRange { from: inode, range: 0..9, to: own, offset: 0 },
        ]);
    }
    ops.extend([frozen, scene.trashed].map(|from| Op::CopyRange { from, range: 0..9, to: own, offset: 0 }));
    ops.push(Op::SetAttr { inode: own, patch: AttrPatch { uid: Some(ALICE), ..Default::default() } });
    ops.extend(
        [Some(PolicyPatch { encrypt: Some(false), ..Default::default() }), None]
            .map(|patch| Op::SetPolicy { dir: home, patch }),
    );
    ops.push(Op::SetPolicy {
        dir: mine,
        patch: Some(PolicyPatch { code: Some("1+2".parse().ok()), ..Default::default() }),
    });
    for op in ops {
        let mut bob = Raw::open(&scene.login("bob")).await;
        assert!(bob.try_change(op.clone()).await.is_err(), "{op:?}");
        bob.close().await;
    }
    for (dir, uid, gid, is_allowed) in
        [(home, BOB, BOB, false), (mine, ALICE, BOB, false), (mine, BOB, ALICE, false), (mine, BOB, BOB, true)]
    {
        let mut bob = Raw::open(&scene.login("bob")).await;
        let op = Op::Create {
            dir,
            name: Some(name("made")),
            inode: bob.spare_inode,
            new: NewInode::new(Kind::File, 0o644, uid, gid),
        };
        assert_eq!(bob.try_change(op).await.is_ok(), is_allowed);
        bob.close().await;
    }
}

/// Fails to compile when a request is added, so that it gets a case below.
fn kind(request: &TreeRequest) -> u8 {
    use TreeRequest::*;
    match request {
        Settle | Tally(_) | Quotas | SetQuota { .. } | Snapshot { .. } | Snapshots { .. } | DeleteSnapshot { .. } => {}
        Schedule { .. } | Trash { .. } | Restore(_) | Discard(_) | Log { .. } | Watch { .. } | Find { .. } => {}
    }
    dfs_common::codec::encode(request)[1]
}

async fn no_tree_call_tells_or_does_anything(scene: &Scene) {
    let [dir, mine, secret, first] =
        ["home/alice", "home/bob", FILES[0], "home/alice/.snapshots/first"].map(|path| scene.id(path));
    let (alice, bob) = (Raw::open(&scene.login("alice")).await, Raw::open(&scene.login("bob")).await);
    let search = |dir| TreeRequest::Find {
        pattern: "*".into(),
        ignore_case: false,
        open: vec![Searched { dir, name: Bytes::new(), position: 0 }],
    };
    let refused = [
        TreeRequest::Tally(Account::Tree(dir)),
        TreeRequest::Tally(Account::User(ALICE)),
        TreeRequest::SetQuota { account: Account::Tree(mine), bytes: Some(1), files: None },
        TreeRequest::Snapshot { dir, name: name("theirs"), nonce: 1 },
        TreeRequest::Snapshot { dir: InodeId::ROOT, name: name("theirs"), nonce: 1 },
        TreeRequest::Snapshots { dir: Some(dir) },
        TreeRequest::DeleteSnapshot { dir, epoch: 0 },
        TreeRequest::DeleteSnapshot { dir: InodeId::ROOT, epoch: 1 },
        TreeRequest::Schedule { dir, every_seconds: 3600, keep: 1 },
        TreeRequest::Restore(vec![Revival { serial: 0, dir: mine, name: name("taken") }]),
        TreeRequest::Restore(vec![Revival { serial: 1, dir: mine, name: name("taken") }]),
        TreeRequest::Discard(vec![0]),
        TreeRequest::Discard(vec![1]),
        search(dir),
        search(first),
    ];
    for request in &refused {
        assert!(ask(&bob, request.clone()).await.is_err(), "{request:?}");
    }
    let censored = [
        TreeRequest::Quotas,
        TreeRequest::Snapshots { dir: None },
        TreeRequest::Trash { path: Bytes::new(), from: 0 },
        TreeRequest::Log { path: Bytes::new(), followed: vec![secret], before: u64::MAX },
        TreeRequest::Watch { path: Bytes::new(), since: Some([0, 0]) },
        search(InodeId::ROOT),
        search(scene.id(".snapshots/whole")),
    ];
    let tells = |reply: Result<TreeReply, String>| {
        let text = format!("{:?}", reply.unwrap());
        ["alice/", "\"first\"", "User(20000)", "TrashItem", &format!("inode: {secret:?}")]
            .iter()
            .any(|word| text.contains(word))
    };
    for request in &censored {
        assert!(tells(ask(&alice, request.clone()).await) && !tells(ask(&bob, request.clone()).await), "{request:?}");
    }
    assert_eq!(ask(&bob, TreeRequest::Settle).await, Ok(TreeReply::Done));
    let kinds: std::collections::BTreeSet<_> =
        refused.iter().chain(&censored).chain([&TreeRequest::Settle]).map(kind).collect();
    assert_eq!(kinds, (0..=kind(&search(dir))).collect());
    alice.close().await;
    bob.close().await;
}
