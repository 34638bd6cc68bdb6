//! Calls about whole trees. Each judges its caller's rights itself, on the committed state.

mod find;
mod history;
mod locator;
mod quotas;
mod snapshots;
mod trash;

pub use snapshots::Order;

use super::Leader;
use super::access::Access;
use crate::state::{Rejection, Txn};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Inode, Refusal, Rights};
use dfs_common::wire::meta::MetaError;
use dfs_common::wire::tree::{TreeReply, TreeRequest};

type Answer = Result<TreeReply, MetaError>;

/// A page of paths ends once it is this long.
const PAGE_BYTES: usize = dfs_common::MIB;

fn refuse(reason: impl ToString) -> Rejection {
    Rejection::Refused(MetaError::Refused(reason.to_string()))
}

/// One that is out of reach is refused like one that does not exist.
fn directory(state: &Txn<'_>, rights: Rights, dir: InodeId, bits: u16) -> Result<Inode, Rejection> {
    let inode = Access::new(state, rights).open(dir, bits)?.ok_or(Refusal::Denied)?;
    inode.require_directory()?;
    Ok(inode)
}

impl Leader {
    pub(super) async fn answer_about_trees(&self, rights: Rights, request: TreeRequest) -> Answer {
        use TreeRequest::*;
        if rights.read_only
            && matches!(request, Snapshot { .. } | DeleteSnapshot { .. } | Schedule { .. } | Restore(_) | Discard(_))
        {
            return Err(MetaError::Refused(Refusal::ReadOnly.to_string()));
        }
        self.confirm().await?;
        match request {
            Settle => self.settle().await,
            Tally(account) => return self.look(move |state| quotas::tally(state, rights, account)).await,
            Quotas => return self.look(move |state| quotas::list(state, rights)).await,
            SetQuota { account, bytes, files } => self.set_quota(rights, account, bytes, files).await?,
            Snapshot { dir, name, nonce } => self.take_snapshot_for(rights, dir, name, nonce).await?,
            Snapshots { dir } => return self.look(move |state| snapshots::list(state, rights, dir)).await,
            DeleteSnapshot { dir, epoch } => self.delete_snapshot(rights, dir, epoch).await?,
            Schedule { dir, every_seconds, keep } => self.schedule(rights, dir, every_seconds, keep).await?,
            Trash { path, from } => return self.look(move |state| trash::list(state, rights, &path, from)).await,
            Restore(revivals) => return self.restore(rights, revivals).await,
            Discard(serials) => self.discard(rights, serials).await?,
            Log { path, followed, before } => {
                return self.look(move |state| history::log(state, rights, &path, followed, before)).await;
            }
            Watch { path, since } => return self.watch(rights, path, since).await,
            Find { pattern, ignore_case, open } => {
                return self.look(move |state| find::search(state, rights, (&pattern, ignore_case), open)).await;
            }
        }
        Ok(TreeReply::Done)
    }

    /// Reads one state of the store, on a thread where that holds up nobody.
    async fn look<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Txn<'_>) -> Result<T, Rejection> + Send + 'static,
    ) -> Result<T, MetaError> {
        let (kv, mut read) = (self.server.state.clone(), Some(read));
        let looked =
            self.server.threads.run(move || Txn::new(&*kv).steadily(|state| Ok(read.take().map(|read| read(state)))));
        match self.read(looked.await)?.ok_or(MetaError::NotLeader)? {
            Ok(value) => Ok(value),
            Err(Rejection::Refused(error)) => Err(error),
            Err(Rejection::Disk(error)) => Err(self.unreadable(error)),
        }
    }
}
