//! Snapshots and clones.

use super::{mounted, run};
use dfs_integration::*;
use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

crate::in_both_modes!(a_snapshot_is_one_moment_on_all_mounts_with_what_they_had_not_sent);

fn a_snapshot_is_one_moment_on_all_mounts_with_what_they_had_not_sent(options: &str) {
    let cluster = mounted(options);
    let path = |rest: &str| cluster.root().join(rest);
    fs::create_dir(path("a/d")).unwrap();
    let mut files = ["a/d/first", "b/d/second"].map(|name| File::create(path(name)).unwrap());
    files[0].write_all(&noise(1, 300_000)).unwrap();
    run(&cluster, "dfs snapshot create dfs:/d unsent");
    assert!(fs::read(path("b/d/.snapshots/unsent/first")).unwrap() == noise(1, 300_000));

    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                files.iter_mut().for_each(|file| file.write_all(b"x").unwrap());
            }
        });
        let taken = (0..8).all(|n| {
            cluster.command(&["snapshot", "create", "dfs:/d", &n.to_string()]).output().unwrap().status.success()
        });
        done.store(true, Relaxed);
        assert!(taken);
    });
    let len = |n, name| path(&format!("a/d/.snapshots/{n}/{name}")).metadata().unwrap().len();
    assert!(len(7, "second") > len(0, "second"));
    (0..8).for_each(|n| assert!(matches!(len(n, "first") - 300_000 - len(n, "second"), 0 | 1), "snapshot {n}"));
}

#[test]
fn a_snapshot_outlasts_overwriting_deleting_packing_repair_and_collection() {
    let cluster = Cluster::start(&["--blocks", "4", "--ec", "2+1"]);
    cluster.mount("a", "writeback");
    run(
        &cluster,
        r#"
        for setting in 'trash-keep off' 'delete-grace 0s' 'pack-after off' 'repair-after 0s'; do dfs set $setting; done
        mkdir -p a/d/{small,sub/deep} a/out; head -c 20M /dev/urandom > a/d/big
        for n in {1..200}; do head -c $((n * 100)) /dev/urandom > a/d/small/$n; done
        ln a/d/small/9 a/d/sub/twin; ln -s small/1 a/d/link; echo moved > a/d/sub/deep/f; setfattr -n user.a -v old a/d/big
        describe a/d > before; dfs snapshot create a/d first; is "$(ls -a a/d | xargs)" '. .. big link small sub'
        fails 'already' dfs snapshot create a/d first; fails 'Read-only' touch a/d/.snapshots/first/big
        fails 'Read-only' rm a/d/.snapshots/first/big; fails 'Read-only' mkdir a/d/.snapshots/x; fails 'Read-only' rmdir a/d/.snapshots

        dd if=/dev/urandom of=a/d/big bs=100K seek=7 count=150 conv=notrunc status=none; setfattr -n user.a -v new a/d/big
        mv a/d/sub/deep a/out; echo changed > a/out/deep/f; rm a/d/small/1?; echo new > a/d/new; echo more >> a/d/small/9
        describe a/d > between; dfs snapshot create a/d second
        is "$(dfs snapshot diff a/d first | grep -v 'small/1.$' | xargs)" 'M big + new M small/9 - sub/deep/ M sub/twin'
        is "$(dfs snapshot diff a/d second)" ''; rm -r a/d/* a/out; fails 'not empty' rmdir a/d
        dfs set pack-after 0s; soon 'dfs status --json | json "it[\"orphans\"], it[\"dead_shards\"], it[\"inline_bytes\"] < 140000" | grep -qx "0 0 True"'"#,
    );
    cluster.kill(&["block-1"]);
    eventually("its shards are rebuilt", || cluster.status()["blocks"][0]["shards"] == 0);
    cluster.kill(&["block-2"]);
    cluster.mount("b", "");
    run(
        &cluster,
        r#"
        diff before <(describe b/d/.snapshots/first); diff between <(describe b/d/.snapshots/second)
        is "$(getfattr --only-values -n user.a b/d/.snapshots/first/big)" old
        dfs snapshot restore a/d second; diff between <(describe b/d); fails --yes dfs snapshot restore a/d first
        dfs snapshot restore a/d first --yes; diff before <(describe b/d); is "$(dfs snapshot diff a/d first)" ''
        rm -r a/d/*; fails --yes dfs snapshot delete a/d first; dfs snapshot delete a/d first --yes
        test ! -e b/d/.snapshots/first; diff between <(describe a/d/.snapshots/second)
        dfs snapshot delete a/d second --yes; test ! -e b/d/.snapshots; rmdir a/d
        soon 'dfs status --json | json "it[\"used_bytes\"]" | grep -qx 0'"#,
    );
}

#[test]
fn a_clone_shares_its_data_and_a_schedule_keeps_the_latest() {
    let cluster = mounted("");
    run(
        &cluster,
        r#"
        stored() { dfs status --json | json 'it["stripes"]["total"]'; }
        mkdir -p a/d/sub; head -c 9M /dev/urandom > a/d/sub/big; ln a/d/sub/big a/d/twin; ln -s sub a/d/link; mkfifo a/d/pipe
        truncate -s 20M a/d/hole; chown 7:8 a/d/hole; chmod 555 a/d/sub; before=$(stored)
        dfs clone a/d a/copy; diff <(describe a/d) <(describe b/copy); is $(stored) $before
        echo changed | dd of=b/copy/twin conv=notrunc status=none; is "$(head -1 b/copy/sub/big)" changed; fails differ cmp a/{d,copy}/twin
        fails exists dfs clone a/d a/copy; fails 'into itself' dfs clone a/d a/d/sub/inside; is "$(ls -A a/d/sub)" big

        dfs snapshot create a/d manual; dfs snapshot schedule a/d --every 1s --keep 2
        soon 'ls a/d/.snapshots | grep -q auto'; oldest=$(ls a/d/.snapshots | head -1); soon "test ! -e b/d/.snapshots/$oldest"
        soon '(( $(ls a/d/.snapshots | wc -l) == 3 ))'; test -d a/d/.snapshots/manual
        is "$(dfs snapshot list)" '*dfs:/d every 1s, keeping 2'; dfs snapshot schedule a/d --every 1s --off; dfs fsck"#,
    );
}
