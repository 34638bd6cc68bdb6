//! The leader's answers to single calls. The caller has checked the peer's role.

use super::{Leader, unreadable};
use crate::membership;
use crate::state::keys::Table;
use crate::state::{Command, Outcome, Session, Settings};
use dfs_common::ids::SessionId;
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::meta::{
    Batch, HEARTBEAT_INTERVAL, Heartbeat, MetaError, MetaReply, MetaRequest, MetaResult, Usage,
};
use std::sync::Arc;

const MAX_LABEL_BYTES: usize = 300;
/// Leaves room for a Raft entry's own fields within the codec's limit.
const MAX_BATCH_BYTES: usize = dfs_common::codec::MAX_ENCODED_BYTES - dfs_common::MIB;

impl Leader {
    pub async fn answer(self: &Arc<Self>, peer: &Identity, request: MetaRequest) -> MetaResult {
        let owner = peer.to_string();
        let outcome = match request {
            MetaRequest::Commit(batch) => self.commit(&owner, batch).await?,
            MetaRequest::OpenSession { nonce } => {
                self.propose(Command::OpenSession { owner: owner.clone(), nonce }).await?
            }
            MetaRequest::GrantInodes { session, count } => {
                self.coordinator.lock().check_owner(session, &owner)?;
                self.propose(Command::GrantInodes { session, count }).await?
            }
            MetaRequest::CloseSession(session) => {
                self.coordinator.lock().check_owner(session, &owner)?;
                self.end_session(session).await?
            }
            MetaRequest::Heartbeat(heartbeat) => self.hear_block_server(peer, heartbeat).await?,
            MetaRequest::ReportBad(shard) => self.propose(Command::MarkBad(shard)).await?,
            MetaRequest::Set { key, value } => {
                let value = Settings::canonical(&key, &value).map_err(MetaError::Refused)?;
                self.propose(Command::Set { key, value }).await?
            }
            MetaRequest::Join(member) => {
                let _turn = self.admitting.lock().await;
                membership::admit(&self.server, member).await.map(|()| Outcome::Done)?
            }
            MetaRequest::Usage => {
                // A new leader does not know the free space until a round of heartbeats has come.
                while self.fleet.lock().awaits_heartbeats(self.now()) {
                    tokio::time::sleep(HEARTBEAT_INTERVAL / 20).await;
                }
                return self.usage().map(MetaReply::Usage).map_err(unreadable);
            }
            MetaRequest::Status => return self.status().await.map(MetaReply::Status),
            MetaRequest::Whois | MetaRequest::Raft | MetaRequest::Attach(_) => {
                return Err(MetaError::Refused("that is not a single call to the leader".into()));
            }
        };
        match outcome {
            Outcome::Done => Ok(MetaReply::Done),
            Outcome::Inodes(inodes) => Ok(MetaReply::Inodes(inodes)),
            Outcome::Refused(error) => Err(error),
            Outcome::Session(session, inodes) => {
                self.coordinator.lock().add_session(session, owner, false, self.now());
                Ok(MetaReply::Session { session, inodes })
            }
        }
    }

    async fn commit(&self, owner: &str, batch: Batch) -> Result<Outcome, MetaError> {
        let layouts: usize = batch.stripes.iter().map(|layout| 40 + 5 * layout.servers.len()).sum();
        if layouts + batch.changes.iter().map(|change| change.op.weight()).sum::<usize>() > MAX_BATCH_BYTES {
            return Err(MetaError::Refused(format!("a batch is limited to {MAX_BATCH_BYTES} bytes")));
        }
        {
            let mut coordinator = self.coordinator.lock();
            coordinator.check_owner(batch.session, owner)?;
            let session: Option<Session> =
                self.state().get(&Table::Sessions.key().session(batch.session)).map_err(unreadable)?;
            // A late copy of an applied batch must not lease its inodes again.
            if session.is_some_and(|session| batch.number <= session.last_batch) {
                return Ok(Outcome::Done);
            }
            coordinator.admit(&batch)?;
        }
        self.propose(Command::Commit(batch)).await
    }

    pub(super) async fn end_session(&self, session: SessionId) -> Result<Outcome, MetaError> {
        let outcome = self.propose(Command::EndSession(session)).await?;
        self.reservations.lock().end(session, self.now());
        let mut coordinator = self.coordinator.lock();
        coordinator.remove_session(session);
        coordinator.advance(&self.state(), self.now()).map_err(unreadable)?;
        Ok(outcome)
    }

    async fn hear_block_server(&self, peer: &Identity, heartbeat: Heartbeat) -> Result<Outcome, MetaError> {
        let server = peer.server_id(Role::Block).ok_or(MetaError::Refused("the certificate names no server".into()))?;
        let registration = &heartbeat.registration;
        let labels = [&registration.name, &registration.address, &registration.zone, &registration.host];
        if labels.iter().any(|label| label.len() > MAX_LABEL_BYTES || label.contains(char::is_control)) {
            return Err(MetaError::Refused(format!("names are limited to {MAX_LABEL_BYTES} printable bytes")));
        }
        if !self.is_current() {
            return Err(MetaError::NotLeader);
        }
        if !self.fleet.lock().hear(server, &heartbeat, self.now()) {
            self.propose(Command::Register { server, registration: heartbeat.registration }).await?;
            let mut fleet = self.fleet.lock();
            fleet.set_records(self.state().all(Table::BlockServers).map_err(unreadable)?);
        }
        Ok(Outcome::Done)
    }

    pub(super) fn usage(&self) -> std::io::Result<Usage> {
        let totals = self.state().totals()?;
        let free_bytes = self.free_bytes()?.unwrap_or(0);
        Ok(Usage { used_bytes: totals.stripe_bytes + totals.inline_bytes, free_bytes, inodes: totals.inodes })
    }
}
