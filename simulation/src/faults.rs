//! The storm: which faults strike whom, and when. No storm destroys more than the cluster's redundancy covers.

use crate::cluster::{Cluster, Kind, Machine};
use crate::network::Weather;
use crate::process::Sequel;
use crate::workload::Pace;
use crate::{dice, journal};
use dfs_common::stripe::Code;
use dfs_common::wire::meta::MetaRequest;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

const STORM: Duration = Duration::from_secs(16);
/// Long enough for the metadata servers to empty their logs.
const LULL: Duration = Duration::from_secs(4);
/// The longest that a fault waits for its moment.
const FUSE_LIMIT: Duration = Duration::from_secs(2);
/// A server counts as failed for this long after it is back.
const RECOVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// At any time at most m block servers and one metadata server fail, so no call may.
    WithinPromise,
    Beyond,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    Crash,
    CrashOnDisk,
    Stop,
    Pause,
    /// A client pauses past its lease, just as it is about to send a batch.
    Stall,
    Isolation,
    Partition,
    SlowDisk,
    Destruction,
    Rot,
    PowerCut,
    Weather,
    WallStep,
    Drain,
    Lull,
}

impl Fault {
    /// Each with its weight.
    const ALL: [(Self, usize); 15] = [
        (Self::Crash, 3),
        (Self::CrashOnDisk, 4),
        (Self::Stop, 1),
        (Self::Pause, 4),
        (Self::Stall, 1),
        (Self::Isolation, 4),
        (Self::Partition, 3),
        (Self::SlowDisk, 1),
        (Self::Destruction, 2),
        (Self::Rot, 1),
        (Self::PowerCut, 1),
        (Self::Weather, 3),
        (Self::WallStep, 1),
        (Self::Drain, 1),
        (Self::Lull, 1),
    ];
}

pub struct Storm<'a> {
    cluster: &'a Arc<Cluster>,
    severity: Severity,
    pace: &'a watch::Sender<Pace>,
    /// Each run leaves some kinds out, so that the others get to go deep.
    faults: Vec<Fault>,
    failed_until: BTreeMap<String, Instant>,
    /// Their disks have been destroyed, or have rotted.
    damaged: BTreeSet<String>,
    /// Block servers that are drained, or gone for good.
    retired: BTreeSet<String>,
}

/// Often shorter than every timeout, and often longer than a lease.
fn any_span() -> Duration {
    let (least, most) = dice::one_of([(10, 500), (500, 5000), (8000, 13_000)]);
    dice::millis(least..=most)
}

impl<'a> Storm<'a> {
    pub fn new(cluster: &'a Arc<Cluster>, severity: Severity, pace: &'a watch::Sender<Pace>) -> Self {
        let allowed =
            |fault| severity == Severity::Beyond || !matches!(fault, Fault::Partition | Fault::PowerCut | Fault::Stall);
        let chosen = Fault::ALL.into_iter().filter(|&(fault, _)| allowed(fault) && dice::percent(75));
        let faults = chosen.flat_map(|(fault, weight)| std::iter::repeat_n(fault, weight)).collect();
        let (failed_until, damaged, retired) = Default::default();
        Self { cluster, severity, pace, faults, failed_until, damaged, retired }
    }

    /// Returns once the last fault has ended.
    pub async fn rage(&mut self) {
        let (net, end, max_gap_ms) = (&self.cluster.net, Instant::now() + STORM, dice::one_of([800, 2000, 4000]));
        journal::event(format_args!("a storm begins: {:?}", self.severity));
        net.set_in_storm(true);
        self.change_weather();
        while Instant::now() < end {
            sleep(dice::millis(0..=max_gap_ms)).await;
            if let Some(fault) = dice::pick(self.faults.iter().copied())
                && self.inject(fault).await.is_some()
            {
                journal::count(&format!("fault: {fault:?}"));
            }
        }
        sleep_until(self.failed_until.values().copied().fold(end, Ord::max) - RECOVERY).await;
        net.set_weather(Weather::default());
        net.set_in_storm(false);
        self.cluster.machines().iter().for_each(|machine| machine.process.step_wall_clock(0));
        journal::event(format_args!("the storm is over"));
    }

