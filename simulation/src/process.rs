//! One life of a machine's program, from its start to its crash. A dead process reaches no disk and no peer.

use crate::{dice, journal};
use dfs_common::clock::{Clock, Moment, Timestamp};
use dfs_common::threads::Threads;
use dfs_common::trust::Identity;
use parking_lot::Mutex;
use std::io;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

/// Leases last 8 s at the client and 9 s at the leader, which covers two clocks that are each this far out.
const MAX_DRIFT: f64 = 0.05;
const WALL_AT_START: Duration = Duration::from_secs(1_800_000_000);

/// What follows the end of a process.
#[derive(Clone, Copy, Debug)]
pub enum Sequel {
    Restart(Duration),
    /// The disks are destroyed, and a new server takes the name.
    Replace(Duration),
    Gone,
}

impl Sequel {
    pub async fn downtime(self) {
        match self {
            Self::Restart(span) | Self::Replace(span) => sleep(span).await,
            Self::Gone => std::future::pending().await,
        }
    }
}

pub struct Process {
    /// Also its address.
    pub machine: String,
    pub identity: Identity,
    stopping: watch::Sender<Option<Sequel>>,
    ended: watch::Sender<Option<Sequel>>,
    started: Instant,
    uptime_at_start: Duration,
    clock_rate: f64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    pause: Option<std::ops::Range<Instant>>,
    wall_step_seconds: i64,
    /// It crashes in place of this many-th disk operation from now.
    fuse: Option<(u32, Sequel)>,
    /// It pauses this long just before it next sends a batch.
    stall: Option<Duration>,
    slow_disk: bool,
    session_request: bytes::Bytes,
    sessions: u32,
    tasks: JoinSet<()>,
}

async fn announced(sequel: &watch::Sender<Option<Sequel>>) -> Sequel {
    sequel.subscribe().wait_for(Option::is_some).await.ok().and_then(|sequel| *sequel).unwrap_or(Sequel::Gone)
}

impl Process {
    pub fn start(machine: &str, identity: Identity) -> Arc<Self> {
        journal::event(format_args!("{machine} starts as {identity}"));
        Arc::new(Self {
            machine: machine.into(),
            identity,
            stopping: watch::Sender::new(None),
            ended: watch::Sender::new(None),
            started: Instant::now(),
            uptime_at_start: dice::millis(2_000..=100_000_000),
            clock_rate: 1.0 + dice::one_of([-MAX_DRIFT, 0.0, MAX_DRIFT]),
            state: Mutex::default(),
        })
    }

    pub fn is_dead(&self) -> bool {
        self.ended.borrow().is_some()
    }

    pub fn kill(&self, sequel: Sequel) {
        if !self.is_dead() {
            journal::event(format_args!("{} dies; then {sequel:?}", self.machine));
            self.ended.send_replace(Some(sequel));
            self.state.lock().tasks.abort_all();
        }
    }

    pub async fn ended(&self) -> Sequel {
        announced(&self.ended).await
    }

    /// In good order, as after `SIGTERM`.
    pub fn ask_to_stop(&self, sequel: Sequel) {
        self.stopping.send_replace(Some(sequel));
    }

    pub async fn asked_to_stop(&self) -> Sequel {
        announced(&self.stopping).await
    }

    /// The task ends with the process.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if !self.is_dead() {
            let tasks = &mut self.state.lock().tasks;
            while tasks.try_join_next().is_some() {}
            tasks.spawn(task);
        }
    }

    /// Holds its disks and its network, and freezes its clock, which then jumps to where it should be.
    pub fn pause(&self, span: Duration) {
        if self.resumes_at().is_none() {
            self.state.lock().pause = Some(Instant::now()..Instant::now() + span);
        }
    }

    pub fn stall_at_next_batch(&self, span: Option<Duration>) {
        self.state.lock().stall = span;
    }

    pub fn note_batch(&self) {
        let stall = self.state.lock().stall.take();
        if let Some(span) = stall {
            journal::event(format_args!("{} stalls with a batch in hand", self.machine));
            self.pause(span);
        }
    }

    pub fn resumes_at(&self) -> Option<Instant> {
        self.state.lock().pause.as_ref().map(|pause| pause.end).filter(|&end| end > Instant::now())
    }

    pub fn is_running(&self) -> bool {
        !self.is_dead() && self.resumes_at().is_none()
    }

    /// Waits out a pause. For a dead process it never returns.
    pub async fn running(&self) {
        while let Some(end) = self.resumes_at() {
            sleep_until(end).await;
        }
        if self.is_dead() {
            std::future::pending().await
        }
    }

    pub fn step_wall_clock(&self, seconds: i64) {
        self.state.lock().wall_step_seconds = seconds;
    }

    pub fn slow_disk(&self, slow: bool) {
        self.state.lock().slow_disk = slow;
    }

    pub fn crash_at_disk_operation(&self, count: u32, sequel: Sequel) {
        self.state.lock().fuse = Some((count, sequel));
    }

    pub fn may_read_disk(&self) -> io::Result<()> {
        if self.is_dead() { Err(io::Error::other("the machine has crashed")) } else { Ok(()) }
    }

    pub fn may_change_disk(&self) -> io::Result<()> {
        let burnt = self.state.lock().fuse.take_if(|(left, _)| {
            *left = left.saturating_sub(1);
            *left == 0
        });
        if let Some((_, sequel)) = burnt {
            journal::count("fault: crash between disk operations");
            self.kill(sequel);
        }
        self.may_read_disk()
    }

    pub fn threads(self: &Arc<Self>) -> Threads {
        let process = self.clone();
        Threads::Simulated(Arc::new(move || {
            let held = process.resumes_at().map_or(Duration::ZERO, |end| end - Instant::now());
            held + dice::millis(if process.state.lock().slow_disk { 20..=600 } else { 1..=4 })
        }))
    }

    /// A retry repeats the request exactly, so only a new one means a new session.
    pub fn note_session_request(&self, request: &bytes::Bytes) {
        let mut state = self.state.lock();
        if state.session_request != request {
            state.session_request = request.clone();
            state.sessions += 1;
        }
    }

    /// How many it has asked for.
    pub fn sessions(&self) -> u32 {
        self.state.lock().sessions
    }
}

impl Clock for Process {
    fn now(&self) -> Moment {
        let now = Instant::now();
        let frozen = self.state.lock().pause.as_ref().filter(|pause| pause.contains(&now)).map(|pause| pause.start);
        Moment(self.uptime_at_start + (frozen.unwrap_or(now) - self.started).mul_f64(self.clock_rate))
    }

    fn wall(&self) -> Timestamp {
        let right = Timestamp::from(UNIX_EPOCH + WALL_AT_START + journal::elapsed());
        Timestamp { seconds: right.seconds + self.state.lock().wall_step_seconds, ..right }
    }
}
