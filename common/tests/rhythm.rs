//! What is learnt of a server's hours, and which silences its sleep excuses.

use dfs_common::clock::Timestamp;
use dfs_common::rhythm::{Hours, Rhythm};
use std::time::Duration;

fn learnt(days: i64, is_up: impl Fn(i64, i64) -> bool) -> Rhythm {
    let mut rhythm = Rhythm::default();
    (0..24 * days).for_each(|hour| rhythm.note(hour, if is_up(hour / 24, hour % 24) { 100 } else { 0 }, None));
    rhythm
}

/// In hours, for a silence from one hour to another.
fn unexcused(rhythm: &Rhythm, from: u64, until: u64) -> u64 {
    let now = Timestamp { seconds: (30 * 24 + until as i64) * 3600, nanos: 0 };
    rhythm.unexcused(Duration::from_secs((until - from) * 3600), now).as_secs() / 3600
}

#[test]
fn a_nightly_sleep_is_excused_but_not_a_failure_to_wake() {
    let rhythm = learnt(3, |_, hour| hour >= 8);
    assert_eq!(rhythm.online(), Hours::those(|hour| hour >= 8));
    assert_eq!(
        [(0, 8), (23, 33), (0, 12), (14, 16)].map(|(from, until)| unexcused(&rhythm, from, until)),
        [0, 0, 3, 2]
    );
}

#[test]
fn one_outage_is_no_habit_and_an_old_habit_is_forgotten() {
    assert_eq!(learnt(7, |day, hour| day != 2 || hour >= 8).sleep(), Hours::NONE);
    assert_eq!(learnt(12, |day, hour| day >= 5 || hour >= 8).sleep(), Hours::NONE);
    assert_eq!(Rhythm::default().online(), Hours::ALL);
}

#[test]
fn no_habit_excuses_more_than_two_days() {
    let rhythm = learnt(7, |_, hour| hour % 2 == 0);
    assert_eq!([47, 49].map(|until| unexcused(&rhythm, 0, until)), [0, 49]);
}
