//! The Debian package, its units and `dfs doctor`. `scripts/check-hosts` installs and boots them.

use dfs_integration::{Cluster, eventually, repository, scratch, shell};
use serde_json::Value;

#[test]
fn the_package_has_a_working_binary_valid_units_and_a_manual() {
    let folder = scratch();
    let run = |script: &str| shell(script, folder.path());
    run(&format!("OUT=. '{}/scripts/package'; dpkg -x dfs_*.deb root", repository().display()));

    let depends = run("dpkg --field dfs_*.deb Depends");
    assert!(depends.contains("libc6") && depends.contains("fuse3"), "{depends}");
    assert_eq!(run("dpkg --contents dfs_*.deb | awk '$2 != \"root/root\" || $1 ~ /^[^l]....(w|...w)/'"), "");
    for helper in ["mount.dfs", "mount.fuse.dfs", "umount.fuse.dfs"] {
        assert!(run(&format!("root/usr/sbin/{helper} --help")).contains("mount"));
    }
    for (page, word) in [("man1/dfs.1", "doctor"), ("man1/dfs-join.1", "disk"), ("man8/mount.dfs.8", "SUBDIR")] {
        assert!(run(&format!("zcat root/usr/share/man/{page}.gz")).contains(word), "{page}");
    }
    let completed = run("set +eu; . root/usr/share/bash-completion/completions/dfs
        COMP_WORDS=(dfs doc) COMP_CWORD=1; _dfs dfs doc dfs; echo $COMPREPLY");
    assert_eq!(completed, "doctor\n");
    run("cd root/usr/share; test -s zsh/vendor-completions/_dfs; test -s fish/vendor_completions.d/dfs.fish");

    run("mkdir root/etc; systemd-sysusers --root=\"$PWD/root\"; grep -q ^dfs: root/etc/passwd");
    // A misspelt setting is only a line of output.
    let complaints = run("cp -n /lib/systemd/system/*.target root/usr/lib/systemd/system/
        systemd-analyze verify --root=\"$PWD/root\" --man=no dfs-meta.service dfs-block@1.service dfs-gateway.service 2>&1");
    assert_eq!(complaints, "");
}

/// The messages of the problems that one check finds.
fn problems(cluster: &Cluster, check: &str) -> Vec<String> {
    let output = cluster.command(&["doctor", "--json"]).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.code(), Some((report["problems"] != 0).into()));
    let findings = report["findings"].as_array().unwrap();
    assert!(findings.iter().all(|finding| finding["level"] == "ok" || finding["advice"].is_string()), "{report}");
    let wanted = findings.iter().filter(|finding| finding["check"] == check && finding["level"] == "problem");
    wanted.map(|finding| finding["message"].as_str().unwrap().into()).collect()
}

#[test]
fn doctor_names_what_it_cannot_reach() {
    let cluster = Cluster::empty();
    assert!(problems(&cluster, "config")[0].contains("client.toml"));
    cluster.up(&["--blocks", "3", "--ec", "2+1"]);
    eventually("doctor is content", || cluster.command(&["doctor"]).output().unwrap().status.success());

    for (server, name) in [("block-2", "block-2"), ("meta-1", cluster.config().metas[0].as_str())] {
        cluster.kill(&[server]);
        eventually(
            "doctor names only the dead server",
            || matches!(&problems(&cluster, "network")[..], [only] if only.contains(name)),
        );
    }
}
