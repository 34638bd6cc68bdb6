//! Confined, read-only and squashed hosts: through their mounts, and through sessions that check nothing themselves.

pub mod raw;

use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::*;
use dfs_common::stripe::checksum_pieces;
use dfs_common::wire::block::{BlockError, BlockRequest};
use dfs_common::wire::session::{Hold, Part};
use dfs_integration::*;
use raw::Raw;
use serde_json::Value;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

const USER: u32 = 1000;
const NOBODY: u32 = 65534;

/// Returns the new host's configuration.
pub fn enrol_host(cluster: &Cluster, name: &str, limits: &[&str]) -> PathBuf {
    let invited = succeed(cluster.command(&["invite", "host", "--json"]).args(limits));
    let token = serde_json::from_str::<Value>(&invited).unwrap()["token"].as_str().unwrap().to_owned();
    let folder = cluster.root().join(format!("{name}-config"));
    let mut join = dfs();
    join.args(["join", &token, "--name", name, "--no-start"]);
    succeed(join.arg("--config-dir").arg(&folder).arg("--data-dir").arg(folder.join("data")));
    folder.join("client.toml")
}

fn id(path: impl AsRef<Path>) -> InodeId {
    InodeId(fs::symlink_metadata(path).unwrap().ino())
}

fn name(text: &str) -> Name {
    Name::new(text.as_bytes()).unwrap()
}

fn write(inode: InodeId) -> Op {
    Op::Write { inode, extent: Extent::inline(0, Bytes::from_static(b"spoilt")) }
}

fn create(dir: InodeId, inode: InodeId, uid: u32) -> Op {
    Op::Create { dir, name: Some(name("new")), inode, new: NewInode::new(Kind::File, 0o644, uid, USER) }
}

#[track_caller]
fn fails<T: std::fmt::Debug>(result: io::Result<T>, errno: i32) {
    assert_eq!(result.unwrap_err().raw_os_error(), Some(errno));
}

/// Each in a session of its own, since a refused batch may end its session.
async fn assert_all_refused(config: &Path, ops: &[&dyn Fn(InodeId) -> Op]) {
    for op in ops {
        let mut raw = Raw::open(config).await;
        let op = op(raw.spare_inode);
        let reply = raw.try_change(op.clone()).await;
        assert!(reply.is_err(), "{op:?} was accepted");
        raw.close().await;
    }
}

/// `top` is the confined host's; `outside/secret` is not.
fn confined() -> (Cluster, PathBuf, PathBuf) {
    let cluster = Cluster::start(&[]);
    let admin = cluster.mount("admin", "");
    shell("mkdir -p top/sub outside; printf secret > outside/secret; printf own > top/own", &admin);
    let config = enrol_host(&cluster, "confined", &["--subtree", "/top"]);
    (cluster, admin, config)
}

#[test]
fn a_confined_mount_has_its_subtree_and_no_way_out() {
    let (cluster, admin, config) = confined();
    shell("ln -s ../outside/secret top/link", &admin);
    fs::write(admin.join("top/large"), noise(1, 9 * MIB)).unwrap();
    let host = cluster.mount_with(&config, "host", "");
    assert_eq!(shell("ls", &host), "large\nlink\nown\nsub\n");
    assert_eq!(id(host.join("sub/../..")), id(cluster.root()));
    fails(fs::read(host.join("link")), libc::ENOENT);
    assert!(fs::read(host.join("large")).unwrap() == noise(1, 9 * MIB));

    shell("mkdir -p a/b c; mv a c; ln own c/a/b/own; cp large c/copy", &host);
    fs::write(host.join("c/written"), noise(2, 5 * MIB)).unwrap();
    assert!(fs::read(admin.join("top/c/written")).unwrap() == noise(2, 5 * MIB));
    assert_eq!(shell("cmp top/large top/c/copy; cat top/c/a/b/own", &admin), "own");

    let removed = File::open(host.join("large")).unwrap();
    fs::remove_file(admin.join("top/large")).unwrap();
    assert_eq!(io::copy(&mut &removed, &mut io::sink()).unwrap(), 9 * MIB as u64);
    shell("mv top/c outside; mv top renamed", &admin);
    fails(fs::read(host.join("c/written")), libc::ENOENT);
    assert_eq!(shell("cat own", &host), "own");
}

