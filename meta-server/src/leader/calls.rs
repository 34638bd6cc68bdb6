//! The leader's answers to single calls. The caller has checked the peer's role.

use super::Leader;
use crate::membership;
use crate::state::{Command, Outcome, Settings};
use dfs_common::ids::SessionId;
use dfs_common::namespace::Rights;
use dfs_common::net::Peer;
use dfs_common::trust::Identity;
use dfs_common::wire::meta::{Batch, MetaError, MetaReply, MetaRequest, MetaResult};
use dfs_common::wire::status::Restore;
use std::sync::Arc;
use std::time::Duration;

/// Leaves room for a Raft entry's own fields within the codec's limit.
const MAX_BATCH_BYTES: usize = dfs_common::codec::MAX_ENCODED_BYTES - dfs_common::MIB;
/// How long a new session waits for a restore before it is told why.
const RESTORE_WAIT: Duration = Duration::from_secs(6);
const RESTORE_POLL: Duration = Duration::from_millis(100);

impl Leader {
    pub async fn answer(self: &Arc<Self>, peer: &Peer, request: MetaRequest) -> MetaResult {
        let (identity, owner) = (&peer.identity, peer.identity.to_string());
        let done = |_| MetaReply::Done;
        // A session ends with its login, so calls within one need no such check.
        if !matches!(request, MetaRequest::Commit(_) | MetaRequest::GrantRange { .. } | MetaRequest::FindChunks(_)) {
            self.check_login(identity).await?;
        }
        match request {
            MetaRequest::Commit(batch) => self.commit(identity, batch).await,
            MetaRequest::FindChunks(request) => {
                self.coordinator.lock().check_owner(request.stripe.session, &owner)?;
                self.find_chunks(identity.rights, request).await
            }
            MetaRequest::Label { name, class, always_on } => self.label(&name, class, always_on).await,
            MetaRequest::Conversion => {
                self.confirm().await?;
                Ok(MetaReply::report(&self.read(self.conversion())?))
            }
            MetaRequest::OpenSession { nonce } => self.open_session(identity, nonce).await,
            MetaRequest::GrantInodes { session, count } => {
                self.coordinator.lock().check_owner(session, &owner)?;
                match self.propose(Command::GrantInodes { session, count }).await? {
                    Outcome::Inodes(inodes) => Ok(MetaReply::Inodes(inodes)),
                    _ => Err(MetaError::NotLeader),
                }
            }
            MetaRequest::CloseSession(session) => {
                self.coordinator.lock().check_owner(session, &owner)?;
                self.end_session(session).await.map(done)
            }
            MetaRequest::GrantRange { session, file, stripe, range } => {
                self.coordinator.lock().check_owner(session, &owner)?;
                // A deposed leader would judge by old permissions, and deny what the new one has written.
                self.confirm().await?;
                self.read(self.grant_range(identity, session, file, stripe, range))
            }
            MetaRequest::GrantBearers { session, user, errands } => {
                self.coordinator.lock().check_owner(session, &owner)?;
                self.grant_bearers(&owner, session, user, errands)
            }
            MetaRequest::Heartbeat(heartbeat) => self.hear_block_server(identity, heartbeat).await,
            MetaRequest::ReportBad { shard, server } => {
                self.read(self.check_report(shard, server).await).map(|()| MetaReply::Done)
            }
            MetaRequest::Set { key, value } => {
                let value = Settings::canonical(&key, &value).map_err(MetaError::Refused)?;
                self.propose(Command::Set { key, value }).await.map(done)
            }
            MetaRequest::Join(member) => membership::admit(&self.server, member).await.map(|()| MetaReply::Done),
            MetaRequest::Usage { inode, uid } => {
                self.await_heartbeats().await;
                self.read(self.usage_under_quotas(identity.rights, inode, uid)).map(MetaReply::Usage)
            }
            MetaRequest::Status => {
                let mut status = self.status().await?;
                if !identity.rights.reads_all() {
                    status.lost_files.clear();
                }
                Ok(MetaReply::report(&status))
            }
            MetaRequest::Invite(invitation) => self.invite(peer, invitation).await,
            MetaRequest::Enrol(enrolment) => self.enrol(enrolment).await,
            MetaRequest::Renew => self.renew(peer).await,
            MetaRequest::Members => self.members().await,
            MetaRequest::Revoke { name } => self.revoke(&name).await,
            MetaRequest::Remove { name, force } => self.remove(&name, force).await,
            MetaRequest::Drain { name, cancel } => self.drain(&name, cancel).await,
            MetaRequest::Jobs => self.confirm().await.map(|()| MetaReply::report(&self.board.lock().reports())),
            MetaRequest::StartJob { name } => {
                self.confirm().await?;
                self.board.lock().request(&name).map(|()| MetaReply::Done).map_err(MetaError::Refused)
            }
            MetaRequest::Backups => self.backups(),
            MetaRequest::ForgetBackup { id } => self.forget_backup(id).await,
            MetaRequest::FinishRestore => {
                self.await_restore().await?;
                self.propose(Command::SetRestore(Restore::None)).await?;
                self.board.lock().request("sweep").map(|()| MetaReply::Done).map_err(MetaError::Refused)
            }
            MetaRequest::Login(login) => self.log_in(login).await,
            MetaRequest::Users(request) => self.answer_about_users(request).await,
            MetaRequest::Tree { request, acting_as } => {
                let rights = match (identity.rights, acting_as) {
                    (own @ Rights { person: None, .. }, person @ Some(_)) => {
                        Rights { squash_root: true, person, ..own }
                    }
                    (own, _) => own,
                };
                rights.person.inspect(|person| self.habits.lock().note_work(person.uid));
                self.answer_about_trees(rights, request).await.map(MetaReply::Tree)
            }
            MetaRequest::Whois
            | MetaRequest::Raft
            | MetaRequest::Presence(_)
            | MetaRequest::Attach(_)
            | MetaRequest::Fsck { .. }
            | MetaRequest::Backup { .. } => Err(MetaError::Refused("that is not a single call to the leader".into())),
        }
    }

