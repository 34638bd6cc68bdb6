//! `dfs shell`, from a pipe and at a terminal.

use super::{mounted, run};
use dfs_integration::*;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::Stdio;

#[test]
fn the_shell_runs_commands_and_holds_locks() {
    let (cluster, mount) = mounted();
    piped_lines_run_until_one_fails(&cluster);
    its_locks_exclude_a_mount(&cluster, &mount);
    a_terminal_completes_asks_and_remembers(&cluster);
}

fn piped_lines_run_until_one_fails(cluster: &Cluster) {
    let script = r#"echo text > note; dfs shell <<'END'
        mkdir -p 'a b/c'  # a comment

        cd a\ b/c
        put note ..
        cd ..
        pwd
        mv note dfs:/db
        ls
        cat ../db
END"#;
    assert!(run(cluster, script).ends_with("dfs:/a b\nc\ntext\n"));
    for (line, code, word) in [
        ("cd missing", 1, "no such file"),
        ("cd db", 1, "not a directory"),
        ("close db", 1, "not open"),
        ("rm -r a\\ b", 2, "--yes"),
        ("cat 'db", 2, "quote"),
        ("frobnicate", 2, "frobnicate"),
        ("mv db", 2, "required"),
    ] {
        fs::write(cluster.root().join("lines"), format!("pwd\n{line}\nrm /db\n")).unwrap();
        let lines = File::open(cluster.root().join("lines")).unwrap();
        refused(cluster.command(&["shell"]).stdin(lines), code, &["line 2", word]);
    }
}

fn its_locks_exclude_a_mount(cluster: &Cluster, mount: &Path) {
    let mut shell = cluster.command(&["shell"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut input, mut output) = (shell.stdin.take().unwrap(), BufReader::new(shell.stdout.take().unwrap()).lines());
    let mut ask = move |lines: &str| {
        writeln!(input, "{lines}").unwrap();
        output.next().unwrap().unwrap()
    };
    let file = File::open(mount.join("db")).unwrap();
    assert_eq!(ask("open db\nopen"), "read  dfs:/db");
    assert!(file.try_lock().is_err() && file.try_lock_shared().is_ok());
    file.unlock().unwrap();
    assert_eq!(ask("close db\nopen --write db\nopen"), "write dfs:/db");
    assert!(file.try_lock_shared().is_err());
    let mut second = bash("echo open --no-wait db | $DFS shell", cluster.root());
    refused(second.env("DFS_CONFIG", cluster.config_path()), 1, &["dfs:/db", "locked"]);
    drop(ask);
    assert!(shell.wait().unwrap().success());
    file.try_lock().unwrap();
}

/// Each key is typed once the screen shows what comes before it.
fn a_terminal_completes_asks_and_remembers(cluster: &Cluster) {
    let script = r#"HOME=$PWD TERM=xterm timeout 60 python3 - <<'END'
import os, pty
pid, terminal = pty.fork()
if pid == 0:
    os.execv(os.environ["DFS"], ["dfs", "shell"])
screen = b""
for awaited, keys in [
    (b"dfs:/> ", b"cd nowhere\r"), (b"no such file", b""), (b"dfs:/> ", b"cd a\t\r"),
    (b"dfs:/a b> ", b"pw\t\r"), (b"dfs:/a b\r\n", b""), (b"b> ", b"rm -r '/a b'\r"),
    (b"[y/N] ", b"n\r"), (b"nothing was changed", b""), (b"b> ", b"\x1b[A\r"),
    (b"[y/N] ", b"\x03"), (b"Press Enter", b"y\r"), (b"b> ", b"ls\r"), (b"c\r\n", b""), (b"b> ", b"rm -r '/a b'\r"),
    (b"[y/N] ", b"y\r"), (b"b> ", b"\x04"),
]:
    while awaited not in screen:
        screen += os.read(terminal, 4096)
    screen = screen.split(awaited, 1)[1]
    os.write(terminal, keys)
assert os.waitpid(pid, 0)[1] == 0
END
        ls mnt; cat .local/state/dfs/history"#;
    let said = run(cluster, script);
    assert!(said.starts_with("db\n") && said.contains("\ncd nowhere\n"), "{said}");
}
