//! The thread behind a request, as `/proc` shows it.
//!
//! fuser refuses `FUSE_INTERRUPT`, and the kernel waits out a delivered request even after `SIGKILL`. So a request
//! that has to wait watches its caller's pending signals itself.

use parking_lot::Mutex;
use std::fs;
use std::time::Duration;

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const CAP_FSETID: u32 = 4;
/// Far more processor time than the kernel needs to act on an answer.
const TURN_NANOS: u64 = 500_000;
const TURN_POLL: Duration = Duration::from_millis(1);
const TURN_LIMIT: Duration = Duration::from_secs(2);
/// Their default action is to do nothing, or to stop.
const HARMLESS: [i32; 8] = [
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGURG,
    libc::SIGWINCH,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
];

#[derive(Clone, Copy)]
pub struct Caller {
    /// 0 for the kernel itself, and for a thread in another pid namespace.
    pub thread: u32,
    pub uid: u32,
    pub gid: u32,
    /// The kernel has checked none of its permissions, and it has no privileges here.
    pub squashed: bool,
}

struct Status(String);

impl Status {
    fn field(&self, name: &str) -> &str {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or("").trim()
    }

    fn mask(&self, name: &str) -> u64 {
        u64::from_str_radix(self.field(name), 16).unwrap_or(0)
    }

    fn deliverable(&self) -> u64 {
        (self.mask("SigPnd") | self.mask("ShdPnd")) & !self.mask("SigBlk")
    }

    fn fatal(&self) -> u64 {
        let harmless = HARMLESS.iter().fold(0, |mask, signal| mask | 1 << (signal - 1));
        self.deliverable() & !(self.mask("SigCgt") | self.mask("SigIgn") | harmless)
    }
}

impl Caller {
    pub fn of(request: &fuser::Request) -> Self {
        Self {
            thread: request.pid(),
            uid: request.uid().unwrap_or(u32::MAX),
            gid: request.gid().unwrap_or(u32::MAX),
            squashed: false,
        }
    }

    fn status(self) -> Status {
        Status(
            fs::read(format!("/proc/{}/status", self.thread))
                .map(|text| String::from_utf8_lossy(&text).into())
                .unwrap_or_default(),
        )
    }

    /// 0 if it is not known.
    pub fn process(self) -> u32 {
        /// The last thread and its process. `rm -r` asks for every file.
        static LAST: Mutex<(u32, u32)> = Mutex::new((0, 0));
        let mut last = LAST.lock();
        if last.0 != self.thread {
            *last = (self.thread, self.status().field("Tgid").parse().unwrap_or(0));
        }
        last.1
    }

    async fn watch(self, pending: fn(&Status) -> u64) {
        if self.thread == 0 {
            return std::future::pending().await;
        }
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            if pending(&self.status()) != 0 {
                return;
            }
        }
    }

    /// Returns once any signal waits for the thread.
    pub async fn signalled(self) {
        self.watch(Status::deliverable).await;
    }

    /// Returns once a signal is ending the process, which may by then be closing its files.
    pub async fn killed(self) {
        self.watch(Status::fatal).await;
    }

    /// The thread's processor time so far, if it is running or waits for a processor.
    fn nanos_if_runnable(self) -> Option<u64> {
        let counts = fs::read_to_string(format!("/proc/{}/schedstat", self.thread)).ok()?;
        counts.split(' ').next()?.parse().ok().filter(|_| self.status().field("State").starts_with('R'))
    }

    /// Follows an answer, and returns once the thread has acted on it. On a busy machine that can take long.
    pub async fn has_had_a_turn(self) {
        let Some(before) = self.nanos_if_runnable() else { return };
        let waiting = async {
            while self.nanos_if_runnable().is_some_and(|now| now < before + TURN_NANOS) {
                tokio::time::sleep(TURN_POLL).await;
            }
        };
        let _ = tokio::time::timeout(TURN_LIMIT, waiting).await;
    }

    /// Whether a file of this group keeps its set-gid bit when the caller changes its permissions.
    pub fn may_keep_set_gid(self, group: u32) -> bool {
        let status = self.status();
        let privileged = if status.0.is_empty() { self.uid == 0 } else { status.mask("CapEff") >> CAP_FSETID & 1 == 1 };
        (privileged && !self.squashed)
            || self.gid == group
            || status.field("Groups").split(' ').any(|other| other.parse() == Ok(group))
    }

    /// fuser hides the flag that tells `flock` from `fcntl`, but the system call's number shows it.
    pub fn is_in_flock(self) -> bool {
        let call = fs::read_to_string(format!("/proc/{}/syscall", self.thread)).unwrap_or_default();
        call.split(' ').next().and_then(|number| number.parse().ok()) == Some(libc::SYS_flock)
    }
}
