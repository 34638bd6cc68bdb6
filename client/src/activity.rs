//! What a client has done since it began, and how it stands with the leader.

use crate::Client;
use crate::error::{Error, Result};
use serde::{Deserialize, Serialize};
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Activity {
    /// Calls that were answered from the cache, and those that had to ask the leader.
    pub cache_hits: u64,
    pub cache_misses: u64,
    /// Reads of a shard that was already here or on its way, and the others.
    pub read_ahead_hits: u64,
    pub read_ahead_misses: u64,
    /// Ranges that were decoded from other shards.
    pub degraded_reads: u64,
    /// Written, and not yet durable.
    pub unsent_bytes: u64,
}

impl Client {
    pub fn activity(&self) -> Activity {
        let (state, reads) = (self.core.state.lock(), &self.core.stripes.reads);
        Activity {
            cache_hits: state.cache.hits,
            cache_misses: state.cache.misses,
            read_ahead_hits: reads.at_hand.load(Relaxed),
            read_ahead_misses: reads.not_at_hand.load(Relaxed),
            degraded_reads: reads.decoded.load(Relaxed),
            unsent_bytes: state.dirty.bytes() + state.log.data_bytes(),
        }
    }

    /// Whether calls can be answered now, or why not.
    pub fn standing(&self) -> Result<()> {
        let state = self.core.state.lock();
        state.require_welcome()?;
        if self.now() < state.session.valid_until { Ok(()) } else { Err(Error::TimedOut) }
    }
}
