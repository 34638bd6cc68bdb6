//! Calls that the leader answers without leases.

use crate::Client;
use crate::error::{Error, Result};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Name, Person};
use dfs_common::quota::{Account, Amount};
use dfs_common::wire::meta::{MetaError, MetaReply, MetaRequest};
use dfs_common::wire::tree::{TreeReply, TreeRequest};

impl Error {
    pub(crate) fn unexpected() -> Self {
        Self::Cluster("the leader gave an unexpected reply".into())
    }
}

impl Client {
    /// The request must be safe to repeat.
    pub async fn call(&self, request: &MetaRequest) -> Result<MetaReply> {
        self.core.await_leader(self.core.leader.call(request)).await?.map_err(|error| match error {
            MetaError::Refused(why) => Error::Declined(why),
            error => Error::Cluster(error.to_string()),
        })
    }

    pub async fn ask_about_trees(&self, request: TreeRequest, acting_as: Option<Person>) -> Result<TreeReply> {
        let MetaReply::Tree(reply) = self.call(&MetaRequest::Tree { request, acting_as }).await? else {
            return Err(Error::unexpected());
        };
        Ok(reply)
    }

    /// What is below each of these names that is a directory's, and that this credential may read.
    pub(super) async fn weigh(&self, names: [(InodeId, &Name); 2]) -> Result<Vec<(InodeId, Amount)>> {
        let mut weights = Vec::new();
        for (dir, name) in names {
            let Ok(found) = self.lookup(dir, name).await else { continue };
            self.forget(found.stat.id, 1);
            if found.stat.inode.is_directory() {
                self.ask_about_trees(TreeRequest::Settle, None).await?;
                let tally = self.ask_about_trees(TreeRequest::Tally(Account::Tree(found.stat.id)), None).await;
                if let Ok(TreeReply::Accounts(reports)) = tally {
                    weights.extend(reports.first().map(|report| (found.stat.id, report.used)));
                }
            }
        }
        Ok(weights)
    }
}
