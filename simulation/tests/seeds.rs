//! Runs `dfs-simulate`: seeds pass, replay exactly, and fail once a safeguard is switched off.

use std::process::Command;

const WRONG_DATA: [&str; 3] = ["not durable", "not coherent", "not honest"];

/// Whether every seed passed, and the output.
fn simulate(arguments: &[&str]) -> (bool, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_dfs-simulate")).args(arguments).output().unwrap();
    (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
}

/// Some seed must fail with one of these symptoms.
fn assert_caught_without(safeguard: &str, symptoms: &[&str]) {
    let mut arguments = vec!["0..2000", "--without", safeguard];
    arguments.extend(symptoms.iter().flat_map(|symptom| ["--until", symptom]));
    let (passed, output) = simulate(&arguments);
    assert!(!passed && symptoms.iter().any(|symptom| output.contains(symptom)), "{output}");
}

#[test]
fn seeds_pass_with_every_fault_and_every_job_at_work() {
    let (passed, output) = simulate(&["0..100"]);
    assert!(passed, "{output}");
    let faults =
        "Crash CrashOnDisk Stop Pause Stall Isolation Partition SlowDisk Destruction Rot PowerCut WallStep Drain";
    let faults = faults.split(' ').map(|fault| format!("fault: {fault}"));
    let jobs = ["collect", "compact", "convert", "pack", "repair or move", "scrub", "sweep", "widen"];
    let others = [
        "fault: lost message",
        "fault: repeated message",
        "fault: segment torn",
        "sessions lost",
        "snapshots read",
        "snapshots deleted",
        "files restored",
        "policies set",
        "chunks lent",
        "writes over a quota",
        "writes within a quota",
    ];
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
    let all = hashes(&["0..8"]);
    assert_eq!(all.iter().collect::<std::collections::BTreeSet<_>>().len(), 8);
    assert_eq!(hashes(&["0..8"]), all);
    assert_eq!(hashes(&["7", "--trace"]), all[7..8]);
}

#[test]
fn a_missing_fence_is_caught() {
    assert_caught_without("fencing", &WRONG_DATA);
}

#[test]
fn a_batch_applied_twice_is_caught() {
    assert_caught_without("deduplication", &WRONG_DATA);
}

#[test]
fn an_unsynced_raft_log_is_caught() {
    assert_caught_without("log-sync", &["not durable", "the metadata on this disk is damaged"]);
}

#[test]
fn unsynced_shards_are_caught() {
    assert_caught_without("shard-sync", &WRONG_DATA);
}
