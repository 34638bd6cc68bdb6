//! The command contract.

use dfs_integration::*;
use nix::sys::signal::Signal;
use serde_json::Value;
use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

/// Runs a script in a mount namespace of its own, without the other tests' mounts, which it would keep alive.
pub fn isolated(script: &str, cluster: &Cluster) -> std::process::Command {
    let prelude = "findmnt -rnt fuse.dfs -o TARGET | while read -r other; do umount -ilc $other || true; done || true";
    let mut command = bash(r#"unshare -m bash -euo pipefail -c "$SCRIPT""#, cluster.root());
    command.env("SCRIPT", format!("{prelude}\n{script}"));
    command
}

#[test]
fn mount_and_umount_work_through_the_helpers() {
    let cluster = Cluster::start(&[]);
    let script = r#"
        mkdir sbin m; ln -s "$DFS" sbin/mount.dfs; ln -s "$DFS" sbin/umount.fuse.dfs; mount --bind sbin /sbin
        mount -t dfs "$META:/" m -o "config=data/client.toml,writeback,_netdev,noatime"
        findmnt -rno FSTYPE,SOURCE m
        mkdir m/sub; echo kept >m/sub/f
        umount m
        "$DFS" status --json --config data/client.toml | grep '"sessions"'
        mount -t dfs "127.0.0.1:9,$META:/sub" m -o "config=data/client.toml,ro"
        cat m/f; if touch m/g 2>/dev/null; then echo writable; fi
        umount m"#;
    let meta = &cluster.config().metas[0];
    let said = succeed(isolated(script, &cluster).env("META", meta));
    assert_eq!(said, format!("fuse.dfs {meta}:/\n  \"sessions\": 0,\nkept\n"));
}

#[test]
fn a_user_who_is_not_root_runs_a_cluster_and_owns_its_root() {
    let cluster = Cluster::empty();
    let script = r#"
        mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse
        cp "$DFS" dfs; mkdir data; chown nobody data
        setpriv --reuid nobody --regid nogroup --clear-groups bash -euc '
            ./dfs up data --detach >/dev/null; trap "./dfs down data >/dev/null" EXIT
            head -c 3000000 /dev/urandom | tee data/mnt/f | cksum >data/sum; cksum <data/mnt/f | cmp - data/sum
            stat -c "%U %a" data/mnt; findmnt -rno FSTYPE data/mnt'
        findmnt data/mnt || echo unmounted"#;
    assert_eq!(succeed(&mut isolated(script, &cluster)), "nobody 755\nfuse.dfs\nunmounted\n");
}

#[test]
fn ctrl_c_unmounts_and_stops_a_foreground_cluster() {
    let cluster = Cluster::empty();
    let mount = cluster.root().join("m");
    let mut up = dfs().arg("up").arg(cluster.data()).arg("--mount").arg(&mount).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(up.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("Ctrl-C")));
    fs::write(mount.join("f"), "kept").unwrap();
    let server = cluster.pid("block-6");
    signal(up.id() as i32, Signal::SIGINT);
    assert!(up.wait().unwrap().success());
    assert!(has_ended(server) && !mount.join("f").exists());
    cluster.up(&[]);
    assert_eq!(fs::read_to_string(cluster.mount("a", "").join("f")).unwrap(), "kept");
}

#[test]
fn up_again_restarts_adds_and_replaces_servers() {
    let cluster = Cluster::start(&[]);
    let data = noise(3, 5 * MIB);
    fs::write(cluster.mount("a", "").join("f"), &data).unwrap();
    let (before, untouched) = (cluster.status(), cluster.pid("block-1"));
    cluster.kill(&["block-2", "block-3"]);
    fs::remove_dir_all(cluster.data().join("block-3")).unwrap();
    cluster.up(&["--blocks", "8"]);

    let after = cluster.status();
    let current = |status: &Value, name: &str| {
        status["blocks"]
            .as_array()
            .unwrap()
            .iter()
            .find(|block| block["name"] == name && block["up"] == true)
            .unwrap()
            .clone()
    };
    assert_eq!(cluster.pid("block-1"), untouched);
    assert_eq!(current(&after, "block-2")["id"], current(&before, "block-2")["id"]);
    assert_ne!(current(&after, "block-3")["id"], current(&before, "block-3")["id"]);
    assert_eq!(current(&after, "block-3")["address"], current(&before, "block-3")["address"]);
    assert_eq!(current(&after, "block-8")["replaced"], false);
    eventually("the lost shards are rebuilt", || cluster.status()["health"] == "ok");
    assert!(fs::read(cluster.mount("b", "").join("f")).unwrap() == data);
}

#[test]
fn info_names_each_shards_server_and_finds_the_cluster_from_the_mount() {
    let cluster = Cluster::start(&[]);
    let mount = cluster.mount("a", "writeback");
    fs::write(mount.join("large"), noise(4, MIB)).unwrap();
    fs::write(mount.join("two\nlines\x1b[2J"), "small").unwrap();
    let info = |name: &str| -> Value {
        serde_json::from_str(&succeed(dfs().args(["info", "--json"]).arg(mount.join(name)))).unwrap()
    };

    let shards = info("large")["extents"][0]["shards"].as_array().unwrap().clone();
    let mut servers: Vec<_> = shards.iter().map(|shard| shard["server"].as_str().unwrap()).collect();
    servers.sort_unstable();
    assert_eq!(servers, ["block-1", "block-2", "block-3", "block-4", "block-5", "block-6"]);
    assert_eq!(shards.iter().filter(|shard| shard["parity"] == true).count(), 2);
    assert_eq!(info("two\nlines\x1b[2J")["extents"][0]["inline"], true);
    let text = succeed(&mut cluster.command(&["info", "dfs:/two\nlines\x1b[2J"]));
    assert!(text.lines().count() == 2 && !text.contains('\x1b'), "{text:?}");
    assert!(succeed(dfs().arg("status").arg(&mount)).contains("one metadata server"));
}

