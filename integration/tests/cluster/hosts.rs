//! Clusters made by `dfs init`, `dfs invite` and `dfs join`, each machine on a loopback address of its own.

use dfs_integration::*;
use nix::sys::signal::Signal;
use serde_json::Value;
use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::time::Duration;

const TWO_DISKS: &[&str] = &["d1", "d2"];

fn first_machine(disks: &[&str]) -> Machine {
    let mut machine = Machine::new("nas1", "127.0.0.1");
    machine.init(&[], disks);
    machine
}

/// `desk` lends only its folder and its cleaning up.
fn mount(desk: &Cluster, machine: &Machine, name: &str) -> PathBuf {
    desk.mount_with(&machine.config("client"), name, "")
}

fn block(status: &Value, name: &str) -> Value {
    let mut blocks = status["blocks"].as_array().unwrap().iter();
    blocks.find(|block| block["name"] == name && block["replaced"] == false).cloned().unwrap_or_default()
}

#[test]
fn three_hosts_of_two_disks_survive_a_whole_host_and_status_says_when() {
    let mut nas1 = first_machine(TWO_DISKS);
    let (mut nas2, mut nas3) = (Machine::new("nas2", "::1"), Machine::new("nas3", "localhost"));
    nas2.join(&nas1.invite(&["storage"]), TWO_DISKS);
    nas1.await_servers(2, 4);
    assert_eq!(nas1.report(&["status"])["tolerates"]["hosts"], 0);
    assert!(succeed(&mut nas1.command(&["status"])).contains("Warning: "));

    nas3.join(&nas2.invite(&["storage"]), TWO_DISKS);
    nas1.await_servers(3, 6);
    let (mut laptop, desk) = (Machine::new("laptop", "127.0.0.4"), Cluster::empty());
    laptop.join(&nas3.invite(&["host"]), &[]);
    let (first, data) = (mount(&desk, &laptop, "a"), noise(1, 9 * MIB));
    fs::write(first.join("before"), &data).unwrap();
    eventually("a host may fail", || {
        let status = nas1.report(&["status"]);
        status["health"] == "ok" && status["tolerates"]["hosts"] == 1 && status["tolerates"]["disks"] == 2
    });
    let text = succeed(&mut nas1.command(&["status"]));
    assert!(text.contains(&format!("[::1]:{}", nas2.port + 2)) && text.contains("nas3-disk1"), "{text}");
    assert!(!text.contains("Warning"), "{text}");

    nas1.power_off();
    fs::write(first.join("after"), &data).unwrap();
    let second = mount(&desk, &laptop, "b");
    assert!(["before", "after"].iter().all(|name| fs::read(second.join(name)).unwrap() == data));
    nas2.await_servers(2, 4);
    eventually("no further host may fail", || nas2.report(&["status"])["tolerates"]["hosts"] == 0);
    assert!(succeed(&mut nas2.command(&["status"])).contains("Warning: "));
}

