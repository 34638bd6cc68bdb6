//! Aborts the kernel's connection when the daemon is killed.
//!
//! The kernel does that itself once `/dev/fuse` is closed, which is when the daemon's last thread has ended. But a
//! thread that is dropping pages waits, unkillably, for the requests that hold them, and nobody is left to answer
//! those. The mount would hang for good.

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

const CONTROL: &str = "/sys/fs/fuse/connections";
const CLOSE_ON_EXEC: libc::c_uint = 1;
const FSCONFIG_CMD_CREATE: libc::c_uint = 6;
/// The signal ends the `read`.
const SCRIPT: &str = "trap : USR1; read -r line; echo 1";

/// Dropping it also aborts the connection.
pub struct Sentinel {
    _child: Child,
}

impl Sentinel {
    /// `device` is the mount's `MAJOR:MINOR`. The calling thread must live as long as the mount does.
    pub fn start(device: &str) -> io::Result<Self> {
        // An open file stays with its connection, even once another has the number.
        let name = format!("{}/abort", device.rsplit(':').next().unwrap_or_default());
        let abort = File::options().write(true).open(format!("{CONTROL}/{name}")).or_else(|_| {
            io::Result::Ok(
                openat(private_control()?, &*name, OFlag::O_WRONLY | OFlag::O_CLOEXEC, Mode::empty())?.into(),
            )
        })?;
        let mut command = Command::new("/bin/sh");
        command.args(["-c", SCRIPT, "dfs-sentinel"]).current_dir("/").process_group(0);
        command.stdin(Stdio::piped()).stdout(abort).stderr(Stdio::null());
        // SAFETY: the closure makes one system call, which may be done between fork and exec.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGUSR1)?)) };
        Ok(Self { _child: command.spawn()? })
    }
}

/// The control filesystem, mounted nowhere. It needs root.
fn private_control() -> io::Result<OwnedFd> {
    let own = |result: libc::c_long| {
        // SAFETY: both callers pass a new descriptor that nothing else has.
        Errno::result(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as i32) })
    };
    // SAFETY: the name ends in a NUL.
    let context = own(unsafe { libc::syscall(libc::SYS_fsopen, c"fusectl".as_ptr(), CLOSE_ON_EXEC) })?;
    let (fd, none) = (context.as_raw_fd(), std::ptr::null::<libc::c_char>());
    // SAFETY: this command takes no key and no value.
    Errno::result(unsafe { libc::syscall(libc::SYS_fsconfig, fd, FSCONFIG_CMD_CREATE, none, none, 0) })?;
    // SAFETY: it takes no pointer.
    Ok(own(unsafe { libc::syscall(libc::SYS_fsmount, fd, CLOSE_ON_EXEC, 0) })?)
}
