//! The block servers' records.

use super::keys::{self, Table};
use super::{BlockRecord, Cursor, Load, Txn, Update};
use dfs_common::ids::ServerId;
use dfs_common::stripe::ShardId;
use dfs_common::wire::meta::Registration;
use std::io;

impl Txn<'_> {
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
        let draining = self.txn.block_server(id)?.is_some_and(|old| old.draining);
        for old in self.txn.all::<BlockRecord>(Table::BlockServers)? {
            if old.registration.name == registration.name && old.registration.address == registration.address {
                self.put_server(&BlockRecord { replaced: true, ..old });
            }
        }
        self.put_server(&BlockRecord { id, registration: registration.clone(), replaced: false, draining });
        Ok(())
    }

    pub(super) fn set_draining(&mut self, id: ServerId, draining: bool) -> io::Result<()> {
        if let Some(record) = self.txn.block_server(id)? {
            self.put_server(&BlockRecord { draining, ..record });
        }
        Ok(())
    }

    pub(super) fn drop_server(&mut self, id: ServerId) -> io::Result<()> {
        let Some(record) = self.txn.block_server(id)? else { return Ok(()) };
        let queue = Table::DeadShards.key().server(id);
        if self.txn.load(id)?.shards > 0 || !self.txn.list::<ShardId>(&queue, &queue, 1)?.is_empty() {
            self.put_server(&BlockRecord { replaced: true, ..record });
        } else {
            self.txn.delete(Table::BlockServers.key().server(id));
        }
        Ok(())
    }
}
