//! Metadata servers come, go, move and lose their disks, and the filesystem outlives them all.

use dfs_common::codec::FORMAT_VERSION;
use dfs_common::ids::ServerId;
use dfs_common::trust::{Authority, Credential, Identity, Role};
use dfs_common::{config, data_folder};
use dfs_integration::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::fs::{self, File};
use std::io::Write;
use std::net::{TcpListener, UdpSocket};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

const THREE_METAS: [&str; 6] = ["--metas", "3", "--blocks", "3", "--ec", "2+1"];

fn contents(number: u64) -> Vec<u8> {
    noise(number, [100, 20_000, 60_000, 300_000][number as usize % 4])
}

fn write_files(mount: &Path, numbers: Range<u64>) {
    for number in numbers {
        let mut file = File::create_new(mount.join(number.to_string())).unwrap();
        file.write_all(&contents(number)).and_then(|()| file.sync_all()).unwrap();
    }
}

#[track_caller]
fn check_files(mount: &Path, numbers: Range<u64>) {
    for number in numbers {
        assert!(fs::read(mount.join(number.to_string())).unwrap() == contents(number), "file {number} differs");
    }
}

/// Runs `events` while files are written, none of which may fail. Its argument waits for the next few files.
fn under_writes(cluster: &Cluster, events: impl FnOnce(&dyn Fn())) {
    let (mount, written) = (&cluster.mount("writer", ""), &AtomicU64::new(0));
    std::thread::scope(|scope| {
        let (_going, stop) = mpsc::channel::<()>();
        scope.spawn(move || {
            while stop.recv_timeout(Duration::from_millis(40)) == Err(RecvTimeoutError::Timeout) {
                write_files(mount, written.load(SeqCst)..written.load(SeqCst) + 1);
                written.fetch_add(1, SeqCst);
            }
        });
        events(&|| {
            let goal = written.load(SeqCst) + 4;
            eventually("writes go on", || written.load(SeqCst) >= goal);
        });
    });
    check_files(&cluster.mount("reader", ""), 0..written.load(SeqCst));
}

fn run(cluster: &Cluster, arguments: &[&str]) -> String {
    succeed(&mut cluster.command(arguments))
}

fn report(cluster: &Cluster, arguments: &[&str]) -> Vec<Value> {
    serde_json::from_str(&succeed(cluster.command(arguments).arg("--json"))).unwrap()
}

fn leader(cluster: &Cluster) -> String {
    let mut name = None;
    eventually("there is a leader", || {
        name = cluster.status()["leader"].as_str().map(String::from);
        name.is_some()
    });
    name.unwrap()
}

fn members(cluster: &Cluster) -> Vec<String> {
    let metas = cluster.status()["metas"].as_array().cloned().unwrap_or_default();
    metas.iter().map(|meta| meta["name"].as_str().unwrap().into()).collect()
}

fn log(cluster: &Cluster, server: &str) -> String {
    fs::read_to_string(cluster.data().join(format!("logs/{server}.log"))).unwrap_or_default()
}

/// In the foreground, for a start that must fail.
fn start_alone(cluster: &Cluster, server: &str) -> std::process::Command {
    bash(&format!("timeout 60 $DFS meta-server --config config/{server}.toml 2>&1 | tail -n 1 >&2"), &cluster.data())
}

/// Edits what `dfs up` knows of each server.
fn replan(cluster: &Cluster, mut edit: impl FnMut(&Authority, &mut Value)) {
    let path = cluster.data().join("cluster.toml");
    let mut plan: Value = config::load(&path).unwrap();
    let authority = serde_json::from_value(plan["authority"].clone()).unwrap();
    plan["servers"].as_array_mut().unwrap().iter_mut().for_each(|server| edit(&authority, server));
    config::save(&path, "Edited by a test.", &plan).unwrap();
}

fn free_ports() -> impl Iterator<Item = u16> {
    let is_free =
        |&port: &u16| UdpSocket::bind(("127.0.0.1", port)).is_ok() && TcpListener::bind(("127.0.0.1", port)).is_ok();
    (rand::random_range(10_000..17_000)..).filter(is_free)
}

