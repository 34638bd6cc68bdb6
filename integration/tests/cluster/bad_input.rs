//! Each mistake gets one line that names its cause, and a non-zero exit.

use crate::commands::isolated;
use dfs_integration::*;
use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::process::Command;

fn mount(config: &Path, path: &Path) -> Command {
    let mut command = dfs();
    command.arg("mount").args([config, path]);
    command
}

#[test]
fn a_mount_point_that_is_missing_busy_or_a_file_is_refused() {
    let cluster = Cluster::start(&[]);
    let config = cluster.config_path();
    refused(&mut mount(&config, &cluster.root().join("nowhere")), 1, &["nowhere", "does not exist", "mkdir"]);
    refused(&mut mount(&config, &config), 1, &["not a directory"]);
    refused(&mut mount(&config, &cluster.mount("a", "")), 1, &["busy", "Unmount"]);
    refused(mount(&config, cluster.root()).args(["-o", "wrightback"]), 2, &["wrightback"]);
    refused(mount(&config, cluster.root()).args(["-o", "timeout=soon"]), 2, &["soon", "seconds"]);
}

#[test]
fn a_machine_without_fuse_is_told_so() {
    let cluster = Cluster::start(&[]);
    let script = r#"mount -t tmpfs none /dev; mkdir m; exec "$DFS" mount data/client.toml m"#;
    refused(&mut isolated(script, &cluster), 1, &["/dev/fuse", "modprobe"]);
}

#[test]
fn a_port_in_use_is_named_and_nothing_is_left_running() {
    let cluster = Cluster::start(&[]);
    cluster.down();
    let squatter = UdpSocket::bind(&cluster.config().metas[0]).unwrap();
    let port = squatter.local_addr().unwrap().port().to_string();
    refused(&mut cluster.up_command(), 1, &["meta-1", &port, "in use"]);
    assert_eq!(dfs_common::data_folder::running_pid(&cluster.data().join("block-1")), None);
}

#[test]
fn a_data_folder_in_use_or_from_elsewhere_is_refused() {
    let (ours, theirs) = (Cluster::start(&[]), Cluster::start(&[]));
    let config = ours.data().join("config/block-1.toml");
    refused(dfs().args(["block-server", "--config"]).arg(&config), 1, &["in use", &ours.pid("block-1").to_string()]);
    refused(dfs().args(["meta-server", "--config"]).arg(&config), 1, &["block-1.toml", "unknown field"]);
    ours.down();
    theirs.down();
    shell("mv block-1 aside; cp -a block-2 block-1", &ours.data());
    refused(&mut ours.up_command(), 1, &["block-1", "belongs to"]);
    shell(&format!("rm -r block-1; cp -a {}/block-1 .", theirs.data().display()), &ours.data());
    refused(&mut ours.up_command(), 1, &["block-1", "another cluster"]);
    shell("rm -r block-1; mv aside block-1; sed -i 's/^format = .*/format = 200/' block-1/owner.toml", &ours.data());
    refused(&mut ours.up_command(), 1, &["version 200", "upgrade"]);
}

#[test]
fn losing_the_only_metadata_folder_never_makes_an_empty_filesystem() {
    let cluster = Cluster::start(&[]);
    cluster.down();
    fs::remove_dir_all(cluster.data().join("meta-1")).unwrap();
    refused(&mut cluster.up_command(), 1, &["metadata", "restore"]);
}

#[test]
fn a_typo_in_the_configuration_is_reported_with_its_line_but_bom_and_crlf_are_fine() {
    let cluster = Cluster::start(&[]);
    let (text, edited) = (fs::read_to_string(cluster.config_path()).unwrap(), cluster.root().join("edited.toml"));
    let status = || {
        let mut command = dfs();
        command.args(["status", "--config"]).arg(&edited);
        command
    };
    refused(&mut status(), 1, &["edited.toml", "No such file"]);
    fs::write(&edited, text.replace("metas =", "metaz =")).unwrap();
    refused(&mut status(), 1, &["edited.toml", "line 3", "metaz"]);
    fs::write(&edited, text.replace("BEGIN PRIVATE", "BEGIN")).unwrap();
    refused(&mut status(), 1, &["`key`", "PEM"]);
    fs::write(&edited, format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
    succeed(&mut status());
}

#[test]
fn an_unreachable_or_foreign_cluster_is_explained() {
    let (cluster, other) = (Cluster::start(&[]), Cluster::start(&["--blocks", "3"]));
    let (address, crossed) = (cluster.config().metas[0].clone(), cluster.root().join("crossed.toml"));
    fs::write(&crossed, fs::read_to_string(other.config_path()).unwrap().replace(&other.config().metas[0], &address))
        .unwrap();
    refused(&mut mount(&crossed, other.root()), 1, &[&address, "another cluster"]);
    cluster.down();
    refused(&mut mount(&cluster.config_path(), other.root()), 1, &["cannot reach", &address, "UDP"]);
    assert_eq!(cluster.status()["health"], "unavailable");
}
