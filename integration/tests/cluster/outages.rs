//! Mounts and servers that stop for a while.

use dfs_integration::*;
use nix::sys::signal::Signal;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, Stdio};

crate::in_both_modes!(
    calls_wait_out_an_outage_and_a_waiting_process_can_be_killed,
    a_paused_mount_is_fenced_reports_its_loss_and_recovers,
    calls_fail_after_the_timeout_and_work_again_afterwards,
);

fn waits_in_fuse(child: &Child) -> bool {
    fs::read_to_string(format!("/proc/{}/wchan", child.id()))
        .is_ok_and(|place| place.contains("request_wait") || place.contains("fuse"))
}

fn calls_wait_out_an_outage_and_a_waiting_process_can_be_killed(options: &str) {
    let cluster = Cluster::start(&[]);
    let mount = cluster.mount("a", &format!("{options},timeout=0"));
    // In a process of its own: a child of this one would wait, at its exec, to close the file.
    let mut holder = bash("exec 3>buffered; echo; dd conv=fsync status=none >&3", &mount);
    let mut holder = holder.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    holder.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    cluster.kill(&["meta-1"]);
    let write = |name: &str| {
        let mut command = Command::new("dd");
        command
            .args(["if=/dev/zero", "count=1", "conv=fsync", "status=none"])
            .arg(format!("of={}", mount.join(name).display()));
        let child = command.spawn().unwrap();
        eventually("it waits", || waits_in_fuse(&child));
        child
    };
    holder.stdin.take().unwrap().write_all(b"accepted during the outage").unwrap();
    for fatal in [Signal::SIGKILL, Signal::SIGTERM] {
        let mut victim = write(fatal.as_str());
        signal(victim.id() as i32, fatal);
        eventually("the victim ends", || victim.try_wait().unwrap().is_some());
    }
    let mut patient = write("patient");
    cluster.up(&[]);
    assert!(patient.wait().unwrap().success());
    assert!(holder.wait().unwrap().success());
    let other = cluster.mount("b", "");
    assert_eq!(fs::read(other.join("patient")).unwrap(), [0; 512]);
    assert_eq!(fs::read(other.join("buffered")).unwrap(), b"accepted during the outage");
}

fn calls_fail_after_the_timeout_and_work_again_afterwards(options: &str) {
    let cluster = Cluster::start(&[]);
    fs::write(cluster.mount("a", "").join("f"), "there").unwrap();
    let mount = cluster.mount("b", &format!("{options},timeout=1"));
    signal(cluster.pid("meta-1"), Signal::SIGSTOP);
    assert_eq!(fs::read(mount.join("f")).unwrap_err().raw_os_error(), Some(libc::EIO));
    signal(cluster.pid("meta-1"), Signal::SIGCONT);
    eventually("it reads again", || fs::read(mount.join("f")).is_ok_and(|bytes| bytes == b"there"));
}

