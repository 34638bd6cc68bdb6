//! The words after `-o`.

use dfs_common::namespace::Rights;
use fuser::MountOption;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

/// How long a mount that may go on without the servers waits for them first.
const BRIEF_WAIT: Duration = Duration::from_secs(2);

/// For `mount`, systemd or the kernel to act on, or about access times, which dfs does not keep.
const IGNORED: &[&str] = &[
    "",
    "defaults",
    "auto",
    "noauto",
    "fg",
    "mand",
    "nomand",
    "iversion",
    "noiversion",
    "silent",
    "loud",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "atime",
    "noatime",
    "diratime",
    "nodiratime",
    "relatime",
    "norelatime",
    "strictatime",
    "nostrictatime",
    "lazytime",
    "nolazytime",
    "acl",
    "user_xattr",
    "default_permissions",
];

#[derive(Debug, thiserror::Error, PartialEq)]
pub enum OptionError {
    #[error(
        "unknown mount option {0:?}: dfs has writeback, timeout=SECONDS, config=FILE, log=FILE, \
         metrics=ADDRESS and the standard ones"
    )]
    Unknown(String),
    #[error("timeout={0:?} is not a whole number of seconds: write timeout=60, or timeout=0 to wait for ever")]
    Timeout(String),
    #[error("metrics={0:?} is not an address and a port: write metrics=127.0.0.1:7399, or metrics=[::]:7399")]
    Metrics(String),
}

#[derive(Clone, Debug, Default)]
pub struct MountOptions {
    pub client: dfs_client::Options,
    pub config: Option<PathBuf>,
    pub log: Option<PathBuf>,
    pub metrics: Option<SocketAddr>,
    pub(crate) allow_other: bool,
    pub(crate) sync: bool,
    read_only: bool,
    no_suid: bool,
    no_dev: bool,
    no_exec: bool,
}

impl MountOptions {
    /// Each list is separated by commas. A later option overrides an earlier one.
    pub fn parse(lists: &[String]) -> Result<Self, OptionError> {
        let mut options = Self::default();
        for word in lists.iter().flat_map(|list| list.split(',')).map(str::trim) {
            match (word, word.split_once('=')) {
                ("writeback", _) => options.client.writeback = true,
                ("dirsync", _) => options.client.writeback = false,
                ("_netdev" | "nofail" | "bg", _) => {
                    (options.client.connect_later, options.client.connect_timeout) = (true, BRIEF_WAIT);
                }
                ("allow_other", _) => options.allow_other = true,
                ("ro" | "rw", _) => options.read_only = word == "ro",
                ("sync" | "async", _) => options.sync = word == "sync",
                ("suid" | "nosuid", _) => options.no_suid = word == "nosuid",
                ("dev" | "nodev", _) => options.no_dev = word == "nodev",
                ("exec" | "noexec", _) => options.no_exec = word == "noexec",
                (_, Some(("config", file))) => options.config = Some(file.into()),
                (_, Some(("log", file))) => options.log = Some(file.into()),
                (_, Some(("metrics", text))) => {
                    options.metrics = Some(text.parse().map_err(|_| OptionError::Metrics(text.into()))?);
                }
                (_, Some(("timeout", text))) => {
                    let seconds: u32 = text.parse().map_err(|_| OptionError::Timeout(text.into()))?;
                    options.client.timeout = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
                }
                (_, Some(("comment" | "user", _))) => {}
                _ if IGNORED.contains(&word) || word.starts_with("x-") || word.starts_with("X-") => {}
                _ => return Err(OptionError::Unknown(word.into())),
            }
        }
        options.client.writeback &= !options.sync;
        Ok(options)
    }

    /// Only root's mounts may honour set-id bits and devices, and not with a login.
    pub(crate) fn kernel_flags(&self, is_root: bool, rights: Rights) -> Vec<MountOption> {
        let is_root = is_root && rights.person.is_none();
        let flags = [
            (self.read_only || rights.read_only, MountOption::RO),
            (self.sync, MountOption::Sync),
            (self.no_exec, MountOption::NoExec),
            (is_root && !self.no_suid, MountOption::Suid),
            (is_root && !self.no_dev, MountOption::Dev),
        ];
        flags.into_iter().filter_map(|(wanted, flag)| wanted.then_some(flag)).collect()
    }
}
