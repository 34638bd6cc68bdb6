//! The one binary. Exit status: 0 done, 1 failed, 2 wrong usage.

mod choices;
mod cluster;
mod commands;
mod consent;
mod files;
mod help;
mod host;
mod local;
mod monitoring;
mod output;
mod people;
mod process;
mod progress;
mod supervisor;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use commands::*;
use files::Standalone;
use std::io::Write;
use std::path::Path;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A distributed filesystem for a few Linux machines.
#[derive(Parser)]
#[command(name = "dfs", version, after_help = help::EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster on this machine, and mount it
    Up(up::Args),
    /// Unmount and stop a cluster that `dfs up` started; the data stays
    Down(down::Args),
    /// Make a new cluster, with this machine as its first host
    Init(init::Args),
    /// Print a token that lets one more machine in
    Invite(invite::Args),
    /// Bring this machine, or more of its disks, into a cluster
    Join(join::Args),
    /// Mount a cluster
    Mount(mount::Args),
    /// List a directory
    Ls(Standalone<ls::Args>),
    /// Print files
    Cat(Standalone<cat::Args>),
    /// Print a CSV or TSV file as the web app's grid reads it
    Sheet(Standalone<sheet::Args>),
    /// Copy files from this machine into the cluster
    Put(Standalone<put::Args>),
    /// Copy files from the cluster to this machine
    Get(Standalone<get::Args>),
    /// Make directories
    Mkdir(Standalone<mkdir::Args>),
    /// Move or rename files
    Mv(Standalone<mv::Args>),
    /// Remove files
    Rm(Standalone<rm::Args>),
    /// Search names on the server
    Find(Standalone<find::Args>),
    /// Show at once how much a tree holds
    Du(Standalone<du::Args>),
    /// Work on files at a prompt, and hold locks
    Shell(shell::Args),
    /// List, restore and purge removed files
    Trash(Standalone<trash::Args>),
    /// Take, list, compare, restore, delete and schedule snapshots
    Snapshot(Standalone<snapshot::Args>),
    /// Make a writable copy of a tree that shares its data
    Clone(Standalone<clone::Args>),
    /// Show who created, changed, renamed or removed a path
    Log(Standalone<log::Args>),
    /// Print changes from all mounts as they happen
    Watch(Standalone<watch::Args>),
    /// Add, list and remove users, and change passwords
    User(user::Args),
    /// Log in as a user, to mount and to use the commands without root
    Login(login::Args),
    /// Forget this machine's login
    Logout(login::LogoutArgs),
    /// List the quotas, or set one on a directory or a user
    Quota(Standalone<quota::Args>),
    /// Show or set how a directory's files are stored
    Policy(Standalone<policy::Args>),
    /// Compare erasure codes, for this cluster or an imagined one
    Plan(plan::Args),
    /// Give a disk a class, or mark it as always on
    Label(label::Args),
    /// Report a cluster's health, and what can fail without loss
    Status(status::Args),
    /// List the background jobs and their progress
    Jobs(jobs::Args),
    /// List the servers, hosts and administrators that have been let in
    Members(members::Args),
    /// Show where a file's shards are
    Info(info::Args),
    /// Watch a mount's operations, latencies and cache hits
    Top(top::Args),
    /// Look for problems with this machine and its network
    Doctor(doctor::Args),
    /// Measure the speed of a mount, or of any directory
    Bench(bench::Args),
    /// List the cluster's settings, or change one
    Set(set::Args),
    /// Empty a disk, so that it can be unplugged
    Drain(drain::Args),
    /// Take a server out of the cluster for good
    Remove(remove::Args),
    /// Cut off a machine at once
    Revoke(revoke::Args),
    /// Verify every stored byte now, and rebuild what is bad
    Scrub(scrub::Args),
    /// Check the metadata and the shards, and name any lost files
    Fsck(fsck::Args),
    /// Save the metadata and the cluster's keys to a file
    Backup(backup::Args),
    /// Bring a cluster back from a backup and its block servers
    Restore(restore::Args),
    /// Go on from one surviving metadata server
    Recover(recover::Args),
    /// Run one metadata server
    MetaServer(server::Args),
    /// Run one block server
    BlockServer(server::Args),
    /// Serve the web app, the HTTP API and WebDAV
    Gateway(gateway::Args),
    /// Write the man pages and the shell completions
    #[command(hide = true)]
    Manual(manual::Args),
}

