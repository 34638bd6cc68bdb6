//! Servers die and disks rot; what was acknowledged stays, and no read is ever wrong.

use dfs_integration::*;
use serde_json::Value;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

crate::in_both_modes!(killing_every_process_keeps_what_was_acknowledged, a_leaders_death_fails_no_call);

const SIZES: [usize; 7] = [0, 100, 65_536, 65_537, 700_001, 4 * MIB, 9 * MIB + 3];

fn contents(number: u64) -> Vec<u8> {
    noise(number, SIZES[number as usize % SIZES.len()])
}

fn write_files(mount: &Path, numbers: std::ops::Range<u64>) {
    numbers.for_each(|number| fs::write(mount.join(number.to_string()), contents(number)).unwrap());
}

#[track_caller]
fn check_files(mount: &Path, numbers: std::ops::Range<u64>) {
    for number in numbers {
        assert!(fs::read(mount.join(number.to_string())).unwrap() == contents(number), "file {number} differs");
    }
}

#[test]
fn any_two_block_servers_may_die_for_reading() {
    let cluster = Cluster::start(&[]);
    write_files(&cluster.mount("a", ""), 0..14);
    for pair in [["block-1", "block-2"], ["block-3", "block-6"], ["block-4", "block-5"]] {
        cluster.kill(&pair);
        check_files(&cluster.mount(pair[0], ""), 0..14);
        cluster.up(&[]);
    }
}

#[test]
fn writes_narrow_as_servers_die_and_fail_below_three() {
    let cluster = Cluster::start(&[]);
    let mount = cluster.mount("a", "timeout=5");
    cluster.kill(&["block-2", "block-5"]);
    write_files(&mount, 0..7);
    assert!(succeed(&mut cluster.command(&["info", "dfs:/6"])).contains(" 2+2 "));
    eventually("the silence shows", || cluster.status()["health"] == "degraded");
    cluster.kill(&["block-1"]);
    write_files(&mount, 7..14);
    assert!(succeed(&mut cluster.command(&["info", "dfs:/13"])).contains(" 1+2 "));

    cluster.kill(&["block-3"]);
    let mut file = File::create(mount.join("doomed")).unwrap();
    let stored = file.write_all(&noise(0, MIB)).and_then(|()| file.sync_all());
    assert_eq!(stored.unwrap_err().raw_os_error(), Some(libc::EIO));
    drop(file);
    cluster.up(&[]);
    check_files(&cluster.mount("b", ""), 0..14);
    write_files(&mount, 14..21);
}

#[test]
fn with_three_block_servers_gone_reads_fail_or_are_right() {
    let cluster = Cluster::start(&[]);
    succeed(&mut cluster.command(&["set", "pack-after", "off"]));
    write_files(&cluster.mount("a", ""), 0..7);
    cluster.kill(&["block-1", "block-3", "block-5"]);
    eventually("the loss shows", || cluster.status()["stripes"]["lost"] == 6);
    assert_eq!(cluster.status()["health"], "unavailable");
    let mount = cluster.mount("b", "timeout=1");
    check_files(&mount, 0..3);
    assert_eq!(fs::read(mount.join("5")).unwrap_err().raw_os_error(), Some(libc::EIO));
    let (expected, mut page) = (contents(5), [0; 4096]);
    let readable = (0..4).map(|shard| shard * MIB + MIB / 2).filter(|&offset| {
        match File::open(mount.join("5")).unwrap().read_exact_at(&mut page, offset as u64) {
            Ok(()) => assert!(page == expected[offset..][..4096]),
            Err(error) => return error.raw_os_error() != Some(libc::EIO),
        }
        true
    });
    assert!((1..=3).contains(&readable.count()));
    cluster.up(&[]);
    eventually("the mount hears them again", || (3..7).all(|file| fs::read(mount.join(file.to_string())).is_ok()));
    check_files(&mount, 0..7);
}

fn corrupt(cluster: &Cluster, server: &str) {
    for segment in fs::read_dir(cluster.data().join(server).join("segments")).unwrap() {
        let file = File::options().write(true).open(segment.unwrap().path()).unwrap();
        (0..file.metadata().unwrap().len().saturating_sub(8))
            .step_by(40_009)
            .for_each(|offset| file.write_all_at(b"rotten", offset).unwrap());
    }
}

#[test]
fn rotten_shards_are_decoded_around_and_reported_and_never_returned() {
    let cluster = Cluster::start(&[]);
    write_files(&cluster.mount("a", ""), 0..7);
    ["block-1", "block-4"].iter().for_each(|server| corrupt(&cluster, server));
    check_files(&cluster.mount("b", ""), 0..7);
    eventually("the damage is reported, and mended", || {
        let jobs: Value = serde_json::from_str(&succeed(&mut cluster.command(&["jobs", "--json"]))).unwrap();
        let mends = |job: &Value| job["name"] == "repair" && job["done"].as_u64() > Some(0);
        jobs.as_array().unwrap().iter().any(mends) && cluster.status()["stripes"]["degraded"] == 0
    });
    (1..=5).for_each(|number| corrupt(&cluster, &format!("block-{number}")));
    assert_eq!(fs::read(cluster.mount("c", "timeout=0").join("6")).unwrap_err().raw_os_error(), Some(libc::EIO));
}

