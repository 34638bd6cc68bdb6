//! What the facts about a cluster mean: its health, what can fail without loss, and that in plain words.

use dfs_common::stripe::Code;
use dfs_common::stripe::placement::Shape;
use dfs_common::wire::status::{BlockStatus, Health, Restore, Status, Tolerance};
use std::collections::{BTreeMap, BTreeSet};

/// What a [`Status`] does not itself say.
pub struct Facts {
    pub code: Code,
    /// `None` if too few servers are up for a new stripe.
    pub new_shape: Option<Shape>,
    pub shapes: Vec<Shape>,
    /// Of the stripes that lack a shard: how many more the worst can lose.
    pub least_spare: Option<usize>,
    pub names_full: bool,
}

fn counted(count: impl Into<u64>, thing: &str) -> String {
    let count = count.into();
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

/// How many of the groups can go, the largest first, before more than `spare` of their members have.
fn spare_groups<'a>(members: impl Iterator<Item = &'a str>, spare: usize) -> usize {
    let mut sizes = BTreeMap::<_, usize>::new();
    members.for_each(|group| *sizes.entry(group).or_default() += 1);
    let mut sizes: Vec<_> = sizes.into_values().collect();
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    sizes.iter().scan(spare, |left, &size| left.checked_sub(size).inspect(|&rest| *left = rest)).count()
}

/// It errs on the safe side for stripes that lack a shard, by taking them to be the most crowded ones.
fn tolerance(status: &Status, facts: &Facts) -> Tolerance {
    let voters = || status.metas.iter().filter(|meta| meta.voter);
    let up = || voters().filter(|meta| meta.up);
    let metas = up().count().saturating_sub(voters().count() / 2 + 1);
    let zone_of = |host: &str| status.blocks.iter().find(|block| block.host == host).map_or("", |block| &block.zone);
    let least = |crowd: fn(&Shape) -> u8| {
        let spare = |shape: &Shape| shape.code.parity().min(facts.least_spare.unwrap_or(usize::MAX));
        facts
            .shapes
            .iter()
            .chain(&facts.new_shape)
            .map(|shape| spare(shape) / usize::from(crowd(shape)))
            .min()
            .unwrap_or(0)
    };
    Tolerance {
        disks: least(|_| 1) as u32,
        metas: metas as u32,
        hosts: least(|shape| shape.per_host).min(spare_groups(up().map(|meta| &*meta.host), metas)) as u32,
        zones: least(|shape| shape.per_zone).min(spare_groups(up().map(|meta| zone_of(&meta.host)), metas)) as u32,
    }
}

fn names(status: &Status, condition: impl Fn(&BlockStatus) -> bool) -> Option<String> {
    let blocks = status.blocks.iter().filter(|block| !block.replaced && condition(block));
    Some(blocks.map(|block| &*block.name).collect::<Vec<_>>().join(", ")).filter(|names| !names.is_empty())
}

fn places(status: &Status, place: fn(&BlockStatus) -> &String) -> usize {
    status.blocks.iter().filter(|block| !block.replaced && !block.written_off).map(place).collect::<BTreeSet<_>>().len()
}

fn what_can_fail(status: &Status) -> String {
    let Tolerance { disks, metas, hosts, zones } = status.tolerates;
    let parts = [(disks, "disk"), (metas, "metadata server")].into_iter().filter(|(count, _)| *count > 0);
    let parts: Vec<_> = parts.map(|(count, thing)| format!("any {}", counted(count, thing))).collect();
    let mut text = match parts.is_empty() {
        true => "Right now, nothing more can fail without loss".into(),
        false => format!("Right now, {} can fail without loss", parts.join(" and ")),
    };
    for (count, thing) in [(hosts, "whole host"), (zones, "whole zone")].into_iter().filter(|(count, _)| *count > 0) {
        text += &format!("; or any {}", counted(count, thing));
    }
    text + "."
}