    async fn await_restore(&self) -> Result<(), MetaError> {
        let began = self.now();
        while self.read(self.state().totals())?.restore == Restore::Locating {
            if self.now().since(began) > RESTORE_WAIT {
                return Err(MetaError::Refused(
                    "a restore is still finding the shards: `dfs jobs` shows how far it is".into(),
                ));
            }
            tokio::time::sleep(RESTORE_POLL).await;
        }
        Ok(())
    }

    async fn open_session(&self, identity: &Identity, nonce: u128) -> MetaResult {
        self.await_restore().await?;
        let (owner, rights) = (identity.to_string(), identity.rights);
        let Outcome::Session(session, inodes) =
            self.propose(Command::OpenSession { owner: owner.clone(), nonce, rights }).await?
        else {
            return Err(MetaError::NotLeader);
        };
        self.coordinator.lock().add_session(session, owner, rights, false, self.now());
        Ok(MetaReply::Session { session, inodes })
    }

    pub async fn commit(&self, identity: &Identity, batch: Batch) -> MetaResult {
        batch.changes.first().inspect(|change| self.habits.lock().note_work(identity.rights.actor(change.by).uid));
        if batch.weight() > MAX_BATCH_BYTES {
            return Err(MetaError::Refused(format!("a batch is limited to {MAX_BATCH_BYTES} bytes")));
        }
        self.board.lock().note_users(self.now());
        if self.server.safeguards.fencing {
            let (state, mut coordinator) = (self.state(), self.coordinator.lock());
            coordinator.check_owner(batch.session, &identity.to_string())?;
            let session = self.read(state.session(batch.session))?.ok_or(MetaError::SessionExpired)?;
            // A late copy of an applied batch must not lease its inodes again.
            if batch.number <= session.last_batch && self.server.safeguards.deduplication {
                return Ok(MetaReply::Done);
            }
            self.read(coordinator.admit(&state, &session, &batch))??;
        }
        self.propose(Command::Commit(batch)).await.map(|_| MetaReply::Done)
    }

    pub(super) async fn end_session(&self, session: SessionId) -> Result<Outcome, MetaError> {
        let outcome = self.propose(Command::EndSession(session)).await?;
        self.reservations.lock().end(session, self.now());
        self.allowances.lock().release(session);
        let mut coordinator = self.coordinator.lock();
        coordinator.remove_session(session);
        self.read(coordinator.advance(&self.state(), self.now()))?;
        Ok(outcome)
    }
}
