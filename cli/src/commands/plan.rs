//! `dfs plan`.

mod forecast;

use super::status;
use crate::output::{Format, titled};
use crate::{Usage, cluster};
use anyhow::ensure;
use dfs_common::rhythm::{HOURS_PER_DAY, Hours};
use dfs_common::stripe::Code;
use forecast::{Disk, Forecast, Scene};
use serde::Serialize;

const MAX_DISKS: usize = 1024;
/// Those that are compared unless some are named.
const USUAL_CODES: [(u8, u8); 16] = [
    (1, 1),
    (1, 2),
    (2, 1),
    (2, 2),
    (3, 2),
    (4, 2),
    (3, 3),
    (6, 2),
    (4, 4),
    (6, 3),
    (5, 5),
    (8, 3),
    (8, 4),
    (10, 4),
    (6, 6),
    (10, 10),
];

#[derive(clap::Args)]
#[command(
    after_help = "LOSS is the chance that a stripe loses more than M shards, if each is lost independently before
repair can replace it. Hours are in UTC.

Examples:
  dfs plan
  dfs plan --servers 10 --ec 5+5 --failure 1%
  dfs plan --servers 3 --servers 20@8-23 --online 95% --hours 18-23"
)]
pub struct Args {
    /// Imagine so many disks, each on a host of its own; with @FROM-TO, online only in those hours. May be repeated
    #[arg(long, visible_alias = "disks", value_name = "COUNT[@FROM-TO]", value_parser = parse_group)]
    servers: Vec<(usize, Hours)>,
    /// How much of its hours an imagined disk is really online [default: 100%]
    #[arg(long, value_name = "CHANCE", value_parser = parse_chance, requires = "servers")]
    online: Option<f64>,
    /// The chance that a shard is lost
    #[arg(long, visible_alias = "loss", value_name = "CHANCE", value_parser = parse_chance, default_value = "1%")]
    failure: f64,
    /// When the files are wanted [default: all day]
    #[arg(long, value_name = "FROM-TO", value_parser = parse_hours)]
    hours: Option<Hours>,
    /// Compare just these codes. May be repeated
    #[arg(long, value_name = "K+M")]
    ec: Vec<Code>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cluster: cluster::Which,
}

fn parse_chance(text: &str) -> Result<f64, String> {
    let (number, scale) = text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let chance = number.trim().parse::<f64>().ok().map(|number| number / scale);
    // A bare 1 can mean 1% or certainty.
    let is_clear = |chance: &f64| (0.0..1.0).contains(chance) || (*chance == 1.0 && scale > 1.0);
    chance.filter(is_clear).ok_or("write a percentage such as 1%, or a fraction under 1 such as 0.01".into())
}

/// From the start of one hour to the start of another, perhaps of the next day.
fn parse_hours(text: &str) -> Result<Hours, String> {
    let hour = |text: &str| text.trim().parse::<usize>().ok().filter(|&hour| hour <= HOURS_PER_DAY);
    match text.split_once('-').and_then(|(from, to)| hour(from).zip(hour(to))) {
        Some((from, to)) if from < to => Ok(Hours::those(|hour| (from..to).contains(&hour))),
        Some((from, to)) if from > to && from - to < HOURS_PER_DAY => {
            Ok(Hours::those(|hour| !(to..from).contains(&hour)))
        }
        _ => Err("write two different whole hours from 0 to 24, such as 8-23 or 22-6".into()),
    }
}

fn parse_group(text: &str) -> Result<(usize, Hours), String> {
    let (count, hours) =
        text.split_once('@').map_or((text, Ok(Hours::ALL)), |(count, hours)| (count, parse_hours(hours)));
    let count = count.trim().parse().ok().filter(|count| (1..=MAX_DISKS).contains(count));
    Ok((count.ok_or(format!("write a number of disks from 1 to {MAX_DISKS}"))?, hours?))
}

#[derive(Serialize)]
struct Report {
    disks: usize,
    shard_loss: f64,
    codes: Vec<Forecast>,
    recommended: String,
    reason: &'static str,
}

impl Args {
    fn scene(&self) -> anyhow::Result<Scene> {
        let imagined = self.servers.iter().flat_map(|&(count, hours)| std::iter::repeat_n(hours, count));
        ensure!(imagined.clone().count() <= MAX_DISKS, Usage(format!("a plan is for up to {MAX_DISKS} disks")));
        let mut disks: Vec<_> =
            imagined.zip(0..).map(|(hours, id)| Disk::imagined(id, hours, self.online.unwrap_or(1.0))).collect();
        let mut always_on_percent = 0;
        if disks.is_empty() {
            let status = self.cluster.with_leader(status::fetch)?;
            disks = status
                .blocks
                .iter()
                .filter(|block| !block.replaced && !block.written_off && !block.draining)
                .map(Disk::real)
                .collect();
            always_on_percent = status
                .settings
                .get("always-on-share")
                .and_then(|share| share.trim_end_matches('%').parse().ok())
                .unwrap_or(0);
        }
        Ok(Scene { disks, shard_loss: self.failure, hours: self.hours.unwrap_or(Hours::ALL), always_on_percent })
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let scene = args.scene()?;
    let disks = scene.disks.len();
    if let Some(code) = args.ec.iter().find(|code| code.width() > disks) {
        anyhow::bail!("{code} needs {0} disks, and there are {disks}: imagine more with --servers {0}", code.width());
    }
    let usual = USUAL_CODES.into_iter().filter_map(|code| Code::try_from(code).ok()).filter(|_| args.ec.is_empty());
    let codes: Vec<_> = args.ec.iter().copied().chain(usual).filter_map(|code| scene.forecast(code)).collect();
    let Some((best, reason)) = forecast::recommend(&codes) else {
        anyhow::bail!("a code with redundancy needs two disks or more: imagine some with --servers");
    };
    args.format
        .print(&Report { disks, shard_loss: scene.shard_loss, recommended: best.ec.clone(), reason, codes }, describe)
}

/// One sign for each hour: how many nines its availability has.
fn nines(availability: f64) -> char {
    char::from_digit((1e-9 - (1.0 - availability).log10()).clamp(0.0, 9.0) as u32, 10).unwrap_or('0')
}

fn describe(report: &Report) -> String {
    let row = |code: &Forecast| {
        [
            code.ec.clone(),
            format!("{:.2}x", code.overhead),
            format!("{:.2e}", code.loss),
            code.spare_hosts.to_string(),
            format!("{:.3}%", 100.0 * code.worst_availability),
            code.availability.iter().copied().map(nines).collect(),
        ]
    };
    format!(
        "For {} disks, with each shard lost at {}%:\n\n{}\nRecommended: {}, which {}.",
        report.disks,
        (report.shard_loss * 1e8).round() / 1e6,
        titled(
            ["CODE", "OVERHEAD", "LOSS", "SPARE HOSTS", "WORST HOUR", "NINES BY HOUR, 0 TO 23"],
            report.codes.iter().map(row)
        ),
        report.recommended,
        report.reason
    )
}
