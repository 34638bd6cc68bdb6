//! Ordinary work, on a healthy cluster.

use dfs_integration::*;
use std::fs;

#[test]
fn git_cargo_and_vim_work_on_a_mount() {
    let cluster = Cluster::start(&[]);
    let mount = cluster.mount("a", "");
    let script = r#"
        git init -q origin && cp -r "$SOURCE/common" origin/ && cd origin
        cargo init -q --name hello --vcs none .
        git add . && git -c user.name=t -c user.email=t@example.org commit -qm one
        git clone -q --no-local . ../clone && cd ../clone
        vim -u NONE -n -es -c '%s/world/dfs/' -c wq src/main.rs
        git fsck --full && git status --short
        cargo run -q --offline --target-dir target"#;
    assert_eq!(succeed(bash(script, &mount).env("SOURCE", repository())), " M src/main.rs\nHello, dfs!\n");
}

#[test]
fn a_tree_and_a_large_file_survive_a_restart_at_one_and_a_half_times_the_space() {
    let cluster = Cluster::start(&[]);
    let mount = cluster.mount("a", "");
    let big = noise(1, 200 * MIB + 12_345);
    fs::write(mount.join("big"), &big).unwrap();
    let overhead = cluster.block_bytes() as f64 / big.len() as f64;
    assert!((1.5..=1.55).contains(&overhead), "{overhead}");
    shell("cp -a /usr/include/linux tree", &mount);

    cluster.down();
    cluster.up(&[]);
    let mount = cluster.mount("a", "");
    assert!(fs::read(mount.join("big")).unwrap() == big);
    let listing = "find . -type f -printf '%p %m %U %s %T@\n' | sort";
    assert_eq!(shell(listing, &mount.join("tree")), shell(listing, "/usr/include/linux".as_ref()));
    shell("diff -r /usr/include/linux tree", &mount);
}

#[test]
fn the_narrowest_and_the_widest_codes_store_and_read() {
    for (code, blocks, spare) in [("1+0", "1", 0), ("2+1", "3", 1), ("40+20", "60", 20)] {
        let cluster = Cluster::start(&["--ec", code, "--blocks", blocks]);
        let data = noise(2, 9 * MIB + 1);
        fs::write(cluster.mount("a", "").join("f"), &data).unwrap();
        assert!(succeed(&mut cluster.command(&["info", "dfs:/f"])).contains(&format!(" {code} ")));
        (1..=spare).for_each(|number| cluster.kill(&[&format!("block-{number}")]));
        assert!(fs::read(cluster.mount("b", "").join("f")).unwrap() == data, "{code}");
    }
}
