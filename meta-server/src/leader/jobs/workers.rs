//! Giving work to the block servers, and keeping two jobs from working on one stripe.

use super::mend::Sight;
use crate::leader::Leader;
use crate::state::{Command, StripeRecord};
use bytes::Bytes;
use dfs_common::codec;
use dfs_common::grant::{Scope, stripe_tag};
use dfs_common::ids::{ServerId, StripeId};
use dfs_common::net::{Frame, Target};
use dfs_common::stripe::placement::Wishes;
use dfs_common::stripe::{Layout, ShardId};
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::block::{BlockCall, BlockError, BlockReply, BlockRequest, BlockResult, Build};
use dfs_common::wire::status::Restore;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

/// Within a grant's life. A server that has died fails its calls much sooner.
const CALL_LIMIT: Duration = Duration::from_secs(40);

/// The stripes that are being worked on: by one builder, or by any number of erasers.
#[derive(Default)]
pub struct Claims(BTreeMap<StripeId, (Purpose, usize)>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Building,
    Erasing,
}

pub struct Claim<'a>(&'a Leader, StripeId);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut claims = self.0.claims.lock();
        if let Some((purpose, count @ 2..)) = claims.0.remove(&self.1) {
            claims.0.insert(self.1, (purpose, count - 1));
        }
    }
}

impl Leader {
    pub(in crate::leader) fn sight(&self) -> io::Result<Sight> {
        let (state, now) = (self.state(), self.now());
        let (code, stored) = (state.settings()?.code(), state.totals()?.stripe_bytes);
        let habits = Arc::new(self.habits()?);
        let wishes = Wishes { always_on_percent: habits.always_on_percent, ..Wishes::default() };
        let fleet = self.fleet.lock();
        let mut servers = fleet.map(now);
        servers.retain(|server| fleet.record(server.id).is_some_and(|record| !record.is_gone()));
        let (roomy, shunned) = (fleet.is_roomy(stored, now), fleet.shunned(now));
        Ok(Sight { code, storage: Default::default(), wishes, habits, servers, roomy, shunned })
    }

    /// A stripe goes by the hours of its first file's owner.
    pub(super) fn sight_for<'a>(&self, sight: &'a Sight, record: &StripeRecord) -> io::Result<Cow<'a, Sight>> {
        let (state, mut uid) = (self.state(), None);
        if !sight.habits.people.is_empty() {
            state.scan_uses(record.layout.stripe, |used| {
                uid = state.keeper_of(used.inode)?.map(|inode| inode.uid);
                Ok(false)
            })?;
        }
        Ok(sight.on_behalf_of(record.shape.storage, uid))
    }

    /// Whether it is known where every shard is, and enough servers are up for a new stripe.
    pub(super) fn can_rewrite(&self, sight: &Sight) -> io::Result<bool> {
        Ok(self.state().totals()?.restore != Restore::Locating
            && !self.fleet.lock().awaits_heartbeats(self.now())
            && sight.code.narrowed_to(sight.willing().len()).is_some())
    }

    /// Hold it from before reading the stripe's record until the change to that is decided.
    pub(super) fn claim(&self, stripe: StripeId, purpose: Purpose) -> Option<Claim<'_>> {
        let mut claims = self.claims.lock();
        let (held, count) = claims.0.entry(stripe).or_insert((purpose, 0));
        (*count == 0 || (*held, purpose) == (Purpose::Erasing, Purpose::Erasing)).then(|| {
            *count += 1;
            Claim(self, stripe)
        })
    }

    /// `None` if the server does not answer.
    pub(in crate::leader) async fn send_to_block(&self, server: ServerId, call: Frame) -> Option<BlockResult> {
        self.exchange(server, call).await.map(|(reply, _)| reply)
    }

    /// With the reply's body.
    pub(super) async fn exchange(&self, server: ServerId, call: Frame) -> Option<(BlockResult, Bytes)> {
        let target = Target::server(Role::Block, server, &self.fleet.lock().record(server)?.registration.address);
        timeout(CALL_LIMIT, self.server.network.call(&target, call))
            .await
            .ok()?
            .ok()
            .and_then(|reply| Some((reply.message().ok()?, reply.body)))
    }

    /// A `List` or a `Delete`. `None` if the server does not answer.
    pub(in crate::leader) async fn call_block(&self, server: ServerId, request: BlockRequest) -> Option<BlockResult> {
        let grant = self.grant(&Identity::server(Role::Meta, self.server.member.id).to_string(), Scope::Upkeep);
        self.send_to_block(server, Frame::new(&BlockCall { grant: Some(grant), request })).await
    }

    /// Has one of the servers that get a shard do the work, and notes what it finds bad. Returns whether every shard
    /// is on disk.
    pub(super) async fn build(&self, build: Build, inline: Bytes) -> io::Result<bool> {
        let Some(&first) = build.indexes.first() else { return Ok(true) };
        let (sources, homes) = (build.sources.clone(), build.target.servers.clone());
        let worker = homes[usize::from(first)];
        let scope = Scope::Build {
            build: blake3::hash(&codec::encode(&build)).into(),
            sources: sources.iter().map(|source| stripe_tag(source.stripe)).collect(),
            target: build.target.clone(),
        };
        let grant = Some(self.grant(&Identity::server(Role::Block, worker).to_string(), scope));
        let call = Frame::with_body(&BlockCall { grant, request: BlockRequest::Build(build) }, inline);
        let shunned = match self.send_to_block(worker, call).await {
            Some(Ok(BlockReply::Built { bad })) => return self.note_bad(&sources, bad).await.map(|()| true),
            Some(Err(BlockError::Unreadable(bad))) => return self.note_bad(&sources, bad).await.map(|()| false),
            Some(Err(BlockError::NotStored(index))) => homes.get(usize::from(index)).copied().unwrap_or(worker),
            other => {
                tracing::debug!("block server {worker} did not build a stripe: {other:?}");
                worker
            }
        };
        self.fleet.lock().shun(shunned, self.now());
        Ok(false)
    }

    async fn note_bad(&self, sources: &[Layout], bad: Vec<ShardId>) -> io::Result<()> {
        let home = |shard: ShardId| {
            let source = sources.iter().find(|source| source.stripe == shard.stripe)?;
            Some((shard, *source.servers.get(usize::from(shard.index))?))
        };
        self.mark_bad(bad.into_iter().filter_map(home).collect()).await
    }

    /// A reader's word is not enough to call a file lost, so the server reads the shard itself first.
    pub(in crate::leader) async fn check_report(&self, shard: ShardId, server: ServerId) -> io::Result<()> {
        if !self.state().is_placed(server, shard)? || self.state().bad_shards(shard.stripe)? >> shard.index & 1 == 1 {
            return Ok(());
        }
        let request = BlockRequest::Verify(shard);
        match self.call_block(server, request).await {
            Some(Err(BlockError::Missing | BlockError::Disk(_))) => self.mark_bad(vec![(shard, server)]).await,
            _ => Ok(()),
        }
    }

    /// Queues for repair those of the shards that are meant to be on those servers, unless that is known already.
    pub(in crate::leader) async fn mark_bad(&self, shards: Vec<(ShardId, ServerId)>) -> io::Result<()> {
        let mut news = Vec::new();
        for (shard, server) in shards {
            let state = self.state();
            if state.is_placed(server, shard)? && state.bad_shards(shard.stripe)? >> shard.index & 1 == 0 {
                news.push((shard, server));
            }
        }
        if !news.is_empty() {
            let _ = self.propose(Command::MarkBad(news)).await;
        }
        Ok(())
    }
}