#[tokio::test]
async fn a_confined_session_cannot_name_what_is_outside() {
    let (cluster, admin, config) = confined();
    let [top, own, sub, outside, secret] =
        ["top", "top/own", "top/sub", "outside", "outside/secret"].map(|path| id(admin.join(path)));
    let mut raw = Raw::open(&config).await;
    assert_eq!(raw.fetch(own, Hold::Shared, Part::Extents(0..3)).await.unwrap().record.size, 3);
    for (inode, part) in [
        (InodeId::ROOT, Part::Listing { from: 0 }),
        (outside, Part::Entry { name: name("secret"), child: Hold::Shared }),
        (secret, Part::Attributes),
        (secret, Part::Extents(0..6)),
        (secret, Part::Xattrs),
    ] {
        for hold in [Hold::Shared, Hold::Exclusive] {
            assert_eq!(raw.fetch(inode, hold, part.clone()).await, Err(Refusal::Stale), "{inode} {hold:?} {part:?}");
        }
    }
    raw.close().await;

    let moving = |from_dir, from: &str, inode, to_dir| {
        let (from_name, to_name, mode) = (name(from), name("moved"), RenameMode::Replace);
        Op::Rename(Rename { from_dir, from_name, inode, to_dir, to_name, displaced: None, mode })
    };
    assert_all_refused(
        &config,
        &[
            &|_| write(secret),
            &|new| create(outside, new, USER),
            &|_| create(top, secret, USER),
            &|inode| Op::Create { dir: outside, name: None, inode, new: NewInode::new(Kind::File, 0, USER, USER) },
            &|_| Op::Link { dir: top, name: name("link"), inode: secret },
            &|_| Op::CopyRange { from: secret, range: 0..6, to: own, offset: 0 },
            &|_| moving(top, "sub", sub, outside),
            &|_| moving(outside, "secret", secret, top),
        ],
    )
    .await;

    // A new leader has only the sessions' own word for what they hold.
    for new_leader in [false, true] {
        let mut raw = Raw::open(&config).await;
        if new_leader {
            cluster.kill_mount(&admin);
            cluster.kill(&["meta-1"]);
            cluster.up(&[]);
        }
        if raw.attach(vec![(secret, Hold::Exclusive)]).await {
            assert_eq!(raw.fetch(secret, Hold::Shared, Part::Extents(0..6)).await, Err(Refusal::Stale));
        }
        assert!(raw.commit(write(secret)).await.is_err());
        raw.close().await;
    }
    let listing = "cat outside/secret top/own; echo; find top outside | sort | xargs";
    assert_eq!(shell(listing, &cluster.mount("admin", "")), "secretown\noutside outside/secret top top/own top/sub\n");
}

#[tokio::test]
async fn a_confined_host_reads_its_own_bytes_of_a_packed_stripe_and_no_neighbours() {
    const LEN: usize = 10_001;
    let (cluster, admin, config) = confined();
    succeed(&mut cluster.command(&["set", "pack-after", "off"]));
    let path = |number: u64| admin.join(format!("{}/{number}", ["top", "outside"][number as usize % 2]));
    (0..24).for_each(|number| fs::write(path(number), noise(number, LEN)).unwrap());
    succeed(&mut cluster.command(&["set", "pack-after", "0s"]));
    eventually("the files are packed", || cluster.status()["inline_bytes"].as_u64().unwrap() < LEN as u64);

    let (own, neighbour) = (id(path(10)), id(path(11)));
    let mut trusted = Raw::open(&cluster.config_path()).await;
    let (neighbours_layout, neighbours) = trusted.place_of(neighbour).await;
    trusted.close().await;
    let mut raw = Raw::open(&config).await;
    let (layout, range) = raw.place_of(own).await;
    assert_eq!(layout, neighbours_layout);
    for range in [neighbours.clone(), 0..layout.len, range.start..range.end + 1] {
        assert_eq!(raw.grant_for(&layout, range).await, None);
    }
    let (session_grant, grant) = (raw.grant.clone(), raw.grant_for(&layout, range.clone()).await);
    let parity = layout.code.data();
    let get = |index, range| BlockRequest::Get { shard: layout.shard(index), range };
    let decode = |index, range| BlockRequest::Decode { shard: layout.shard(index), range };
    let (mut fetched, mut decoded) = (Vec::new(), Vec::new());
    for (index, part) in layout.locate(range) {
        fetched.extend(
            raw.call_block(&layout, index, grant.clone(), get(index, part.clone()), Bytes::new()).await.unwrap(),
        );
        decoded
            .extend(raw.call_block(&layout, parity, grant.clone(), decode(index, part), Bytes::new()).await.unwrap());
    }
    assert!(fetched == noise(10, LEN) && decoded == fetched, "replies must end where the grant does");
    let (index, part) = layout.locate(neighbours).next().unwrap();
    for grant in [None, session_grant, grant] {
        for (server, request) in [
            (index, get(index, part.clone())),
            (parity, decode(index, part.clone())),
            (parity, get(parity, part.clone())),
        ] {
            let reply = raw.call_block(&layout, server, grant.clone(), request, Bytes::new()).await;
            assert!(matches!(reply, Err(BlockError::Refused(_))), "{reply:?}");
        }
    }
    raw.close().await;

    let blocks = cluster.status()["blocks"].as_array().unwrap().clone();
    let block = |index: usize| blocks.iter().find(|block| block["id"] == layout.servers[index].0).unwrap();
    cluster.kill(&[0, 1].map(|index| block(index)["name"].as_str().unwrap()));
    let host = cluster.mount_with(&config, "host", "");
    for number in (0..24).step_by(2) {
        assert!(fs::read(host.join(number.to_string())).unwrap() == noise(number, LEN));
    }
    let stats: Value = serde_json::from_slice(&xattr::get(&host, "system.dfs.stats").unwrap().unwrap()).unwrap();
    assert!(stats["activity"]["degraded_reads"].as_u64().unwrap() > 0);
}

