//! Applies committed entries. Applying never syncs: after a crash the state is an earlier one, and the log has the
//! rest. A snapshot is what makes the state durable, and so lets the log be cut.

use super::snapshot::{self, Chunks, Spool};
use super::{Types, stored::Applied};
use crate::state::{self, Outcome, keys};
use dfs_common::codec;
use dfs_common::kv::{Edit, Kv};
use futures::{Stream, TryStreamExt};
use openraft::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use std::io;
use std::sync::Arc;
use tokio::task::spawn_blocking;

#[derive(Clone)]
pub struct StateMachine {
    kv: Arc<dyn Kv>,
    spool: Spool,
    applied: Applied,
}

impl StateMachine {
    pub fn open(kv: Arc<dyn Kv>, spool: Spool) -> io::Result<Self> {
        spool.finish_install(&*kv)?;
        Ok(Self { applied: kv.load(keys::APPLIED)?.unwrap_or_default(), kv, spool })
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = Chunks;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let meta = SnapshotMetaOf::<Types>::try_from(self.applied.clone())?;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.applied.last = Some(entry.log_id.into());
            let (outcome, mut edits) = match &entry.payload {
                EntryPayload::Blank => (Outcome::Done, Vec::new()),
                EntryPayload::Normal(command) => state::apply(&*self.kv, command)?,
                EntryPayload::Membership(membership) => {
                    (self.applied.membership_at, self.applied.membership) = (self.applied.last, membership.into());
                    (Outcome::Done, Vec::new())
                }
            };
            edits.push(Edit::Put(keys::APPLIED.into(), codec::encode(&self.applied)));
            self.kv.write(edits)?;
            if let Some(responder) = responder {
                responder.send(outcome);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, chunks: Chunks) -> io::Result<()> {
        let (kv, spool) = (self.kv.clone(), self.spool.clone());
        *self = spawn_blocking(move || spool.begin_install(chunks).and_then(|()| Self::open(kv, spool))).await??;
        Ok(())
    }

    /// The state as it is now, which is at least as new as any snapshot built before.
    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Chunks>>> {
        if self.applied.last.is_none() { Ok(None) } else { self.build_snapshot().await.map(Some) }
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = Chunks;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Chunks>> {
        let kv = self.kv.clone();
        // Synced after the export has begun, so that all it shows is durable.
        spawn_blocking(move || snapshot::export(kv.clone()).and_then(|snapshot| kv.sync().map(|()| snapshot))).await?
    }
}
