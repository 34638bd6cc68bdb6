//! Applies committed entries. Applying never syncs: after a crash the state is an earlier one, and the log has the
//! rest. A snapshot is what makes the state durable, and so lets the log be cut.

use super::snapshot::{self, Snapshot};
use super::{Types, stored::Applied};
use crate::Safeguards;
use crate::state::{self, Command, Outcome, Txn, keys};
use dfs_common::codec;
use dfs_common::kv::{Edit, Export, Kv};
use dfs_common::threads::Threads;
use futures::{Stream, TryStreamExt};
use openraft::alias::{EntryOf, LogIdOf, SnapshotMetaOf, StoredMembershipOf};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use std::io;
use std::sync::Arc;
use tokio::sync::watch;

#[derive(Clone)]
pub struct StateMachine {
    kv: Arc<dyn Kv>,
    threads: Threads,
    safeguards: Safeguards,
    applied: Applied,
    pub(crate) revocations: watch::Sender<u64>,
}

impl StateMachine {
    pub fn open(kv: Arc<dyn Kv>, threads: Threads, safeguards: Safeguards) -> io::Result<Self> {
        // openraft takes the state that it starts with for a snapshot.
        kv.sync()?;
        let mut machine =
            Self { kv, threads, safeguards, applied: Applied::default(), revocations: Default::default() };
        machine.reload().map(|()| machine)
    }

    fn reload(&mut self) -> io::Result<()> {
        self.applied = self.kv.load(keys::APPLIED)?.unwrap_or_default();
        self.announce_revocations()
    }

    fn announce_revocations(&self) -> io::Result<()> {
        let count = Txn::new(&*self.kv).totals()?.revocations;
        self.revocations.send_if_modified(|known| std::mem::replace(known, count) != count);
        Ok(())
    }

    async fn export(&self) -> io::Result<Snapshot> {
        let kv = self.kv.clone();
        self.threads.run(move || snapshot::describe(snapshot::export(kv)?)).await
    }
}

pub(super) fn apply(
    kv: &dyn Kv,
    applied: &mut Applied,
    entry: &EntryOf<Types>,
    safeguards: Safeguards,
) -> io::Result<Outcome> {
    applied.last = Some(entry.log_id.into());
    let (outcome, mut edits) = match &entry.payload {
        EntryPayload::Blank => (Outcome::Done, Vec::new()),
        EntryPayload::Normal(command) => state::apply(kv, command, safeguards)?,
        EntryPayload::Membership(membership) => {
            (applied.membership_at, applied.membership) = (applied.last, membership.into());
            (Outcome::Done, Vec::new())
        }
    };
    edits.push(Edit::Put(keys::APPLIED.into(), codec::encode(applied)));
    kv.write(edits).map(|()| outcome)
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = Export;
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
            let outcome = apply(&*self.kv, &mut self.applied, &entry, self.safeguards)?;
            if matches!(&entry.payload, EntryPayload::Normal(command) if !matches!(**command, Command::Commit(_))) {
                self.announce_revocations()?;
            }
            match responder {
                Some(responder) => responder.send(outcome),
                // A long replay must not keep heartbeats from this thread.
                None => tokio::task::yield_now().await,
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, chunks: Export) -> io::Result<()> {
        let kv = self.kv.clone();
        self.threads.run(move || snapshot::install(&*kv, chunks)).await?;
        self.reload()
    }

    /// The state as it is now, which is at least as new as any snapshot built before.
    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        if self.applied.last.is_none() { Ok(None) } else { self.export().await.map(Some) }
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = Export;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let (snapshot, kv) = (self.export().await?, self.kv.clone());
        // Synced after the export has begun, so that all it shows is durable.
        self.threads.run(move || kv.sync()).await.map(|()| snapshot)
    }
}
