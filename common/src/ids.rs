//! Identifiers. Each kind is its own type, and none is ever issued twice.

use serde::{Deserialize, Serialize};
use std::fmt;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident $body:tt $($end:tt)?) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name $body $($end)?
    };
}

id!(
    /// A file, directory, symlink or special file.
    InodeId(pub u64);
);
id!(
    /// A metadata or block server. It names the data folder: a wiped server comes back under a new id.
    ServerId(pub u32);
);
id!(
    /// One mount's, or one library client's, standing with the metadata servers.
    SessionId {
        /// Replaced when a cluster is restored from a backup, which rewinds `number`.
        pub generation: u32,
        pub number: u64,
    }
);
id!(
    /// A session numbers the stripes it writes, so it needs no round trip to name one.
    StripeId { pub session: SessionId, pub number: u64 }
);

id!(
    /// Which edition of the tree an inode number means. It takes the number's high bits.
    Realm(pub u32);
);

impl Realm {
    pub const LIVE: Self = Self(0);
    /// The `.snapshots` of each directory.
    pub const SHELF: Self = Self(1);
    /// Each snapshot has one of these. They are taken in turn, so one returns only after half a million snapshots.
    pub const SNAPSHOTS: std::ops::Range<u32> = 2..1 << (63 - InodeId::LIVE_BITS);
}

impl InodeId {
    pub const ROOT: Self = Self(1);
    const LIVE_BITS: u32 = 44;

    pub fn realm(self) -> Realm {
        Realm((self.0 >> Self::LIVE_BITS) as u32)
    }

    /// The same inode in another realm.
    pub fn in_realm(self, realm: Realm) -> Self {
        Self(self.0 & ((1 << Self::LIVE_BITS) - 1) | u64::from(realm.0) << Self::LIVE_BITS)
    }

    pub fn live(self) -> Self {
        self.in_realm(Realm::LIVE)
    }

    /// It is a snapshot's, or a `.snapshots`, and nobody can change it.
    pub fn is_frozen(self) -> bool {
        self.realm() != Realm::LIVE
    }
}

impl SessionId {
    /// Big-endian, so that byte order is id order.
    pub fn to_bytes(self) -> [u8; 12] {
        let mut bytes = [0; 12];
        bytes[..4].copy_from_slice(&self.generation.to_be_bytes());
        bytes[4..].copy_from_slice(&self.number.to_be_bytes());
        bytes
    }
}

impl StripeId {
    pub fn from_bytes(bytes: [u8; 20]) -> Self {
        let number = |at: usize| u64::from_be_bytes(std::array::from_fn(|i| bytes[at + i]));
        let generation = u32::from_be_bytes(std::array::from_fn(|i| bytes[i]));
        Self { session: SessionId { generation, number: number(4) }, number: number(12) }
    }

    /// Big-endian, so that byte order is id order.
    pub fn to_bytes(self) -> [u8; 20] {
        let mut bytes = [0; 20];
        bytes[..12].copy_from_slice(&self.session.to_bytes());
        bytes[12..].copy_from_slice(&self.number.to_be_bytes());
        bytes
    }
}

impl fmt::Display for InodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for ServerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{}", self.generation, self.number)
    }
}

impl fmt::Display for StripeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.session, self.number)
    }
}
