//! What a code would give on some disks. Stripes are placed as the cluster would place them.

use dfs_common::ids::{ServerId, StripeId};
use dfs_common::rhythm::{HOURS_PER_DAY, Hours, SERVER_ONLINE};
use dfs_common::stripe::Code;
use dfs_common::stripe::odds::too_many_out;
use dfs_common::stripe::placement::{BlockServer, Labels, Shape, Wishes, place};
use dfs_common::wire::status::BlockStatus;
use serde::Serialize;

const SAMPLES: u64 = 128;
/// What the default code gives at the default chance of losing a shard is good enough.
const MOST_LOSS: f64 = 1e-4;
const LEAST_AVAILABILITY: f64 = 0.999;

pub struct Disk {
    server: BlockServer,
    /// The chance that it is up, by hour.
    online: [f64; HOURS_PER_DAY],
}

impl Disk {
    pub fn imagined(id: u32, hours: Hours, online: f64) -> Self {
        let server =
            BlockServer { id: ServerId(id), host: id.to_string(), hours, free_bytes: 1, ..BlockServer::default() };
        Self { server, online: std::array::from_fn(|hour| if hours.contains(hour as i64) { online } else { 0.0 }) }
    }

    /// An hour that has not been seen counts as online.
    pub fn real(block: &BlockStatus) -> Self {
        let percent = |hour: usize| block.online_percent.get(hour).copied().flatten().unwrap_or(100);
        let server = BlockServer {
            id: block.id,
            zone: block.zone.clone(),
            host: block.host.clone(),
            free_bytes: block.free_bytes.unwrap_or(0),
            labels: Labels { class: block.class, always_on: block.always_on },
            hours: Hours::those(|hour| block.always_on || percent(hour) >= SERVER_ONLINE),
            ..BlockServer::default()
        };
        Self { server, online: std::array::from_fn(|hour| f64::from(percent(hour)) / 100.0) }
    }
}

pub struct Scene {
    pub disks: Vec<Disk>,
    pub shard_loss: f64,
    /// When the files are wanted.
    pub hours: Hours,
    pub always_on_percent: u8,
}

#[derive(Serialize)]
pub struct Forecast {
    pub ec: String,
    /// Bytes on disk for each byte of a file.
    pub overhead: f64,
    pub loss: f64,
    /// How many can be lost together, whichever they are.
    pub spare_hosts: usize,
    /// The chance that a stripe can be read, by hour.
    pub availability: Vec<f64>,
    /// Among the hours in which the files are wanted.
    pub worst_availability: f64,
}

impl Scene {
    /// `None` if there are too few disks.
    pub fn forecast(&self, code: Code) -> Option<Forecast> {
        let servers: Vec<_> = self.disks.iter().map(|disk| &disk.server).collect();
        let wishes = Wishes { hours: self.hours, always_on_percent: self.always_on_percent };
        let (mut out, mut spare_hosts) = ([0.0; HOURS_PER_DAY], usize::MAX);
        for number in 0..SAMPLES {
            let (_, homes) = place(StripeId { number, ..StripeId::default() }, code, wishes, &servers)
                .filter(|(placed, _)| *placed == code)?;
            let homes: Vec<_> = self.disks.iter().filter(|disk| homes.contains(&disk.server.id)).collect();
            let shape = Shape::on(Default::default(), code, &homes.iter().map(|disk| &disk.server).collect::<Vec<_>>());
            spare_hosts = spare_hosts.min(shape.spare_hosts());
            for (hour, out) in out.iter_mut().enumerate() {
                *out += too_many_out(code, homes.iter().map(|disk| 1.0 - disk.online[hour])) / SAMPLES as f64;
            }
        }
        let availability = out.map(|out| (1.0 - out).max(0.0));
        let wanted = (0..HOURS_PER_DAY).filter(|&hour| self.hours.contains(hour as i64));
        Some(Forecast {
            ec: code.to_string(),
            overhead: code.width() as f64 / code.data() as f64,
            loss: too_many_out(code, std::iter::repeat_n(self.shard_loss, code.width())),
            spare_hosts,
            worst_availability: wanted.map(|hour| availability[hour]).fold(1.0, f64::min),
            availability: availability.into(),
        })
    }
}

/// With the reason, as the end of a sentence.
pub fn recommend(codes: &[Forecast]) -> Option<(&Forecast, &'static str)> {
    let can_spare_a_host = codes.iter().any(|code| code.loss < MOST_LOSS && code.spare_hosts > 0);
    let safe = codes.iter().filter(|code| code.loss < MOST_LOSS && (code.spare_hosts > 0 || !can_spare_a_host));
    let by_cost = |a: &&Forecast, b: &&Forecast| a.overhead.total_cmp(&b.overhead).then(a.loss.total_cmp(&b.loss));
    let cheapest = safe.clone().filter(|code| code.worst_availability >= LEAST_AVAILABILITY).min_by(by_cost);
    let most_available = safe.min_by(|a, b| b.worst_availability.total_cmp(&a.worst_availability).then(by_cost(a, b)));
    let safest = codes.iter().min_by(|a, b| a.loss.total_cmp(&b.loss));
    (cheapest.zip(Some("is the cheapest with a loss under 1e-4 that can be read 99.9% of the time")))
        .or(most_available
            .zip(Some("can be read most often of the safe ones, though none reaches 99.9% in every hour")))
        .or(safest.zip(Some("is the safest, though none has a loss under 1e-4: add disks")))
}
