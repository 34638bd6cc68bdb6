//! Short forms of the suites that `scripts/soak` runs at length.

use dfs_integration::*;
use std::process::Command;

crate::in_both_modes!(pjdfstest_passes, fsx_passes, two_mounts_behave_as_one_disk);

fn check(suite: &str, options: &str, amount: &[&str]) {
    let cluster = Cluster::start(&[]);
    let mounts = [cluster.mount("a", options), cluster.mount("b", options)];
    succeed(Command::new(repository().join("scripts/check-mounts")).arg(suite).args(mounts).args(amount));
}

fn pjdfstest_passes(options: &str) {
    check("pjdfstest", options, &[]);
}

fn fsx_passes(options: &str) {
    check("fsx", options, &["3000", "1", "2"]);
}

fn two_mounts_behave_as_one_disk(options: &str) {
    check("field", options, &[]);
}
