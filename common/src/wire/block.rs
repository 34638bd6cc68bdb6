//! Calls to a block server. Shard bytes travel as the frame's body, outside the codec.

use super::meta::Orders;
use crate::grant::SignedGrant;
use crate::ids::ServerId;
use crate::net::PortalHash;
use crate::stripe::{Layout, Piece, ShardId};
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;
use std::ops::Range;

pub const MAX_DELETES_PER_CALL: usize = 4096;
pub const MAX_LISTED_PER_CALL: u32 = 4096;
pub const MAX_BUILD_PARTS: usize = 8192;
pub const MAX_BUILD_SOURCES: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BlockCall {
    /// Needed for all but `Ping`, `Orders`, `Relay` and `OpenPortal`.
    pub grant: Option<SignedGrant>,
    pub request: BlockRequest,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum BlockRequest {
    Ping,
    /// Answered once the shard is on disk.
    Put {
        shard: ShardId,
        pieces: Vec<Piece>,
    },
    Get {
        shard: ShardId,
        range: Range<u32>,
    },
    /// Refused if a job has stored a shard here under a later grant, which it might otherwise undo.
    Delete {
        shards: Vec<ShardId>,
    },
    /// As `Get` of a data shard, but decoded here from the other shards. It is for a reader who may see only a part
    /// of the stripe; the layout is the one in its grant.
    Decode {
        shard: ShardId,
        range: Range<u32>,
    },
    /// The inline parts are the frame's body, end to end. Answered once the shards are on their servers' disks.
    Build(Build),
    /// The shards here, in order. `verify` reads and checks them, and then stops after about 32 MiB.
    List {
        after: Option<ShardId>,
        limit: u32,
        verify: bool,
    },
    /// What a heartbeat's reply would say, when it cannot wait.
    Orders(Orders),
    /// Reads and checks one shard. A damaged one counts as missing.
    Verify(ShardId),
    Relay(RelayRequest),
    /// From a gateway. Browsers can connect from now on, and the reply is `Portal`.
    OpenPortal,
    /// Whether a shard of the session's own is on disk. It is not checked.
    Holds(ShardId),
}

/// For the sake of a block server that can only dial out. Each keeps its stream after the reply.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum RelayRequest {
    /// From that server. The stream then brings it a [`Knock`] for each caller.
    Listen,
    /// From a caller. The reply is `Reached`, and the stream then carries datagrams to and from that server.
    Reach(ServerId),
    /// From that server, with the number of a knock. The stream is the other half of that caller's.
    Answer(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Knock {
    pub number: u64,
    /// As the relay sees it.
    pub caller: SocketAddr,
}

/// Makes shards of a stripe from ranges of others. Repairing, moving and widening name the stripe itself as their one
/// part; packing and compacting make a new one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Build {
    pub sources: Vec<Layout>,
    /// Laid end to end, these are the target's bytes.
    pub parts: Vec<BuildPart>,
    pub target: Layout,
    /// The target's shards to store.
    pub indexes: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum BuildPart {
    Inline {
        len: u32,
    },
    /// `source` is an index into the sources.
    Stored {
        source: u16,
        range: Range<u32>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum BlockReply {
    Done,
    /// The whole pieces that cover the range, the first beginning at `start`. Where a grant ends inside a piece, the
    /// server checks that piece itself, and sends the granted part under a checksum of its own.
    Data {
        start: u32,
        pieces: Vec<Piece>,
    },
    /// The sources' shards that were found missing or damaged on the way.
    Built {
        bad: Vec<ShardId>,
    },
    Listed {
        shards: Vec<Listed>,
        /// No shard follows these.
        ended: bool,
    },
    /// Where the relay sees the server, which has opened its NAT to the caller if that can be done.
    Reached(SocketAddr),
    Portal(PortalHash),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Listed {
    pub shard: ShardId,
    pub bytes: u32,
    /// Only ever set when verifying.
    pub damaged: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum BlockError {
    #[error("the shard is not there")]
    Missing,
    #[error("the disk is full")]
    Full,
    #[error("the disk failed: {0}")]
    Disk(String),
    #[error("refused: {0}")]
    Refused(String),
    /// A fresh grant may succeed. It is also the answer of a server that has not yet heard from a leader.
    #[error("the grant has expired")]
    GrantExpired,
    /// Of `Build` and `Decode`. It lists the shards found missing or damaged; any others did not answer.
    #[error("too few of the stripe's shards can be read")]
    Unreadable(Vec<ShardId>),
    /// Of `Build`: the target's shard with this index.
    #[error("shard {0} could not be stored")]
    NotStored(u8),
}

pub type BlockResult = Result<BlockReply, BlockError>;