/// The whole command line, with its help.
fn command() -> clap::Command {
    help::grouped(Cli::command())
}

/// A mistake in the command line that clap cannot see.
#[derive(Debug)]
struct Usage(String);

impl std::fmt::Display for Usage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

fn run() -> anyhow::Result<()> {
    let program = std::env::args_os().next().unwrap_or_default();
    match Path::new(&program).file_name().and_then(|name| name.to_str()) {
        Some("mount.dfs" | "mount.fuse.dfs") => mount_helper::run(Parser::parse()),
        Some("umount.dfs" | "umount.fuse.dfs") => umount_helper::run(Parser::parse()),
        _ => match Cli::from_arg_matches(&command().get_matches())?.command {
            Command::Up(args) => up::run(args),
            Command::Down(args) => down::run(args),
            Command::Init(args) => init::run(args),
            Command::Invite(args) => invite::run(args),
            Command::Join(args) => join::run(args),
            Command::Mount(args) => mount::run(args),
            Command::Ls(args) => files::run(args),
            Command::Cat(args) => files::run(args),
            Command::Sheet(args) => files::run(args),
            Command::Put(args) => files::run(args),
            Command::Get(args) => files::run(args),
            Command::Mkdir(args) => files::run(args),
            Command::Mv(args) => files::run(args),
            Command::Rm(args) => files::run(args),
            Command::Shell(args) => shell::run(args),
            Command::User(args) => user::run(args),
            Command::Login(args) => login::run(args),
            Command::Logout(args) => login::log_out(args),
            Command::Quota(args) => files::run(args),
            Command::Policy(args) => files::run(args),
            Command::Plan(args) => plan::run(args),
            Command::Label(args) => label::run(args),
            Command::Du(args) => files::run(args),
            Command::Find(args) => files::run(args),
            Command::Snapshot(args) => files::run(args),
            Command::Clone(args) => files::run(args),
            Command::Trash(args) => files::run(args),
            Command::Log(args) => files::run(args),
            Command::Watch(args) => files::run(args),
            Command::Status(args) => status::run(args),
            Command::Jobs(args) => jobs::run(args),
            Command::Members(args) => members::run(args),
            Command::Info(args) => info::run(args),
            Command::Top(args) => top::run(args),
            Command::Doctor(args) => doctor::run(args),
            Command::Bench(args) => bench::run(args),
            Command::Set(args) => set::run(args),
            Command::Drain(args) => drain::run(args),
            Command::Remove(args) => remove::run(args),
            Command::Revoke(args) => revoke::run(args),
            Command::Scrub(args) => scrub::run(args),
            Command::Fsck(args) => fsck::run(args),
            Command::Backup(args) => backup::run(args),
            Command::Restore(args) => restore::run(args),
            Command::Recover(args) => recover::run(args),
            Command::Manual(args) => manual::run(args),
            Command::MetaServer(args) => server::run_meta(args),
            Command::BlockServer(args) => server::run_block(args),
            Command::Gateway(args) => gateway::run(args),
        },
    }
}

fn main() {
    // A process that panics has broken an invariant; it must not go on with half its tasks.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // The WebDAV library shares no state between requests, so only the one that it choked on need fail.
        // A sheet's document is thrown away after one, and loaded again.
        let is_in = |library| panic.location().is_some_and(|place| place.file().contains(library));
        let is_confined = is_in("/dav-server-") || is_in("/yrs-");
        report(panic);
        if !is_confined {
            std::process::abort();
        }
    }));
    let status = run().map_or_else(|error| complain(&error), |()| 0);
    let _ = std::io::stdout().flush();
    // SAFETY: it takes no pointer. `exit` would run RocksDB's static destructors under threads that still use them.
    unsafe { libc::_exit(status) }
}

/// Returns the exit status.
fn complain(error: &anyhow::Error) -> i32 {
    // A reader such as `head` has seen enough.
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) {
        return 0;
    }
    eprintln!("{}{}", output::ERROR_PREFIX, output::printable(&format!("{error:#}")));
    if error.is::<dfs_meta_server::Retired>() && supervisor::is_present() {
        return supervisor::DO_NOT_RESTART;
    }
    if error.is::<Usage>() { 2 } else { 1 }
}
