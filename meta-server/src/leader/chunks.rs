//! Tells a writer which of its chunks are stored already.

use super::Leader;
use crate::state::Command;
use dfs_common::namespace::{Refusal, Rights};
use dfs_common::reduction::MAX_CHUNKS;
use dfs_common::wire::meta::{FindChunks, MetaError, MetaReply, MetaResult};
use std::collections::BTreeMap;

impl Leader {
    /// The caller has checked that the session is the asker's.
    pub(super) async fn find_chunks(&self, rights: Rights, request: FindChunks) -> MetaResult {
        let FindChunks { stripe, owner, policy, digests } = request;
        if !rights.speaks_for(owner) {
            return Err(MetaError::Refused(Refusal::Denied.to_string()));
        } else if digests.len() > MAX_CHUNKS {
            return Err(MetaError::Refused(format!("one call asks for up to {MAX_CHUNKS} chunks")));
        }
        let (mut known, mut layouts) = (Vec::new(), BTreeMap::new());
        for digest in digests {
            let found = self.read(self.state().find_chunk(rights, owner, policy, digest))?;
            let (extent, layout) = found.filter(|(_, layout)| self.fleet.lock().is_sound(layout, self.now())).unzip();
            layouts.extend(layout.map(|layout| (layout.stripe, layout)));
            known.push(extent);
        }
        let parts: Vec<_> = known.iter().flatten().filter_map(|extent| extent.place()).collect();
        if !parts.is_empty() {
            self.propose(Command::Lend { until: stripe, parts }).await?;
        }
        Ok(MetaReply::Chunks { known, layouts: layouts.into_values().collect() })
    }
}