#[test]
fn the_group_grows_from_one_to_five_and_shrinks_again_under_writes() {
    let cluster = Cluster::start(&THREE_METAS[2..]);
    refused(&mut cluster.command(&["remove", "meta-1", "--yes"]), 1, &["the only metadata server"]);
    under_writes(&cluster, |more_writes| {
        for count in [3, 5] {
            more_writes();
            cluster.up(&["--metas", &count.to_string()]);
            assert_eq!(members(&cluster).len(), count);
        }
        for left in (1..5).rev() {
            more_writes();
            let leader = leader(&cluster);
            let name = members(&cluster).into_iter().find(|name| (*name == leader) == (left % 2 == 0)).unwrap();
            let pid = cluster.pid(&name);
            run(&cluster, &["remove", &name, "--yes"]);
            eventually("the removed server stops", || has_ended(pid));
            assert!(log(&cluster, &name).contains("has been removed from its cluster"));
            assert_eq!(members(&cluster).len(), left);
        }
        more_writes();
    });
}

#[test]
fn mounts_and_block_servers_outlive_the_only_metadata_server_that_they_were_told_of() {
    let cluster = Cluster::start(&THREE_METAS[2..]);
    under_writes(&cluster, |more_writes| {
        more_writes();
        cluster.up(&["--metas", "3"]);
        let learnt = |name| fs::read_to_string(cluster.data().join(name).join("learned.toml")).unwrap_or_default();
        let last = cluster.config().metas.pop().unwrap();
        eventually("the news has spread", || {
            ["block-1", "block-2", "block-3"].map(learnt).iter().all(|file| file.contains(&last))
        });
        cluster.kill(&["meta-1"]);
        // Only a heartbeat tells the new leader of a disk's size.
        let is_heard = |block: &Value| block["total_bytes"].as_u64() > Some(0);
        eventually("the block servers find the new leader", || {
            cluster.status()["blocks"].as_array().is_some_and(|blocks| blocks.len() == 3 && blocks.iter().all(is_heard))
        });
        more_writes();
    });
}

#[test]
fn a_removal_that_would_stop_the_group_is_refused_and_a_dead_member_can_go() {
    let cluster = Cluster::start(&THREE_METAS);
    cluster.kill(&["meta-3"]);
    refused(&mut cluster.command(&["remove", "meta-2", "--yes"]), 1, &["would stop the cluster", "meta-3"]);
    run(&cluster, &["remove", "meta-3", "--yes"]);
    assert_eq!(members(&cluster), ["meta-1", "meta-2"]);
    refused(&mut start_alone(&cluster, "meta-3"), 1, &["has been removed"]);
}

#[test]
fn a_newcomer_does_not_displace_a_running_member_of_the_same_name() {
    let cluster = Cluster::start(&THREE_METAS[2..]);
    let (data, path) = (cluster.data().join("rival"), cluster.data().join("config/rival.toml"));
    let mut credential = None;
    replan(&cluster, |authority, _| credential = authority.issue(&Identity::server(Role::Meta, ServerId(900))).ok());
    data_folder::prepare(&data, credential.as_ref().unwrap()).unwrap();
    let metas = cluster.config().metas;
    let rival =
        json!({"name": "meta-1", "data": data, "listen": "127.0.0.1:0", "metas": metas, "credential": credential});
    config::save(&path, "Written by a test.", &rival).unwrap();
    shell("$DFS meta-server --config config/rival.toml >logs/rival.log 2>&1 &", &cluster.data());
    eventually("it is refused", || log(&cluster, "rival").contains("named meta-1 is running"));
    assert_eq!(members(&cluster), ["meta-1"]);
}

#[test]
fn a_planned_stop_hands_over_and_servers_find_each_other_at_new_addresses() {
    let cluster = Cluster::start(&THREE_METAS);
    let mut ports = free_ports();
    under_writes(&cluster, |more_writes| {
        let mut name = String::new();
        // On a busy host it may have lost an election just before the signal.
        eventually("a leader hands over", || {
            cluster.up(&[]);
            more_writes();
            name = leader(&cluster);
            let pid = cluster.pid(&name);
            signal(pid, Signal::SIGTERM);
            eventually("the leader stops", || has_ended(pid));
            log(&cluster, &name).contains("handing over to")
        });
        more_writes();
        let port = ports.next().unwrap();
        replan(&cluster, |_, server| {
            if server["name"] == *name {
                server["port"] = json!(port);
            }
        });
        cluster.up(&[]);
        let recorded = |other: &String| log(&cluster, other).contains(&format!(" to 127.0.0.1:{port}"));
        eventually("the membership has the new address", || members(&cluster).iter().any(recorded));
        more_writes();
    });
    cluster.kill_everything();
    replan(&cluster, |_, server| server["port"] = json!(ports.next()));
    cluster.up(&[]);
    check_files(&cluster.mount("after", ""), 0..8);
}

