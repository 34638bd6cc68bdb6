//! Servers coming and going: heartbeats, draining, removing and cutting off.

use super::Leader;
use crate::membership;
use crate::state::holders::{HolderCommand, holder};
use crate::state::keys::Table;
use crate::state::{BlockRecord, Command};
use dfs_common::ids::ServerId;
use dfs_common::net::Frame;
use dfs_common::policy::Class;
use dfs_common::stripe::placement::Shape;
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::block::{BlockCall, BlockRequest};
use dfs_common::wire::meta::{Heartbeat, MetaError, MetaReply, MetaResult};
use dfs_common::wire::session::Down;
use futures::future::join_all;
use std::io;
use std::time::Duration;

const MAX_LABEL_BYTES: usize = 300;
const MAX_BLOCK_SERVERS: usize = 4096;
/// A server that misses its orders gets them with its next heartbeat.
const ORDERS_LIMIT: Duration = Duration::from_secs(2);

fn refused<T>(reason: String) -> Result<T, MetaError> {
    Err(MetaError::Refused(reason))
}

impl Leader {
    pub(super) async fn change_fleet(&self, command: Command) -> Result<(), MetaError> {
        let outcome = self.propose(command).await;
        self.fleet.lock().set_records(self.read(self.state().all(Table::BlockServers))?);
        outcome.map(drop)
    }

    pub(super) async fn hear_block_server(&self, peer: &Identity, heartbeat: Heartbeat) -> MetaResult {
        let server = peer.server_id(Role::Block).ok_or(MetaError::Refused("the certificate names no server".into()))?;
        let registration = &heartbeat.registration;
        let labels =
            [&registration.name, &registration.address, &registration.zone, &registration.host, &heartbeat.version];
        if labels.iter().any(|label| label.len() > MAX_LABEL_BYTES || label.contains(char::is_control)) {
            return refused(format!("names are limited to {MAX_LABEL_BYTES} printable bytes"));
        }
        let known = (heartbeat.stamp.generation == self.generation).then_some(heartbeat.revocations);
        if known.is_none() || heartbeat.stamp.term != self.term {
            // A restarted block server must not take a deposed leader for the latest.
            self.confirm().await?;
        } else if !self.is_current() {
            return Err(MetaError::NotLeader);
        }
        let (now, wall) = (self.now(), self.server.clock.wall());
        let (returned, registered) = {
            let mut fleet = self.fleet.lock();
            if fleet.record(server).is_none() && fleet.records().len() >= MAX_BLOCK_SERVERS {
                return refused(format!("there are {MAX_BLOCK_SERVERS} block servers already"));
            }
            let was_away = fleet.record(server).is_some_and(|record| known.is_none() || !fleet.is_up(record, now));
            (was_away, fleet.hear(server, &heartbeat, now, wall))
        };
        if !registered {
            self.change_fleet(Command::Register { server, registration: heartbeat.registration }).await?;
        }
        let mut board = self.board.lock();
        if heartbeat.user_calls > 0 {
            board.note_users(now);
        }
        if returned {
            // It may have shards of stripes that were placed again without it, or have lost some.
            let _ = board.request("sweep");
        }
        drop(board);
        self.read(self.orders(known)).map(MetaReply::Orders)
    }

    /// Gives up on servers that have been silent for `repair-after` beyond their sleep, and forgets those that are gone and empty.
    pub(super) async fn write_off_servers(&self) -> io::Result<()> {
        let (state, now) = (self.state(), self.now());
        let (patience, records) = (state.settings()?.repair_after(), self.fleet.lock().records().to_vec());
        for record in records {
            let is_overdue = {
                let fleet = self.fleet.lock();
                let unexcused = || record.unexcused(fleet.silence(&record, now), self.server.clock.wall());
                !fleet.is_up(&record, now)
                    && patience.is_some_and(|patience| unexcused() >= patience.max(Duration::from_millis(1)))
            };
            let command = if record.replaced && state.is_vacant(record.id)? {
                Command::DropServer(record.id)
            } else if is_overdue && !record.is_gone() {
                tracing::warn!("{} has been silent for too long: its shards will be rebuilt", record.registration.name);
                Command::WriteOff(record.id)
            } else {
                continue;
            };
            // On failure this server is no longer the leader, or tries again at the next tick.
            let _ = self.change_fleet(command).await;
        }
        Ok(())
    }