#[test]
fn block_servers_rebuild_a_lost_or_damaged_index() {
    let cluster = Cluster::start(&[]);
    write_files(&cluster.mount("a", ""), 0..7);
    cluster.down();
    shell(
        "rm -r block-[123]/index; for server in block-[456]; do echo junk >$server/index/CURRENT; done",
        &cluster.data(),
    );
    cluster.up(&[]);
    check_files(&cluster.mount("a", ""), 0..7);
    assert_eq!(cluster.status()["health"], "ok");
}

fn killing_every_process_keeps_what_was_acknowledged(options: &str) {
    let cluster = Cluster::start(&[]);
    let mount = cluster.mount("a", options);
    let acknowledged = AtomicU64::new(0);
    std::thread::scope(|scope| {
        scope.spawn(|| -> std::io::Result<()> {
            for number in 0..10_000 {
                let mut file = File::create(mount.join(number.to_string()))?;
                file.write_all(&contents(number))?;
                let syncs = options == "writeback" && number % 5 == 4;
                if syncs {
                    file.sync_all()?;
                }
                nix::unistd::close(file)?;
                if syncs || options.is_empty() {
                    acknowledged.store(number + 1, SeqCst);
                }
            }
            Ok(())
        });
        eventually("the copy is under way", || acknowledged.load(SeqCst) >= 25);
        cluster.kill_everything();
    });
    cluster.up(&[]);
    // The same place: the dead mount must not be in the way.
    let mount = cluster.mount("a", "");
    let found = fs::read_dir(&mount).unwrap().count() as u64;
    assert!(found >= acknowledged.load(SeqCst));
    check_files(&mount, 0..acknowledged.load(SeqCst).max(found - 1));
    let last = fs::read(mount.join((found - 1).to_string())).unwrap();
    assert!(options.is_empty() || contents(found - 1).starts_with(&last), "a crash loses only the newest operations");
}

fn a_leaders_death_fails_no_call(options: &str) {
    let cluster = Cluster::start(&["--metas", "3"]);
    let mounts = [cluster.mount("a", options), cluster.mount("b", options)];
    let lock = File::create(mounts[0].join("lock")).unwrap();
    lock.lock().unwrap();
    let (done, counts) = (AtomicBool::new(false), [AtomicU64::new(0), AtomicU64::new(0)]);
    std::thread::scope(|scope| {
        for (mount, count) in mounts.iter().zip(&counts) {
            scope.spawn(|| {
                let mut log = File::options().create(true).append(true).open(mount.join("log")).unwrap();
                while !done.load(SeqCst) {
                    let line = format!("{} {}\n", mount.file_name().unwrap().display(), count.load(SeqCst));
                    log.write_all(line.as_bytes()).unwrap();
                    count.fetch_add(1, SeqCst);
                }
            });
        }
        let _stop = SetOnDrop(&done);
        for _ in 0..3 {
            cluster.kill(&[cluster.status()["leader"].as_str().unwrap()]);
            let before = counts.each_ref().map(|count| count.load(SeqCst));
            eventually("both writers go on", || {
                counts.iter().zip(before).all(|(count, before)| count.load(SeqCst) > before + 20)
            });
            cluster.up(&[]);
        }
    });
    assert!(File::open(mounts[1].join("lock")).unwrap().try_lock().is_err(), "the lock was forgotten");
    let log = fs::read_to_string(cluster.mount("c", "").join("log")).unwrap();
    for (name, count) in ["a ", "b "].iter().zip(counts) {
        assert!(log.lines().filter_map(|line| line.strip_prefix(name)?.parse::<u64>().ok()).eq(0..count.into_inner()));
    }
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn two_block_servers_and_the_leader_may_die_together() {
    let cluster = Cluster::start(&["--metas", "3"]);
    let mount = cluster.mount("a", "");
    write_files(&mount, 0..7);
    cluster.kill(&["block-1", "block-6", cluster.status()["leader"].as_str().unwrap()]);
    write_files(&mount, 7..14);
    check_files(&cluster.mount("b", ""), 0..14);
}

#[test]
fn a_wiped_metadata_server_is_replaced_from_a_snapshot() {
    let cluster = Cluster::start(&["--metas", "3"]);
    let mount = cluster.mount("a", "");
    // Enough to make the leader cut its log.
    (0..1400).for_each(|number| fs::write(mount.join(number.to_string()), noise(number, 60_000)).unwrap());
    for server in ["meta-2", "meta-3", "meta-1"] {
        cluster.kill(&[server]);
        fs::remove_dir_all(cluster.data().join(server)).unwrap();
        cluster.up(&[]);
    }
    let fresh = cluster.mount("b", "");
    (0..1400).for_each(|number| assert!(fs::read(fresh.join(number.to_string())).unwrap() == noise(number, 60_000)));
    eventually("only the new members are left", || cluster.status()["metas"].as_array().unwrap().len() == 3);
}
