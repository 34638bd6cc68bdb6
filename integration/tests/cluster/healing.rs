//! The cluster mends itself while it is in use, and says so when it cannot.

use dfs_integration::*;
use nix::sys::signal::Signal;
use rand::{Rng, SeedableRng};
use serde_json::Value;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

const SIZES: [usize; 5] = [3000, 65_537, 700_001, 4 * MIB, 5 * MIB + 3];
const FILES: u64 = 15;

fn contents(number: u64) -> Vec<u8> {
    noise(number, SIZES[number as usize % SIZES.len()])
}

fn write_files(mount: &Path) {
    (0..FILES).for_each(|number| fs::write(mount.join(number.to_string()), contents(number)).unwrap());
}

/// Through a new mount, which has nothing cached.
#[track_caller]
fn check_files(cluster: &Cluster, name: &str) {
    let mount = cluster.mount(name, "");
    for number in 0..FILES {
        assert!(fs::read(mount.join(number.to_string())).unwrap() == contents(number), "file {number} differs");
    }
}

fn set(cluster: &Cluster, settings: &[(&str, &str)]) {
    settings.iter().for_each(|(key, value)| drop(succeed(&mut cluster.command(&["set", key, value]))));
}

fn filled(flags: &[&str], settings: &[(&str, &str)]) -> Cluster {
    let cluster = Cluster::start(flags);
    set(&cluster, settings);
    write_files(&cluster.mount("first", ""));
    cluster
}

struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Meanwhile one mount rewrites files, and another checks those and the first files. No call may fail.
fn under_load(cluster: &Cluster, events: impl FnOnce()) {
    let (writer, reader, stopped) = (cluster.mount("writer", ""), cluster.mount("reader", ""), AtomicBool::new(false));
    let work = || {
        for round in (0..).take_while(|_| !stopped.load(SeqCst)) {
            let (name, bytes) =
                (format!("busy-{}", round % 4), noise(round, [200_000, 9000, 600_000][round as usize % 3]));
            let mut file = File::create(writer.join(&name)).unwrap();
            file.write_all(&bytes).and_then(|()| file.sync_all()).unwrap();
            assert!(fs::read(reader.join(&name)).unwrap() == bytes, "{name} differs in round {round}");
            let old = round % FILES;
            assert!(fs::read(reader.join(old.to_string())).unwrap() == contents(old), "file {old} differs");
            // Other tests share the processors.
            std::thread::sleep(Duration::from_millis(100));
        }
    };
    std::thread::scope(|scope| {
        let _stop = Stop(&stopped);
        scope.spawn(work);
        events();
    });
}

/// Asks less often than `eventually` would, since each time is a process.
#[track_caller]
fn await_status(cluster: &Cluster, what: &str, condition: impl Fn(&Value) -> bool) {
    eventually(what, || {
        std::thread::sleep(Duration::from_millis(150));
        condition(&cluster.status())
    });
}

fn block<'a>(status: &'a Value, name: &str) -> &'a Value {
    status["blocks"].as_array().unwrap().iter().find(|block| block["name"] == name).unwrap_or(&Value::Null)
}

fn shards_on(status: &Value, name: &str) -> u64 {
    block(status, name)["shards"].as_u64().unwrap_or(0)
}

fn destroy(cluster: &Cluster, servers: &[&str]) {
    cluster.kill(servers);
    servers.iter().for_each(|server| fs::remove_dir_all(cluster.data().join(server)).unwrap());
}

