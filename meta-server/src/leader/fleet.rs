//! The block servers as the leader hears them: which are up, and how much room they have.

use crate::state::BlockRecord;
use dfs_common::clock::{Moment, Timestamp};
use dfs_common::ids::ServerId;
use dfs_common::rhythm::{HOURS_PER_DAY, hour_of};
use dfs_common::stripe::placement::{BlockServer, usable_bytes};
use dfs_common::stripe::{Code, Layout};
use dfs_common::wire::meta::{DiskSpace, Heartbeat, SILENT_AFTER};
use dfs_common::wire::status::BlockStatus;
use std::collections::BTreeMap;
use std::time::Duration;

/// How long jobs pass over a server that has failed to store a shard.
const SHUNNED_FOR: Duration = Duration::from_secs(5);

struct Heard {
    at: Moment,
    disk: DiskSpace,
    failing: bool,
    version: String,
    read_bytes: u64,
    written_bytes: u64,
    clock_skew_ms: i64,
}

pub struct Fleet {
    records: Vec<BlockRecord>,
    heard: BTreeMap<ServerId, Heard>,
    shunned: BTreeMap<ServerId, Moment>,
    /// Silence counts from here at the earliest.
    listening_since: Moment,
    /// At the last roll call.
    hour: i64,
}

/// How far `theirs` is ahead.
pub fn skew_ms(theirs: Timestamp, ours: Timestamp) -> i64 {
    let millis = |time: Timestamp| time.seconds.saturating_mul(1000).saturating_add(i64::from(time.nanos / 1_000_000));
    millis(theirs).saturating_sub(millis(ours))
}

impl Fleet {
    pub fn new(records: Vec<BlockRecord>, now: Moment) -> Self {
        Self { records, heard: BTreeMap::new(), shunned: BTreeMap::new(), listening_since: now, hour: 0 }
    }

    pub fn records(&self) -> &[BlockRecord] {
        &self.records
    }

    pub fn record(&self, id: ServerId) -> Option<&BlockRecord> {
        self.records.iter().find(|record| record.id == id)
    }

    pub fn set_records(&mut self, records: Vec<BlockRecord>) {
        self.records = records;
    }

    /// Returns whether the server is registered as it describes itself.
    pub fn hear(&mut self, id: ServerId, heartbeat: &Heartbeat, now: Moment, wall: Timestamp) -> bool {
        let Heartbeat { disk, failing, ref version, read_bytes, written_bytes, .. } = *heartbeat;
        let clock_skew_ms = skew_ms(heartbeat.wall, wall);
        self.heard.insert(
            id,
            Heard { at: now, disk, failing, version: version.clone(), read_bytes, written_bytes, clock_skew_ms },
        );
        self.record(id).is_some_and(|record| !record.is_gone() && record.registration == heartbeat.registration)
    }

    pub fn forgive_silence(&mut self, now: Moment) {
        self.listening_since = now;
    }

    pub fn shun(&mut self, id: ServerId, now: Moment) {
        self.shunned.retain(|_, until| now < *until);
        self.shunned.insert(id, now + SHUNNED_FOR);
    }

    pub fn shunned(&self, now: Moment) -> Vec<ServerId> {
        self.shunned.iter().filter(|(_, until)| now < **until).map(|(&id, _)| id).collect()
    }

    pub fn silence(&self, record: &BlockRecord, now: Moment) -> Duration {
        now.since(self.heard.get(&record.id).map_or(self.listening_since, |heard| self.listening_since.max(heard.at)))
    }

    pub fn is_up(&self, record: &BlockRecord, now: Moment) -> bool {
        !record.is_gone() && self.silence(record, now) < SILENT_AFTER
    }

    fn is_asleep(&self, record: &BlockRecord, now: Moment) -> bool {
        !self.is_up(record, now)
            && !record.is_gone()
            && !record.labels.always_on
            && record.rhythm.sleep().contains(self.hour)
    }

    /// Whether each server is up, as far as that is known yet.
    pub fn roll_call(&mut self, now: Moment, wall: Timestamp) -> Vec<(ServerId, bool)> {
        self.hour = hour_of(wall);
        let is_known =
            |record: &&BlockRecord| !record.replaced && (self.disk(record).is_some() || !self.is_up(record, now));
        self.records.iter().filter(is_known).map(|record| (record.id, self.is_up(record, now))).collect()
    }

    pub fn is_up_or_asleep(&self, record: &BlockRecord, now: Moment) -> bool {
        self.is_up(record, now) || self.is_asleep(record, now)
    }

    /// Whether it can be read, and none of its servers has failed. Only then may more bytes come to depend on it.
    pub fn is_sound(&self, layout: &Layout, now: Moment) -> bool {
        let homes = || layout.servers.iter().map(|&id| self.record(id));
        homes().all(|home| home.is_some_and(|record| self.is_up_or_asleep(record, now)))
            && homes().flatten().filter(|record| self.is_up(record, now)).count() >= layout.code.data()
    }

