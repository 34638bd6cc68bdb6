//! The leader's own reads of files' bytes, for encoding them anew: block servers cannot, as they hold no keys.

use super::mend::Sight;
use crate::leader::Leader;
use bytes::Bytes;
use dfs_common::KIB;
use dfs_common::grant::Scope;
use dfs_common::ids::StripeId;
use dfs_common::namespace::{Extent, Source};
use dfs_common::net::Frame;
use dfs_common::stripe::{Layout, verify_pieces};
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::block::{BlockCall, BlockReply, BlockRequest};
use futures::future::join_all;
use std::collections::BTreeMap;
use std::ops::Range;

/// Ranges of a stripe that are no further apart are read as one.
const MAX_GAP_BYTES: u32 = 128 * KIB as u32;

impl Leader {
    /// Each extent's plain bytes, or `None` where they cannot be had now.
    pub(super) async fn read_extents(
        &self,
        sight: &Sight,
        extents: &[&Extent],
        layouts: &BTreeMap<StripeId, Layout>,
    ) -> Vec<Option<Bytes>> {
        let inline = |extent: &&Extent| {
            if let Source::Inline { bytes, .. } = &extent.source { Some(bytes.clone()) } else { None }
        };
        let mut found: Vec<_> = extents.iter().map(inline).collect();
        let mut places: Vec<_> =
            extents.iter().enumerate().filter_map(|(at, extent)| Some((at, extent.place()?))).collect();
        places.sort_by_key(|(_, (stripe, range))| (*stripe, range.start));
        for near in places.chunk_by(|(_, one), (_, next)| one.0 == next.0 && next.1.start <= one.1.end + MAX_GAP_BYTES)
        {
            let (stripe, start) = (near[0].1.0, near[0].1.1.start);
            let end = near.iter().map(|(_, (_, range))| range.end).max().unwrap_or(start);
            let Some(layout) = layouts.get(&stripe).filter(|layout| end <= layout.len) else { continue };
            let Some(stored) = self.read_stripe(sight, layout, start..end).await else { continue };
            for (at, (_, range)) in near {
                let (extent, stored) =
                    (extents[*at].clone(), stored.slice((range.start - start) as usize..(range.end - start) as usize));
                found[*at] = self.server.threads.run(move || Ok(extent.decode(stored))).await.ok().flatten();
            }
        }
        found
    }

    /// Each part comes from its own server, or is decoded by another.
    async fn read_stripe(&self, sight: &Sight, layout: &Layout, range: Range<u32>) -> Option<Bytes> {
        let me = Identity::server(Role::Meta, self.server.member.id).to_string();
        let grant = &self.grant(&me, Scope::Range { layout: layout.clone(), range: range.clone() });
        let parts = layout.locate(range).map(|(index, part)| async move {
            let mut servers = layout.servers[index..].iter().chain(&layout.servers[..index]);
            let server = *servers.find(|&&id| sight.server(id).is_some_and(|server| server.up))?;
            let (shard, wanted) = (layout.shard(index), (part.start, part.len()));
            let call = BlockCall { grant: Some(grant.clone()), request: BlockRequest::Decode { shard, range: part } };
            let (Ok(BlockReply::Data { start, pieces }), bytes) = self.exchange(server, Frame::new(&call)).await?
            else {
                return None;
            };
            ((start, bytes.len()) == wanted && verify_pieces(shard, start, &pieces, &bytes)).then_some(bytes)
        });
        let parts: Option<Vec<Bytes>> = join_all(parts.collect::<Vec<_>>()).await.into_iter().collect();
        Some(parts?.concat().into())
    }
}
