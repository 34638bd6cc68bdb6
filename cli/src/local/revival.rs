//! A local cluster's plan after a restore or a recovery.

use super::Folder;
use super::plan::{Plan, Server};
use crate::host::files;
use anyhow::ensure;
use dfs_common::config;
use dfs_common::ids::ServerId;
use dfs_common::stripe::Code;
use dfs_common::trust::{Identity, Role};
use dfs_meta_server::backup::{Revived, Summary};
use std::collections::BTreeMap;
use std::net::SocketAddr;

/// Ids from here on are given by the cluster, not by `dfs up`.
const FIRST_ENROLLED_ID: u32 = 1000;

impl Plan {
    /// The folder's plan. If that is lost too, it is made from the backup and from what is left in `config/`.
    pub fn for_restore(folder: &Folder, summary: &Summary) -> anyhow::Result<Self> {
        let mut plan = match folder.load()? {
            Some(plan) => plan,
            None => Self::rebuild(folder, summary)?,
        };
        ensure!(
            plan.authority == summary.authority,
            "the backup is of another cluster than the one in {}: name that cluster's folder, or an empty one",
            folder.path().display()
        );
        if plan.server("meta-1").is_err() {
            plan.renew("meta-1", Role::Meta)?;
        }
        Ok(plan)
    }

    fn rebuild(folder: &Folder, summary: &Summary) -> anyhow::Result<Self> {
        let metas = summary.metas.iter().map(|meta| (meta.id, &meta.name, &meta.address));
        let blocks = summary.blocks.iter().map(|(id, block)| (*id, &block.name, &block.address));
        let mut backed_up: Vec<_> = metas.chain(blocks).collect();
        backed_up.sort_unstable();
        // Of several with one name, the latest counts.
        let mut known: BTreeMap<String, (ServerId, SocketAddr)> = backed_up
            .iter()
            .filter_map(|&(id, name, address)| Some((name.clone(), (id, address.parse().ok()?))))
            .collect();
        for entry in folder.path().join("config").read_dir().into_iter().flatten() {
            let path = entry?.path();
            let meta =
                config::load(&path).map(|found: dfs_meta_server::Config| (found.name, found.listen, found.credential));
            let block = || {
                config::load(&path).map(|found: dfs_block_server::Config| (found.name, found.listen, found.credential))
            };
            let Ok((name, listen, credential)) = meta.or_else(|_| block()) else { continue };
            ensure!(
                credential.pin()? == summary.authority.pin()?,
                "the backup is of another cluster than {}: name that cluster's folder, or an empty one",
                path.display()
            );
            known.insert(name, (credential.server_id(credential.identity()?.role)?, listen));
        }

        let mut plan = Self::new(Code::DEFAULT, summary.authority.clone())?;
        let ids = backed_up.iter().map(|(id, ..)| id.0).chain(known.values().map(|(id, _)| id.0));
        plan.last_id = ids.filter(|&id| id < FIRST_ENROLLED_ID).max().unwrap_or(0);
        for (name, (id, address)) in known {
            let is_named = |role: &Role| {
                name.split_once('-').is_some_and(|(kind, number)| kind == role.label() && number.parse::<u8>().is_ok())
            };
            let Some(role) = [Role::Meta, Role::Block].into_iter().find(is_named) else { continue };
            plan.servers.push(Server::new(
                name,
                id,
                address.port(),
                plan.authority.issue(&Identity::server(role, id))?,
            ));
        }
        Ok(plan)
    }

    /// One metadata server has the revived data; the others start empty, and join it.
    pub fn go_on_from(&mut self, name: &str, revived: Revived) -> anyhow::Result<()> {
        let port = self.server(name)?.address().port();
        let others: Vec<_> = self.metas().map(|server| server.name.clone()).filter(|other| other != name).collect();
        self.servers.retain(|server| server.name != name);
        self.servers.push(Server::new(name.into(), revived.id, port, revived.credential));
        self.created = true;
        others.iter().try_for_each(|other| self.renew(other, Role::Meta))
    }
}

impl Folder {
    pub fn set_metas_aside(&self, plan: &Plan, except: Option<&str>) -> anyhow::Result<()> {
        let metas = plan.servers.iter().filter(|server| server.role() == Role::Meta && Some(&*server.name) != except);
        let folders = metas.map(|server| self.path().join(&server.name));
        folders.filter(|folder| folder.exists()).try_for_each(|folder| files::set_aside(&folder).map(drop))
    }
}
