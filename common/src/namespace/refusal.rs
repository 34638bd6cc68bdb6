//! Why the namespace rules turn a change down.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name exists")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("invalid argument")]
    Invalid,
    #[error("not permitted on this kind of file")]
    NotPermitted,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    TooLarge,
    #[error("no such extended attribute")]
    NoXattr,
    #[error("the extended attribute is too large")]
    XattrTooLarge,
    #[error("the file has no room for more extended attributes")]
    XattrsFull,
    #[error("not supported")]
    Unsupported,
    #[error("only a directory has a default ACL")]
    DefaultAclOnFile,
    #[error("the file no longer exists")]
    Stale,
    #[error("this credential may not do that")]
    Denied,
    #[error("a snapshot, or this credential, is read-only")]
    ReadOnly,
    #[error("the directory has snapshots; `dfs snapshot delete` removes them")]
    HasSnapshots,
}

impl Refusal {
    pub fn errno(self) -> i32 {
        match self {
            Self::NotFound => libc::ENOENT,
            Self::Exists => libc::EEXIST,
            Self::NotDirectory => libc::ENOTDIR,
            Self::IsDirectory => libc::EISDIR,
            Self::NotEmpty | Self::HasSnapshots => libc::ENOTEMPTY,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::Invalid => libc::EINVAL,
            Self::NotPermitted => libc::EPERM,
            Self::TooManyLinks => libc::EMLINK,
            Self::TooLarge => libc::EFBIG,
            Self::NoXattr => libc::ENODATA,
            Self::XattrTooLarge => libc::E2BIG,
            Self::XattrsFull => libc::ENOSPC,
            Self::Unsupported => libc::EOPNOTSUPP,
            Self::DefaultAclOnFile => libc::EACCES,
            Self::Stale => libc::ESTALE,
            Self::Denied => libc::EACCES,
            Self::ReadOnly => libc::EROFS,
        }
    }
}
