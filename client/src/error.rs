//! What can go wrong, and the errno for each.

use dfs_common::namespace::Refusal;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("{0}")]
    Cluster(String),
    /// The leader has answered, and says why not.
    #[error("{0}")]
    Declined(String),
    /// The servers no longer accept the credential.
    #[error("{0}")]
    Barred(String),
    #[error("the servers did not answer within the timeout; `dfs status` shows which are down")]
    TimedOut,
    #[error("changes that had been accepted could not be delivered")]
    Undelivered,
    #[error("the file's locks were lost when the session expired")]
    LocksLost,
    #[error("the cluster is full")]
    NoSpace,
    #[error("that would pass a quota; `dfs quota` shows which")]
    OverQuota,
    #[error("it cannot be moved or linked from one quota into another; copy it instead")]
    CrossesQuota,
    #[error("cannot read {0}")]
    Unreadable(String),
    #[error("the handle is not open, or not for that")]
    BadHandle,
    #[error("there is no data or hole after that offset")]
    PastEnd,
    #[error("another owner holds the lock")]
    Locked,
    #[error("waiting for the lock would deadlock")]
    Deadlock,
    #[error("too many locks")]
    TooManyLocks,
    /// Not `EINTR`, which would say that nothing was done: a change may still commit.
    #[error("a waiting process was killed")]
    Killed,
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// Whether it tells of trouble with the cluster, and not of what the caller asked or did.
    pub fn is_fault(&self) -> bool {
        matches!(self, Self::Barred(_) | Self::NoSpace) || (self.errno() == libc::EIO && *self != Self::Killed)
    }

    pub fn errno(&self) -> i32 {
        match self {
            Self::Refused(refusal) => refusal.errno(),
            Self::Cluster(_)
            | Self::TimedOut
            | Self::Undelivered
            | Self::LocksLost
            | Self::Unreadable(_)
            | Self::Killed => libc::EIO,
            Self::Barred(_) => libc::EACCES,
            Self::Declined(why) if *why == Refusal::Denied.to_string() => libc::EACCES,
            Self::Declined(_) => libc::EINVAL,
            Self::NoSpace => libc::ENOSPC,
            Self::OverQuota => libc::EDQUOT,
            Self::CrossesQuota => libc::EXDEV,
            Self::BadHandle => libc::EBADF,
            Self::PastEnd => libc::ENXIO,
            Self::Locked => libc::EAGAIN,
            Self::Deadlock => libc::EDEADLK,
            Self::TooManyLocks => libc::ENOLCK,
            Self::Interrupted => libc::EINTR,
        }
    }
}
