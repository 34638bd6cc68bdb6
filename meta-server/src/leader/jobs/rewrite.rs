//! Turns gatherings into new stripes. Extents are pointed at one only once all its shards are on disk.

use super::draft::Draft;
use super::gathering::{Gathering, Item, Recast};
use super::mend::Sight;
use super::spans::Spans;
use super::workers::Purpose;
use crate::leader::Leader;
use crate::state::{Command, Origin, job_session};
use bytes::Bytes;
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::namespace::{Extent, Rights};
use dfs_common::policy::Policy;
use dfs_common::reduction::{Chunks, Owner, Run};
use dfs_common::stripe::Layout;
use dfs_common::wire::block::Build;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering;

impl Leader {
    /// Returns the bytes that were rewritten, and whether all were.
    pub(super) async fn rewrite(&self, sight: &Sight, gatherings: Vec<Gathering>) -> io::Result<(u64, bool)> {
        let rewrites = gatherings.into_iter().filter(|one| one.len() > 0).map(|one| self.rewrite_one(sight, one));
        let lens = futures::future::try_join_all(rewrites).await?;
        Ok((lens.iter().sum(), !lens.contains(&0)))
    }

    async fn rewrite_one(&self, sight: &Sight, gathering: Gathering) -> io::Result<u64> {
        let number = self.stripes_named.fetch_add(1, Ordering::Relaxed);
        let stripe = StripeId { session: job_session(self.generation, self.term), number };
        let _claim = self.claim(stripe, Purpose::Building);
        let sight = &*sight.on_behalf_of(gathering.storage, Some(gathering.uid));
        let Some((code, servers)) = sight.place_copy(stripe, gathering.sources.values()) else { return Ok(0) };
        let mut draft = Draft::new(stripe);
        for item in gathering.items.iter().filter(|item| item.recast.is_none()) {
            draft.keep(item.inode, &item.extent, &gathering.sources);
        }
        self.recast(sight, &gathering, &mut draft).await?;
        let Draft { spans: Spans { len, .. }, sources, parts, inline, moves, .. } = draft;
        let (layout, inodes) = (Layout { stripe, code, len, servers }, moves.iter().map(|one| one.inode).collect());
        let build = Build { sources, parts, target: layout.clone(), indexes: (0..code.width() as u8).collect() };
        let new = (len > 0).then_some((layout, gathering.storage));
        if moves.is_empty()
            || (len > 0 && !self.build(build, inline.into()).await?)
            || self.propose(Command::Repack { term: self.term, new, moves }).await.is_err()
        {
            return Ok(0);
        }
        self.coordinator.lock().announce_moves(inodes);
        Ok(gathering.len().into())
    }

    /// Neighbours in a file are encoded as one. What cannot be read now is left where it is.
    async fn recast(&self, sight: &Sight, gathering: &Gathering, draft: &mut Draft) -> io::Result<()> {
        let items: Vec<&Item> = gathering.items.iter().filter(|item| item.recast.is_some()).collect();
        let read = self
            .read_extents(sight, &items.iter().map(|item| &item.extent).collect::<Vec<_>>(), &gathering.sources)
            .await;
        let items: Vec<(&Item, Bytes)> =
            items.into_iter().zip(read).filter_map(|(item, bytes)| Some((item, bytes?))).collect();
        let groups: Vec<_> = items
            .chunk_by(|(one, _), (next, _)| (one.inode, one.extent.end()) == (next.inode, next.extent.offset))
            .collect();
        for group in groups {
            let &Item { inode, extent: Extent { offset, .. }, recast: Some(Recast { policy, uid, may_match }) } =
                group[0].0
            else {
                continue;
            };
            let bytes = Bytes::from(group.iter().map(|(_, bytes)| &bytes[..]).collect::<Vec<_>>().concat());
            let owner = Owner { uid, top: InodeId::ROOT };
            let chunks = policy.dedup.then(|| Chunks::cut(owner, offset, &bytes));
            let mut run = Run { offset, bytes, form: policy.form, chunks, known: Vec::new() };
            if may_match {
                run.known = self.known_chunks(sight, (gathering, draft), &run, policy).await?;
            }
            let (stripe, start) = (draft.stripe, draft.spans.len);
            let reduced = self.server.threads.run(move || run.reduce(stripe, start)).await?;
            draft.recast(inode, group.iter().map(|(item, _)| Origin::of(&item.extent)).collect(), reduced);
        }
        Ok(())
    }

    /// A digest is its writer's word, and a snapshot may show these bytes; so what the index names is compared first.
    async fn known_chunks(
        &self,
        sight: &Sight,
        (gathering, draft): (&Gathering, &Draft),
        run: &Run,
        policy: Policy,
    ) -> io::Result<Vec<Option<Extent>>> {
        let Some(Chunks { owner, list }) = &run.chunks else { return Ok(Vec::new()) };
        let (mut known, mut named, mut layouts) = (Vec::new(), Vec::new(), BTreeMap::new());
        for (index, chunk) in list.iter().enumerate() {
            known.push(draft.chunks.get(&(*owner, chunk.digest)).cloned());
            if let Some((extent, layout)) = self.state().find_chunk(Rights::ALL, *owner, policy, chunk.digest)?
                && !gathering.sources.contains_key(&layout.stripe)
                && self.fleet.lock().is_sound(&layout, self.now())
            {
                named.push((index, extent));
                layouts.insert(layout.stripe, layout);
            }
        }
        let read =
            self.read_extents(sight, &named.iter().map(|(_, extent)| extent).collect::<Vec<_>>(), &layouts).await;
        for ((index, extent), bytes) in named.into_iter().zip(read) {
            if bytes
                .is_some_and(|bytes| bytes == run.bytes[list[index].start as usize..list[index].range().end as usize])
            {
                known[index] = Some(extent);
            }
        }
        Ok(known)
    }
}