#[test]
fn a_server_with_a_damaged_or_half_emptied_folder_stays_out() {
    let cluster = Cluster::start(&THREE_METAS);
    let mount = cluster.mount("a", "");
    write_files(&mount, 0..4);
    cluster.kill(&["meta-3"]);
    shell("mv meta-3 ../intact", &cluster.data());
    for (harm, word) in [
        ("rm -r log", "log/"),
        ("rm -r state/*", "state/"),
        ("rm -r log state", "log/"),
        ("printf rotten | dd of=log/JOURNAL bs=1 seek=40 conv=notrunc", "damaged or gone"),
    ] {
        shell(&format!("rm -rf meta-3; cp -a ../intact meta-3; cd meta-3; {harm}"), &cluster.data());
        for _ in 0..2 {
            refused(&mut start_alone(&cluster, "meta-3"), 1, &["is damaged", word, "dfs invite meta"]);
        }
    }
    write_files(&mount, 4..8);
    shell("rm -r meta-3", &cluster.data());
    cluster.up(&[]);
    cluster.kill(&["meta-1"]);
    check_files(&mount, 0..8);
    write_files(&mount, 8..12);
}

#[test]
fn a_server_whose_disk_fills_stops_and_returns_once_there_is_room() {
    let cluster = Cluster::empty();
    shell("mkdir -p data/meta-3; mount -t tmpfs -o size=4G tmpfs data/meta-3", cluster.root());
    cluster.up(&["--metas", "3", "--blocks", "4", "--ec", "2+1"]);
    let (mount, pid) = (cluster.mount("a", ""), cluster.pid("meta-3"));
    write_files(&mount, 0..4);
    let fill = "until mount -o remount,size=$(df -B1 --output=used meta-3 | tail -n 1 | xargs) meta-3; do :; done";
    shell(fill, &cluster.data());
    // Each server saves its state after a revocation.
    run(&cluster, &["revoke", "block-4", "--yes"]);
    eventually("the server stops", || has_ended(pid));
    assert!(log(&cluster, "meta-3").contains("the metadata disk is full"));
    shell(fill, &cluster.data());
    refused(&mut start_alone(&cluster, "meta-3"), 1, &["the metadata disk is full"]);
    shell("mount -o remount,size=4G meta-3", &cluster.data());
    cluster.up(&[]);
    cluster.kill(&["meta-1"]);
    check_files(&cluster.mount("b", ""), 0..4);
}

#[test]
fn inline_data_leaves_every_metadata_disk_once_it_is_packed_or_deleted() {
    let cluster = Cluster::start(&THREE_METAS);
    let mount = cluster.mount("a", "");
    let sizes = || -> Vec<_> { cluster.disk_usage("meta-*").into_iter().map(|bytes| bytes as usize).collect() };
    let fill = |name: &str| {
        run(&cluster, &["set", "pack-after", "off"]);
        (0..200).for_each(|number| fs::write(mount.join(format!("{name}{number}")), noise(number, 50_000)).unwrap());
        eventually("each server holds it once", || sizes().iter().all(|bytes| (9 * MIB..12 * MIB).contains(bytes)));
    };
    run(&cluster, &["set", "trash-keep", "off"]);
    fill("deleted");
    shell("rm deleted*", &mount);
    eventually("deleted data goes", || sizes().iter().all(|&bytes| bytes < 3 * MIB / 2));
    fill("busy");
    shell("rm busy*", &mount);
    eventually("it also goes while writes never pause", || {
        fs::write(mount.join("steady"), noise(0, 1000)).unwrap();
        sizes().iter().all(|&bytes| bytes < 6 * MIB)
    });
    eventually("the rest goes once they do", || sizes().iter().all(|&bytes| bytes < 3 * MIB / 2));
    fill("packed");
    run(&cluster, &["set", "pack-after", "0s"]);
    eventually("packed data goes", || sizes().iter().all(|&bytes| bytes < 3 * MIB / 2));
}

