//! The API, WebDAV and the web app, each on a cluster of its own. The cases are in `integration/gateway` and
//! `gateway/web/tests`.

use dfs_integration::*;

fn with_gateway(script: &str) {
    with_gateway_of(&["--blocks", "3", "--ec", "2+1"], script);
}

/// Runs a script beside a mount `mnt`, with the address and the first login that `dfs up` has printed.
pub fn with_gateway_of(flags: &[&str], script: &str) {
    let cluster = Cluster::empty();
    let said = succeed(cluster.up_command().args(flags));
    let word_after =
        |words| said.split_once(words).unwrap().1.split_whitespace().next().unwrap().trim_end_matches("/.");
    let mut command = bash(script, cluster.root());
    command.env("GATEWAY", word_after("web app is at ")).env("ROOT_PASSWORD", word_after("with the password "));
    command
        .env("MOUNT", cluster.mount("mnt", ""))
        .env("DFS_CONFIG", cluster.config_path())
        .env("REPOSITORY", repository());
    succeed_script(&mut command);
    succeed(&mut cluster.command(&["fsck"]));
    let log = std::fs::read_to_string(cluster.data().join("logs/gateway.log")).unwrap();
    assert!(!log.contains("panicked"), "{log}");
    cluster.down();
    assert_eq!(dfs_common::data_folder::running_pid(&cluster.data().join("gateway")), None);
}

pub fn python(module: &str) {
    with_gateway(&format!("PYTHONPATH=$REPOSITORY/integration/gateway python3 -B -m unittest {module}"));
}

#[test]
fn the_api_serves_files_as_each_user() {
    python("files transfers");
}

#[test]
fn the_api_keeps_strangers_and_other_users_out() {
    python("safety");
}

#[test]
fn webdav_passes_litmus_syncs_with_rclone_and_shares_locks_with_mounts() {
    python("webdav");
}

#[test]
fn the_web_app_works_in_a_browser() {
    with_gateway(
        r#"export SCRATCH=$PWD PATH=$REPOSITORY/target/tools/node/bin:$PATH; cd "$REPOSITORY/gateway/web"; npm test"#,
    );
}