    /// It is being emptied: on request, or because its disk keeps failing.
    pub fn is_leaving(&self, record: &BlockRecord) -> bool {
        record.draining || self.heard.get(&record.id).is_some_and(|heard| heard.failing)
    }

    /// Whether a server that may be up has yet to be heard. That ends within [`SILENT_AFTER`].
    pub fn awaits_heartbeats(&self, now: Moment) -> bool {
        self.records.iter().any(|record| self.is_up(record, now) && self.disk(record).is_none())
    }

    fn disk(&self, record: &BlockRecord) -> Option<DiskSpace> {
        self.heard.get(&record.id).map(|heard| heard.disk)
    }

    /// Each one's free space; those that share a filesystem share that too.
    fn rooms<'a>(&self, records: impl Iterator<Item = &'a BlockRecord>) -> Vec<(ServerId, u64)> {
        let disks: Vec<_> = records.filter_map(|record| Some((record, self.disk(record)?))).collect();
        let mut sharers = BTreeMap::<_, u64>::new();
        for (record, disk) in &disks {
            *sharers.entry((&record.registration.host, disk.device)).or_default() += 1;
        }
        let room = |(record, disk): &(&BlockRecord, DiskSpace)| {
            (record.id, disk.free_bytes / sharers[&(&record.registration.host, disk.device)])
        };
        disks.iter().map(room).collect()
    }

    fn staying(&self) -> impl Iterator<Item = &BlockRecord> {
        self.records.iter().filter(|record| !record.is_gone() && !self.is_leaving(record))
    }

    pub fn room(&self, id: ServerId) -> u64 {
        let host = self.record(id).map(|record| &record.registration.host);
        let rooms = self.rooms(self.staying().filter(|record| Some(&record.registration.host) == host));
        rooms.into_iter().find(|&(other, _)| other == id).map_or(0, |(_, room)| room)
    }

    /// File bytes that still fit, or `None` while too little is known to say.
    pub fn free_bytes(&self, code: Code, now: Moment) -> Option<u64> {
        let up = self.rooms(self.staying().filter(|record| self.is_up(record, now)));
        // Too few servers up is an outage to wait out, and no reason to report full disks.
        let all = || self.rooms(self.records.iter().filter(|record| !record.replaced));
        let is_enough = |rooms: &Vec<_>| code.narrowed_to(rooms.len()).is_some();
        let rooms = Some(up).filter(is_enough).or_else(|| Some(all()).filter(is_enough))?;
        Some(usable_bytes(code, &rooms.into_iter().map(|(_, room)| room).collect::<Vec<_>>()))
    }

    /// Whether every server that takes shards has a fifth of its disk free, or this much.
    pub fn is_roomy(&self, enough_bytes: u64, now: Moment) -> bool {
        let mut disks = self.staying().filter(|record| self.is_up(record, now)).filter_map(|record| self.disk(record));
        disks.all(|disk| disk.free_bytes >= (disk.total_bytes / 5).min(enough_bytes))
    }

    pub fn map(&self, now: Moment) -> Vec<BlockServer> {
        let server = |record: &BlockRecord| BlockServer {
            id: record.id,
            name: record.registration.name.clone(),
            address: record.registration.address.clone(),
            zone: record.registration.zone.clone(),
            host: record.registration.host.clone(),
            up: self.is_up(record, now),
            takes_shards: !self.is_leaving(record),
            free_bytes: self.disk(record).map_or(0, |disk| disk.free_bytes),
            labels: record.labels,
            hours: record.hours(),
            asleep: self.is_asleep(record, now),
        };
        self.records.iter().filter(|record| !record.replaced).map(server).collect()
    }

    /// The caller adds each one's load.
    pub fn report(&self, now: Moment) -> Vec<BlockStatus> {
        let status = |record: &BlockRecord| {
            let heard = self.heard.get(&record.id);
            BlockStatus {
                id: record.id,
                name: record.registration.name.clone(),
                address: record.registration.address.clone(),
                host: record.registration.host.clone(),
                zone: record.registration.zone.clone(),
                up: self.is_up(record, now),
                replaced: record.replaced,
                written_off: record.written_off,
                draining: record.draining,
                class: record.labels.class,
                always_on: record.labels.always_on,
                asleep: self.is_asleep(record, now),
                online_percent: (0..HOURS_PER_DAY).map(|hour| record.rhythm.percent(hour)).collect(),
                failing: heard.is_some_and(|heard| heard.failing),
                free_bytes: heard.map(|heard| heard.disk.free_bytes),
                total_bytes: heard.map(|heard| heard.disk.total_bytes),
                silent_ms: heard.map(|heard| now.since(heard.at).as_millis() as u64),
                version: heard.map(|heard| heard.version.clone()).unwrap_or_default(),
                clock_skew_ms: heard.map_or(0, |heard| heard.clock_skew_ms),
                read_bytes: heard.map_or(0, |heard| heard.read_bytes),
                written_bytes: heard.map_or(0, |heard| heard.written_bytes),
                ..BlockStatus::default()
            }
        };
        self.records.iter().map(status).collect()
    }
}
