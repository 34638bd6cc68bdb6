//! Keeps a thread awake between small messages that follow each other closely.
//!
//! Waking a core that has gone idle can cost more than the request that it is woken for, most of all in a virtual
//! machine. So during a quick exchange the thread polls its sockets instead of sleeping. It gives way to any other
//! thread, and stops as soon as the exchange slows down, turns to bulk data, or meets a core that is busy anyway.

use parking_lot::Mutex;
use std::convert::Infallible;
use std::time::{Duration, Instant};
use tokio::sync::Notify;

/// The longest gap that is bridged, and so the most that one message can waste.
const GAP: Duration = Duration::from_micros(600);
/// So many messages in a row make an exchange. Heartbeats never do.
const STREAK: u32 = 16;
/// A thread that gives way for this long has met one that computes, and would be woken sooner than it gets its turn.
const CROWDED: Duration = Duration::from_millis(2);
const CROWDED_FOR: Duration = Duration::from_millis(50);

static PACE: Mutex<Pace> = Mutex::new(Pace { last: None, streak: 0, not_before: None });
static EXCHANGE: Notify = Notify::const_new();

#[derive(Default)]
struct Pace {
    last: Option<Instant>,
    streak: u32,
    not_before: Option<Instant>,
}

impl Pace {
    fn note(&mut self, is_small: bool, now: Instant) {
        let is_close = self.last.replace(now).is_some_and(|last| now - last < GAP);
        self.streak = if is_small && is_close { (self.streak + 1).min(2 * STREAK) } else { self.streak * 3 / 4 };
    }

    fn is_brisk(&self, now: Instant) -> bool {
        let is_calm = self.not_before.is_none_or(|then| now >= then);
        self.streak >= STREAK && is_calm && self.last.is_some_and(|last| now - last < GAP)
    }
}

/// A message has come or gone.
pub(super) fn note(is_small: bool) {
    let (now, mut pace) = (Instant::now(), PACE.lock());
    pace.note(is_small, now);
    if pace.is_brisk(now) {
        EXCHANGE.notify_waiters();
    }
}

/// Run it as a task, once in a process.
pub async fn keep_vigil() -> Infallible {
    loop {
        EXCHANGE.notified().await;
        while PACE.lock().is_brisk(Instant::now()) {
            let began = Instant::now();
            std::thread::yield_now();
            if began.elapsed() > CROWDED {
                PACE.lock().not_before = Some(Instant::now() + CROWDED_FOR);
            }
            // The runtime polls its sockets before it comes back here.
            tokio::task::yield_now().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the thread stays awake after messages at this interval, of which every `bulk_every`th is large.
    fn stays_awake(interval: Duration, bulk_every: u32, silence: Duration) -> bool {
        let (mut pace, start) = (Pace::default(), Instant::now());
        (1..=99).for_each(|count| pace.note(count % bulk_every != 0, start + interval * count));
        pace.is_brisk(start + interval * 99 + silence)
    }

    #[test]
    fn only_a_quick_exchange_of_small_messages_keeps_a_thread_awake() {
        assert!(stays_awake(GAP / 2, u32::MAX, GAP / 2));
        assert!(!stays_awake(GAP / 2, u32::MAX, GAP));
        assert!(!stays_awake(GAP * 2, u32::MAX, Duration::ZERO));
        assert!(!stays_awake(GAP / 2, 2, Duration::ZERO));
    }
}