fn settle(cluster: &Cluster) {
    eventually("the cluster settles", || {
        let status = cluster.status();
        status["health"] == "ok" && status["dead_shards"] == 0 && status["orphans"] == 0
    });
}

fn restore(cluster: &Cluster, file: &Path) -> std::process::Command {
    let mut command = dfs();
    command.arg("restore").arg(file).arg("--dir").arg(cluster.data()).arg("--yes");
    command
}

fn destroy_metas(cluster: &Cluster) {
    cluster.kill_everything();
    shell("rm -r meta-*", &cluster.data());
}

#[test]
fn a_backup_restores_whole_after_packing_widening_repair_and_collection() {
    let cluster = Cluster::start(&["--blocks", "4"]);
    let (mount, file) = (cluster.mount("a", ""), cluster.root().join("backup"));
    run(&cluster, &["set", "delete-grace", "0s"]);
    run(&cluster, &["set", "trash-keep", "off"]);
    run(&cluster, &["set", "pack-after", "off"]);
    // Pinned by an earlier backup, which is let go after the one that is restored.
    write_files(&mount, 99..100);
    shell("$DFS backup earlier --config data/client.toml; rm a/99", cluster.root());
    eventually("the deleted file is pinned", || cluster.status()["pinned_bytes"] == 300_000);
    write_files(&mount, 0..24);
    succeed(cluster.command(&["backup"]).arg(&file));
    run(&cluster, &["backup", "--forget", &report(&cluster, &["backup", "--list"])[0]["id"].to_string(), "--yes"]);
    eventually("its stripe is released", || cluster.status()["pinned_bytes"] == 0);
    refused(&mut restore(&cluster, &file), 1, &["leader"]);

    shell("rm 0 1 2 3 7; echo changed > 11", &mount);
    run(&cluster, &["set", "pack-after", "0s"]);
    cluster.up(&["--blocks", "6"]);
    eventually("small files are packed", || cluster.status()["inline_bytes"].as_u64() < Some(10_000));
    let is_wide = |number: &u64| run(&cluster, &["info", &format!("dfs:/{number}")]).contains(" 4+2 ");
    eventually("stripes are widened", || [15, 19, 23].iter().all(is_wide));
    fs::write(mount.join("newer"), noise(0, 8 * MIB)).unwrap();
    settle(&cluster);
    cluster.kill(&["block-2"]);
    shell("rm -r block-2", &cluster.data());
    cluster.up(&[]);
    settle(&cluster);

    destroy_metas(&cluster);
    shell(
        "head -c -1 backup > short; cp backup rotten; printf x | dd of=rotten bs=1 seek=14 conv=notrunc",
        cluster.root(),
    );
    refused(&mut restore(&cluster, &cluster.root().join("short")), 1, &["truncated"]);
    refused(&mut restore(&cluster, &cluster.root().join("rotten")), 1, &["damaged"]);
    succeed(&mut restore(&cluster, &file));
    cluster.up(&[]);
    let mount = cluster.mount("b", "");
    check_files(&mount, 0..24);
    assert_eq!(fs::read_dir(&mount).unwrap().count(), 24);
    write_files(&mount, 24..28);
    eventually("the earlier backup is let go again", || cluster.status()["stripes"]["lost"] == 0);
    run(&cluster, &["fsck", "--deep"]);

    run(&cluster, &["set", "sweep-every", "1s"]);
    let sweeps = || report(&cluster, &["jobs"]).iter().find(|job| job["name"] == "sweep").unwrap()["rounds"].as_u64();
    let before = sweeps();
    eventually("a whole sweep has run", || sweeps() > before.map(|rounds| rounds + 1));
    eventually("nothing waits to be erased", || cluster.status()["dead_shards"] == 0);
    assert_eq!(cluster.status()["restore"], "holding");
    let held = cluster.block_bytes();
    assert!(held > 12 * MIB as u64);
    run(&cluster, &["restore", "--finish", "--yes"]);
    eventually("the newer shards go", || cluster.block_bytes() < held - 10 * MIB as u64);
    check_files(&cluster.mount("c", ""), 0..28);
}

