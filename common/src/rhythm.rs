//! When a server, or a person, is usually online: learnt hour by hour over the last week, in UTC.

use crate::clock::Timestamp;
use serde::{Deserialize, Serialize};
use std::time::Duration;

pub const HOURS_PER_DAY: usize = 24;
const SECONDS_PER_HOUR: i64 = 3600;
const WEEK: i64 = 7 * HOURS_PER_DAY as i64;
/// A server counts as online in an hour if it is for this percentage of it, on average; and a person for this.
pub const SERVER_ONLINE: u8 = 60;
const PERSON_ONLINE: u8 = 25;
/// A server sleeps in an hour if it was online for less of it than this, on so many days.
const AWAKE: u8 = 90;
const SLEEPY_DAYS: usize = 2;
/// No sleep excuses a longer silence.
const LONGEST_SLEEP: Duration = Duration::from_secs(48 * 3600);

/// Counted from 1970.
pub fn hour_of(time: Timestamp) -> i64 {
    time.seconds.div_euclid(SECONDS_PER_HOUR)
}

/// A bit for each hour of the day.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hours(u32);

impl Hours {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self((1 << HOURS_PER_DAY) - 1);

    pub fn those(is_one: impl Fn(usize) -> bool) -> Self {
        Self((0..HOURS_PER_DAY).fold(0, |bits, hour| bits | u32::from(is_one(hour)) << hour))
    }

    /// The hour may be of any day.
    pub fn contains(self, hour: i64) -> bool {
        self.0 >> hour.rem_euclid(HOURS_PER_DAY as i64) & 1 == 1
    }

    /// How many of the wanted ones these lack.
    pub fn misses(self, wanted: Self) -> u32 {
        (wanted.0 & !self.0).count_ones()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rhythm {
    /// The last hour that was noted.
    pub latest: i64,
    /// For each hour of the week, the percentage of it spent online. It is empty until the first note.
    samples: Vec<Option<u8>>,
}

impl Rhythm {
    /// `skipped` stands for the hours since the last note.
    pub fn note(&mut self, hour: i64, percent: u8, skipped: Option<u8>) {
        let from = if self.samples.is_empty() { hour } else { (self.latest + 1).max(hour - WEEK) };
        self.samples.resize(WEEK as usize, None);
        (from..hour).for_each(|gap| self.samples[gap.rem_euclid(WEEK) as usize] = skipped);
        (self.samples[hour.rem_euclid(WEEK) as usize], self.latest) = (Some(percent), hour);
    }

    fn days(&self, hour: usize) -> impl Iterator<Item = u8> {
        self.samples.iter().skip(hour % HOURS_PER_DAY).step_by(HOURS_PER_DAY).flatten().copied()
    }

    /// The average for an hour of the day, if that has been seen.
    pub fn percent(&self, hour: usize) -> Option<u8> {
        let (sum, days) = self.days(hour).fold((0, 0), |(sum, days), percent| (sum + u32::from(percent), days + 1));
        sum.checked_div(days).map(|mean| mean as u8)
    }

    /// Of a server. An hour that has not been seen counts.
    pub fn online(&self) -> Hours {
        Hours::those(|hour| self.percent(hour).is_none_or(|percent| percent >= SERVER_ONLINE))
    }

    /// Of a person.
    pub fn active(&self) -> Hours {
        Hours::those(|hour| self.percent(hour).is_some_and(|percent| percent >= PERSON_ONLINE))
    }

    /// When it is no surprise that a server is silent. That includes an hour on either side of its sleep.
    pub fn sleep(&self) -> Hours {
        let sleeps = |hour| self.days(hour).filter(|&percent| percent < AWAKE).count() >= SLEEPY_DAYS;
        Hours::those(|hour| [HOURS_PER_DAY - 1, 0, 1].into_iter().any(|step| sleeps(hour + step)))
    }

    /// The part of a silence, which lasts until now, that the server's sleep does not explain.
    pub fn unexcused(&self, silence: Duration, now: Timestamp) -> Duration {
        if silence > LONGEST_SLEEP {
            return silence;
        }
        let (sleep, began) = (self.sleep(), now.seconds - silence.as_secs() as i64);
        let asleep = (began.div_euclid(SECONDS_PER_HOUR)..=hour_of(now)).filter(|&hour| sleep.contains(hour));
        let seconds = |hour: i64| now.seconds.min((hour + 1) * SECONDS_PER_HOUR) - began.max(hour * SECONDS_PER_HOUR);
        match asleep.map(seconds).sum::<i64>() {
            0 => silence,
            excused => Duration::from_secs(silence.as_secs() - excused as u64),
        }
    }
}
