//! What quotas count, and how a session is allowed its share of one.
//!
//! A change is accepted before the servers see it, so a client spends only what the leader has set aside for it.

use crate::ids::InodeId;
use crate::namespace::Inode;
use serde::{Deserialize, Serialize};
use std::ops::{Add, Sub};

/// That one session may have an allowance on at once.
pub const MAX_ACCOUNTS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Account {
    /// All that is below a directory.
    Tree(InodeId),
    /// All that a uid owns.
    User(u32),
}

/// Sums and differences saturate, each field by itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amount {
    /// Without holes and parity.
    pub bytes: u64,
    /// Inodes of every kind.
    pub files: u64,
}

impl Amount {
    pub const ZERO: Self = Self { bytes: 0, files: 0 };
    pub const ONE_FILE: Self = Self { bytes: 0, files: 1 };
    /// As a limit, it is none.
    pub const UNLIMITED: Self = Self { bytes: u64::MAX, files: u64::MAX };

    pub const fn bytes(bytes: u64) -> Self {
        Self { bytes, files: 0 }
    }

    /// An inode without a name counts for nothing.
    pub fn of(inode: &Inode) -> Self {
        if inode.links == 0 { Self::ZERO } else { Self { bytes: inode.allocated, files: 1 } }
    }

    pub fn covers(self, other: Self) -> bool {
        self.bytes >= other.bytes && self.files >= other.files
    }

    /// Combines the bytes, and the files.
    pub fn each(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        Self { bytes: combine(self.bytes, other.bytes), files: combine(self.files, other.files) }
    }
}

impl Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.each(other, u64::saturating_add)
    }
}

impl Sub for Amount {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.each(other, u64::saturating_sub)
    }
}

/// Which kinds of quota there are. Without any, a client keeps no accounts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quotas {
    /// Moves on when a quota is set, and when a directory moves into or out of one.
    pub edition: u64,
    pub trees: u32,
    pub users: u32,
}

/// A session's word on one account, with each renewal.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub account: Account,
    /// The last that was charged. A person needs a file of another's to write to, to draw on that user's account.
    pub file: InodeId,
    /// Its credit, and what it has spent but not yet committed.
    pub kept: Amount,
    /// How much more a waiting call needs.
    pub needed: Amount,
    /// How much more it would like.
    pub wanted: Amount,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Allowance {
    Unlimited,
    /// So much more, which covers the need.
    Enough(Amount),
    /// It does not, but other sessions may yet hand some back.
    Contended(Amount),
    /// It does not, and there is no more.
    Last(Amount),
}

impl Quotas {
    pub fn exist(self) -> bool {
        self.trees + self.users > 0
    }
}
