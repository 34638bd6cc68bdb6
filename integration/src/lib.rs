//! Real clusters for tests: separate server processes, real mounts, and cleaning up after both. Needs root.

mod machine;

pub use dfs_common::process::has_ended;
pub use machine::Machine;

use dfs_common::config::{self, ClientConfig};
use dfs_common::data_folder::running_pid;
use nix::mount::{MntFlags, umount2};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rand::{RngCore, SeedableRng};
use serde_json::Value;
use std::cell::RefCell;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

pub const MIB: usize = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(60);

/// The binary of the build that these tests are part of.
pub fn binary() -> PathBuf {
    let path = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("dfs");
    assert!(path.exists(), "{} is not built: run the tests with scripts/test", path.display());
    path
}

pub fn dfs() -> Command {
    let mut command = Command::new(binary());
    command.env_remove("DFS_CONFIG");
    command
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    check(command, output)
}

/// Does not wait for what the script leaves in the background, which would hold a pipe open and hide a failure.
#[track_caller]
pub fn succeed_script(script: &mut Command) -> String {
    let [out, err] = [(); 2].map(|()| tempfile::Builder::new().append(true).tempfile().unwrap());
    script.stdin(Stdio::null()).stdout(out.as_file().try_clone().unwrap()).stderr(err.as_file().try_clone().unwrap());
    let status = script.status().unwrap();
    check(script, Output { status, stdout: fs::read(&out).unwrap(), stderr: fs::read(&err).unwrap() })
}

#[track_caller]
fn check(command: &Command, Output { status, stdout, stderr }: Output) -> String {
    let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
    assert!(status.success(), "{command:?} ended with {status}\n{stdout}\n{stderr}");
    stdout.into()
}

/// Checks that the command fails with this status and one line that has all these words.
#[track_caller]
pub fn refused(command: &mut Command, code: i32, words: &[&str]) {
    let output = command.output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{command:?} said: {complaint}");
    assert_eq!(complaint.lines().count(), 1, "{complaint}");
    assert!(words.iter().all(|word| complaint.contains(word)), "expected {words:?} in: {complaint}");
}

/// Bash that stops at the first failure, with `$DFS` set.
pub fn bash(script: &str, directory: &Path) -> Command {
    let mut command = Command::new("bash");
    command.args(["-euo", "pipefail", "-c", script]).current_dir(directory).env("DFS", binary());
    command
}

