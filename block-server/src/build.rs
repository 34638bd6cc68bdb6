//! Makes shards out of other shards and inline bytes, and stores them where the leader says.

use crate::access::refused;
use crate::gather::Gatherer;
use crate::measures::MEASURES;
use crate::mosaic::Need;
use crate::peers::Peers;
use crate::store::Shard;
use bytes::Bytes;
use dfs_common::grant::{SignedGrant, Stamp};
use dfs_common::stripe::{Layout, encode};
use dfs_common::wire::block::{
    BlockError, BlockReply, BlockResult, Build, BuildPart, MAX_BUILD_PARTS, MAX_BUILD_SOURCES,
};
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use std::io;

/// Each may hold a whole stripe and its parity.
const SOURCES_AT_ONCE: usize = 2;

pub fn check(build: &Build, inline_bytes: usize) -> Result<(), BlockError> {
    let Build { sources, parts, target, indexes } = build;
    if sources.len() > MAX_BUILD_SOURCES || parts.len() > MAX_BUILD_PARTS {
        return Err(refused(format!("a build has at most {MAX_BUILD_SOURCES} sources and {MAX_BUILD_PARTS} parts")));
    } else if !sources.iter().chain([target]).all(Layout::is_well_formed) {
        return Err(refused("a layout of the build is malformed"));
    } else if indexes.len() > target.code.width()
        || indexes.iter().any(|&index| usize::from(index) >= target.code.width())
    {
        return Err(refused("the target has no such shards"));
    }
    let (mut inline, mut stored) = (0, 0);
    for part in parts {
        match part {
            BuildPart::Inline { len } => inline += *len as usize,
            BuildPart::Stored { source, range } => {
                let source = sources.get(usize::from(*source));
                if range.is_empty() || source.is_none_or(|source| range.end > source.len) {
                    return Err(refused("a part of the build lies outside its source"));
                }
                stored += range.len();
            }
        }
    }
    if inline != inline_bytes || inline + stored != target.len as usize {
        return Err(refused("the parts of the build do not add up to its target"));
    }
    Ok(())
}

/// The build must have passed [`check`].
pub async fn run(peers: &Peers, grant: &SignedGrant, issued: Stamp, build: &Build, inline: Bytes) -> BlockResult {
    let gatherer = Gatherer::new(peers, grant);
    let (target, indexes) = (build.target.clone(), build.indexes.iter().map(|&index| usize::from(index)));
    let ids: Vec<_> = indexes.clone().map(|index| target.shard(index)).collect();
    let (names, threads) = (ids.clone(), &peers.shelf.threads);
    let shards: io::Result<Vec<Shard>> = if let Some(source) = same_shards(build) {
        let needs: Vec<_> = indexes.map(|index| Need { index, range: 0..source.shard_bytes() }).collect();
        let shards = names.into_iter().zip(gatherer.read(source, &needs).await?);
        threads.run(move || Ok(shards.map(|(id, bytes)| Shard::checksummed(id, bytes)).collect())).await
    } else {
        let stripe = assemble(&gatherer, build, inline).await?;
        let cut = move || {
            let all = encode(target.code, &stripe).map_err(io::Error::other)?;
            Ok(names.into_iter().map(|id| Shard::checksummed(id, all[usize::from(id.index)].clone())).collect())
        };
        threads.run(cut).await
    };
    let shards = shards.map_err(|error| refused(format!("cannot encode stripe {}: {error}", build.target.stripe)))?;
    let puts = shards.into_iter().map(|shard| async move {
        let (index, len) = (shard.id.index, shard.bytes.len() as u64);
        let stored = peers.put(build.target.servers[usize::from(index)], grant, issued, shard).await;
        if stored { Ok(len) } else { Err(BlockError::NotStored(index)) }
    });
    MEASURES.built_bytes.inc_by(join_all(puts).await.into_iter().sum::<Result<_, _>>()?);
    Ok(BlockReply::Built { bad: gatherer.bad().into_iter().filter(|shard| !ids.contains(shard)).collect() })
}

/// The source, if the target's shards are its own: they are then copied where they can be, and decoded where not.
fn same_shards(Build { sources, parts, target, .. }: &Build) -> Option<&Layout> {
    let [BuildPart::Stored { source, .. }] = parts[..] else { return None };
    let source = &sources[usize::from(source)];
    ((source.stripe, source.code, source.len) == (target.stripe, target.code, target.len)).then_some(source)
}

/// The target's bytes.
async fn assemble(gatherer: &Gatherer<'_>, build: &Build, mut inline: Bytes) -> Result<Bytes, BlockError> {
    let (mut stripe, mut offset) = (vec![0; build.target.len as usize], 0);
    // For each source, what is needed of it and where that goes.
    let mut wanted = vec![(Vec::new(), Vec::new()); build.sources.len()];
    for part in &build.parts {
        match part {
            BuildPart::Inline { len } => {
                let len = *len as usize;
                stripe[offset..offset + len].copy_from_slice(&inline.split_to(len));
                offset += len;
            }
            BuildPart::Stored { source, range } => {
                let (needs, offsets) = &mut wanted[usize::from(*source)];
                for (index, range) in build.sources[usize::from(*source)].locate(range.clone()) {
                    offsets.push(offset);
                    offset += range.len();
                    needs.push(Need { index, range });
                }
            }
        }
    }
    drop(inline);
    let (mut waiting, mut running) = (0..wanted.len(), FuturesUnordered::new());
    loop {
        for source in waiting.by_ref().take(SOURCES_AT_ONCE - running.len()) {
            let (layout, (needs, offsets)) = (&build.sources[source], &wanted[source]);
            running.push(async move { (offsets, gatherer.read(layout, needs).await) });
        }
        let Some((offsets, parts)) = running.next().await else { return Ok(stripe.into()) };
        for (&offset, bytes) in offsets.iter().zip(parts?) {
            stripe[offset..offset + bytes.len()].copy_from_slice(&bytes);
        }
    }
}