/// Each says that the cluster is less safe, or less able, than was asked for.
fn warnings(status: &Status, facts: &Facts, silent: &[&str]) -> Vec<String> {
    let (code, Tolerance { disks, hosts, zones, .. }, stripes) = (facts.code, status.tolerates, status.stripes);
    let usable = status.blocks.iter().filter(|block| block.up && !block.draining && !block.failing).count();
    let all = [
        (stripes.lost > 0)
            .then(|| format!("{} cannot be read until more of their servers return.", counted(stripes.lost, "stripe"))),
        (!silent.is_empty()).then(|| format!("Silent: {}.", silent.join(", "))),
        (stripes.degraded > 0).then(|| {
            let wait = status.settings.get("repair-after").map_or("", String::as_str);
            let count = counted(stripes.degraded, "stripe");
            format!("A shard or more is missing from {count}, which can still be read (repair-after is {wait}).")
        }),
        names(status, |block| block.failing).map(|names| format!("Failing, and being emptied: {names}.")),
        facts
            .new_shape
            .is_none()
            .then(|| format!("Large writes wait: they need {} block servers, and {usable} are up.", code.parity() + 1)),
        (facts.new_shape.is_some() && (disks as usize) < code.parity()).then(|| {
            format!(
                "{code} should survive the loss of {}, and not all data would now.",
                counted(code.parity() as u64, "disk")
            )
        }),
        (code.parity() == 0).then(|| "Stripes are 1+0: they do not survive the loss of any block server.".into()),
        (status.metas.iter().filter(|meta| meta.voter).count() == 1)
            .then(|| "There is one metadata server: names and small files do not survive the loss of its disk.".into()),
        (hosts == 0 && places(status, |block| &block.host) > 1).then(|| {
            format!(
                "The loss of a whole host is not survived now. That takes metadata servers on three hosts, and no \
                 host with more than {} of a stripe.",
                counted(code.parity() as u64, "shard")
            )
        }),
        (zones == 0 && places(status, |block| &block.zone) > 1)
            .then(|| "The loss of a whole zone is not survived now.".into()),
        facts
            .names_full
            .then(|| "A metadata server's disk is nearly full, so files can only be read and removed.".into()),
    ];
    all.into_iter().flatten().collect()
}

fn remarks(status: &Status, facts: &Facts) -> Vec<String> {
    let code = facts.code;
    let all = [
        facts.new_shape.filter(|shape| shape.code != code).map(|shape| {
            format!("With {} block servers up, new stripes are {}, not {code}.", shape.code.width(), shape.code)
        }),
        names(status, |block| block.asleep)
            .map(|names| format!("Asleep, as usual at this hour, and waited for: {names}.")),
        names(status, |block| block.written_off && block.shards == 0)
            .map(|names| format!("Gone, with all shards rebuilt elsewhere: {names}. `dfs remove` forgets a server.")),
        names(status, |block| block.draining && block.shards == 0)
            .map(|names| format!("Drained, and safe to unplug: {names}.")),
        (status.pinned_bytes > 0).then(|| {
            let mib = status.pinned_bytes.div_ceil(1 << 20);
            format!("Backups keep {mib} MiB of removed data on disk; `dfs backup --list` shows them.")
        }),
        match status.restore {
            Restore::None => None,
            Restore::Locating => Some("A restore is finding the shards; mounts wait for that.".into()),
            Restore::Holding => {
                Some("Shards newer than the restored backup are kept until `dfs restore --finish`.".into())
            }
        },
    ];
    all.into_iter().flatten().collect()
}

/// A server that has been given up on counts only through the stripes that still lack its shards.
pub fn judge(status: &mut Status, facts: &Facts) {
    status.tolerates = tolerance(status, facts);
    let metas = status.metas.iter().filter(|meta| !meta.up).map(|meta| &*meta.name);
    let blocks = status.blocks.iter().filter(|block| !block.up && !block.replaced && !block.asleep);
    let blocks = blocks.filter(|block| block.shards > 0 || !(block.written_off || block.draining));
    let silent: Vec<&str> = metas.chain(blocks.map(|block| &*block.name)).collect();
    status.health = match () {
        () if status.stripes.lost > 0 || facts.new_shape.is_none() || status.restore == Restore::Locating => {
            Health::Unavailable
        }
        () if status.stripes.degraded > 0 || !silent.is_empty() => Health::Degraded,
        () => Health::Ok,
    };
    status.warnings = warnings(status, facts, &silent);
    status.notes = [vec![what_can_fail(status)], status.warnings.clone(), remarks(status, facts)].concat();
}
