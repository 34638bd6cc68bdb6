//! The FUSE adapter: translates the kernel's requests for `dfs_client`, and keeps the kernel's caches true.

mod adapter;
mod caller;
pub mod control;
mod dispatch;
mod file_calls;
mod invalidation;
mod monitoring;
pub mod mount_point;
mod name_calls;
mod notifier;
mod options;
mod root;
mod sentinel;
mod squashing;
pub mod stats;
mod translate;
mod xattr_calls;

pub use options::{MountOptions, OptionError};
pub use root::Root;

use adapter::Adapter;
use control::MountInfo;
use dfs_client::Client;
use fuser::{Config, MountOption, Session, SessionACL};
use invalidation::Invalidator;
use std::io;
use std::path::Path;
use std::sync::Arc;

const MAX_FUSE_THREADS: usize = 4;
const READ_AHEAD_KIB: &str = "1024";

/// What every request needs. Its methods are in the `*_calls` modules.
struct Mount {
    client: Arc<Client>,
    kernel: Arc<Invalidator>,
    root: Root,
    numbers: translate::Numbers,
    stats: Arc<stats::Stats>,
    info: MountInfo,
    /// Mounted with `-o sync`.
    sync_writes: bool,
    /// Every caller acts as this user.
    person: Option<dfs_common::namespace::Person>,
}

/// A mount that the kernel knows of. Its requests wait until [`Self::serve`].
pub struct Mounted {
    session: Session<Adapter>,
    _sentinel: Option<sentinel::Sentinel>,
}

/// Mounts the directory `root` of the client's filesystem. Call it once in a process, on the main thread,
/// within a tokio runtime that has worker threads.
pub fn mount(
    client: Arc<Client>,
    root: Root,
    source: &str,
    path: &Path,
    options: &MountOptions,
    info: MountInfo,
) -> io::Result<Mounted> {
    let (numbers, stats) = (root.numbers(), Arc::<stats::Stats>::default());
    monitoring::start(&client, &stats);
    let kernel = Arc::new(Invalidator::new(numbers.clone()));
    client.serve_kernel(kernel.clone());
    let is_root = nix::unistd::geteuid().is_root();

    let mut config = Config::default();
    let person = client.rights().person;
    config.acl = if (is_root && person.is_none()) || options.allow_other { SessionACL::All } else { SessionACL::Owner };
    config.n_threads =
        Some(std::thread::available_parallelism().map_or(1, |cores| cores.get() / 2).clamp(1, MAX_FUSE_THREADS));
    config.mount_options = options.kernel_flags(is_root, client.rights());
    config.mount_options.extend([
        // fusermount3 takes its options as one list, which a comma in the name would split.
        MountOption::FSName(if is_root { source.into() } else { source.replace([',', '\\'], "_") }),
        MountOption::CUSTOM("subtype=dfs".into()),
    ]);
    config.mount_options.extend(person.is_none().then_some(MountOption::DefaultPermissions));
    let mount = Mount { client, kernel: kernel.clone(), root, numbers, stats, info, sync_writes: options.sync, person };
    let session = Session::new(Adapter::new(mount), path, &config)?;
    kernel.connect(notifier::Notifier::new(&session)?);
    let mut _sentinel = None;
    if let Some(entry) = mount_point::mounted_at(path)? {
        _sentinel = sentinel::Sentinel::start(&entry.device)
            .inspect_err(|error| {
                tracing::warn!("should this daemon be killed, the mount may need `umount -f`: {error}")
            })
            .ok();
        // The default of 128 KiB makes eight requests of one. Only root may raise it.
        let _ = std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", entry.device), READ_AHEAD_KIB);
    }
    Ok(Mounted { session, _sentinel })
}

impl Mounted {
    /// Blocks until the filesystem is unmounted.
    pub fn serve(self) -> io::Result<()> {
        self.session.run()
    }
}
