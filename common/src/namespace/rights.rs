//! What a mounting host's credential is limited to.

use crate::ids::InodeId;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rights {
    /// The directory that is this credential's root.
    pub top: InodeId,
    pub read_only: bool,
    /// It may state any uid and gid but 0.
    pub squash_root: bool,
}

impl Rights {
    pub const ALL: Self = Self { top: InodeId::ROOT, read_only: false, squash_root: false };

    pub fn reads_all(self) -> bool {
        self.top == InodeId::ROOT && !self.squash_root
    }
}