#[test]
fn scheduled_backups_are_thinned_out_and_the_last_restores_three_destroyed_servers() {
    let cluster = Cluster::start(&THREE_METAS);
    write_files(&cluster.mount("a", ""), 0..8);
    let files =
        || shell("ls -d \"$PWD\"/backups/* || true", &cluster.data()).lines().map(String::from).collect::<Vec<_>>();
    let list = || report(&cluster, &["backup", "--list"]);
    run(&cluster, &["set", "backup-every", "1s"]);
    eventually("four have been taken", || list().iter().any(|backup| backup["id"].as_u64() > Some(6)));
    run(&cluster, &["set", "backup-every", "off"]);
    let is_listed = |file: &String| list().iter().any(|backup| backup["place"].as_str().unwrap().ends_with(file));
    eventually("two are left", || list().len() == 2 && files().len() == 2 && files().iter().all(is_listed));

    destroy_metas(&cluster);
    succeed(&mut restore(&cluster, Path::new(&files()[1])));
    cluster.up(&["--metas", "3"]);
    cluster.kill(&["meta-1"]);
    check_files(&cluster.mount("b", ""), 0..8);
}

#[test]
fn one_survivor_goes_on_with_its_whole_log_and_shuts_the_others_out() {
    let cluster = Cluster::start(&THREE_METAS);
    let recover = || bash("$DFS recover --dir data meta-2 --yes", cluster.root());
    refused(&mut recover(), 1, &["leader"]);
    // Now nothing is acknowledged that meta-2 does not have.
    cluster.kill(&["meta-3"]);
    write_files(&cluster.mount("a", ""), 0..12);
    cluster.kill_everything();
    shell("mkdir -p old/config; cp -a data/meta-3 old; cp data/config/meta-3.toml old/config", cluster.root());
    shell("rm -r meta-1 meta-3", &cluster.data());
    succeed(&mut recover());
    cluster.up(&[]);
    let mount = cluster.mount("b", "");
    check_files(&mount, 0..12);
    write_files(&mount, 12..16);
    run(&cluster, &["restore", "--finish", "--yes"]);
    run(&cluster, &["fsck", "--deep"]);

    let port = free_ports().next().unwrap();
    let old = format!(
        "sed -Ei 's/^(listen|metrics) = .*/\\1 = \"127.0.0.1:{port}\"/' config/meta-3.toml
         timeout 60 $DFS meta-server --config config/meta-3.toml 2>&1 | tail -n 1 >&2"
    );
    refused(&mut bash(&old, &cluster.root().join("old")), 1, &["has been removed"]);
}

/// What `scripts/make-format-sample` puts in a sample.
const SAMPLE_CHECKS: &str = r#"
    [[ $(cat folder/.snapshots/first/changed folder/changed) == $'before\nafter' && $(stat -c %u home/alice) == 20000 ]]
    cmp large <(seq -f %0999g 200); cmp folder/packed <(seq -f %0999g 50); [[ $(<folder/small) == small ]]
    [[ $(readlink link) == folder/small && folder/small -ef twin && $(stat -c '%a %u %Y' twin) == '640 1234 1000000000' ]]
    [[ $(stat -c %s sparse) == 1073741824 && -p pipe ]]
    for file in reduced/{first,second,quick/third}; do cmp large $file; done"#;

#[test]
fn the_data_folders_and_backups_of_every_released_format_open() {
    for version in 1..=FORMAT_VERSION {
        let cluster = Cluster::empty();
        let sample = repository().join(format!("integration/formats/{version}.tar.gz"));
        succeed(std::process::Command::new("tar").arg("-xzf").arg(sample).current_dir(cluster.root()));
        // The sample's ports may be taken here, and its certificates may have expired.
        let mut ports = free_ports();
        replan(&cluster, |authority, server| {
            let old: Credential = serde_json::from_value(server["credential"].clone()).unwrap();
            server["credential"] = json!(authority.issue(&old.identity().unwrap()).unwrap());
            server["port"] = json!(ports.next());
        });
        let check = |name: &str| {
            cluster.up(&[]);
            let mount = cluster.mount(name, "");
            shell(SAMPLE_CHECKS, &mount);
            assert_eq!(xattr::get(mount.join("large"), "user.note").unwrap().unwrap(), b"kept");
            write_files(&mount, 0..4);
            run(&cluster, &["fsck", "--deep"]);
            mount
        };
        assert!(check("opened").join("only-in-the-log").exists());
        destroy_metas(&cluster);
        succeed(&mut restore(&cluster, &cluster.root().join("backup")));
        check("restored");
    }
}