#[tokio::test]
async fn a_read_only_host_reads_everything_and_changes_nothing() {
    let cluster = Cluster::start(&[]);
    let admin = cluster.mount("admin", "");
    fs::write(admin.join("f"), noise(1, MIB)).unwrap();
    let config = enrol_host(&cluster, "reader", &["--read-only"]);
    let host = cluster.mount_with(&config, "host", "rw");
    assert!(fs::read(host.join("f")).unwrap() == noise(1, MIB));
    assert!(shell("findmnt -no OPTIONS .", &host).starts_with("ro,"));
    shell("mount -i -o remount,rw host", cluster.root());
    fails(File::options().append(true).open(host.join("f")), libc::EROFS);
    fails(fs::create_dir(host.join("d")), libc::EROFS);
    fails(fs::remove_file(host.join("f")), libc::EROFS);

    let file = id(admin.join("f"));
    assert_all_refused(&config, &[&|_| write(file), &|new| create(InodeId::ROOT, new, USER)]).await;
    let mut raw = Raw::open(&config).await;
    assert_eq!(raw.fetch(file, Hold::Exclusive, Part::Attributes).await, Err(Refusal::ReadOnly));
    let (layout, _) = raw.place_of(file).await;
    let (mut own, bytes) = (layout.shard(0), Bytes::from(noise(2, 4096)));
    own.stripe.session = raw.session;
    let put = |shard| (BlockRequest::Put { shard, pieces: checksum_pieces(shard, &bytes) }, bytes.clone());
    let delete = (BlockRequest::Delete { shards: vec![layout.shard(0)] }, Bytes::new());
    for (request, body) in [put(own), put(layout.shard(0)), delete] {
        let reply = raw.call_block(&layout, 0, raw.grant.clone(), request, body).await;
        assert!(matches!(reply, Err(BlockError::Refused(_))), "{reply:?}");
    }
    raw.close().await;
}

fn squashed() -> (Cluster, PathBuf, PathBuf) {
    let cluster = Cluster::start(&[]);
    let admin = cluster.mount("admin", "");
    shell(
        "mkdir -m 1777 tmp; mkdir -m 700 private; echo inner > private/inner; echo public > public
         echo secret > tmp/secret; chmod 600 tmp/secret
         echo users > tmp/users; chown 1000:1000 tmp/users; chmod 600 tmp/users
         echo open > tmp/open; chmod 4777 tmp/open",
        &admin,
    );
    let config = enrol_host(&cluster, "squashed", &["--squash-root"]);
    (cluster, admin, config)
}

