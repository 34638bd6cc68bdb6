//! Shared sheets, each group of cases on a cluster of its own. The cases are in `gateway/web/tests/sheets`.

use dfs_integration::*;

const PLAYWRIGHT: &str = r#"PATH=$REPOSITORY/target/tools/node/bin:$PATH; cd "$REPOSITORY/gateway/web"
    npm test -- --config tests/sheets "$CASES""#;

fn run(cases: &str, metas: &str) {
    let cluster = Cluster::empty();
    let said = succeed(cluster.up_command().args(["--blocks", "3", "--ec", "2+1", "--metas", metas]));
    let address = said.split_once("web app is at ").unwrap().1.split_once("/. ").unwrap().0;
    let mut command = bash(PLAYWRIGHT, cluster.root());
    command.env("CASES", cases).env("GATEWAY", address).env("SCRATCH", cluster.root()).env("REPOSITORY", repository());
    succeed_script(command.env("MOUNT", cluster.mount("mnt", "")).env("DFS_CONFIG", cluster.config_path()));
    succeed(&mut cluster.command(&["fsck"]));
    let log = std::fs::read_to_string(cluster.data().join("logs/gateway.log")).unwrap();
    assert!(!log.contains("panicked"), "{log}");
}

#[test]
fn three_browsers_agree_while_a_gateway_and_the_leader_are_killed() {
    run("failover.case", "3");
}

#[test]
fn real_files_are_read_right_or_asked_about_and_keep_their_bytes() {
    run("forms.case", "1");
}

#[test]
fn a_sheet_follows_its_file_and_its_permissions() {
    run("file.case", "1");
}

#[test]
fn the_grid_works_in_a_browser() {
    run("grid.case", "1");
}
