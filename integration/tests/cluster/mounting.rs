//! Mounting before the servers are up, and watching a mount.

use dfs_integration::*;
use serde_json::Value;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Stdio;

fn control(mount: &Path, name: &str) -> Value {
    serde_json::from_slice(&xattr::get(mount, format!("system.dfs.{name}")).unwrap().unwrap()).unwrap()
}

fn get(mount: &Path, page: &str) -> String {
    let mut stream = TcpStream::connect(control(mount, "mount")["metrics"].as_str().unwrap()).unwrap();
    write!(stream, "GET {page} HTTP/1.1\r\n\r\n").unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

/// As `mount -t dfs` does it, but in the foreground.
struct Subdirectory(std::process::Child);

impl Subdirectory {
    fn mount(cluster: &Cluster, name: &str) -> Self {
        let (path, source) = (cluster.root().join(name), format!("{}:/{name}", cluster.config().metas.join(",")));
        fs::create_dir(&path).unwrap();
        let mut command = dfs();
        command.arg("mount").args([&cluster.config_path(), &path]).args(["-f", "-o", "nofail", "--source", &source]);
        Self(command.stderr(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Subdirectory {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn a_mount_made_before_its_servers_waits_for_them() {
    let cluster = Cluster::start(&[]);
    shell("mkdir -m 750 sub; echo inner > sub/f; echo outer > f", &cluster.mount("first", ""));
    cluster.down();

    let _daemons = ["sub", "missing"].map(|name| Subdirectory::mount(&cluster, name));
    let (whole, brief) = (cluster.mount("whole", "_netdev,timeout=0"), cluster.mount("brief", "bg,timeout=1"));
    let [sub, missing] = ["sub", "missing"].map(|name| cluster.root().join(name));
    eventually("all are mounted", || [&sub, &missing].iter().all(|path| fs::metadata(path).unwrap().ino() == 1));
    shell("stat whole; stat -f whole; mountpoint whole", cluster.root());
    assert!(get(&whole, "/health").starts_with("HTTP/1.1 503"));
    assert_eq!(fs::read(brief.join("f")).unwrap_err().raw_os_error(), Some(libc::EIO));
    xattr::get(&brief, "system.dfs.sync").unwrap();
    nix::mount::umount(&brief).unwrap();
    eventually("its daemon ends", || has_ended(cluster.daemon(&brief)));

    let readers = [&whole, &sub].map(|mount| {
        let file = mount.join("f");
        let reader = std::thread::spawn(|| fs::read_to_string(file).unwrap());
        eventually("it waits", || control(mount, "stats")["operations"]["lookup"]["waiting"] == 1);
        reader
    });
    cluster.up(&[]);
    assert_eq!(readers.map(|reader| reader.join().unwrap()), ["outer\n", "inner\n"]);
    assert_eq!(fs::metadata(&sub).unwrap().mode() & 0o777, 0o750);
    eventually("it is healthy", || get(&whole, "/health").starts_with("HTTP/1.1 200"));
    assert_eq!(fs::write(missing.join("f"), "").unwrap_err().raw_os_error(), Some(libc::ENOENT));
    fs::create_dir(whole.join("missing")).unwrap();
    eventually("the directory is found", || fs::write(missing.join("f"), "late").is_ok());
    assert_eq!(fs::read(whole.join("missing/f")).unwrap(), b"late");
}

#[test]
fn the_kernel_keeps_no_attributes_of_a_file_that_another_mount_keeps_changing() {
    let cluster = Cluster::start(&["--blocks", "3", "--ec", "2+1"]);
    let (a, b) = (cluster.mount("a", ""), cluster.mount("b", "metrics=127.0.0.1:0"));
    shell("touch a/f; stat b/f; chmod 600 a/f", cluster.root());
    (0..200)
        .for_each(|_| assert_eq!(fs::metadata(b.join("f")).unwrap().mode(), fs::metadata(a.join("f")).unwrap().mode()));
    let metrics = get(&b, "/metrics");
    let asked =
        metrics.lines().find_map(|line| line.strip_prefix("dfs_mount_operation_seconds_count{op=\"getattr\"} "));
    assert!(asked.unwrap().parse::<u32>().unwrap() >= 199, "{metrics}");
}

#[test]
fn top_and_the_metrics_show_what_a_mount_does() {
    let cluster = Cluster::start(&[]);
    let (a, b) = (cluster.mount("a", ""), cluster.mount("b", "metrics=127.0.0.1:0"));
    fs::write(a.join("f"), noise(1, 2 * MIB)).unwrap();
    shell("cat f > /dev/null; mkdir one two three", &b);
    let metrics = get(&b, "/metrics");
    for line in [
        "dfs_mount_connected 1",
        "dfs_mount_errors_total 0",
        "dfs_mount_read_bytes_total 2097152",
        "dfs_mount_operation_seconds_count{op=\"make\"} 3",
        "dfs_mount_operation_seconds_bucket{le=\"+Inf\",op=\"make\"} 3",
    ] {
        assert!(metrics.lines().any(|found| found == line), "no {line} in {metrics}");
    }
    assert!(get(&a, "/metrics").contains("\ndfs_mount_written_bytes_total 2097152\n"));

    let top = |flags: &[&str]| succeed(dfs().arg("top").arg(b.join("one")).args(["--interval", "50ms"]).args(flags));
    assert_eq!(top(&["--json", "--count", "2"]).lines().count(), 2);
    let text = top(&["--count", "1"]);
    assert!(text.contains("OPERATION") && text.contains("\nmake "), "{text}");
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            eventually("top shows the listings", || {
                let report: Value = serde_json::from_str(&top(&["--json", "--count", "1"])).unwrap();
                report["operations"]["readdir"]["p99_micros"].is_u64() && report["cache_hit_rate"].as_f64() > Some(0.0)
            });
        });
        while !watcher.is_finished() {
            shell("ls; sleep 0.01", &b);
        }
    });
    refused(dfs().arg("top").arg(cluster.root()), 1, &["dfs mount"]);
    let mut bad = dfs();
    refused(bad.arg("mount").args([&cluster.config_path(), &a]).args(["-o", "metrics=here"]), 2, &["metrics=\"here\""]);
}