fn fsck(cluster: &Cluster, code: i32) -> Value {
    let output = cluster.command(&["fsck", "--deep", "--json"]).output().unwrap();
    assert_eq!(output.status.code(), Some(code), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

#[track_caller]
fn assert_spotless(cluster: &Cluster) {
    let report = fsck(cluster, 0);
    assert!(report["bad_shards"] == 0 && report["degraded_stripes"] == 0 && report["shards"] != 0, "{report}");
}

fn overwrite_at_random(folder: &Path, random: &mut impl Rng) {
    for (part, times) in [("segments", 30), ("index", 1)] {
        for entry in fs::read_dir(folder.join(part)).unwrap() {
            // A running server may remove a file at any moment.
            let Ok(file) = File::options().write(true).open(entry.unwrap().path()) else { continue };
            for _ in 0..times {
                let offset = random.random_range(0..=file.metadata().unwrap().len());
                file.write_all_at(&noise(random.random(), random.random_range(1..3000)), offset).unwrap();
            }
        }
    }
}

#[test]
fn two_destroyed_servers_are_made_up_for_and_then_two_more_may_go() {
    let cluster = filled(&["--blocks", "8"], &[("repair-after", "1s"), ("pack-after", "1s")]);
    under_load(&cluster, || {
        destroy(&cluster, &["block-2", "block-7"]);
        await_status(&cluster, "health returns", |status| {
            status["health"] == "ok" && shards_on(status, "block-2") + shards_on(status, "block-7") == 0
        });
        assert_spotless(&cluster);
        destroy(&cluster, &["block-1", "block-4"]);
        check_files(&cluster, "last");
    });
}

#[test]
fn bytes_overwritten_in_two_servers_files_reach_no_reader_and_a_scrub_mends_them() {
    let cluster = filled(&[], &[]);
    let mut random = rand::rngs::SmallRng::seed_from_u64(1);
    under_load(&cluster, || {
        overwrite_at_random(&cluster.data().join("block-2"), &mut random);
        cluster.kill(&["block-5"]);
        overwrite_at_random(&cluster.data().join("block-5"), &mut random);
        cluster.up(&[]);
        check_files(&cluster, "damaged");
        succeed(&mut cluster.command(&["scrub"]));
        await_status(&cluster, "all is rebuilt", |status| status["health"] == "ok");
        assert_spotless(&cluster);
    });
    cluster.kill(&["block-1", "block-3"]);
    check_files(&cluster, "mended");
}

#[test]
fn rot_in_more_than_m_shards_of_a_stripe_is_no_loss_if_it_does_not_overlap() {
    let cluster = Cluster::start(&[]);
    fs::write(cluster.mount("a", "").join("f"), noise(0, 4 * MIB)).unwrap();
    shell(
        "for n in 1 2 3 4 5; do echo rot | dd of=block-$n/segments/00000001.segment bs=100K seek=$n conv=notrunc; done",
        &cluster.data(),
    );
    assert_ne!(fsck(&cluster, 0)["bad_shards"], 0);
    await_status(&cluster, "all is rebuilt", |status| status["health"] == "ok");
    assert_spotless(&cluster);
    assert!(fs::read(cluster.mount("b", "").join("f")).unwrap() == noise(0, 4 * MIB));
}

#[test]
fn a_server_that_returns_in_time_costs_no_rebuild() {
    let cluster = filled(&["--blocks", "7"], &[("pack-after", "off")]);
    let segments = || shell("stat -c '%n %s' block-*/segments/*", &cluster.data());
    let before = segments();
    cluster.kill(&["block-3"]);
    await_status(&cluster, "the silence shows", |status| status["stripes"]["degraded"] != 0);
    check_files(&cluster, "degraded");
    assert_eq!(fsck(&cluster, 0)["silent_servers"], serde_json::json!(["block-3"]));
    cluster.up(&[]);
    await_status(&cluster, "health returns", |status| status["health"] == "ok");
    assert_spotless(&cluster);
    assert_eq!(segments(), before);
}

#[test]
fn narrow_stripes_widen_when_the_servers_return() {
    let cluster = Cluster::start(&[]);
    set(&cluster, &[("delete-grace", "0s"), ("trash-keep", "off"), ("pack-after", "off")]);
    cluster.kill(&["block-2", "block-5"]);
    write_files(&cluster.mount("first", ""));
    let bytes: u64 = (0..FILES).map(|number| SIZES[number as usize % SIZES.len()] as u64).sum();
    assert!(cluster.block_bytes() > bytes * 19 / 10);
    under_load(&cluster, || {
        cluster.up(&[]);
        await_status(&cluster, "every stripe is on all six servers", |status| {
            (1..=6).all(|number| status["stripes"]["total"] == shards_on(status, &format!("block-{number}")))
        });
    });
    await_status(&cluster, "the narrow shards are erased", |status| status["dead_shards"] == 0);
    let segments: u64 = cluster.disk_usage("block-*/segments").iter().sum();
    assert!(segments < bytes * 17 / 10, "{segments} for {bytes}");
    cluster.kill(&["block-1", "block-3"]);
    check_files(&cluster, "wide");
}

#[test]
fn a_new_disk_takes_its_share_and_lets_another_be_drained() {
    let cluster = filled(&[], &[("delete-grace", "0s"), ("trash-keep", "off")]);
    let ballast = noise(99, 48 * MIB);
    fs::write(cluster.root().join("first/ballast"), &ballast).unwrap();
    refused(&mut cluster.command(&["drain", "block-1"]), 1, &["block-1", "redundancy"]);
    under_load(&cluster, || {
        cluster.up(&["--blocks", "7"]);
        await_status(&cluster, "the new disk has its share", |status| {
            block(status, "block-7")["shard_bytes"].as_u64().is_some_and(|bytes| bytes > 8 * MIB as u64)
        });
        assert!(succeed(&mut cluster.command(&["drain", "block-1"])).contains("safe to unplug"));
        destroy(&cluster, &["block-1"]);
        refused(&mut cluster.command(&["drain", "block-2"]), 1, &["block-2", "redundancy"]);
        assert_spotless(&cluster);
    });
    cluster.kill(&["block-2", "block-3"]);
    check_files(&cluster, "drained");
    assert!(fs::read(cluster.root().join("drained/ballast")).unwrap() == ballast);
}

#[test]
fn the_shards_of_a_killed_mount_are_collected() {
    let cluster = filled(&[], &[("delete-grace", "0s"), ("trash-keep", "off"), ("pack-after", "off")]);
    let (before, mount) = (cluster.block_bytes(), cluster.mount("doomed", "writeback"));
    let mut file = File::create(mount.join("unfinished")).unwrap();
    file.sync_all().unwrap();
    // With one shard held up, the stripe is never committed.
    let slow = cluster.pid("block-6");
    signal(slow, Signal::SIGSTOP);
    file.write_all(&noise(0, 8 * MIB)).unwrap();
    eventually("shards arrive", || cluster.block_bytes() > before + 4 * MIB as u64);
    cluster.kill_mount(&mount);
    signal(slow, Signal::SIGCONT);
    fs::remove_file(cluster.root().join("first/unfinished")).unwrap();
    await_status(&cluster, "the space returns", |_| cluster.block_bytes() < before + MIB as u64 / 2);
    assert_spotless(&cluster);
}

#[test]
fn real_loss_is_named_and_all_else_stays_readable() {
    let cluster = Cluster::start(&[]);
    let mount = cluster.mount("first", "");
    fs::create_dir(mount.join("dir")).unwrap();
    fs::write(mount.join("dir/victim"), noise(0, 4 * MIB)).unwrap();
    write_files(&mount);
    shell(
        "for n in 1 2 3 4 5 6; do echo rot | dd of=block-$n/segments/00000001.segment bs=100K seek=1 conv=notrunc; done",
        &cluster.data(),
    );
    let (report, status) = (fsck(&cluster, 1), cluster.status());
    assert!(report["lost_stripes"] == 1 && status["stripes"]["lost"] == 1, "{report}\n{status}");
    for lost in [&report["lost_files"], &status["lost_files"]] {
        assert_eq!((lost.as_array().unwrap().len(), &lost[0]["path"]), (1, &"/dir/victim".into()));
        assert_eq!(lost[0]["ranges"], serde_json::json!([[0, 4 * MIB]]));
    }
    check_files(&cluster, "second");
    let victim = cluster.root().join("second/dir/victim");
    assert_eq!(fs::read(&victim).unwrap_err().raw_os_error(), Some(libc::EIO));
    fs::remove_file(victim).unwrap();
    assert_eq!(fsck(&cluster, 1)["lost_files"][0]["path"], "/dir/victim (in the trash)");
    succeed(&mut cluster.command(&["trash", "purge", "dfs:/dir/victim", "--yes"]));
    await_status(&cluster, "the loss goes with the file", |status| status["health"] == "ok");
    assert_spotless(&cluster);
}

#[test]
fn full_disks_refuse_writers_survive_a_restart_and_recover_by_deleting() {
    let cluster = Cluster::start(&[]);
    set(&cluster, &[("delete-grace", "0s"), ("trash-keep", "off")]);
    cluster.down();
    let script = r#"for server in block-?; do
        truncate -s 64M "$server.disk"; mkfs.ext4 -qm0 "$server.disk"; mv "$server" before; mkdir "$server"
        mount -o loop "$server.disk" "$server"; cp -a before/. "$server"; rm -r before
    done"#;
    shell(script, &cluster.data());
    cluster.up(&[]);
    let mount = cluster.mount("first", "");
    write_files(&mount);
    let (mut file, mut blocks) = (File::create(mount.join("hog")).unwrap(), 0);
    let error = loop {
        match file.write_all(&noise(blocks, MIB)) {
            Ok(()) => blocks += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    file.sync_all().unwrap();
    drop(file);

    shell("echo rot | dd of=block-1/segments/00000001.segment bs=4K seek=1 conv=notrunc", &cluster.data());
    assert_eq!(fsck(&cluster, 0)["bad_shards"], 1);
    await_status(&cluster, "repair works on full disks", |status| status["stripes"]["degraded"] == 0);

    // Something else takes the last byte of three disks: of one while its server runs, and of two while theirs do not.
    cluster.kill(&["block-2", "block-3"]);
    shell(
        "for n in 1 2 3; do for size in 1M 1K; do dd if=/dev/zero of=block-$n/$size bs=$size || sync -f block-$n; done; done",
        &cluster.data(),
    );
    cluster.up(&[]);
    assert_spotless(&cluster);
    check_files(&cluster, "full");
    let kept = fs::read(cluster.root().join("full/hog")).unwrap();
    assert!(
        kept.chunks(MIB).zip(0..blocks).filter(|(block, seed)| *block == noise(*seed, MIB)).count() as u64 == blocks
    );

    shell("rm hog 3 4 8 9 13 14", &mount);
    await_status(&cluster, "the space returns", |status| {
        status["dead_shards"] == 0
            && (1..=6).all(|number| block(status, &format!("block-{number}"))["free_bytes"].as_u64() > Some(4 << 20))
    });
    eventually("there is room again", || fs::write(mount.join("again"), noise(0, 12 * MIB)).is_ok());
    assert_spotless(&cluster);
}
