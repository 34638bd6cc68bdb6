//! `put`, `get`, `ls`, `cat`, `mkdir`, `mv` and `rm`.

use super::{mounted, run};
use dfs_integration::*;
use serde_json::Value;
use std::fs;

#[track_caller]
fn refuses(cluster: &Cluster, line: &str, code: i32, words: &[&str]) {
    refused(cluster.command(&line.split(' ').collect::<Vec<_>>()).current_dir(cluster.root()), code, words);
}

#[test]
fn files_are_copied_listed_moved_and_removed_without_a_mount() {
    let (cluster, _) = mounted();
    a_tree_comes_back_as_it_was(&cluster);
    names_are_listed_safely(&cluster);
    nothing_is_destroyed_unasked(&cluster);
    a_path_on_a_mount_names_that_file(&cluster);
    mistakes_are_explained(&cluster);
    a_user_acts_as_themselves(&cluster);
}

fn a_tree_comes_back_as_it_was(cluster: &Cluster) {
    fs::write(cluster.root().join("large"), noise(1, 5 * MIB + 1)).unwrap();
    let script = r#"
        mkdir -p tree/{many,empty,sealed,odd}; mv large tree; cd tree
        for n in {1..300}; do echo $n > many/$n; done
        printf one > odd/$'a\nb\e[0m'; printf two > odd/$'c\xff'; ln -s /nowhere odd/link; : > nothing
        printf data | dd of=sparse bs=1M seek=512 status=none; truncate -s 1G sparse
        echo old > sealed/f; chmod 4711 sealed/f; touch -d '1960-01-01 00:00:00.5' sealed/f; chmod 555 sealed
        mkfifo pipe; cd ..
        dfs put -r tree dfs:/ 2>&1; dfs get -r dfs:/tree back
        describe() (cd $1; find . ! -type p -printf '%p %y %m %T@ %l\n' | sort)
        for copy in mnt/tree back; do
            diff -a <(describe tree) <(describe $copy); diff -r --no-dereference -x pipe -x sparse tree $copy
            test $(stat -c %s $copy/sparse) = $((1 << 30)); test $(du -k $copy/sparse | cut -f1) -lt 100
            test "$(dd if=$copy/sparse bs=4 skip=$((128 << 20)) count=1 status=none)" = data
        done
        dfs cat dfs:/tree/large dfs:/tree/many/7 | cmp - <(cat tree/large tree/many/7)
        dfs put -r tree dfs:/; test -z "$(find mnt . -maxdepth 1 -name '.dfs-partial*')""#;
    let said = run(cluster, script);
    assert!(said.contains("left out 1 file") && said.contains("Copied 307 files to back: 1.0 GiB.\n"), "{said}");
    assert!(said.ends_with("of which 1.0 GiB was there already.\n"), "{said}");
}

fn names_are_listed_safely(cluster: &Cluster) {
    assert_eq!(run(cluster, "dfs ls dfs:/tree/odd"), "a\\nb\\u{1b}[0m\nc\\xff\nlink\n");
    let long = run(cluster, "dfs ls -lR dfs:/tree");
    assert!(long.lines().any(|line| line.starts_with("-rws--x--x") && line.ends_with(" sealed/f")), "{long}");
    assert!(long.contains(" odd/link -> /nowhere\n"), "{long}");
    let json = |path| serde_json::from_str::<Value>(&run(cluster, &format!("dfs ls --json {path}"))).unwrap();
    let odd = json("dfs:/tree/odd");
    assert!(odd[0]["name"] == "a\nb\u{1b}[0m" && odd[1]["name_hex"] == "63ff" && odd[1]["size"] == 3, "{odd}");
    assert!(odd[2]["kind"] == "symlink" && odd[2]["path"] == "/tree/odd/link", "{odd}");
    assert_eq!(json("dfs:/tree/empty"), Value::Array(Vec::new()));
}

