//! A machine as `dfs init` and `dfs join` set it up, with a folder for its disks and a loopback address of its own.

use crate::{dfs, eventually, scratch, succeed};
use serde_json::Value;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::{TcpListener, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

/// Below those of `dfs up`.
const PORTS: std::ops::Range<u16> = 10_000..17_000;
const PORTS_EACH: u16 = 10;

pub struct Machine {
    pub name: String,
    pub address: String,
    /// The first of its ports.
    pub port: u16,
    _reservation: UnixDatagram,
    root: tempfile::TempDir,
    servers: BTreeMap<String, Child>,
}

/// The socket's name keeps other tests off these ports, even while no server has them.
fn reserve_ports() -> (u16, UnixDatagram) {
    let is_free = |port| UdpSocket::bind(("127.0.0.1", port)).is_ok() && TcpListener::bind(("127.0.0.1", port)).is_ok();
    let mut reserved = PORTS.step_by(PORTS_EACH.into()).filter_map(|first| {
        let name = SocketAddr::from_abstract_name(format!("dfs-test-ports-{first}")).unwrap();
        Some((first, UnixDatagram::bind_addr(&name).ok()?))
    });
    reserved.find(|(first, _)| (*first..first + PORTS_EACH).all(is_free)).unwrap()
}

impl Machine {
    pub fn new(name: &str, address: &str) -> Self {
        let (port, _reservation) = reserve_ports();
        Self {
            name: name.into(),
            address: address.into(),
            port,
            _reservation,
            root: scratch(),
            servers: BTreeMap::new(),
        }
    }

    pub fn root(&self) -> &Path {
        self.root.path()
    }

    /// Of `meta`, `block-N` or `client`.
    pub fn config(&self, part: &str) -> PathBuf {
        self.root().join(format!("etc/{part}.toml"))
    }

    /// `dfs ARGUMENTS`, confined to this machine's folder, with these disks in it.
    pub fn set_up(&self, arguments: &[&str], disks: &[&str]) -> Command {
        let mut command = dfs();
        command.args(arguments).current_dir(self.root());
        command.args(["--no-start", "--config-dir", "etc", "--data-dir", "lib", "--port", &self.port.to_string()]);
        command.args(["--name", &self.name, "--address", &self.address]);
        for disk in disks {
            fs::create_dir_all(self.root().join(disk)).unwrap();
            command.args(["--disk", disk]);
        }
        command
    }

    pub fn init(&mut self, flags: &[&str], disks: &[&str]) {
        succeed(self.set_up(&["init"], disks).args(flags));
        self.start();
        self.await_servers(1, disks.len());
    }

    pub fn join(&mut self, token: &str, disks: &[&str]) {
        succeed(&mut self.set_up(&["join", token], disks));
        self.start();
    }

    pub fn server_command(&self, server: &str) -> Command {
        let mut command = dfs();
        command
            .args([if server == "meta" { "meta-server" } else { "block-server" }, "--config"])
            .arg(self.config(server));
        command
    }

    /// Starts every configured server that is not running.
    pub fn start(&mut self) {
        for server in (1..PORTS_EACH).map(|number| format!("block-{number}")).chain(["meta".into()]) {
            if self.config(&server).exists() && !self.servers.contains_key(&server) {
                self.spawn(&server, self.server_command(&server));
            }
        }
    }

    pub fn spawn(&mut self, server: &str, mut command: Command) -> i32 {
        let log = File::options().create(true).append(true).open(self.root().join(format!("{server}.log"))).unwrap();
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn().unwrap();
        self.servers.entry(server.into()).or_insert(child).id() as i32
    }

    pub fn log(&self, server: &str) -> String {
        fs::read_to_string(self.root().join(format!("{server}.log"))).unwrap()
    }

    pub fn kill(&mut self, server: &str) {
        let mut child = self.servers.remove(server).unwrap();
        child.kill().and_then(|()| child.wait()).unwrap();
    }

    pub fn power_off(&mut self) {
        self.servers.keys().cloned().collect::<Vec<_>>().iter().for_each(|server| self.kill(server));
    }

    /// `dfs ARGUMENTS` with this machine's credential.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = dfs();
        command.args(arguments).env("DFS_CONFIG", self.config("client"));
        command
    }

    pub fn report(&self, arguments: &[&str]) -> Value {
        serde_json::from_slice(&self.command(arguments).arg("--json").output().unwrap().stdout).unwrap()
    }

    #[track_caller]
    pub fn invite(&self, arguments: &[&str]) -> String {
        let said: Value = serde_json::from_str(&succeed(self.command(&["invite", "--json"]).args(arguments))).unwrap();
        said["token"].as_str().unwrap().into()
    }

    /// Waits until exactly so many are up.
    #[track_caller]
    pub fn await_servers(&self, metas: usize, blocks: usize) {
        eventually(&format!("{metas} metadata servers and {blocks} block servers are up"), || {
            let status = self.report(&["status"]);
            let is_up = |server: &&Value| server["up"] == true && server["voter"] != false;
            ["metas", "blocks"].map(|kind| status[kind].as_array().unwrap().iter().filter(is_up).count())
                == [metas, blocks]
        });
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        for server in self.servers.keys().filter(|_| std::thread::panicking()) {
            self.log(server).lines().rev().take(4).for_each(|line| eprintln!("{} {server}: {line}", self.name));
        }
        self.power_off();
    }
}