#[test]
fn down_delivers_a_writeback_mounts_changes_and_refuses_a_busy_one() {
    let cluster = Cluster::start(&[]);
    let mount = cluster.mount("a", "writeback");
    let open = fs::File::create(mount.join("open")).unwrap();
    refused(dfs().arg("down").arg(cluster.data()), 1, &["busy", "--force"]);
    drop(open);
    fs::write(mount.join("f"), noise(5, 6 * MIB)).unwrap();
    cluster.down();
    cluster.up(&[]);
    assert!(fs::read(cluster.mount("a", "").join("f")).unwrap() == noise(5, 6 * MIB));
}

fn report(cluster: &Cluster, arguments: &[&str]) -> Value {
    serde_json::from_str(&succeed(cluster.command(arguments).arg("--json"))).unwrap()
}

#[test]
fn a_drained_disk_can_be_removed_and_up_leaves_removed_servers_off() {
    let cluster = Cluster::start(&["--metas", "3", "--blocks", "4", "--ec", "2+1"]);
    let data = noise(6, 17 * MIB);
    fs::write(cluster.mount("a", "").join("f"), &data).unwrap();
    refused(&mut cluster.command(&["drain", "block-9"]), 1, &["block-9"]);
    assert!(succeed(&mut cluster.command(&["drain", "block-2"])).contains("safe to unplug"));
    refused(&mut cluster.command(&["drain", "block-3"]), 1, &["block-3"]);
    refused(&mut cluster.command(&["remove", "block-2"]), 2, &["for good", "--yes"]);
    for server in ["block-2", "meta-3"] {
        succeed(&mut cluster.command(&["remove", server, "--yes"]));
    }
    cluster.down();
    cluster.up(&[]);
    for server in ["block-2", "meta-3"] {
        assert_eq!(dfs_common::data_folder::running_pid(&cluster.data().join(server)), None);
    }
    eventually("all is well without them", || cluster.status()["health"] == "ok");
    cluster.kill(&["block-1"]);
    assert!(fs::read(cluster.mount("b", "").join("f")).unwrap() == data);
}

#[test]
fn the_reports_agree_with_what_was_done_and_name_lost_files() {
    let cluster = Cluster::start(&["--blocks", "3", "--ec", "2+1"]);
    fs::write(cluster.mount("a", "").join("two\nlines\x1b[2J"), noise(7, MIB)).unwrap();
    succeed(&mut cluster.command(&["set", "repair-after", "90m"]));
    assert_eq!(report(&cluster, &["set"])["repair-after"], "90m");
    assert!(succeed(&mut cluster.command(&["scrub"])).contains("Every stripe is whole"));
    assert_eq!(report(&cluster, &["fsck", "--deep"])["shards"], 3);
    assert!(report(&cluster, &["members"]).as_array().unwrap().iter().any(|holder| holder["name"] == "block-3"));
    assert!(succeed(&mut cluster.command(&["jobs"])).contains("\nrepair "));

    let id = report(&cluster, &["backup", cluster.root().join("saved").to_str().unwrap()])["id"].to_string();
    assert!(succeed(&mut cluster.command(&["backup", "--list"])).contains("saved"));
    succeed(&mut cluster.command(&["backup", "--forget", &id, "--yes"]));
    assert_eq!(report(&cluster, &["backup", "--list"]), Value::Array(Vec::new()));

    cluster.kill(&["block-1", "block-2"]);
    let named = |text: &str| text.contains(r"Lost: /two\nlines\u{1b}[2J") && !text.contains('\x1b');
    eventually("the file is named", || named(&succeed(&mut cluster.command(&["status"]))));
    let checked = cluster.command(&["fsck"]).output().unwrap();
    assert!(checked.status.code() == Some(1) && named(&String::from_utf8_lossy(&checked.stdout)), "{checked:?}");
}

#[test]
fn a_backup_and_the_block_folders_are_enough_for_a_local_cluster() {
    let cluster = Cluster::start(&["--metas", "3", "--blocks", "3", "--ec", "2+1"]);
    let (data, saved) = (noise(8, 5 * MIB), cluster.root().join("saved"));
    fs::write(cluster.mount("a", "").join("f"), &data).unwrap();
    succeed(cluster.command(&["backup"]).arg(&saved));
    cluster.down();
    shell("rm -r meta-* cluster.toml client.toml* config/block-1.toml", &cluster.data());
    refused(&mut cluster.up_command(), 1, &["cluster.toml", "dfs restore"]);
    succeed(dfs().args(["restore", "--yes"]).arg(&saved).arg("--dir").arg(cluster.data()));
    cluster.up(&[]);
    let status = cluster.status();
    assert_eq!((&status["restore"], status["metas"].as_array().unwrap().len()), (&"holding".into(), 3));
    assert!(fs::read(cluster.mount("b", "").join("f")).unwrap() == data);
}