    /// Once the clients have unmounted, all must be on disk.
    pub fn last_blow(&mut self) {
        if dice::percent(30) {
            self.cut_power(true);
        }
    }

    async fn inject(&mut self, fault: Fault) -> Option<()> {
        match fault {
            Fault::Weather => self.change_weather(),
            Fault::PowerCut => self.cut_power(dice::percent(50)),
            Fault::Drain => self.drain()?,
            Fault::WallStep => {
                let (machine, seconds) = (dice::pick(self.cluster.machines())?, dice::one_of([20, 3600, 40_000_000]));
                let seconds = seconds * dice::one_of([-1, 1]);
                journal::event(format_args!("fault: {}'s wall clock is out by {seconds} s", machine.process.machine));
                machine.process.step_wall_clock(seconds);
            }
            Fault::Lull => {
                self.pace.send_replace(Pace::Rest);
                sleep(LULL).await;
                self.pace.send_replace(Pace::Work);
            }
            _ => self.strike(fault, &self.victim(fault)?),
        }
        Some(())
    }

    fn is_failed(&self, machine: &Machine) -> bool {
        let name = &machine.process.machine;
        self.damaged.contains(name) || self.failed_until.get(name).is_some_and(|&until| until > Instant::now())
    }

    fn victim(&self, fault: Fault) -> Option<Machine> {
        let damages = matches!(fault, Fault::Destruction | Fault::Rot);
        let kind = match fault {
            Fault::Rot => Kind::Block,
            Fault::Stall => Kind::Client,
            Fault::Crash | Fault::Pause | Fault::Isolation | Fault::Partition if self.severity == Severity::Beyond => {
                dice::one_of([Kind::Meta, Kind::Block, Kind::Client])
            }
            _ => dice::one_of([Kind::Meta, Kind::Block]),
        };
        let machines: Vec<_> = self.cluster.machines().into_iter().filter(|machine| machine.kind == kind).collect();
        let tolerated = if kind == Kind::Meta { 1 } else { Code::DEFAULT.parity() };
        let may_strike = |victim: &&Machine| {
            let others = || machines.iter().filter(|other| other.process.machine != victim.process.machine);
            let damaged = others().filter(|other| self.damaged.contains(&other.process.machine)).count();
            let failed = others().filter(|other| self.is_failed(other)).count();
            // A replacement would count twice: it may have half joined, or hold another shard of an unrepaired stripe.
            let again = self.damaged.contains(&victim.process.machine);
            victim.process.is_running()
                && (!damages || (damaged < tolerated && !again))
                && (self.severity == Severity::Beyond || failed < tolerated)
        };
        let leader = self.cluster.net.likely_leader();
        let leader = machines.iter().filter(may_strike).find(|machine| machine.process.machine == leader);
        leader.filter(|_| dice::percent(50)).or_else(|| dice::pick(machines.iter().filter(may_strike))).cloned()
    }

    fn note_failure(&mut self, name: &str, span: Duration) {
        let until = self.failed_until.entry(name.into()).or_insert_with(Instant::now);
        *until = (*until).max(Instant::now() + span + RECOVERY);
    }