    /// By its name, or by the name in its certificate.
    fn find_block_server(&self, name: &str) -> Result<Option<BlockRecord>, MetaError> {
        let identity = |record: &BlockRecord| Identity::server(Role::Block, record.id).to_string();
        let fleet = self.fleet.lock();
        let named =
            |record: &&BlockRecord| !record.replaced && (record.registration.name == name || identity(record) == name);
        match &fleet.records().iter().filter(named).collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [record] => Ok(Some(BlockRecord::clone(record))),
            several => {
                let identities: Vec<_> = several.iter().map(|record| identity(record)).collect();
                refused(format!("several block servers are named {name:?}: say which of {}", identities.join(", ")))
            }
        }
    }

    pub(super) async fn label(&self, name: &str, class: Option<Option<Class>>, always_on: Option<bool>) -> MetaResult {
        self.confirm().await?;
        let Some(record) = self.find_block_server(name)? else {
            return refused(format!("there is no block server {name:?}: `dfs status` lists them"));
        };
        self.change_fleet(Command::Label { server: record.id, class, always_on }).await?;
        let map = self.read(self.cluster_map())?;
        self.coordinator.lock().broadcast(&Down::Map(map));
        Ok(MetaReply::Done)
    }

    pub(super) async fn drain(&self, name: &str, cancel: bool) -> MetaResult {
        let _turn = self.draining.lock().await;
        self.await_heartbeats().await;
        let Some(record) = self.find_block_server(name)? else {
            return refused(format!("there is no block server {name:?}: `dfs status` lists them"));
        };
        if !cancel && !record.draining {
            self.read(self.cost_of_draining(&record))?
                .map_or(Ok(()), |cost| refused(format!("cannot drain {name}: {cost}")))?;
        }
        self.change_fleet(Command::Drain { server: record.id, draining: !cancel }).await.map(|()| MetaReply::Done)
    }

    fn cost_of_draining(&self, record: &BlockRecord) -> io::Result<Option<String>> {
        let (state, mut sight) = (self.state(), self.sight()?);
        let (code, before) = (sight.code, sight.best_shape(sight.code));
        sight.servers.retain(|server| server.id != record.id);
        let (left, after) = (sight.usable().len(), sight.best_shape(code));
        let room: u64 = sight.usable().iter().map(|server| self.fleet.lock().room(server.id)).sum();
        let loses = |spare: fn(Shape) -> usize| after.map_or(0, spare) < before.map_or(0, spare);
        let stranded = state.shapes()?.into_iter().find(|(shape, _)| shape.code.narrowed_to(left).is_none());
        Ok(Some(if let Some((Shape { code, .. }, _)) = stranded {
            format!("stripes of {code} would lose redundancy on the {left} disks that are left; add a disk first")
        } else if left < code.width() {
            format!(
                "{code} needs {} disks for its redundancy, and {left} would be left; add a disk first, or choose a \
                 narrower code with `dfs set ec`",
                code.width()
            )
        } else if loses(Shape::spare_hosts) || loses(Shape::spare_zones) {
            "that would cost redundancy, as the data would no longer survive the loss of as many hosts or zones; add a \
             disk beside it first"
                .into()
        } else if room < state.load(record.id)?.bytes {
            "the other disks have too little room for its shards; add a disk or remove files first".into()
        } else {
            return Ok(None);
        }))
    }

    pub(super) async fn remove(&self, name: &str, force: bool) -> MetaResult {
        let identity = |id: ServerId| Identity::server(Role::Meta, id).to_string();
        let mut members = membership::members(&self.server).into_iter().map(|(member, _)| member);
        if let Some(member) = members.find(|member| member.name == name || identity(member.id) == name) {
            // Without a record it could not be found, to be revoked, once it has left the group.
            let record = holder(&Identity::server(Role::Meta, member.id), &member.name, Default::default());
            self.propose(Command::Holders(HolderCommand::Record(vec![record]))).await?;
            membership::remove(&self.server, member.id, force).await?;
            return self.revoke(&identity(member.id)).await;
        }
        let Some(record) = self.find_block_server(name)? else {
            return refused(format!("there is no server {name:?}: `dfs status` lists them"));
        };
        match self.read(self.state().load(record.id))?.shards {
            shards @ 1.. if !force => refused(format!(
                "{name} still has {shards} shards: empty it with `dfs drain`, or have them rebuilt from parity with --force"
            )),
            _ => self.revoke(&Identity::server(Role::Block, record.id).to_string()).await,
        }
    }

    /// Follows a revocation: ends those holders' sessions, drops their disks, and tells the block servers.
    pub(super) async fn cut_off(&self, identities: &[String]) -> Result<(), MetaError> {
        let request = BlockRequest::Orders(self.read(self.orders(None))?);
        let (call, records) = (Frame::new(&BlockCall { grant: None, request }), self.fleet.lock().records().to_vec());
        let tell =
            |record: &BlockRecord| tokio::time::timeout(ORDERS_LIMIT, self.send_to_block(record.id, call.clone()));
        join_all(records.iter().filter(|record| !record.is_gone()).map(tell)).await;
        for record in records {
            if identities.contains(&Identity::server(Role::Block, record.id).to_string()) {
                self.change_fleet(Command::DropServer(record.id)).await?;
            }
        }
        let sessions = self.coordinator.lock().sessions_of(identities);
        for session in sessions {
            self.end_session(session).await?;
        }
        Ok(())
    }
}
