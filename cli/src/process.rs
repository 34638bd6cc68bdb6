//! Being a long-running process, and starting one.

pub use dfs_common::process::has_ended;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

/// A request then passes through no more threads than it must.
pub fn single_thread() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().max_blocking_threads(32).build()
}

/// This binary again, in a session of its own, holding nothing of the caller's: no stream, terminal or directory.
pub fn detached_self() -> io::Result<Command> {
    self_again(true)
}

/// As [`detached_self`]; but without `new_session` it stays in the caller's process group until it leaves by itself.
pub fn self_again(new_session: bool) -> io::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg0("dfs").current_dir("/").stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    let detach = move || {
        // SAFETY: a system call that takes no pointer. Before Linux 5.11 it fails, and descriptors are inherited.
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) };
        if new_session { Ok(nix::unistd::setsid().map(drop)?) } else { Ok(()) }
    };
    // SAFETY: `detach` makes only system calls, which is all that may be done between fork and exec.
    unsafe { command.pre_exec(detach) };
    Ok(command)
}

pub fn raise_open_file_limit() -> io::Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?)
}

/// `$DFS_LOG` overrides the filter, as in `debug` or `dfs_client=debug,openraft=info`.
pub fn log_to(writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static) {
    // openraft logs each failed call to a dead peer as an error, several times a second.
    let default = Targets::new()
        .with_target("dfs", LevelFilter::INFO)
        .with_target("openraft", LevelFilter::OFF)
        .with_default(LevelFilter::ERROR);
    let filter = std::env::var("DFS_LOG").ok().and_then(|text| text.parse().ok()).unwrap_or(default);
    let lines = tracing_subscriber::fmt::layer().with_ansi(false).with_writer(writer);
    let lines = if crate::supervisor::logs_to_journal() { lines.without_time().boxed() } else { lines.boxed() };
    tracing_subscriber::registry().with(lines).with(filter).init();
}

/// Starts listening now; the future completes at the first request to stop. Needs a runtime.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let [interrupt, terminate, hangup] =
        [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
    let (mut interrupt, mut terminate, mut hangup) = (interrupt?, terminate?, hangup?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {},
            _ = terminate.recv() => {},
            _ = hangup.recv() => {},
        }
    })
}

/// Polls until the condition holds, and returns whether it did in time.
pub fn wait_until(limit: std::time::Duration, mut condition: impl FnMut() -> bool) -> bool {
    let began = std::time::Instant::now();
    while !condition() {
        if began.elapsed() > limit {
            return false;
        }
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    true
}