    fn strike(&mut self, fault: Fault, victim: &Machine) {
        let process = victim.process.clone();
        let span = if fault == Fault::Stall { dice::millis(9000..=11_000) } else { any_span() };
        let name = &victim.process.machine;
        journal::event(format_args!("fault: {fault:?} of {name} for {span:?}"));
        self.note_failure(
            name,
            span + if matches!(fault, Fault::CrashOnDisk | Fault::Stall) { FUSE_LIMIT } else { Duration::ZERO },
        );
        match fault {
            Fault::Stop => process.ask_to_stop(Sequel::Restart(span)),
            Fault::Pause => process.pause(span),
            Fault::Isolation => self.partition(name, 100, span),
            Fault::Partition => self.partition(name, 40, span),
            Fault::CrashOnDisk => {
                process.crash_at_disk_operation(rand::random_range(1..=8), Sequel::Restart(span));
                victim.process.spawn(async move {
                    sleep(FUSE_LIMIT).await;
                    process.kill(Sequel::Restart(span));
                });
            }
            Fault::Stall => victim.process.spawn(async move {
                process.stall_at_next_batch(Some(span));
                sleep(FUSE_LIMIT).await;
                process.stall_at_next_batch(None);
            }),
            Fault::SlowDisk => victim.process.spawn(async move {
                process.slow_disk(true);
                sleep(span).await;
                process.slow_disk(false);
            }),
            Fault::Rot => {
                self.damaged.insert(name.clone());
                victim.segments.iter().for_each(|segments| segments.rot());
            }
            Fault::Destruction => {
                self.damaged.insert(name.clone());
                let for_good = victim.kind == Kind::Block && dice::percent(60) && self.retire(name);
                process.kill(if for_good { Sequel::Gone } else { Sequel::Replace(span) });
            }
            _ => process.kill(Sequel::Restart(span)),
        }
    }

    /// Cuts the machine off from that share of the others, in one direction or in both.
    fn partition(&self, name: &str, percent: u32, span: Duration) {
        let (outward, inward) = dice::one_of([(true, true), (true, false), (false, true)]);
        let machines = self.cluster.machines();
        let others = machines.iter().map(|other| other.process.machine.as_str());
        let others: Vec<_> = others.filter(|&other| other != name && dice::percent(percent)).collect();
        journal::event(format_args!("{name} is cut off (outward {outward}, inward {inward}) from {others:?}"));
        for other in others {
            if outward {
                self.cluster.net.cut(name, other, span);
            }
            if inward {
                self.cluster.net.cut(other, name, span);
            }
        }
    }

    fn cut_power(&mut self, spares_clients: bool) {
        journal::event(format_args!("fault: a power cut"));
        for machine in self.cluster.machines().iter().filter(|machine| !spares_clients || machine.kind != Kind::Client)
        {
            let span = dice::millis(50..=2000);
            self.note_failure(&machine.process.machine, span);
            machine.process.kill(Sequel::Restart(span));
        }
    }

    fn change_weather(&self) {
        let is_mild = self.severity == Severity::WithinPromise;
        let weather = Weather {
            lost_percent: if is_mild { dice::one_of([0, 0, 1]) } else { dice::one_of([0, 0, 1, 5]) },
            delayed_percent: dice::one_of([0, 2, 10]),
            repeated_percent: dice::one_of([0, 3, 15]),
            max_delay_ms: if is_mild { dice::one_of([20, 200]) } else { dice::one_of([20, 200, 3000]) },
        };
        journal::event(format_args!("fault: {weather:?}"));
        self.cluster.net.set_weather(weather);
    }

    /// Unless that would leave too few block servers for a full stripe.
    fn retire(&mut self, name: &str) -> bool {
        self.cluster.blocks - self.retired.len() > Code::DEFAULT.width() && self.retired.insert(name.into())
    }

    fn drain(&mut self) -> Option<()> {
        let blocks = self.cluster.machines().into_iter().filter(|machine| machine.kind == Kind::Block);
        let name =
            dice::pick(blocks).map(|machine| machine.process.machine.clone()).filter(|name| self.retire(name))?;
        let cluster = self.cluster.clone();
        tokio::spawn(async move {
            let reply = cluster.operator.call(&MetaRequest::Drain { name: name.clone(), cancel: false }).await;
            journal::event(format_args!("draining {name}: {reply:?}"));
        });
        Some(())
    }
}
