//! Short forms of the suites of `scripts/check-faults`, which `docs/failures.md` describes.

use dfs_integration::*;
use std::process::Command;

crate::in_both_modes!(
    programs_do_not_notice_leader_kills,
    histories_stay_linearizable_among_faults,
    power_cuts_lose_nothing_acknowledged,
);

fn check(arguments: &[&str], options: &str) {
    let mut command = Command::new(repository().join("scripts/check-faults"));
    succeed(command.args(arguments).env("DFS", binary()).env("MODES", options_or_defaults(options)).env("SEED", "1"));
}

fn options_or_defaults(options: &str) -> &str {
    if options.is_empty() { "defaults" } else { options }
}

fn programs_do_not_notice_leader_kills(options: &str) {
    check(&["leader-kills", "4"], options);
}

fn histories_stay_linearizable_among_faults(options: &str) {
    check(&["nemesis", "25"], options);
}

fn power_cuts_lose_nothing_acknowledged(options: &str) {
    check(&["power-cuts", "2"], options);
}

#[test]
fn files_cross_a_narrow_slow_and_lossy_network() {
    check(&["bad-network", "4"], "");
}

#[test]
fn the_checkers_reject_bad_histories() {
    check(&["checkers"], "");
}
