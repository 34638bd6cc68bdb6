//! The one binary. Exit status: 0 done, 1 failed, 2 wrong usage.

mod cluster;
mod commands;
mod local;
mod output;
mod process;

use clap::{Parser, Subcommand};
use commands::{down, info, mount, mount_helper, server, set, status, umount_helper, up};
use std::path::Path;
use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A distributed filesystem for a few Linux machines.
#[derive(Parser)]
#[command(name = "dfs", version, after_help = "To try it: dfs up")]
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
    /// Mount a cluster
    Mount(mount::Args),
    /// Report a cluster's health
    Status(status::Args),
    /// Show where a file's shards are
    Info(info::Args),
    /// Change a cluster setting
    Set(set::Args),
    /// Run one metadata server
    MetaServer(server::Args),
    /// Run one block server
    BlockServer(server::Args),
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
        _ => match Cli::parse().command {
            Command::Up(args) => up::run(args),
            Command::Down(args) => down::run(args),
            Command::Mount(args) => mount::run(args),
            Command::Status(args) => status::run(args),
            Command::Info(args) => info::run(args),
            Command::Set(args) => set::run(args),
            Command::MetaServer(args) => server::run_meta(args),
            Command::BlockServer(args) => server::run_block(args),
        },
    }
}

fn main() -> ExitCode {
    // A process that panics has broken an invariant; it must not go on with half its tasks.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let Err(error) = run() else { return ExitCode::SUCCESS };
    // A reader such as `head` has seen enough.
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("{}{}", output::ERROR_PREFIX, output::printable(&format!("{error:#}")));
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
