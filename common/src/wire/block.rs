//! Calls to a block server. Shard bytes travel as the frame's body, outside the codec.

use crate::stripe::{Piece, ShardId};
use serde::{Deserialize, Serialize};
use std::ops::Range;

pub const MAX_DELETES_PER_CALL: usize = 4096;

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
    Delete {
        shards: Vec<ShardId>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum BlockReply {
    Done,
    /// The whole pieces that cover the range, the first beginning at `start`.
    Data {
        start: u32,
        pieces: Vec<Piece>,
    },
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
}

pub type BlockResult = Result<BlockReply, BlockError>;
