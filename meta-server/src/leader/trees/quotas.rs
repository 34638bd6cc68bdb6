//! Reading tallies, and setting limits.

use super::locator::Locator;
use super::{directory, refuse};
use crate::leader::Leader;
use crate::state::keys::Table;
use crate::state::{Command, Rejection, Txn};
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{READ, Refusal, Rights, SEARCH};
use dfs_common::quota::{Account, Amount};
use dfs_common::wire::meta::MetaError;
use dfs_common::wire::session::Down;
use dfs_common::wire::tree::{AccountReport, TreeReply};
use std::io;

fn report(state: &Txn<'_>, account: Account, path: Bytes) -> io::Result<AccountReport> {
    Ok(AccountReport { account, path, used: state.tally(account)?, limit: state.limit(account)? })
}

pub fn tally(state: &Txn<'_>, rights: Rights, account: Account) -> Result<TreeReply, Rejection> {
    match account {
        Account::Tree(dir) if dir.is_frozen() => return Err(refuse("sizes are not kept for snapshots")),
        Account::Tree(dir) => drop(directory(state, rights, dir, READ | SEARCH)?),
        Account::User(uid) if !rights.may_be(uid) => return Err(Refusal::Denied.into()),
        Account::User(_) => {}
    }
    Ok(TreeReply::Accounts(vec![report(state, account, Bytes::new())?]))
}

pub fn list(state: &Txn<'_>, rights: Rights) -> Result<TreeReply, Rejection> {
    let (mut locator, mut reports) = (Locator::new(state, rights), Vec::new());
    for (account, _) in state.all::<(Account, Amount)>(Table::Quotas)? {
        let path = match account {
            Account::Tree(dir) if state.find_inode(dir)?.is_none_or(|inode| inode.links == 0) => None,
            Account::Tree(dir) => locator.listable(dir)?,
            Account::User(uid) => rights.may_be(uid).then(Bytes::new),
        };
        reports.extend(path.map(|path| report(state, account, path)).transpose()?);
    }
    Ok(TreeReply::Accounts(reports))
}

impl Leader {
    /// Every mount has the new map before it accepts another change.
    pub(super) async fn set_quota(
        &self,
        rights: Rights,
        account: Account,
        bytes: Option<u64>,
        files: Option<u64>,
    ) -> Result<(), MetaError> {
        if rights != Rights::ALL {
            return Err(MetaError::Refused("only root, with an administrator's credential, sets quotas".into()));
        }
        let mut custody = self.custody().await?;
        custody.halt(if let Account::Tree(dir) = account { dir } else { InodeId::ROOT }).await?;
        custody.propose(Command::SetQuota { account, bytes, files }).await?;
        let map = self.read(self.cluster_map())?;
        self.coordinator.lock().broadcast(&Down::Map(map));
        Ok(())
    }
}
