//! Operations on the files that all clients share.

use super::{Mount, Outcome, STRIPE_BYTES, Worker, name};
use crate::history::SharedFile;
use crate::{dice, journal};
use dfs_client::{WriteAt, WriteMode};
use dfs_common::namespace::RenameMode;

const SMALL_BYTES: usize = 700;

impl Worker {
    pub(super) async fn write_shared(&mut self, mount: &Mount, file: SharedFile) -> Outcome {
        let (at, len) = match file {
            SharedFile::Small => (WriteAt::Offset(0), SMALL_BYTES),
            SharedFile::Large => (WriteAt::Offset(0), STRIPE_BYTES),
            SharedFile::Renamed => return self.replace_shared(mount, file).await,
            SharedFile::Appended if dice::percent(3) => (WriteAt::End, STRIPE_BYTES),
            SharedFile::Appended => (WriteAt::End, rand::random_range(8..200)),
        };
        let handle = mount.open(mount.find(&format!("shared/{}", file.name())).await?, true).await?;
        let written = async {
            mount.may_change().await?;
            let (value, bytes) = self.history.lock().begin_write(self.number, file, len);
            journal::event(format_args!("client{} writes {value} to {}", self.number, file.name()));
            mount.call(mount.client.write(handle, at, &bytes, WriteMode::Plain)).await?;
            self.history.lock().end_write(value);
            journal::event(format_args!("client{} has written {value}", self.number));
            self.after_change(mount, handle).await
        };
        let written = written.await;
        mount.close(handle, written).await
    }

    async fn replace_shared(&mut self, mount: &Mount, file: SharedFile) -> Outcome {
        let dir = mount.find("shared").await?;
        let len = if dice::percent(30) { STRIPE_BYTES } else { rand::random_range(8..SMALL_BYTES) };
        mount.may_change().await?;
        let (value, bytes) = self.history.lock().begin_write(self.number, file, len);
        journal::event(format_args!("client{} writes {value} to {}", self.number, file.name()));
        let draft = format!("draft{value}");
        let handle = mount.create(dir, &draft).await?;
        let written = mount.call(mount.client.write(handle, WriteAt::Offset(0), &bytes, WriteMode::Plain)).await;
        mount.close(handle, written).await?;
        // The rename is not held back after a loss: a file renamed into place must never appear without its data.
        let (from, to) = (name(&draft), name(file.name()));
        mount.call(mount.client.rename((dir, &from), (dir, &to), RenameMode::Replace)).await?;
        self.history.lock().end_write(value);
        journal::event(format_args!("client{} has written {value}", self.number));
        Ok(())
    }

    pub async fn read_shared(&self, mount: &Mount, file: SharedFile) -> Outcome {
        mount.process.running().await;
        let began = self.history.lock().tick();
        journal::event(format_args!("client{} reads {}", self.number, file.name()));
        let bytes = mount.read_all(mount.find(&format!("shared/{}", file.name())).await?).await?;
        match self.history.lock().end_read(self.number, file, began, &bytes) {
            Ok(values) => journal::event(format_args!("client{} has read {values:?}", self.number)),
            Err(problem) => journal::violation(problem),
        }
        Ok(())
    }
}
