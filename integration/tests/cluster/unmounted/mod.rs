//! Files without a mount: the library and the commands over it, checked through a real mount.

mod commands;
mod library;
mod resuming;
mod shell;

use dfs_integration::Cluster;
use std::path::PathBuf;

/// A small cluster, and its mount `mnt`.
fn mounted() -> (Cluster, PathBuf) {
    let cluster = Cluster::start(&["--blocks", "3", "--ec", "2+1"]);
    let mount = cluster.mount("mnt", "");
    (cluster, mount)
}

/// Runs a script in the cluster's scratch folder, where `dfs` is on that cluster.
#[track_caller]
fn run(cluster: &Cluster, script: &str) -> String {
    let script = format!("dfs() {{ \"$DFS\" \"$@\"; }}\n{script}");
    dfs_integration::succeed_script(
        dfs_integration::bash(&script, cluster.root()).env("DFS_CONFIG", cluster.config_path()),
    )
}
