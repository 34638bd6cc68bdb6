//! Packing and compacting behind the backs of readers and writers, with the old shards erased at once.

use dfs_integration::*;
use nix::unistd::{Whence, lseek};
use rand::prelude::*;
use serde_json::Value;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

crate::in_both_modes!(readers_and_writers_never_notice_their_bytes_moving);

const KIB: usize = 1024;
const PAUSE: Duration = Duration::from_millis(5);

fn eager_cluster() -> Cluster {
    let cluster = Cluster::start(&[]);
    for setting in ["pack-after", "delete-grace", "trash-keep"] {
        succeed(&mut cluster.command(&["set", setting, "0s"]));
    }
    cluster
}

/// Past the page cache, so that every read uses the extents that the mount has.
fn open_direct(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).custom_flags(libc::O_DIRECT).open(path).unwrap()
}

#[track_caller]
fn assert_holds(file: &File, offset: usize, expected: &[u8]) {
    let mut found = vec![0; expected.len()];
    file.read_exact_at(&mut found, offset as u64).unwrap();
    assert!(found == expected, "wrong bytes in the {} at {offset}", expected.len());
}

fn stripes_of(path: &Path) -> Vec<Value> {
    let info: Value = serde_json::from_str(&succeed(dfs().arg("info").arg(path).arg("--json"))).unwrap();
    info["extents"].as_array().unwrap().iter().map(|extent| extent["stripe"].clone()).collect()
}

fn count(cluster: &Cluster, field: &str) -> u64 {
    cluster.status()[field].as_u64().unwrap()
}

/// Overwrites and verifies random ranges through each of the descriptors, until told to stop. Returns the contents.
fn churn(files: &[File], seed: u64, stop: &AtomicBool) -> Vec<u8> {
    let (mut random, mut model) = (SmallRng::seed_from_u64(seed), noise(seed, 6 * MIB));
    files[0].write_all_at(&model, 0).unwrap();
    for step in (0..).take_while(|&step| step < 150 || !stop.load(Ordering::Relaxed)) {
        let mut range = |longest: usize| {
            let len = random.random_range(1..longest);
            (random.random_range(0..6 * MIB - len), len, &files[random.random_range(0..files.len())])
        };
        let (offset, len, writer) = range(if step % 4 == 0 { 400 * KIB } else { 40 * KIB });
        model[offset..][..len].copy_from_slice(&noise(seed << 32 | step, len));
        writer.write_all_at(&model[offset..][..len], offset as u64).unwrap();
        let (offset, len, reader) = range(300 * KIB);
        assert_holds(reader, offset, &model[offset..][..len]);
        std::thread::sleep(4 * PAUSE);
    }
    model
}

/// Ends the other threads of a scope even if this one panics.
struct StopAtEnd<'a>(&'a AtomicBool);

impl Drop for StopAtEnd<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn readers_and_writers_never_notice_their_bytes_moving(options: &str) {
    const SMALL: u64 = 120;
    let cluster = eager_cluster();
    let (a, b) = (cluster.mount("a", options), cluster.mount("b", options));
    let small = |number: u64| noise(number, 1 + (number as usize * 7919) % (64 * KIB));
    (0..SMALL).for_each(|number| fs::write(a.join(number.to_string()), small(number)).unwrap());
    let kept: Vec<_> = (0..SMALL).step_by(4).map(|number| (number, open_direct(&b.join(number.to_string())))).collect();
    let (alone, shared) = ([open_direct(&a.join("alone"))], [&a, &b].map(|mount| open_direct(&mount.join("shared"))));

    let stop = AtomicBool::new(false);
    let contents = std::thread::scope(|scope| {
        let stopper = StopAtEnd(&stop);
        let writers = [scope.spawn(|| churn(&alone, 1, &stop)), scope.spawn(|| churn(&shared, 2, &stop))];
        scope.spawn(|| {
            for (number, file) in kept.iter().cycle().take_while(|_| !stop.load(Ordering::Relaxed)) {
                assert_holds(file, 0, &small(*number));
                std::thread::sleep(PAUSE);
            }
        });
        let watched = b.join("40");
        eventually("the small files are packed", || stripes_of(&watched)[0].is_string());
        let packed = stripes_of(&watched);
        (0..SMALL)
            .filter(|number| number % 4 != 0)
            .for_each(|number| fs::remove_file(a.join(number.to_string())).unwrap());
        eventually("their stripe is compacted", || stripes_of(&watched) != packed);
        drop(stopper);
        writers.map(|writer| writer.join().unwrap())
    });

    [&alone[0], &shared[0], &shared[1]].iter().for_each(|file| file.sync_all().unwrap());
    let live = (12 * MIB + kept.iter().map(|(number, _)| small(*number).len()).sum::<usize>()) as u64;
    eventually("the space settles", || {
        count(&cluster, "used_bytes") < live * 4 / 3 && count(&cluster, "dead_shards") == 0
    });
    assert_holds(&alone[0], 0, &contents[0]);
    shared.iter().for_each(|file| assert_holds(file, 0, &contents[1]));
    kept.iter().for_each(|(number, file)| assert_holds(file, 0, &small(*number)));
    succeed(&mut cluster.command(&["fsck", "--deep"]));
}

#[test]
fn holes_times_and_clones_outlast_packing_and_compaction() {
    let cluster = eager_cluster();
    succeed(&mut cluster.command(&["set", "pack-after", "off"]));
    let (a, b) = (cluster.mount("a", ""), cluster.mount("b", ""));
    let sparse = open_direct(&a.join("sparse"));
    (0..40).for_each(|number| sparse.write_all_at(&noise(number, 5000), number * 100_001).unwrap());
    sparse.set_len(5 * MIB as u64).and_then(|()| sparse.sync_all()).unwrap();
    fs::write(a.join("large"), noise(1, 4 * MIB)).unwrap();
    shell("cp sparse sparse-clone; cp large large-clone; touch -d '2001-02-03 04:05:06.7' *", &a);
    let before = stripes_of(&a.join("large"));
    shell("for f in large large-clone; do fallocate -p -o 100000 -l 3000000 $f; done", &a);

    let names = ["sparse", "sparse-clone", "large", "large-clone"];
    let observe = |mount: &Path| {
        names.map(|name| {
            let (file, mut edges) = (open_direct(&mount.join(name)), vec![0]);
            while let Ok(data) = lseek(&file, edges[edges.len() - 1], Whence::SeekData) {
                edges.extend([data, lseek(&file, data, Whence::SeekHole).unwrap()]);
            }
            let stat = file.metadata().unwrap();
            let mut bytes = vec![0; stat.len() as usize];
            file.read_exact_at(&mut bytes, 0).unwrap();
            (edges, stat.blocks(), stat.modified().unwrap(), (stat.ctime(), stat.ctime_nsec()), bytes)
        })
    };
    let expected = observe(&b);
    assert_eq!(expected[0].0.len(), 81);
    succeed(&mut cluster.command(&["set", "pack-after", "0s"]));
    eventually("all is rewritten", || {
        let moved =
            |name: &&str| stripes_of(&a.join(name)).iter().all(|stripe| stripe.is_string() && !before.contains(stripe));
        names.iter().all(moved) && count(&cluster, "dead_shards") == 0
    });
    assert!(count(&cluster, "used_bytes") < 2 * MIB as u64, "the clones must still share their bytes");
    for mount in [&a, &b, &cluster.mount("c", "")] {
        assert!(observe(mount) == expected);
    }
}
