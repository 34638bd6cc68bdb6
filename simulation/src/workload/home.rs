//! Operations in a client's own directory. Each step enters the model before its call begins.

use super::{Mount, Outcome, STRIPE_BYTES, Trouble, Worker, name};
use crate::model::{FileId, Listing, Path, Step};
use crate::{dice, journal};
use bytes::Bytes;
use dfs_client::{Handle, WriteAt, WriteMode};
use dfs_common::KIB;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{AttrPatch, RenameMode};
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use std::fmt;

const NAMES: [&str; 3] = ["a", "b", "c"];
const MAX_OFFSET: usize = 100 * KIB;

fn any_path() -> Path {
    (rand::random_range(0..2), dice::one_of(NAMES))
}

impl Worker {
    pub(super) async fn directory(&self, mount: &Mount, dir: usize) -> Outcome<InodeId> {
        mount.find(&format!("home{}/{dir}", self.number)).await
    }

    async fn inode(&self, mount: &Mount, (dir, name): Path) -> Outcome<InodeId> {
        mount.find(&format!("home{}/{dir}/{name}", self.number)).await
    }

    pub(super) async fn begin(&mut self, mount: &Mount, step: Step, text: String) -> Outcome {
        mount.may_change().await?;
        self.log(&text);
        self.model.begin(step);
        Ok(())
    }

    fn log(&self, text: &dyn fmt::Display) {
        journal::event(format_args!("client{} {text}", self.number));
    }

    pub(super) async fn use_home(&mut self, mount: &Mount) -> Outcome {
        let (path, other) = (any_path(), any_path());
        let dir = self.directory(mount, path.0).await?;
        let Some(&file) = self.model.current.names.get(&path) else {
            let file = self.model.new_file();
            self.begin(mount, Step::Create(path, file), format!("creates {path:?} as file {file}")).await?;
            let handle = mount.create(dir, path.1).await?;
            let written = self.write(mount, file, handle).await;
            return mount.close(handle, written).await;
        };
        let (inode, other_dir) = (self.inode(mount, path).await?, self.directory(mount, other.0).await?);
        let (client, other_file) = (&mount.client, self.model.current.names.get(&other).copied());
        match (rand::random_range(0..12), other_file) {
            (0, _) => {
                self.begin(mount, Step::Remove(path), format!("removes {path:?}")).await?;
                mount.call(client.remove(dir, &name(path.1), false)).await
            }
            (1, _) if other_file != Some(file) => {
                self.begin(mount, Step::Rename(path, other), format!("renames {path:?} to {other:?}")).await?;
                mount.call(client.rename((dir, &name(path.1)), (other_dir, &name(other.1)), RenameMode::Replace)).await
            }
            (2, None) => {
                self.begin(mount, Step::Link(file, other), format!("links file {file} as {other:?}")).await?;
                mount.call(client.link(inode, other_dir, &name(other.1))).await.map(|_| client.forget(inode, 1))
            }
            (3, _) => {
                let len = rand::random_range(0..MAX_OFFSET);
                self.begin(mount, Step::Truncate(file, len), format!("truncates file {file} to {len}")).await?;
                let patch = AttrPatch { size: Some(len as u64), ..AttrPatch::default() };
                mount.call(client.set_attributes(inode, &patch, None)).await.map(drop)
            }
            (4..=6, _) => {
                self.log(&format_args!("reads file {file}"));
                let is_right = mount.read_all(inode).await? == self.model.current.files[&file];
                is_right.then_some(()).ok_or_else(|| Trouble::Unexpected(format!("{path:?} differs from the model")))
            }
            (choice, _) => {
                let handle = mount.open(inode, true).await?;
                let changed = match (choice, other_file) {
                    (7, _) => self.punch(mount, file, handle).await,
                    (8, Some(from)) if from != file => self.copy(mount, (from, other), file, handle).await,
                    _ => self.write(mount, file, handle).await,
                };
                mount.close(handle, changed).await
            }
        }
    }

    async fn write(&mut self, mount: &Mount, file: FileId, handle: Handle) -> Outcome {
        for _ in 0..dice::one_of([1, 1, 2]) {
            let end = self.model.current.files[&file].len().min(MAX_OFFSET);
            let offset = dice::one_of([0, end, rand::random_range(0..=end), rand::random_range(0..MAX_OFFSET)]);
            let len = rand::random_range(1..4 * KIB) + dice::one_of([0, 0, 50 * KIB, STRIPE_BYTES]);
            // Some writes repeat others, and some shrink.
            let (offset, len, seed) =
                if dice::percent(20) { (0, STRIPE_BYTES, dice::one_of([0, 1])) } else { (offset, len, rand::random()) };
            let mut bytes = vec![0; len];
            SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
            bytes.iter_mut().filter(|_| seed % 2 == 0).for_each(|byte| *byte &= 3);
            let bytes = Bytes::from(bytes);
            let text = format!("writes {len} bytes at {offset} in file {file}");
            self.begin(mount, Step::Write { file, offset, bytes: bytes.clone() }, text).await?;
            mount.call(mount.client.write(handle, WriteAt::Offset(offset as u64), &bytes, WriteMode::Plain)).await?;
        }
        self.after_change(mount, handle).await
    }

    async fn punch(&mut self, mount: &Mount, file: FileId, handle: Handle) -> Outcome {
        let start = rand::random_range(0..=self.model.current.files[&file].len());
        let end = start + rand::random_range(1..STRIPE_BYTES);
        self.begin(mount, Step::Punch(file, start..end), format!("punches {start}..{end} in file {file}")).await?;
        mount.call(mount.client.allocate(handle, start as u64..end as u64, true, false)).await?;
        self.after_change(mount, handle).await
    }

    async fn copy(&mut self, mount: &Mount, (from, path): (FileId, Path), to: FileId, handle: Handle) -> Outcome {
        let source = mount.open(self.inode(mount, path).await?, false).await?;
        let copied = async {
            let start = rand::random_range(0..=self.model.current.files[&from].len());
            let (end, offset) = (start + rand::random_range(1..STRIPE_BYTES), rand::random_range(0..MAX_OFFSET));
            let text = format!("copies {start}..{end} of file {from} to {offset} in file {to}");
            self.begin(mount, Step::Copy { from, range: start..end, to, offset }, text).await?;
            mount.call(mount.client.copy_range(source, start as u64..end as u64, handle, offset as u64)).await
        };
        let copied = copied.await;
        mount.close(source, copied).await?;
        self.after_change(mount, handle).await
    }

    pub(super) async fn survey_home(&self, mount: &Mount) -> Outcome<Listing> {
        self.survey(mount, &format!("home{}", self.number)).await
    }

    pub(super) async fn survey(&self, mount: &Mount, home: &str) -> Outcome<Listing> {
        let mut found = Listing::new();
        for dir in 0..2 {
            for (listed, inode) in mount.list(mount.find(&format!("{home}/{dir}")).await?).await? {
                let known = NAMES.into_iter().find(|known| known.as_bytes() == listed.as_bytes());
                let known = known.ok_or_else(|| Trouble::Unexpected(format!("nobody made {listed:?}")))?;
                let links = mount.call(mount.client.stat(inode)).await?.inode.links as usize;
                found.insert((dir, known), (mount.read_all(inode).await?, links));
            }
        }
        Ok(found)
    }
}
