//! Snapshots of a client's home, its trash, and a directory whose quota all clients compete for.

use super::{Mount, Outcome, STRIPE_BYTES, Trouble, USER, Worker, name};
use crate::model::Step;
use crate::{dice, journal};
use dfs_client::{Error, WriteAt, WriteMode};
use dfs_common::KIB;
use dfs_common::ids::InodeId;
use dfs_common::namespace::Refusal;
use dfs_common::quota::{Account, Amount};
use dfs_common::wire::tree::{Revival, TreeReply, TreeRequest};
use std::time::Duration;
use tokio::time::Instant;

pub const TRASH_KEEP: &str = "8s";
/// Leaves room for a leader's clock that runs fast.
const SURELY_KEPT: Duration = Duration::from_secs(6);
const MAX_SNAPSHOTS: usize = 2;
const QUOTA: Amount = Amount { bytes: 100 * KIB as u64, files: 4 };

/// `None` if the leader gives up on a mount that does not answer, as it may in any storm. No loss goes with that.
async fn ask(mount: &Mount, request: TreeRequest) -> Outcome<Option<TreeReply>> {
    mount.process.running().await;
    match mount.client.ask_about_trees(request, None).await {
        Err(Error::Cluster(why)) if why.contains("try again") => Ok(None),
        Err(Error::Cluster(why)) => Err(Trouble::Unexpected(why)),
        reply => Ok(Some(reply?)),
    }
}

/// Returns the requests that set the quotas, which are an administrator's.
pub async fn prepare(mount: &Mount) -> Outcome<Vec<TreeRequest>> {
    mount.make_directory(InodeId::ROOT, "restored").await?;
    let limited = mount.make_directory(InodeId::ROOT, "limited").await?;
    let limit =
        |account, most: Amount| TreeRequest::SetQuota { account, bytes: Some(most.bytes), files: Some(most.files) };
    // This one is never reached, but every change must then be paid for.
    let ample = dice::percent(50).then(|| limit(Account::User(USER), Amount { bytes: 1 << 40, files: 1 << 20 }));
    Ok([limit(Account::Tree(limited), QUOTA)].into_iter().chain(ample).collect())
}

pub async fn delete_all_snapshots(mount: &Mount) -> Outcome {
    while let Some(TreeReply::Snapshots { snapshots, .. }) = ask(mount, TreeRequest::Snapshots { dir: None }).await?
        && let Some((_, first)) = snapshots.first()
    {
        ask(mount, TreeRequest::DeleteSnapshot { dir: first.dir, epoch: first.epoch }).await?;
    }
    Ok(())
}

pub async fn check_quota(mount: &Mount) -> Outcome {
    match ask(mount, TreeRequest::Tally(Account::Tree(mount.find("limited").await?))).await? {
        Some(TreeReply::Accounts(reports)) if QUOTA.covers(reports[0].used) => {}
        other => journal::violation(format_args!("not honest: the quota is passed: {other:?}")),
    }
    Ok(())
}

impl Worker {
    pub(super) async fn use_keepsakes(&mut self, mount: &Mount) -> Outcome {
        match rand::random_range(0..8) {
            0 | 1 if self.snapshots.len() < MAX_SNAPSHOTS => self.take_snapshot(mount).await,
            0 | 1 => self.delete_snapshot(mount).await,
            2 => self.check_snapshots(mount).await,
            3 | 4 => self.remove_and_restore(mount).await,
            _ => self.fill_quota(mount).await,
        }
    }

    /// Whether all that the model has is committed, so that none of it can have been lost.
    async fn is_committed(&mut self, mount: &Mount) -> Outcome<bool> {
        mount.call(mount.client.sync_all()).await?;
        Ok(!mount.has_new_session())
    }

    /// In writeback mode, the last changes are still unsent.
    async fn take_snapshot(&mut self, mount: &Mount) -> Outcome {
        self.use_home(mount).await?;
        let (dir, text) = (mount.find(&format!("home{}", self.number)).await?, rand::random::<u64>().to_string());
        journal::event(format_args!("client{} takes the snapshot {text}", self.number));
        let taken = ask(mount, TreeRequest::Snapshot { dir, name: name(&text), nonce: rand::random() }).await?;
        if taken.is_some() && self.is_committed(mount).await? {
            journal::count("snapshots taken");
            self.snapshots.push((text, self.model.current.listing()));
        }
        Ok(())
    }

