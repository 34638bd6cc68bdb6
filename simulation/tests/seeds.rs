//! Runs `dfs-simulate`: seeds pass, replay exactly, and fail once a safeguard is switched off.

use std::process::Command;

/// Whether every seed passed, and the output.
fn simulate(arguments: &[&str]) -> (bool, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_dfs-simulate")).args(arguments).output().unwrap();
    (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
}

fn assert_caught_without(safeguard: &str) {
    let (passed, output) = simulate(&["0..400", "--fail-fast", "--without", safeguard]);
    let is_broken_promise = |line: &str| line.contains(" FAILED ") && line.contains(" s: not ");
    assert!(!passed && output.lines().any(is_broken_promise), "{output}");
}

#[test]
fn seeds_pass_with_every_fault_and_every_job_at_work() {
    let (passed, output) = simulate(&["0..300"]);
    assert!(passed, "{output}");
    let faults = "Crash CrashOnDisk Stop Pause Isolation Partition SlowDisk Destruction Rot PowerCut WallStep Drain";
    let faults = faults.split(' ').map(|fault| format!("fault: {fault}"));
    let jobs = ["collect", "compact", "pack", "repair or move", "scrub", "sweep", "widen"];
    let others = ["fault: lost message", "fault: repeated message", "fault: segment torn", "sessions lost"];
    for counted in faults.chain(jobs.map(|job| format!("job: {job}"))).chain(others.map(String::from)) {
        assert!(output.contains(&format!(" {counted}\n")), "no {counted}:\n{output}");
    }
}

#[test]
fn a_seed_replays_exactly_alone_in_a_range_and_when_traced() {
    let hashes = |arguments: &[&str]| {
        let output = simulate(&[arguments, &["--hashes", "--jobs", "1"]].concat()).1;
        output.lines().filter_map(|line| Some(line.split_once("trace hash")?.1.to_string())).collect::<Vec<_>>()
    };
    let all = hashes(&["0..12"]);
    assert_eq!(all.iter().collect::<std::collections::BTreeSet<_>>().len(), 12);
    assert_eq!(hashes(&["0..12"]), all);
    assert_eq!(hashes(&["7", "--trace"]), all[7..8]);
}

#[test]
fn a_missing_fence_is_caught() {
    assert_caught_without("fencing");
}

#[test]
fn a_batch_applied_twice_is_caught() {
    assert_caught_without("deduplication");
}

#[test]
fn an_unsynced_raft_log_is_caught() {
    assert_caught_without("log-sync");
}

#[test]
fn unsynced_shards_are_caught() {
    assert_caught_without("shard-sync");
}
