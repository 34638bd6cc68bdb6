//! Mistakes that need no cluster to be seen.

use std::process::Command;

#[track_caller]
fn refused(arguments: &[&str], code: i32, complaint: &str) {
    let home = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_dfs"));
    let output = command
        .args(arguments)
        .current_dir(home.path())
        .env("HOME", home.path())
        .env_remove("DFS_CONFIG")
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(code) && said.contains(complaint), "{arguments:?}: {}: {said}", output.status);
    assert_eq!(home.path().read_dir().unwrap().count(), 0, "{arguments:?} left files behind");
}

#[test]
fn an_impossible_code_is_wrong_usage() {
    for code in ["0+2", "41+2", "4+21", "4+0", "4", "four+two", "4+2+1", "300+1", ""] {
        refused(&["up", "d", "--ec", code], 2, "K+M, such as 4+2");
    }
    refused(&["up", "d", "--ec", "8+4"], 2, "--blocks 12");
    refused(&["up", "d", "--blocks", "2"], 2, "--ec 1+1");
}

#[test]
fn an_unknown_setting_or_a_bad_value_is_wrong_usage() {
    refused(&["set", "delete-grase", "5s"], 2, "delete-grace");
    refused(&["set", "delete-grace", "5"], 2, "like 5s");
}

#[test]
fn a_folder_without_a_cluster_and_a_path_off_any_mount_are_explained() {
    refused(&["down", "d"], 1, "there is no cluster");
    refused(&["info", "."], 1, "not on a dfs mount");
    refused(&["info", "missing"], 1, "No such file");
}

#[test]
fn a_machine_is_not_set_up_from_flags_that_make_no_sense() {
    let init = |flags: &[&str], code, complaint| {
        refused(
            &[&["init", "--no-start", "--config-dir", "etc", "--data-dir", "lib"], flags].concat(),
            code,
            complaint,
        );
    };
    init(&["--address", "127.0.0.1:7400"], 2, "--port");
    init(&["--address", "127.0.0.1", "--name", "two\nlines"], 2, "control characters");
    init(&["--address", "127.0.0.1", "--disk", "missing"], 1, "on which a disk is mounted");
    init(&["--address", "127.0.0.1", "--port", "0"], 2, "--port");
    refused(&["invite", "storage", "--read-only"], 2, "dfs invite host");
    refused(&["invite", "host", "--expires", "soon"], 2, "10m");
    refused(&["restore", "saved", "--dir", "d", "--port", "1"], 2, "cannot be used with");
    refused(&["restore", "missing", "--dir", "d"], 1, "missing");
}

#[test]
fn a_benchmark_needs_a_directory_and_sizes_that_make_sense() {
    refused(&["bench", "missing"], 1, "No such file");
    refused(&["bench", env!("CARGO_BIN_EXE_dfs")], 1, "not a directory");
    refused(&["bench", ".", "--size", "1024T"], 1, "lower --size");
    for size in ["0M", "12", "4K", "1.5G", "big", "", "99999999999999999T"] {
        refused(&["bench", ".", "--size", size], 2, "like 256M");
    }
    for seconds in ["0", "nan", "inf", "soon"] {
        refused(&["bench", ".", "--seconds", seconds], 2, "above 0");
    }
    refused(&["bench", ".", "--files", "0"], 2, "--files");
}
