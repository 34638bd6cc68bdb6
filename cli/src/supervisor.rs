//! Telling systemd how a server is doing, as sd_notify(3) describes. Without systemd it does nothing.

use std::convert::Infallible;
use std::env;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

/// The exit status that the unit lists under `RestartPreventExitStatus`.
pub const DO_NOT_RESTART: i32 = 78;
const FEEDS_PER_LIMIT: u32 = 4;

pub fn is_present() -> bool {
    env::var_os("NOTIFY_SOCKET").is_some()
}

pub fn notify(state: &str) {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else { return };
    let send = || -> io::Result<usize> {
        let address = match name.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(&name)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(Duration::from_secs(1)))?;
        socket.send_to_addr(state.as_bytes(), &address)
    };
    if let Err(error) = send() {
        tracing::warn!("cannot tell systemd {state}: {error}");
    }
}

/// Poll it in the server's own task: if that hangs, so does this, and systemd restarts the server.
pub async fn feed_watchdog() -> Infallible {
    let number = |name| env::var(name).ok()?.parse::<u64>().ok();
    let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(std::process::id()));
    let Some(limit) = number("WATCHDOG_USEC").filter(|&limit| limit > 0 && is_ours) else {
        return std::future::pending().await;
    };
    loop {
        notify("WATCHDOG=1");
        tokio::time::sleep(Duration::from_micros(limit) / FEEDS_PER_LIMIT).await;
    }
}

/// Whether standard error leads to the journal. The variable alone may have been inherited.
pub fn logs_to_journal() -> bool {
    let stream = nix::sys::stat::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| env::var("JOURNAL_STREAM") == Ok(stream))
}