fn nothing_is_destroyed_unasked(cluster: &Cluster) {
    // Only their bytes tell these two apart.
    run(cluster, "printf 1 > one; printf 2 > two; touch -r one two; dfs put one two dfs:/");
    refuses(cluster, "put two dfs:/one", 2, &["replaces 1 existing file", "--yes"]);
    refuses(cluster, "get dfs:/two one", 2, &["replaces 1 existing file", "--yes"]);
    refuses(cluster, "mv dfs:/two dfs:/one", 2, &["replaces dfs:/one", "--yes"]);
    refuses(cluster, "rm -r dfs:/tree/many", 2, &["dfs:/tree/many", "300 files", "--yes"]);
    refuses(cluster, "rm dfs:/one dfs:/tree", 1, &["not empty", "-r"]);
    refuses(cluster, "rm dfs:/one dfs:/mistyped", 1, &["dfs:/mistyped", "no such file"]);
    assert_eq!(run(cluster, "cat one mnt/one mnt/two; ls mnt/tree/many | wc -l"), "112300\n");
    let script = "dfs put --yes two dfs:/one >&2; cat mnt/one; dfs mkdir -p dfs:/x/y; dfs mv --yes dfs:/two dfs:/one
        dfs mv dfs:/one dfs:/x/y; dfs rm -r --yes dfs:/tree; dfs ls -R";
    assert_eq!(run(cluster, script), "2x\nx/y\nx/y/one\n");
}

fn a_path_on_a_mount_names_that_file(cluster: &Cluster) {
    let script = r#"
        mkdir sub; dfs mount $DFS_CONFIG sub --source "$METAS:/x"; unset DFS_CONFIG
        dfs mv mnt/x mnt/renamed; ln -s $PWD/sub/y sub/absolute
        dfs put one sub/absolute >&2; dfs mkdir -p sub/p/q; cd sub/y; dfs cat one; dfs rm ../absolute; cd ../..
        umount sub; dfs ls -R mnt"#;
    let script = script.replace("$METAS", &cluster.config().metas[0]).replace("put one", "put --yes one");
    assert_eq!(run(cluster, &script), "1renamed\nrenamed/p\nrenamed/p/q\nrenamed/y\nrenamed/y/one\n");
    refuses(cluster, "rm -r --yes mnt/renamed/.", 1, &["cannot be removed"]);
    refuses(cluster, "put -r mnt/renamed dfs:/renamed/p", 1, &["into itself"]);
}

fn mistakes_are_explained(cluster: &Cluster) {
    for (line, code, words) in [
        ("put missing dfs:/", 1, ["missing", "No such file"]),
        ("put tree dfs:/", 1, ["tree", "with -r"]),
        ("put tree/pipe dfs:/", 1, ["tree/pipe", "FIFO"]),
        ("put one dfs:/missing/", 1, ["dfs:/missing/", "no such file"]),
        ("put one two dfs:/renamed/y/one", 1, ["several sources", "directory"]),
        ("put -r tree dfs:/renamed/y/one", 1, ["dfs:/renamed/y/one", "in the way"]),
        ("put one ./one dfs:/", 2, ["two sources", "one"]),
        ("put dfs:/one dfs:/two", 2, ["not on this machine", "get"]),
        ("put one two", 1, ["not on a dfs mount", "dfs:/PATH"]),
        ("get dfs:/renamed/y/one missing/one", 1, ["missing", "No such file"]),
        ("cat dfs:/renamed", 1, ["dfs:/renamed", "is a directory"]),
        ("mkdir dfs:/a/b", 1, ["dfs:/a/b", "-p"]),
        ("mv dfs:/renamed dfs:/renamed/y", 1, ["dfs:/renamed/y/renamed", "into itself"]),
        ("rm -r --yes dfs:/", 1, ["top directory", "cannot be removed"]),
    ] {
        refuses(cluster, line, code, &words);
    }
}

fn a_user_acts_as_themselves(cluster: &Cluster) {
    let script = r#"
        install -m 644 $DFS_CONFIG user.toml; install -d -o 1000 home mnt/home; mkdir -m 700 mnt/closed
        user() { DFS_CONFIG=user.toml setpriv --reuid 1000 --regid 1000 --clear-groups /proc/self/fd/9 "$@" 9< $DFS; }
        chmod 4755 tree/sealed/f; user put -r tree/sealed dfs:/home >&2; user get -r dfs:/home/sealed home >&2
        stat -c '%u %a' {mnt/home,home}/sealed{,/f}; user put one dfs:/ 2>&1 || user ls dfs:/closed 2>&1 || true"#;
    let said = run(cluster, script);
    assert!(said.starts_with("1000 555\n1000 755\n1000 555\n1000 755\n"), "{said}");
    assert!(said.contains("dfs:/one: permission denied") && said.contains("dfs:/closed: permission denied"), "{said}");
}