#[test]
fn root_on_a_squashed_mount_is_nobody() {
    let (cluster, admin, config) = squashed();
    xattr::set(admin.join("public"), "trusted.x", b"hidden").unwrap();
    let host = cluster.mount_with(&config, "host", "");
    assert_eq!(xattr::list(host.join("public")).unwrap().count(), 0);
    assert_eq!(fs::read(host.join("public")).unwrap(), b"public\n");
    for closed in ["tmp/secret", "tmp/users", "private/inner"] {
        fails(fs::read(host.join(closed)), libc::EACCES);
    }
    fails(fs::read_dir(host.join("private")), libc::EACCES);
    fails(fs::write(host.join("public"), ""), libc::EACCES);
    fails(fs::write(host.join("new"), ""), libc::EACCES);
    fails(fs::remove_file(host.join("tmp/users")), libc::EPERM);
    fails(fs::rename(host.join("tmp/users"), host.join("tmp/taken")), libc::EPERM);
    fails(fs::hard_link(host.join("tmp/users"), host.join("tmp/taken")), libc::EPERM);

    fs::write(host.join("tmp/mine"), noise(1, MIB)).unwrap();
    let made = fs::metadata(admin.join("tmp/mine")).unwrap();
    assert_eq!((made.uid(), made.gid()), (NOBODY, NOBODY));
    fails(xattr::set(host.join("tmp/mine"), "trusted.x", b""), libc::EPERM);
    for script in ["chown 0 tmp/mine", "chgrp 5 tmp/mine", "chmod 666 tmp/users", "mknod tmp/null c 1 3"] {
        refused(bash(script, &host).env("LC_ALL", "C"), 1, &["not permitted"]);
    }
    shell("chmod 640 tmp/mine; touch -d 2001-01-01 tmp/mine; mkdir tmp/d; mv tmp/mine tmp/d; rm -r tmp/d", &host);
    shell("echo more >> tmp/open", &host);
    assert_eq!(shell("stat -c %a tmp/open; cat tmp/open", &admin), "777\nopen\nmore\n");
    let as_user = "setpriv --reuid 1000 --regid 1000 --clear-groups sh -c 'echo more >> tmp/users; cat tmp/users'";
    assert_eq!(shell(as_user, &host), "users\nmore\n");

    let mut open = File::options().append(true).open(host.join("tmp/open")).unwrap();
    shell("chmod 644 tmp/open", &admin);
    fails(open.write(b"late"), libc::EACCES);
    open.sync_all().unwrap();
}

#[tokio::test]
async fn a_squashed_session_cannot_act_as_root() {
    let (cluster, admin, config) = squashed();
    fs::write(admin.join("private/large"), noise(1, MIB)).unwrap();
    let [tmp, private, inner, large, public, secret, users] =
        ["tmp", "private", "private/inner", "private/large", "public", "tmp/secret", "tmp/users"]
            .map(|path| id(admin.join(path)));
    let mut trusted = Raw::open(&cluster.config_path()).await;
    let (layout, range) = trusted.place_of(large).await;
    trusted.close().await;

    let mut raw = Raw::open(&config).await;
    for (inode, part) in [
        (secret, Part::Extents(0..6)),
        (private, Part::Listing { from: 0 }),
        (private, Part::Entry { name: name("inner"), child: Hold::Shared }),
        (inner, Part::Extents(0..5)),
    ] {
        assert!(raw.fetch(inode, Hold::Shared, part.clone()).await.is_err(), "{inode} {part:?}");
    }
    assert_eq!(raw.grant_for(&layout, range).await, None);
    let get = BlockRequest::Get { shard: layout.shard(0), range: 0..1 };
    let reply = raw.call_block(&layout, 0, raw.grant.clone(), get, Bytes::new()).await;
    assert!(matches!(reply, Err(BlockError::Refused(_))), "{reply:?}");
    raw.try_change(write(users)).await.unwrap();
    raw.close().await;

    let patch = |inode, mode, uid| Op::SetAttr { inode, patch: AttrPatch { mode, uid, ..AttrPatch::default() } };
    assert_all_refused(
        &config,
        &[
            &|_| write(public),
            &|new| create(tmp, new, 0),
            &|new| create(InodeId::ROOT, new, USER),
            &|_| patch(secret, Some(0o666), None),
            &|_| patch(users, None, Some(0)),
            &|_| Op::CopyRange { from: secret, range: 0..6, to: users, offset: 0 },
            &|_| Op::CopyRange { from: inner, range: 0..5, to: users, offset: 0 },
            &|_| Op::Remove { dir: tmp, name: name("secret"), inode: secret, directory: false },
        ],
    )
    .await;
    assert_eq!(shell("cat public tmp/secret tmp/users", &admin), "public\nsecret\nspoilt");
}

#[test]
fn a_revoked_mount_says_why_and_fails_calls_without_waiting() {
    let cluster = Cluster::start(&[]);
    let host = cluster.mount_with(&enrol_host(&cluster, "laptop", &[]), "host", "timeout=0");
    fs::write(host.join("f"), "kept").unwrap();
    succeed(&mut cluster.command(&["revoke", "laptop", "--yes"]));
    let log = cluster.data().join("logs/mount-host.log");
    eventually("the log says why", || fs::read_to_string(&log).unwrap().contains("every call now fails"));
    assert!(fs::read_to_string(&log).unwrap().contains("revoked"));
    fails(fs::read(host.join("f")), libc::EACCES);
    fails(fs::create_dir(host.join("d")), libc::EACCES);
    assert_eq!(nix::sys::statvfs::statvfs(&host).err(), Some(nix::errno::Errno::EACCES));
    nix::mount::umount(&host).unwrap();
    eventually("the daemon ends", || has_ended(cluster.daemon(&host)));
}
