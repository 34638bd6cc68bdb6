//! The checks that need no cluster.

use super::Finding;
use crate::output::size;
use socket2::{Domain, Socket, Type};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::Command;

const WANTED_BUFFER_BYTES: usize = 4 << 20;
const HELPERS: [&str; 3] = ["mount.dfs", "mount.fuse.dfs", "umount.fuse.dfs"];

pub fn examine() -> Vec<Finding> {
    vec![buffers(granted_buffer_bytes()), fuse(), helpers(Path::new("/sbin"))]
}

/// Asks a socket, as a container may not see the limits in `/proc`.
fn granted_buffer_bytes() -> io::Result<usize> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_recv_buffer_size(WANTED_BUFFER_BYTES)?;
    socket.set_send_buffer_size(WANTED_BUFFER_BYTES)?;
    // Linux reports twice what it granted.
    Ok(socket.recv_buffer_size()?.min(socket.send_buffer_size()?) / 2)
}

fn buffers(granted_bytes: io::Result<usize>) -> Finding {
    match granted_bytes {
        Ok(bytes) if bytes >= WANTED_BUFFER_BYTES => {
            Finding::ok("buffers", format!("UDP sockets get {}", size(bytes as u64)))
        }
        Ok(bytes) => Finding::warning(
            "buffers",
            format!("UDP sockets get only {}, so packets are lost under load", size(bytes as u64)),
            format!(
                "Run `sysctl -w net.core.rmem_max={WANTED_BUFFER_BYTES} net.core.wmem_max={WANTED_BUFFER_BYTES}` \
                 (for a container, on its host), keep both in /etc/sysctl.d, and restart the servers."
            ),
        ),
        Err(error) => Finding::problem(
            "buffers",
            format!("cannot make a UDP socket: {error}"),
            "Run dfs outside the sandbox that forbids it.",
        ),
    }
}

/// Only a warning, as a storage host need not mount.
fn fuse() -> Finding {
    let cannot = |why: &str, advice| Finding::warning("fuse", format!("this host cannot mount: {why}"), advice);
    match File::options().read(true).write(true).open("/dev/fuse") {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            cannot("/dev/fuse may not be opened", "Run `chmod 666 /dev/fuse`; in a container, allow that device.")
        }
        Err(error) => {
            cannot(&format!("/dev/fuse: {error}"), "Run `modprobe fuse`; in a container, pass in the device /dev/fuse.")
        }
        Ok(_) if Command::new("fusermount3").arg("--version").output().is_err() => {
            Finding::warning("fuse", "only root can mount, as fusermount3 is missing", "Install the fuse3 package.")
        }
        Ok(_) => Finding::ok("fuse", "/dev/fuse and fusermount3 are there"),
    }
}

fn helpers(folder: &Path) -> Finding {
    let missing: Vec<_> = HELPERS.into_iter().filter(|name| !folder.join(name).exists()).collect();
    if missing.is_empty() {
        return Finding::ok("helpers", "mount and umount know dfs");
    }
    let folder = folder.display();
    Finding::warning(
        "helpers",
        format!("`mount -t dfs`, /etc/fstab and a safe `umount` need these in {folder}: {}", missing.join(", ")),
        "Install the dfs package, or make each a symbolic link to the dfs binary.",
    )
}

#[cfg(test)]
mod tests {
    use super::super::Level;
    use super::*;

    #[test]
    fn small_buffers_get_the_command_that_raises_them() {
        assert!(buffers(Ok(212_992)).advice.unwrap().contains("net.core.rmem_max=4194304"));
        assert_eq!(buffers(Ok(WANTED_BUFFER_BYTES)).level, Level::Ok);
    }

    #[test]
    fn a_helper_that_links_to_nothing_is_missing() {
        let folder = tempfile::tempdir().unwrap();
        for (name, target) in HELPERS.into_iter().zip(["/", "/", "gone"]) {
            std::os::unix::fs::symlink(target, folder.path().join(name)).unwrap();
        }
        assert!(helpers(folder.path()).message.ends_with(": umount.fuse.dfs"));
    }
}
