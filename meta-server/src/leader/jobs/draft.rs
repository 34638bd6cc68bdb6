//! A new stripe in the making: where its bytes come from, and which extents are to point at them.

use super::spans::Spans;
use crate::state::{Move, Origin};
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::namespace::{Extent, Source};
use dfs_common::reduction::{Digest, Owner, Reduced};
use dfs_common::stripe::Layout;
use dfs_common::wire::block::BuildPart;
use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Default)]
pub struct Draft {
    pub stripe: StripeId,
    pub spans: Spans,
    pub sources: Vec<Layout>,
    pub parts: Vec<BuildPart>,
    pub inline: Vec<u8>,
    pub moves: Vec<Move>,
    /// Those that are encoded here, which no index has yet.
    pub chunks: BTreeMap<(Owner, Digest), Extent>,
}

impl Draft {
    pub fn new(stripe: StripeId) -> Self {
        Self { stripe, ..Self::default() }
    }

    fn append(&mut self, bytes: &[u8]) -> u32 {
        self.inline.extend_from_slice(bytes);
        self.parts.extend((!bytes.is_empty()).then_some(BuildPart::Inline { len: bytes.len() as u32 }));
        self.spans.len += bytes.len() as u32;
        self.spans.len - bytes.len() as u32
    }

    fn take(&mut self, layout: &Layout, range: Range<u32>) -> u32 {
        let (start, new) = self.spans.take(layout.stripe, range);
        if !new.is_empty() {
            let source =
                self.sources.iter().position(|known| known.stripe == layout.stripe).unwrap_or(self.sources.len());
            self.sources.extend((source == self.sources.len()).then(|| layout.clone()));
            self.parts.push(BuildPart::Stored { source: source as u16, range: new });
        }
        start
    }

    /// Moves an extent's stored bytes as they are. `sources` has its stripe.
    pub fn keep(&mut self, inode: InodeId, extent: &Extent, sources: &BTreeMap<StripeId, Layout>) {
        let (start, stored_len) = match extent.source {
            Source::Inline { ref bytes, .. } => (self.append(bytes), extent.len),
            Source::Stripe { stripe, start, stored_len } => {
                (self.take(&sources[&stripe], start..start + stored_len), stored_len)
            }
        };
        let to = Extent { source: Source::Stripe { stripe: self.stripe, start, stored_len }, ..extent.clone() };
        self.moves.push(Move { inode, from: vec![Origin::of(extent)], to: vec![to] });
    }

    /// The bytes must have been reduced for this stripe, at its present length.
    pub fn recast(&mut self, inode: InodeId, from: Vec<Origin>, Reduced { extents, stored }: Reduced) {
        self.append(&stored);
        for (extent, chunks) in extents.iter().filter_map(|extent| Some((extent, extent.chunks.as_ref()?))) {
            for chunk in &chunks.list {
                let part =
                    extent.clip(extent.offset + u64::from(chunk.start)..extent.offset + u64::from(chunk.range().end));
                self.chunks.extend(part.map(|part| ((chunks.owner, chunk.digest), part)));
            }
        }
        self.moves.push(Move { inode, from, to: extents });
    }
}
