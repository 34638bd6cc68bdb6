//! A server's data folder belongs to one server of one cluster, and to one process at a time.

use crate::codec::FORMAT_VERSION;
use crate::config::{self, ConfigError};
use crate::trust::{Credential, TrustError};
use serde::{Deserialize, Serialize};
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

const PID_FILE: &str = "pid";
const OWNER_FILE: &str = "owner.toml";

#[derive(PartialEq, Serialize, Deserialize)]
struct Owner {
    format: u8,
    cluster: String,
    server: String,
}

impl Owner {
    fn of(credential: &Credential) -> Result<Self, Problem> {
        Ok(Self { format: FORMAT_VERSION, cluster: credential.cluster()?, server: credential.identity()?.to_string() })
    }

    fn check(self, folder: &Path) -> Result<(), Problem> {
        let found: Self = config::load(&folder.join(OWNER_FILE))?;
        if found.format > FORMAT_VERSION {
            Err(Problem::NewerFormat(found.format))
        } else if found.cluster != self.cluster {
            Err(Problem::OtherCluster { found: found.cluster, ours: self.cluster })
        } else if found.server != self.server {
            Err(Problem::OtherServer { found: found.server, ours: self.server })
        } else {
            Ok(())
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error(
        "has not been set up for a server: is the disk mounted? If the disk is new or was wiped, add it with `dfs join`"
    )]
    Unprepared,
    #[error("is in use by process {0}: stop that server first, or give this one a folder of its own")]
    InUse(String),
    #[error("belongs to another cluster ({found}, not {ours}): use that cluster's configuration, or an empty folder")]
    OtherCluster { found: String, ours: String },
    #[error("belongs to {found}, not to {ours}: use that server's configuration, or an empty folder")]
    OtherServer { found: String, ours: String },
    #[error("has format version {0}, and this dfs knows only version {FORMAT_VERSION}: upgrade dfs here")]
    NewerFormat(u8),
    #[error("cannot be used: {0}")]
    Io(#[from] io::Error),
    #[error("cannot be used: {0}")]
    Config(#[from] ConfigError),
    #[error("cannot be used: {0}")]
    Trust(#[from] TrustError),
}

#[derive(Debug, thiserror::Error)]
#[error("the data folder {} {problem}", folder.display())]
pub struct FolderError {
    pub folder: PathBuf,
    pub problem: Problem,
}

/// Holds the folder until dropped, or until the process ends.
pub struct DataFolder {
    _lock: File,
}

impl DataFolder {
    /// Creates nothing: an empty folder may be the mount point of a missing disk.
    pub fn claim(folder: &Path, credential: &Credential) -> Result<Self, FolderError> {
        Self::try_claim(folder, credential).map_err(|problem| FolderError { folder: folder.into(), problem })
    }

    fn try_claim(folder: &Path, credential: &Credential) -> Result<Self, Problem> {
        if !folder.join(OWNER_FILE).try_exists()? {
            return Err(Problem::Unprepared);
        }
        Self::lock(folder, || Owner::of(credential)?.check(folder))
    }

    /// For a folder that holds none of a cluster's data, and so is made if it is missing.
    pub fn occupy(folder: &Path) -> Result<Self, FolderError> {
        let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(Problem::from);
        made.and_then(|()| Self::lock(folder, || Ok(())))
            .map_err(|problem| FolderError { folder: folder.into(), problem })
    }

    fn lock(folder: &Path, check: impl FnOnce() -> Result<(), Problem>) -> Result<Self, Problem> {
        let lock = OpenOptions::new().write(true).create(true).truncate(false).open(folder.join(PID_FILE))?;
        if !lock_patiently(&lock)? {
            return Err(Problem::InUse(fs::read_to_string(folder.join(PID_FILE))?.trim().into()));
        }
        check()?;
        // In place, so that a server still starts on a full disk.
        let pid = format!("{}\n", std::process::id());
        match lock.write_all_at(pid.as_bytes(), 0).and_then(|()| lock.set_len(pid.len() as u64)) {
            Err(error) if error.kind() != io::ErrorKind::StorageFull => Err(error.into()),
            _ => Ok(Self { _lock: lock }),
        }
    }
}

/// Makes the folder this server's, private to its owner. A folder that is already the server's stays as it is.
pub fn prepare(folder: &Path, credential: &Credential) -> Result<(), FolderError> {
    let prepare = || {
        let (owner, path) = (Owner::of(credential)?, folder.join(OWNER_FILE));
        if path.try_exists()? {
            return owner.check(folder);
        }
        fs::create_dir_all(folder)?;
        fs::set_permissions(folder, fs::Permissions::from_mode(0o700))?;
        config::save(&path, "Whose data this folder holds. Do not edit.", &owner)?;
        Ok(sync_parent(folder)?)
    };
    prepare().map_err(|problem| FolderError { folder: folder.into(), problem })
}

/// A process that was just killed, or a call to [`running_pid`], holds the lock for a moment.
fn lock_patiently(file: &File) -> io::Result<bool> {
    for _ in 0..50 {
        match file.try_lock() {
            Ok(()) => return Ok(true),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
            Err(TryLockError::Error(error)) => return Err(error),
        }
    }
    Ok(false)
}

/// Whether the folder has been prepared for a server.
pub fn is_claimed(folder: &Path) -> bool {
    folder.join(OWNER_FILE).exists()
}

/// The cluster and the server that the folder has been prepared for.
pub fn owner(folder: &Path) -> Option<(String, String)> {
    config::load::<Owner>(&folder.join(OWNER_FILE)).ok().map(|owner| (owner.cluster, owner.server))
}

/// The process that holds the folder. The lock decides, as the number in a leftover file may now be a stranger's.
pub fn running_pid(folder: &Path) -> Option<i32> {
    let file = File::open(folder.join(PID_FILE)).ok()?;
    match file.try_lock_shared() {
        Err(TryLockError::WouldBlock) => io::read_to_string(file).ok()?.trim().parse().ok().filter(|&pid| pid > 1),
        _ => None,
    }
}

/// Makes the name of `path` durable.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}