#[test]
fn keys_are_private_and_stay_on_their_machine_and_odd_names_stay_text() {
    let nas1 = first_machine(&["d1"]);
    let mut odd = Machine::new(r#"a"b'c\$(d)#%i=é"#, "127.0.0.2");
    let said = succeed(odd.set_up(&["join", &nas1.invite(&["storage"])], &["my \"disk\""]).args(["--zone", "[x]"]));
    assert!(said.contains("dfs meta-server --config") && said.contains("dfs status"), "{said}");
    odd.start();
    nas1.await_servers(2, 2);
    let status = nas1.report(&["status"]);
    let disk = block(&status, &format!("{}-disk1", odd.name));
    assert_eq!([&disk["host"], &disk["zone"], &status["ec"]], [&*odd.name, "[x]", "2+1"]);
    assert_eq!(status["settings"]["backup-every"], "1d");

    for machine in [&nas1, &odd] {
        let modes = shell("stat -c %a etc/{meta,block-1,client}.toml lib/* */dfs-block | xargs", machine.root());
        assert_eq!(modes, "600 600 600 700 700 700\n");
    }
    for part in ["meta", "block-1", "client"] {
        let text = fs::read_to_string(odd.config(part)).unwrap();
        assert!(text.contains("\n# Metadata servers."), "{part}.toml has no comments");
        let key = text.lines().skip_while(|line| !line.contains("BEGIN PRIVATE")).nth(2).unwrap();
        let search = bash(r#"grep -rlF -- "$KEY" ."#, nas1.root()).env("KEY", key).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&search.stdout), "");
    }
}

#[test]
fn a_bad_token_is_refused_by_name() {
    let (nas1, mut other) = (first_machine(&["d1"]), Machine::new("other", "127.0.0.2"));
    let (brief, token) = (nas1.invite(&["host", "--expires", "1s"]), nas1.invite(&["host"]));
    let join = |name: &str, token: &str, code: i32, words: &[&str]| {
        let machine = Machine::new(name, "127.0.0.3");
        refused(&mut machine.set_up(&["join", token], &[]), code, words);
        assert!(!machine.config("client").exists());
    };
    join("a", "hello", 1, &["not a dfs token"]);
    join("a", &token[..token.len() - 5], 1, &["mistyped"]);
    refused(&mut other.set_up(&["join", &token], &["d1"]), 2, &["`host`", "--disk"]);

    Machine::new("desk", "127.0.0.3").join(&token, &[]);
    join("a", &token, 1, &["used already", "dfs invite"]);
    join("desk", &nas1.invite(&["host"]), 1, &["desk", "in use", "--name"]);

    other.init(&[], &["d1"]);
    let mut foreign: dfs_common::trust::Token = other.invite(&["host"]).parse().unwrap();
    refused(&mut nas1.set_up(&["join", &foreign.to_string()], &[]), 1, &["another cluster"]);
    foreign.metas = vec![format!("127.0.0.1:{}", nas1.port)];
    join("a", &foreign.to_string(), 1, &["token", "this cluster"]);

    // Lives count in whole seconds of the wall clock, which the leader shares with this test.
    let now = std::time::SystemTime::now();
    eventually("the token's second is over", || now.elapsed().is_ok_and(|passed| passed > Duration::from_secs(2)));
    join("a", &brief, 1, &["expired", "dfs invite"]);
}

#[test]
fn local_problems_spend_no_token_and_an_interrupted_join_goes_on() {
    let (nas1, mut nas2) = (first_machine(&["d1"]), Machine::new("nas2", "127.0.0.2"));
    refused(&mut nas1.set_up(&["init"], &["d2"]), 1, &["in a cluster already", "dfs join"]);
    let token = nas1.invite(&["storage"]);
    refused(nas2.set_up(&["join", &token], &[]).args(["--disk", "nowhere"]), 1, &["nowhere", "mounted"]);
    refused(&mut nas2.set_up(&["join", &token], &["d1", "d1"]), 2, &["twice"]);
    let squatter = UdpSocket::bind(("127.0.0.2", nas2.port + 1)).unwrap();
    refused(&mut nas2.set_up(&["join", &token], &["d1"]), 1, &[&(nas2.port + 1).to_string(), "--port"]);
    drop(squatter);
    assert!(!nas2.root().join("etc").exists());

    // This is met only after the token is spent, and after the servers' files are written.
    shell("mkdir lib; touch lib/backups", nas2.root());
    refused(&mut nas2.set_up(&["join", &token], &["d1"]), 1, &["backups"]);
    shell("rm lib/backups", nas2.root());
    nas2.join(&token, &["d1"]);
    nas1.await_servers(2, 2);
    assert_eq!(shell("ls etc | xargs", nas2.root()), "block-1.toml client.toml meta.toml\n");
}

#[test]
fn disks_are_added_moved_missed_and_replaced() {
    let mut nas1 = first_machine(&["d1"]);
    let token = nas1.invite(&["disk"]);
    refused(&mut nas1.set_up(&["join", &token], &["d1"]), 1, &["d1/dfs-block", "already"]);
    nas1.join(&token, &["d2", "d3"]);
    nas1.await_servers(1, 3);
    let (desk, data) = (Cluster::empty(), noise(2, 5 * MIB));
    let mounted = mount(&desk, &nas1, "a");
    fs::write(mounted.join("f"), &data).unwrap();

    nas1.kill("block-2");
    shell("sed -i -E '/^(listen|advertise)/s/127.0.0.1/127.0.0.9/' etc/block-2.toml", nas1.root());
    nas1.start();
    let moved = format!("127.0.0.9:{}", nas1.port + 2);
    eventually("the new address shows", || block(&nas1.report(&["status"]), "nas1-disk2")["address"] == *moved);

    nas1.kill("block-3");
    shell("mv d3 unmounted; mkdir d3", nas1.root());
    refused(&mut nas1.server_command("block-3"), 1, &["d3/dfs-block", "is the disk mounted?"]);
    assert_eq!(fs::read_dir(nas1.root().join("d3")).unwrap().count(), 0);
    // Each of these needs the server that has moved.
    fs::write(mounted.join("g"), &data).unwrap();
    assert!(fs::read(mount(&desk, &nas1, "b").join("f")).unwrap() == data);

    nas1.await_servers(1, 2);
    nas1.join(&nas1.invite(&["disk"]), &["d3"]);
    eventually("the new disk is filled", || {
        let status = nas1.report(&["status"]);
        status["health"] == "ok" && block(&status, "nas1-disk3")["shards"].as_u64() > Some(0)
    });
}

fn get(port: u16, path: &str) -> String {
    let mut reply = String::new();
    let _ = TcpStream::connect(("127.0.0.1", port)).and_then(|mut stream| {
        write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
        stream.read_to_string(&mut reply)
    });
    reply
}

#[test]
fn servers_answer_for_their_health_and_keep_their_supervisor_informed() {
    let mut nas1 = first_machine(&["d1"]);
    for (port, metric) in [(nas1.port, "dfs_meta_leader 1"), (nas1.port + 1, "dfs_block_free_bytes ")] {
        eventually("the server is healthy", || get(port, "/health").starts_with("HTTP/1.1 200"));
        eventually(&format!("{metric} shows"), || get(port, "/metrics").contains(metric));
    }
    for (server, port) in [("block-1", nas1.port + 1), ("meta", nas1.port)] {
        nas1.kill(server);
        let _squatter = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let path = nas1.root().join(format!("{server}.notify"));
        let supervisor = UnixDatagram::bind(&path).unwrap();
        supervisor.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let expect = |state: &str| {
            let mut message = [0; 64];
            while supervisor.recv(&mut message).map(|len| &message[..len]).unwrap() != state.as_bytes() {}
        };
        let mut command = nas1.server_command(server);
        command.env("NOTIFY_SOCKET", &path).env("WATCHDOG_USEC", "1000000").env_remove("WATCHDOG_PID");
        let pid = nas1.spawn(server, command);
        ["READY=1", "WATCHDOG=1", "WATCHDOG=1"].into_iter().for_each(expect);
        assert!(nas1.log(server).contains("without metrics"));
        signal(pid, Signal::SIGTERM);
        expect("STOPPING=1");
        eventually("the server ends", || has_ended(pid));
    }
}

#[test]
fn a_machine_that_lost_its_metadata_and_its_keys_is_restored_from_a_backup() {
    let (mut nas1, desk, data) = (first_machine(&["d1", "d2", "d3"]), Cluster::empty(), noise(3, 5 * MIB));
    let first = mount(&desk, &nas1, "a");
    fs::write(first.join("f"), &data).unwrap();
    desk.kill_mount(&first);
    succeed(nas1.command(&["backup"]).arg(nas1.root().join("saved")));
    refused(&mut nas1.set_up(&["restore", "saved", "--yes"], &[]), 1, &["still has a leader"]);

    nas1.kill("meta");
    shell("rm -r lib etc/{meta,client}.toml*", nas1.root());
    succeed(&mut nas1.set_up(&["restore", "saved", "--yes"], &[]));
    nas1.start();
    assert!(fs::read(mount(&desk, &nas1, "b").join("f")).unwrap() == data);
    succeed(&mut nas1.command(&["restore", "--finish", "--yes"]));
    assert_eq!(nas1.report(&["status"])["restore"], "none");
}
