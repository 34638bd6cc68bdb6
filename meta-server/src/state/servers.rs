//! The block servers' records.

use super::keys::{self, Table};
use super::{BlockRecord, Cursor, Load, Txn, Update};
use dfs_common::ids::ServerId;
use dfs_common::net::Relays;
use dfs_common::policy::Class;
use dfs_common::stripe::ShardId;
use dfs_common::stripe::placement::Labels;
use dfs_common::wire::meta::Registration;
use std::io;

/// The cursor of this name is set while a server's stripes have shapes from its former host, zone or class.
pub const RELABELLED: &str = "relabelled";

impl Txn<'_> {
    /// Whether no shard is meant to be on the server, or waits to be erased there.
    pub fn is_vacant(&self, id: ServerId) -> io::Result<bool> {
        let queue = Table::DeadShards.key().server(id);
        Ok(self.load(id)?.shards == 0 && self.list::<ShardId>(&queue, &queue, 1)?.is_empty())
    }

    pub fn block_server(&self, id: ServerId) -> io::Result<Option<BlockRecord>> {
        self.get(&Table::BlockServers.key().server(id))
    }

    pub fn load(&self, id: ServerId) -> io::Result<Load> {
        Ok(self.get(&Table::Loads.key().server(id))?.unwrap_or_default())
    }

    pub fn cursor(&self, job: &str, id: ServerId) -> io::Result<Option<Cursor>> {
        self.get(&keys::cursor(job, id))
    }
}

impl Update<'_> {
    fn put_server(&mut self, record: &BlockRecord) {
        self.txn.put(Table::BlockServers.key().server(record.id), record);
    }

    pub(super) fn register(&mut self, id: ServerId, registration: &Registration) -> io::Result<()> {
        let before = self.txn.block_server(id)?;
        if before.as_ref().is_some_and(|old| {
            (&old.registration.host, &old.registration.zone) != (&registration.host, &registration.zone)
        }) {
            self.txn.put(keys::cursor(RELABELLED, id), &Cursor { done: 1, ..Cursor::default() });
        }
        let (draining, labels, rhythm) = before.map(|old| (old.draining, old.labels, old.rhythm)).unwrap_or_default();
        // Servers behind NAT share their relays, so an equal address does not show that one has taken another's place.
        let is_own_address = Relays::parse(&registration.address).is_none();
        for old in self.txn.all::<BlockRecord>(Table::BlockServers)? {
            let Registration { name, address, .. } = &old.registration;
            if is_own_address && (name, address) == (&registration.name, &registration.address) {
                self.put_server(&BlockRecord { replaced: true, ..old });
            }
        }
        self.put_server(&BlockRecord {
            id,
            registration: registration.clone(),
            replaced: false,
            written_off: false,
            draining,
            labels,
            rhythm,
        });
        Ok(())
    }

    pub(super) fn edit_server(&mut self, id: ServerId, edit: impl FnOnce(&mut BlockRecord)) -> io::Result<()> {
        if let Some(mut record) = self.txn.block_server(id)? {
            edit(&mut record);
            self.put_server(&record);
        }
        Ok(())
    }

    pub(super) fn label(
        &mut self,
        id: ServerId,
        class: Option<Option<Class>>,
        always_on: Option<bool>,
    ) -> io::Result<()> {
        if class.is_some() {
            self.txn.put(keys::cursor(RELABELLED, id), &Cursor { done: 1, ..Cursor::default() });
        }
        self.edit_server(id, |BlockRecord { labels, .. }| {
            *labels = Labels { class: class.unwrap_or(labels.class), always_on: always_on.unwrap_or(labels.always_on) }
        })
    }

    pub(super) fn drop_server(&mut self, id: ServerId) -> io::Result<()> {
        if !self.txn.is_vacant(id)? {
            return self.edit_server(id, |record| record.replaced = true);
        }
        self.txn.delete(Table::BlockServers.key().server(id));
        Ok(())
    }
}
