//! Files whose bytes a browser moves itself. It is no part of the stable interface.

use super::error::At;
use super::{File, Result};
use crate::{Located, Reserved, Terms};
use dfs_common::ids::StripeId;
use dfs_common::reduction::Digest;

impl File {
    /// A visitor has the identity's permissions, but no say in what it has stored.
    fn user(&self) -> u32 {
        self.fs.visitor.unwrap_or(self.fs.identity.uid)
    }

    /// As [`crate::Client::terms`].
    #[doc(hidden)]
    pub async fn terms(&self) -> Result<Terms> {
        self.fs.client.terms(self.handle, self.user()).await.at(&self.path)
    }

    /// As [`crate::Client::reserve_run`].
    #[doc(hidden)]
    pub async fn reserve_run(
        &self,
        run: (u64, u32),
        digests: Vec<Digest>,
        may_store: bool,
    ) -> Result<Option<Reserved>> {
        self.fs.client.reserve_run(self.handle, self.user(), run, digests, may_store).await.at(&self.path)
    }

    /// As [`crate::Client::adopt_run`].
    #[doc(hidden)]
    pub async fn adopt_run(&self, stripe: StripeId) -> Result<()> {
        self.fs.client.adopt_run(self.handle, stripe, self.write_mode()).await.at(&self.path)
    }

    /// As [`crate::Client::locate`].
    #[doc(hidden)]
    pub async fn locate(&self, offset: u64) -> Result<Vec<Located>> {
        self.require_readable().at(&self.path)?;
        self.fs.client.locate(self.handle, self.user(), offset).await.at(&self.path)
    }
}
