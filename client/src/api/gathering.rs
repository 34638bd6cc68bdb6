//! Reading a file whose servers are never all up together: its shards are collected first, as each comes within reach.

use crate::Client;
use crate::error::{Error, Result};
use crate::handles::Handle;
use crate::stripes::Spool;
use dfs_common::MIB;
use dfs_common::wire::session::Hold;
use std::time::Duration;

/// The extents of so much are looked at together.
const WINDOW_BYTES: u64 = 64 * MIB as u64;
const LEAST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const REST_PER_WORK: u32 = 4;

/// In stored bytes. Those on the metadata servers are always at hand, and do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Gathered {
    pub at_hand: u64,
    pub missing: u64,
}

impl Gathered {
    /// How long to rest after a pass that took so long and left something missing.
    pub fn pause_after(work: Duration) -> Duration {
        (work * REST_PER_WORK).clamp(LEAST_PAUSE, LONGEST_PAUSE)
    }
}

impl Client {
    /// Goes over the file once, and adds what can be had now to the spool.
    pub async fn gather_into(&self, handle: Handle, spool: &Spool) -> Result<Gathered> {
        let (inode, mut gathered, mut offset) =
            (self.core.state.lock().handles.get(handle)?.inode, Gathered::default(), 0);
        loop {
            let window = self.core.run(|state| {
                let cached = state.cache.mapped(inode, Hold::Shared, offset..offset + 1)?;
                let known = cached.known_until(offset).min(cached.inode.size);
                // It ends where an extent does, and a hole of any length is one step.
                let mut extents = cached.extents(offset..known);
                let end = extents.next().map_or(known, |first| {
                    extents.take_while(|next| next.end() - first.offset <= WINDOW_BYTES).last().unwrap_or(first).end()
                });
                Ok((state.spans((inode, cached), offset..end.max(offset)), end))
            });
            let (spans, end) = window.await?;
            if end <= offset {
                break;
            }
            gathered.missing += if spans.is_none() { end - offset } else { 0 };
            for span in spans.into_iter().flatten() {
                let is_at_hand = self.core.stripes.gather(&span, spool).await;
                let is_at_hand = is_at_hand.map_err(|error| {
                    Error::Cluster(format!("cannot keep a shard in {}: {error}", spool.folder().display()))
                })?;
                *if is_at_hand { &mut gathered.at_hand } else { &mut gathered.missing } += span.range.len() as u64;
            }
            offset = end;
        }
        if gathered.missing > 0 {
            // They may have been rebuilt elsewhere.
            self.core.refresh(&mut self.core.state.lock(), inode);
        }
        Ok(gathered)
    }

    /// From now on, reads through the handle use what the spool has.
    pub fn read_from_spool(&self, handle: Handle, spool: Option<Spool>) -> Result<()> {
        self.core.state.lock().handles.get(handle).map(|file| file.spool = spool)
    }
}