fn a_paused_mount_is_fenced_reports_its_loss_and_recovers(options: &str) {
    let cluster = Cluster::start(&[]);
    let (a, b) = (cluster.mount("a", options), cluster.mount("b", options));
    fs::write(a.join("cached"), "old").unwrap();
    let reader = File::open(a.join("cached")).unwrap();
    reader.read_exact_at(&mut [0; 3], 0).unwrap();
    let locked = File::create(a.join("locked")).unwrap();
    locked.lock().unwrap();
    let mut writer = File::create(a.join("f")).unwrap();
    writer.sync_all().unwrap();
    // While the block servers are paused, the write is certain not to leave the mount.
    let blocks = ["block-1", "block-2", "block-3", "block-4"].map(|server| cluster.pid(server));
    blocks.iter().for_each(|&pid| signal(pid, Signal::SIGSTOP));
    writer.write_all(&noise(1, MIB)).unwrap();
    let daemon = cluster.daemon(&a);
    signal(daemon, Signal::SIGSTOP);
    eventually("the mount is paused", || fs::read_to_string(format!("/proc/{daemon}/stat")).unwrap().contains(") T "));
    blocks.iter().for_each(|&pid| signal(pid, Signal::SIGCONT));

    fs::write(b.join("f"), "newer").unwrap();
    fs::write(b.join("cached"), "new").unwrap();
    File::open(b.join("locked")).unwrap().try_lock().unwrap();
    signal(cluster.daemon(&a), Signal::SIGCONT);

    let mut seen = [0; 3];
    reader.read_exact_at(&mut seen, 0).unwrap();
    assert_eq!(&seen, b"new");
    let late = writer.write_all(b"late").and_then(|()| writer.sync_all());
    assert_eq!(late.unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(locked.write_at(b"unguarded", 0).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(fs::read(a.join("f")).unwrap(), b"newer");
    fs::write(a.join("f"), "recovered").unwrap();
    assert_eq!(fs::read(b.join("f")).unwrap(), b"recovered");
}

#[test]
fn a_paused_leader_does_not_blame_its_sessions() {
    let cluster = Cluster::start(&[]);
    let (a, b) = (cluster.mount("a", "writeback"), cluster.mount("b", ""));
    let mut file = File::create(a.join("f")).unwrap();
    file.lock().unwrap();
    let mut waiter = Command::new("flock").arg(b.join("f")).arg("true").spawn().unwrap();
    file.write_all(b"one ").unwrap();
    signal(cluster.pid("meta-1"), Signal::SIGSTOP);
    std::thread::sleep(dfs_common::wire::session::EXPIRY_TIME + std::time::Duration::from_secs(2));
    signal(cluster.pid("meta-1"), Signal::SIGCONT);
    file.write_all(b"two").and_then(|()| file.sync_all()).unwrap();
    assert!(waiter.try_wait().unwrap().is_none());
    file.unlock().unwrap();
    assert!(waiter.wait().unwrap().success());
    assert_eq!(fs::read(b.join("f")).unwrap(), b"one two");
}

#[test]
fn a_dead_mounts_locks_and_orphans_are_released() {
    let cluster = Cluster::start(&[]);
    let (a, b) = (cluster.mount("a", ""), cluster.mount("b", ""));
    succeed(&mut cluster.command(&["set", "trash-keep", "off"]));
    fs::write(a.join("f"), noise(1, MIB)).unwrap();
    let (_open, locked) = (File::open(a.join("f")).unwrap(), File::create(a.join("lock")).unwrap());
    locked.lock().unwrap();
    fs::remove_file(b.join("f")).unwrap();
    assert_eq!(cluster.status()["stripes"]["total"], 1);
    cluster.kill_mount(&a);
    File::open(b.join("lock")).unwrap().lock().unwrap();
    eventually("the orphan goes", || cluster.status()["stripes"]["total"] == 0);
}

#[test]
fn writeback_sends_without_being_asked_and_drains_after_a_bare_unmount() {
    let cluster = Cluster::start(&[]);
    let mount = cluster.mount("a", "writeback");
    let mut open = File::create(mount.join("open")).unwrap();
    open.write_all(b"12345").unwrap();
    eventually("the write is sent", || cluster.status()["inline_bytes"] == 5);
    drop(open);

    signal(cluster.pid("meta-1"), Signal::SIGSTOP);
    fs::write(mount.join("last"), "words").unwrap();
    nix::mount::umount2(&mount, nix::mount::MntFlags::MNT_DETACH).unwrap();
    signal(cluster.pid("meta-1"), Signal::SIGCONT);
    eventually("the daemon ends", || has_ended(cluster.daemon(&mount)));
    assert_eq!(fs::read(cluster.mount("b", "").join("last")).unwrap(), b"words");
}

#[test]
fn writeback_never_commits_a_rename_whose_data_is_lost() {
    let cluster = Cluster::start(&[]);
    let mount = cluster.mount("a", "writeback,timeout=3");
    fs::write(mount.join("config"), "old").unwrap();
    let directory = File::open(&mount).unwrap();
    directory.sync_all().unwrap();
    cluster.kill(&["block-1", "block-2", "block-3", "block-4"]);
    fs::write(mount.join("config.new"), noise(1, MIB)).unwrap();
    fs::rename(mount.join("config.new"), mount.join("config")).unwrap();
    assert_eq!(fs::read(cluster.mount("b", "").join("config")).unwrap(), b"old");
    for vouching in [File::open(mount.join("config")).unwrap(), directory] {
        assert_eq!(vouching.sync_all().unwrap_err().raw_os_error(), Some(libc::EIO));
    }
    assert_eq!(fs::read(mount.join("config")).unwrap(), b"old");
}

#[test]
fn a_daemon_killed_while_it_drops_a_page_that_is_being_read_ends_and_frees_the_reader() {
    let cluster = Cluster::start(&["--blocks", "1", "--ec", "1+0"]);
    let (a, b) = (cluster.mount("a", "timeout=0"), cluster.mount("b", ""));
    fs::write(b.join("f"), noise(1, MIB)).unwrap();
    cluster.kill(&["block-1"]);
    let mut reader = Command::new("cat").arg(a.join("f")).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let waits_for_a_page = |process: i32| {
        let threads = fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
        threads
            .filter_map(|thread| fs::read_to_string(thread.path().join("wchan")).ok())
            .any(|place| place.contains("folio") || place.contains("page"))
    };
    eventually("the reader waits", || waits_for_a_page(reader.id() as i32));
    shell("touch f", &b);
    eventually("the daemon waits", || waits_for_a_page(cluster.daemon(&a)));
    cluster.kill_mount(&a);
    assert!(!reader.wait().unwrap().success());
}
