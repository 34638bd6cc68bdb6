//! `dfs_client::paths`.

#[allow(dead_code, reason = "its `main`")]
#[path = "../../../../client/examples/tour.rs"]
mod tour;

use super::{mounted, run};
use crate::rights::enrol_host;
use dfs_client::paths::{Filesystem, Identity, Kind, Lock, OpenOptions, Result};
use dfs_client::{Gathered, Spool};
use dfs_integration::*;
use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

#[track_caller]
fn fails<T: std::fmt::Debug>(result: Result<T>, errno: i32) -> String {
    let error = result.unwrap_err();
    assert_eq!(error.errno(), errno, "{error}");
    error.to_string()
}

fn writing() -> OpenOptions {
    OpenOptions::new().write(true).create(true)
}

async fn read(fs: &Filesystem, path: &str) -> Result<Vec<u8>> {
    Ok(fs.open(path, OpenOptions::new().read(true)).await?.read_at(0, MIB).await?.into())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_library_acts_as_a_mount_does() {
    let (cluster, mount) = mounted();
    the_example_runs(&cluster).await;
    let fs = Filesystem::connect(cluster.config_path()).await.unwrap();
    paths_resolve(&cluster, &fs).await;
    appends_are_whole_and_locks_exclude(&cluster, &fs, &mount).await;
    a_large_tree_is_listed_and_removed(&fs, &mount).await;
    a_gathering_leaves_out_what_is_removed_meanwhile(&cluster, &fs, &mount).await;
    permissions_hold(&cluster, &fs).await;
    limited_credentials_stay_limited(&cluster).await;
    fs.close().await.unwrap();
    assert!(fails(Filesystem::connect("/missing.toml").await, libc::ENOENT).starts_with("/missing.toml: "));
}

async fn the_example_runs(cluster: &Cluster) {
    let mut said = Vec::new();
    tour::tour(&cluster.config_path(), &mut said).await.unwrap();
    let address = run(cluster, "dfs set registration on >/dev/null; dfs user list | sed -n 's/.*--cluster //p'");
    tour::tour_as_newcomer(&address, "tourist", "long enough", &mut said).await.unwrap();
    let said = String::from_utf8(said).unwrap();
    for line in [
        "at 12",
        "hello, there!",
        "uploaded 2 files",
        "latest is a Symlink",
        "dfs:/tour: no such file",
        "dfs:/home/tourist/tour: no such file",
    ] {
        assert!(said.contains(line), "{line:?} is not in: {said}");
    }
}

async fn a_gathering_leaves_out_what_is_removed_meanwhile(cluster: &Cluster, fs: &Filesystem, mount: &Path) {
    run(
        cluster,
        "dfs set trash-keep 0s; cd mnt; mkdir -p going/{1..8}; head -c 300K /dev/urandom | tee going/{1..8}/f",
    );
    let (tree, once) = (mount.join("going"), std::sync::Once::new());
    let spool = Spool::open(cluster.root().join("spool")).unwrap().metered(move |_| {
        tokio::task::block_in_place(|| once.call_once(|| drop(shell("rm -r ./*; sync .", &tree))));
        Ok(())
    });
    let Gathered { at_hand, missing } = fs.gather(Path::new("/going"), &spool).await.unwrap();
    assert!((1..=300 << 10).contains(&at_hand) && missing == 0, "{at_hand} and {missing}");
}

async fn paths_resolve(cluster: &Cluster, fs: &Filesystem) {
    run(
        cluster,
        "cd mnt; mkdir -p a/b; printf x > a/f; ln -s a/b deep; ln -s loop loop; ln -s a/new dangling; mkfifo p",
    );
    assert_eq!(read(fs, "deep/../f").await.unwrap(), b"x");
    assert_eq!(fs.canonicalize("/../deep/./").await.unwrap(), Path::new("/a/b"));
    assert_eq!(fs.lstat("deep").await.unwrap().target.unwrap(), Path::new("a/b"));
    assert_eq!(fs.lstat("deep/").await.unwrap().kind, Kind::Directory);
    fails(fs.open("dangling", writing().create_new(true)).await, libc::EEXIST);
    fs.open("dangling", writing()).await.unwrap().close().await.unwrap();
    assert_eq!(run(cluster, "ls mnt/a"), "b\nf\nnew\n");

    assert_eq!(fails(fs.stat("/a/no\nsuch/f").await, libc::ENOENT), r"dfs:/a/no\nsuch/f: no such file or directory");
    let long = "n".repeat(256);
    for (path, errno) in [
        ("loop", libc::ELOOP),
        ("a/f/", libc::ENOTDIR),
        ("a/f/..", libc::ENOTDIR),
        ("", libc::ENOENT),
        ("a\0", libc::EINVAL),
        (&long, libc::ENAMETOOLONG),
        ("a", libc::EISDIR),
        ("p", libc::ENXIO),
    ] {
        fails(read(fs, path).await, errno);
    }
    fails(fs.mkdir_all("a/f").await, libc::ENOTDIR);
    fails(fs.remove("a").await, libc::ENOTEMPTY);
    fails(fs.remove_all("a/..").await, libc::EBUSY);
    fails(fs.remove_all("deep/").await, libc::ENOTDIR);
    fails(fs.rename("a", "deep/a").await, libc::EINVAL);
    fails(fs.rename_new("a/f", "a/new").await, libc::EEXIST);
}

async fn appends_are_whole_and_locks_exclude(cluster: &Cluster, fs: &Filesystem, mount: &Path) {
    let other = Filesystem::connect(cluster.config_path()).await.unwrap();
    let appenders = [(fs.clone(), b'a'), (other.clone(), b'b')].map(|(fs, letter)| {
        tokio::spawn(async move {
            let file = fs.open("log", writing()).await.unwrap();
            for _ in 0..20 {
                file.append(&[letter; 1000]).await.unwrap();
                file.sync().await.unwrap();
            }
        })
    });
    for appender in appenders {
        appender.await.unwrap();
    }
    other.close().await.unwrap();
    let log = fs::read(mount.join("log")).unwrap();
    assert!(log.len() == 40_000 && log.chunks(1000).all(|record| record.iter().all(|&byte| byte == record[0])));

    let (file, mounted) = (fs.open("log", writing()).await.unwrap(), fs::File::open(mount.join("log")).unwrap());
    fails(file.append(&vec![0; 4 * MIB + 1]).await, libc::EINVAL);
    fails(file.read_at(0, 1).await, libc::EBADF);
    mounted.lock_shared().unwrap();
    assert!(!file.try_lock(Lock::Write).await.unwrap() && file.try_lock(Lock::Read).await.unwrap());
    mounted.unlock().unwrap();
    file.lock(Lock::Write).await.unwrap();
    assert!(mounted.try_lock_shared().is_err());
    assert!(!fs.open("log", writing()).await.unwrap().try_lock(Lock::Read).await.unwrap());
    file.close().await.unwrap();
    mounted.try_lock().unwrap();
}

async fn a_large_tree_is_listed_and_removed(fs: &Filesystem, mount: &Path) {
    fs.mkdir_all("many/x/y").await.unwrap();
    fs.symlink("/a", "many/x/y/out").await.unwrap();
    let mut names = BTreeSet::from(["x".to_owned()]);
    for number in 0..600 {
        fs.open(format!("many/{number}"), writing()).await.unwrap();
        names.insert(number.to_string());
    }
    let mut listing = fs.list("many").await.unwrap();
    while let Some(entry) = listing.next().await.unwrap() {
        assert!(names.remove(entry.name.to_str().unwrap()), "{entry:?}");
    }
    assert_eq!(names, BTreeSet::new());
    fs.remove_all("many").await.unwrap();
    assert!(!mount.join("many").exists() && mount.join("a/f").exists());
}

async fn permissions_hold(cluster: &Cluster, root: &Filesystem) {
    run(
        cluster,
        "cd mnt; mkdir -m 700 private; mkdir -m 1777 tmp; mkdir -m 2770 team; chgrp 50 team
        touch private/f tmp/roots; printf acl > granted; chmod 600 granted; setfacl -m g:50:r granted
        touch setid; chmod 4777 setid",
    );
    let (user, outsider) = (Identity::new(1000, 1000).groups([50]).umask(0o027), Identity::new(1001, 1001));
    let (user, outsider) = (root.acting_as(user), root.acting_as(outsider));
    assert!(fails(user.stat("private/f").await, libc::EACCES).contains("uid 1000"));
    fails(user.list("private").await, libc::EACCES);
    fails(user.mkdir("new").await, libc::EACCES);
    fails(user.open("a/f", writing()).await, libc::EACCES);
    fails(user.remove_all("a").await, libc::EACCES);
    fails(user.remove("tmp/roots").await, libc::EPERM);
    fails(outsider.mkdir("team/d").await, libc::EACCES);
    fails(read(&outsider, "granted").await, libc::EACCES);
    assert_eq!(read(&user, "granted").await.unwrap(), b"acl");

    user.mkdir("team/d").await.unwrap();
    user.open("tmp/own", writing()).await.unwrap().close().await.unwrap();
    fails(user.rename("tmp/own", "tmp/roots").await, libc::EPERM);
    user.open("setid", writing()).await.unwrap().append(b"x").await.unwrap();
    assert_eq!(
        run(cluster, "cd mnt; stat -c '%u:%g %a' team/d tmp/own setid"),
        "1000:50 2750\n1000:1000 640\n0:0 777\n"
    );
}

async fn limited_credentials_stay_limited(cluster: &Cluster) {
    run(
        cluster,
        "cd mnt; mkdir -m 777 top; printf secret > secret; printf own > top/own; printf root > top/roots
        chmod 600 top/roots; ln -s ../secret top/up; ln -s /secret top/absolute; ln -s /../own top/inside",
    );
    let config = enrol_host(cluster, "confined", &["--subtree", "/top", "--squash-root"]);
    let confined = Filesystem::connect(&config).await.unwrap();
    for path in ["../secret", "/../../secret", "up", "absolute"] {
        fails(read(&confined, path).await, libc::ENOENT);
    }
    assert_eq!(read(&confined, "inside").await.unwrap(), b"own");
    fails(read(&confined.acting_as(Identity::new(0, 0)), "roots").await, libc::EACCES);
    confined.close().await.unwrap();
    let script = "printf new > new; dfs put --config CONFIG new dfs:/../; stat -c %u:%g mnt/top/new";
    assert!(run(cluster, &script.replace("CONFIG", config.to_str().unwrap())).ends_with("65534:65534\n"));
    let mut outside = cluster.command(&["cat", "--config"]);
    refused(outside.arg(&config).arg(cluster.root().join("mnt/secret")), 1, &["credential"]);

    let reader = Filesystem::connect(enrol_host(cluster, "reader", &["--read-only"])).await.unwrap();
    assert_eq!(read(&reader, "secret").await.unwrap(), b"secret");
    fails(reader.remove("secret").await, libc::EROFS);
    reader.close().await.unwrap();
}