    async fn delete_snapshot(&mut self, mount: &Mount) -> Outcome {
        let dir = mount.find(&format!("home{}", self.number)).await?;
        let (text, _) = self.snapshots.remove(rand::random_range(0..self.snapshots.len()));
        journal::event(format_args!("client{} deletes the snapshot {text}", self.number));
        let Some(TreeReply::Snapshots { snapshots, .. }) =
            ask(mount, TreeRequest::Snapshots { dir: Some(dir) }).await?
        else {
            return Ok(());
        };
        let found = snapshots.iter().find(|(_, one)| one.name == name(&text));
        let (_, snapshot) = found.ok_or_else(|| Trouble::Unexpected(format!("the snapshot {text} is gone")))?;
        ask(mount, TreeRequest::DeleteSnapshot { dir, epoch: snapshot.epoch })
            .await
            .map(|_| journal::count("snapshots deleted"))
    }

    pub(super) async fn check_snapshots(&self, mount: &Mount) -> Outcome {
        for (text, expected) in &self.snapshots {
            if self.survey(mount, &format!("home{}/.snapshots/{text}", self.number)).await? != *expected {
                journal::violation(format_args!("not durable: the snapshot {text} of home{} has changed", self.number));
            }
            journal::count("snapshots read");
        }
        Ok(())
    }

    /// It comes back outside the home, since a request that has timed out may still take effect.
    async fn remove_and_restore(&mut self, mount: &Mount) -> Outcome {
        let single = self.model.current.listing().into_iter().filter(|(_, (_, links))| *links == 1);
        let Some((path, (bytes, _))) = dice::pick(single) else { return Ok(()) };
        let place = format!("/home{}/{}/{}", self.number, path.0, path.1);
        let (dir, inode, began) = (self.directory(mount, path.0).await?, mount.find(&place).await?, Instant::now());
        self.begin(mount, Step::Remove(path), format!("removes {path:?}, to restore it")).await?;
        mount.call(mount.client.remove(dir, &name(path.1), false)).await?;
        if !self.is_committed(mount).await? {
            return Ok(());
        }
        let Some(TreeReply::Trash { items, .. }) =
            ask(mount, TreeRequest::Trash { path: place.into(), from: 0 }).await?
        else {
            return Ok(());
        };
        let (dir, text) = (mount.find("restored").await?, inode.to_string());
        let revival = |(_, item): &(_, dfs_common::wire::tree::TrashItem)| Revival {
            serial: item.serial,
            dir,
            name: name(&text),
        };
        let revivals = items.iter().rfind(|(_, item)| item.inode == inode).map(revival).into_iter().collect();
        if ask(mount, TreeRequest::Restore(revivals)).await?.is_none() {
            return Ok(());
        }
        match mount.client.resolve(format!("restored/{text}").as_bytes()).await {
            Err(Error::Refused(Refusal::NotFound)) if began.elapsed() > SURELY_KEPT => return Ok(()),
            Err(error) => return mount.call(async { Err(error) }).await,
            Ok(found) if mount.read_all(found.id).await? == bytes => journal::count("files restored"),
            _ => journal::violation(format_args!("not durable: inode {inode} has changed in the trash")),
        }
        mount.call(mount.client.remove(dir, &name(&text), false)).await
    }

    async fn fill_quota(&mut self, mount: &Mount) -> Outcome {
        let (dir, client) = (mount.find("limited").await?, &mount.client);
        let text = format!("{}", rand::random::<u64>());
        let new = dfs_common::namespace::NewInode::new(dfs_common::namespace::Kind::File, 0o644, USER, USER);
        journal::event(format_args!("client{} draws on the quota", self.number));
        mount.may_change().await?;
        let filled = match client.create(dir, Some(&name(&text)), &new, true).await {
            Ok((found, opened)) => {
                client.forget(found.stat.id, 1);
                let bytes = vec![1; dice::one_of([100, 40 * KIB, STRIPE_BYTES])];
                let written = client.write(opened.handle, WriteAt::End, &bytes, WriteMode::Plain).await;
                mount.close(opened.handle, Ok(written.map(drop))).await?
            }
            Err(error) => Err(error),
        };
        if filled != Err(Error::OverQuota) {
            return mount.call(async { filled }).await.map(|()| journal::count("writes within a quota"));
        }
        journal::count("writes over a quota");
        check_quota(mount).await?;
        let Some((victim, _)) = dice::pick(mount.list(dir).await?) else { return Ok(()) };
        match client.remove(dir, &victim, false).await {
            Err(Error::Refused(Refusal::NotFound)) => Ok(()),
            removed => mount.call(async { removed }).await,
        }
    }
}
