//! `dfs bench` does its work, checks it, and leaves nothing behind. Nothing here depends on speed.

use crate::commands::isolated;
use dfs_integration::*;
use nix::sys::signal::Signal;
use serde_json::Value;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

fn bench(path: &Path, flags: &str) -> Command {
    let mut command = dfs();
    command.arg("bench").arg(path).args(flags.split(' '));
    command
}

fn names(path: &Path) -> Vec<PathBuf> {
    fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Returns a run that is stopped in the middle of making its tree, and the tree's first file.
fn paused_in_untar(path: &Path) -> (Child, PathBuf) {
    let child = bench(path, "--size 1M --seconds 0.01 --files 5000").stderr(Stdio::piped()).spawn().unwrap();
    let pid = child.id() as i32;
    let in_tree = |name: &str| names(path).pop().map(|folder| folder.join("tree/0/0").join(name));
    // It runs only in short bursts, so that it cannot finish between two looks.
    eventually("the tree is begun", || {
        signal(pid, Signal::SIGCONT);
        std::thread::sleep(std::time::Duration::from_millis(2));
        signal(pid, Signal::SIGSTOP);
        in_tree("1").is_some_and(|second| second.exists())
    });
    (child, in_tree("0").unwrap())
}

#[track_caller]
fn resume_to_fail(child: Child, complaint: &str) {
    signal(child.id() as i32, Signal::SIGCONT);
    let output = child.wait_with_output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && said.contains(complaint), "{}: {said}", output.status);
}

#[test]
fn nine_workloads_run_on_a_mount_and_leave_it_as_it_was() {
    let cluster = Cluster::start(&[]);
    let mount = cluster.mount("a", "");
    fs::write(mount.join("kept"), "mine").unwrap();
    let said = succeed(&mut bench(&mount, "--size 8M --seconds 0.2 --files 40 --json"));
    let report: Value = serde_json::from_str(&said).unwrap();
    let rows = report["workloads"].as_array().unwrap();
    let amounts: Vec<_> = rows.iter().map(|row| row["amount"].as_u64().unwrap()).collect();
    assert!(matches!(amounts[..], [8, 8, 1..=512, 1..=512, 1..=512, 40, 40, 40, 40]), "{said}");
    assert!(rows.iter().all(|row| row["rate"].as_f64().unwrap() > 0.0), "{said}");
    assert!(said.contains("metadata cache warm"), "{said}");
    assert_eq!(names(&mount), [mount.join("kept")]);
}

#[test]
fn an_interrupted_run_cleans_up() {
    let folder = scratch();
    let (child, _) = paused_in_untar(folder.path());
    signal(child.id() as i32, Signal::SIGINT);
    resume_to_fail(child, "interrupted");
    assert!(names(folder.path()).is_empty());
}

#[test]
fn a_wrong_byte_fails_the_run_which_cleans_up() {
    let folder = scratch();
    let (child, first) = paused_in_untar(folder.path());
    let flipped = !fs::read(&first).unwrap()[0];
    File::options().write(true).open(&first).unwrap().write_all_at(&[flipped], 0).unwrap();
    resume_to_fail(child, "is not what was written");
    assert!(names(folder.path()).is_empty());
}

#[test]
fn a_read_only_or_small_filesystem_is_refused() {
    let cluster = Cluster::empty();
    let on = |options: &str| {
        isolated(
            &format!(r#"mkdir -p m; mount -t tmpfs -o {options} none m; "$DFS" bench m --size 8M --files 9"#),
            &cluster,
        )
    };
    refused(&mut on("size=64m,ro"), 1, &["cannot write in m", "Read-only"]);
    refused(&mut on("size=4m"), 1, &["4.0 MiB free", "--size"]);
}
