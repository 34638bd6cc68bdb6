//! Keeps a version of the file that was merged into a document with unsaved edits. The journal cannot tell what that
//! version showed, and a keeper that took it for the document would undo those edits.

use super::Keeper;
use crate::problem::{Answer, Problem};
use crate::sheets::journal::KeptBase;
use crate::sheets::off_thread;
use crate::sheets::store::{reading, unless_missing, writing};
use dfs_sheet::Base;
use std::path::PathBuf;
use tokio::task::block_in_place;

impl Keeper<'_> {
    fn slot(&self, slot: u8) -> PathBuf {
        self.room.folder.path(&format!("base-{slot}"))
    }

    pub(super) async fn keep_base(&self, base: &Base, in_use: Option<&KeptBase>) -> Answer<KeptBase> {
        let (bytes, slot) = (block_in_place(|| base.to_bytes()), u8::from(in_use.is_some_and(|kept| kept.slot == 0)));
        let file = self.room.folder.store.create(&self.slot(slot)).await?;
        file.set_len(0).await?;
        file.write_at(0, &bytes).await?;
        file.sync().await?;
        Ok(KeptBase { slot, hash: blake3::hash(&bytes).to_string() })
    }

    pub(super) async fn kept_base(&self, KeptBase { slot, hash }: KeptBase) -> Answer<Base> {
        let bytes =
            self.room.folder.store.fs.open(self.slot(slot), reading()).await?.read_up_to(u32::MAX.into()).await?;
        let read = off_thread(move || (blake3::hash(&bytes).to_string() == hash).then(|| Base::from_bytes(&bytes))?);
        read.await?.ok_or_else(|| Problem::unavailable("the version of its file that was last merged is damaged"))
    }

    /// Once the file has everything. They are emptied, since removing would put them in the trash.
    pub(super) async fn drop_bases(&self) -> Answer<()> {
        for slot in 0..2 {
            if let Some(file) = unless_missing(self.room.folder.store.fs.open(self.slot(slot), writing()).await)? {
                file.set_len(0).await?;
            }
        }
        Ok(())
    }
}
