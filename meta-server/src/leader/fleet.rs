//! The block servers as the leader hears them: which are up, and how much room they have.

use crate::state::BlockRecord;
use dfs_common::clock::Moment;
use dfs_common::ids::ServerId;
use dfs_common::stripe::Code;
use dfs_common::stripe::placement::{BlockServer, usable_bytes};
use dfs_common::wire::meta::{DiskSpace, Heartbeat, SILENT_AFTER};
use dfs_common::wire::status::BlockStatus;
use std::collections::HashMap;

pub struct Fleet {
    records: Vec<BlockRecord>,
    heard: HashMap<ServerId, (Moment, DiskSpace)>,
    /// Silence counts from here at the earliest.
    listening_since: Moment,
}

impl Fleet {
    pub fn new(records: Vec<BlockRecord>, now: Moment) -> Self {
        Self { records, heard: HashMap::new(), listening_since: now }
    }

    pub fn records(&self) -> &[BlockRecord] {
        &self.records
    }

    pub fn set_records(&mut self, records: Vec<BlockRecord>) {
        self.records = records;
    }

    /// Returns whether the server is registered as it describes itself.
    pub fn hear(&mut self, id: ServerId, heartbeat: &Heartbeat, now: Moment) -> bool {
        self.heard.insert(id, (now, heartbeat.disk));
        self.records
            .iter()
            .any(|record| record.id == id && !record.replaced && record.registration == heartbeat.registration)
    }

    pub fn forgive_silence(&mut self, now: Moment) {
        self.listening_since = now;
    }

    pub fn is_up(&self, record: &BlockRecord, now: Moment) -> bool {
        let heard_at = self.heard.get(&record.id).map_or(self.listening_since, |(at, _)| self.listening_since.max(*at));
        !record.replaced && now.since(heard_at) < SILENT_AFTER
    }

    /// Whether a server that may be up has yet to be heard. That ends within [`SILENT_AFTER`].
    pub fn awaits_heartbeats(&self, now: Moment) -> bool {
        self.records.iter().any(|record| self.is_up(record, now) && self.disk(record).is_none())
    }

    fn disk(&self, record: &BlockRecord) -> Option<DiskSpace> {
        self.heard.get(&record.id).map(|(_, disk)| *disk)
    }

    /// File bytes that still fit, or `None` while too little is known to say.
    pub fn free_bytes(&self, code: Code, now: Moment) -> Option<u64> {
        let known = |up_only: bool| -> Vec<_> {
            let records =
                self.records.iter().filter(|record| !record.replaced && (!up_only || self.is_up(record, now)));
            records.filter_map(|record| Some((&record.registration.host, self.disk(record)?))).collect()
        };
        // Too few servers up is an outage to wait out, and no reason to report full disks.
        let disks = [known(true), known(false)].into_iter().find(|disks| code.narrowed_to(disks.len()).is_some())?;
        let mut sharers = HashMap::<_, u64>::new();
        disks.iter().for_each(|(host, disk)| *sharers.entry((host, disk.device)).or_default() += 1);
        let room: Vec<u64> = disks.iter().map(|(host, disk)| disk.free_bytes / sharers[&(host, disk.device)]).collect();
        Some(usable_bytes(code, &room))
    }

    pub fn map(&self, now: Moment) -> Vec<BlockServer> {
        let server = |record: &BlockRecord| BlockServer {
            id: record.id,
            name: record.registration.name.clone(),
            address: record.registration.address.clone(),
            zone: record.registration.zone.clone(),
            host: record.registration.host.clone(),
            up: self.is_up(record, now),
            free_bytes: self.disk(record).map_or(0, |disk| disk.free_bytes),
        };
        self.records.iter().filter(|record| !record.replaced).map(server).collect()
    }

    pub fn report(&self, now: Moment) -> Vec<BlockStatus> {
        let status = |record: &BlockRecord| BlockStatus {
            id: record.id,
            name: record.registration.name.clone(),
            address: record.registration.address.clone(),
            up: self.is_up(record, now),
            replaced: record.replaced,
            free_bytes: self.disk(record).map(|disk| disk.free_bytes),
            silent_ms: self.heard.get(&record.id).map(|(at, _)| now.since(*at).as_millis() as u64),
        };
        self.records.iter().map(status).collect()
    }
}