#[track_caller]
pub fn shell(script: &str, directory: &Path) -> String {
    succeed_script(&mut bash(script, directory))
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < PATIENCE, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rand::rngs::SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// A folder that every user may enter.
pub fn scratch() -> tempfile::TempDir {
    let folder = tempfile::Builder::new().prefix("dfs-test-").tempdir().unwrap();
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
    folder
}

pub struct Cluster {
    root: tempfile::TempDir,
    daemons: RefCell<Vec<(PathBuf, i32)>>,
}

impl Cluster {
    /// Nothing runs yet.
    pub fn empty() -> Self {
        assert!(nix::unistd::geteuid().is_root(), "these tests mount filesystems, and need root");
        Self { root: scratch(), daemons: RefCell::default() }
    }

    pub fn start(flags: &[&str]) -> Self {
        let cluster = Self::empty();
        cluster.up(flags);
        cluster
    }

    /// For the test's own files.
    pub fn root(&self) -> &Path {
        self.root.path()
    }

    pub fn data(&self) -> PathBuf {
        self.root().join("data")
    }

    pub fn config_path(&self) -> PathBuf {
        self.data().join("client.toml")
    }

    pub fn config(&self) -> ClientConfig {
        config::load(&self.config_path()).unwrap()
    }

    pub fn up_command(&self) -> Command {
        let mut command = dfs();
        command.arg("up").arg(self.data()).args(["--detach", "--no-mount"]);
        command
    }

    pub fn up(&self, flags: &[&str]) {
        succeed(self.up_command().args(flags));
    }

    pub fn down(&self) {
        succeed(dfs().arg("down").arg(self.data()));
        self.daemons.borrow_mut().clear();
    }

    /// `dfs ARGUMENTS` on this cluster.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = dfs();
        command.args(arguments).env("DFS_CONFIG", self.config_path());
        command
    }

    pub fn status(&self) -> Value {
        serde_json::from_slice(&self.command(&["status", "--json"]).output().unwrap().stdout).unwrap()
    }

    pub fn mount(&self, name: &str, options: &str) -> PathBuf {
        self.mount_with(&self.config_path(), name, options)
    }

    /// With any credential, of any cluster.
    pub fn mount_with(&self, config: &Path, name: &str, options: &str) -> PathBuf {
        fs::create_dir_all(self.data().join("logs")).unwrap();
        let path = self.root().join(name);
        let _ = fs::create_dir(&path);
        let options = format!("{options},log={}", self.data().join(format!("logs/mount-{name}.log")).display());
        succeed(dfs().arg("mount").args([config, &path]).args(["-o", &options]));
        let info: Value = serde_json::from_slice(&xattr::get(&path, "system.dfs.mount").unwrap().unwrap()).unwrap();
        self.daemons.borrow_mut().push((path.clone(), info["pid"].as_i64().unwrap() as i32));
        path
    }

    /// The process of the latest mount there.
    pub fn daemon(&self, mount: &Path) -> i32 {
        self.daemons.borrow().iter().rfind(|(path, _)| path == mount).unwrap().1
    }

    pub fn kill_mount(&self, mount: &Path) {
        end(self.daemon(mount));
        self.daemons.borrow_mut().retain(|(path, _)| path != mount);
    }

    pub fn pid(&self, server: &str) -> i32 {
        running_pid(&self.data().join(server)).unwrap_or_else(|| panic!("{server} is not running"))
    }

    pub fn kill(&self, servers: &[&str]) {
        servers.iter().for_each(|server| end(self.pid(server)));
    }

    /// Every server and every mount, with `SIGKILL`, at nearly the same moment.
    pub fn kill_everything(&self) {
        let folders = fs::read_dir(self.data()).into_iter().flatten().flatten();
        let servers = folders.filter(|entry| entry.file_name() != "mnt").filter_map(|entry| running_pid(&entry.path()));
        let daemons = self.daemons.take().into_iter().map(|(_, pid)| pid).filter(|&pid| self.runs_for_us(pid));
        let pids: Vec<_> = daemons.chain(servers).collect();
        pids.iter().for_each(|&pid| signal(pid, Signal::SIGKILL));
        pids.into_iter().for_each(end);
    }

    /// A daemon may have ended, and its number may have been reused.
    fn runs_for_us(&self, pid: i32) -> bool {
        let command = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        String::from_utf8_lossy(&command).contains(self.root().to_str().unwrap())
    }

    /// What the block servers' folders take on disk.
    pub fn block_bytes(&self) -> u64 {
        self.disk_usage("block-*").iter().sum()
    }

    /// The bytes of each folder that matches. `du` fails if a server deletes a file under it.
    pub fn disk_usage(&self, pattern: &str) -> Vec<u64> {
        let mut listing = String::new();
        eventually("du gets through", || {
            let output = bash(&format!("du -sB1 {pattern} | cut -f1"), &self.data()).output().unwrap();
            listing = String::from_utf8_lossy(&output.stdout).into();
            output.status.success()
        });
        listing.lines().map(|bytes| bytes.parse().unwrap()).collect()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = bash("tail -n 8 data/logs/m*", self.root()).output().unwrap();
            eprintln!("{}", String::from_utf8_lossy(&logs.stdout));
        }
        self.kill_everything();
        let table = fs::read_to_string("/proc/self/mounts").unwrap();
        let ours = table
            .lines()
            .rev()
            .filter_map(|line| line.split(' ').nth(1))
            .filter(|path| Path::new(path).starts_with(self.root()));
        for path in ours {
            let _ = umount2(path, MntFlags::MNT_DETACH);
        }
    }
}

pub fn signal(pid: i32, signal: Signal) {
    let _ = kill(Pid::from_raw(pid), signal);
}

fn end(pid: i32) {
    signal(pid, Signal::SIGKILL);
    eventually("a killed process ends", || has_ended(pid));
}
