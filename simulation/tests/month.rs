//! A month of 30 home machines with daily rhythms. It uses the production learning and placement, in steps of a quarter
//! of an hour, and without the network. Nothing is repaired, so only the first days' stripes ever move.

use dfs_common::clock::Timestamp;
use dfs_common::ids::{ServerId, StripeId};
use dfs_common::rhythm::{Hours, Rhythm};
use dfs_common::stripe::placement::{BlockServer, Labels, Wishes, place};
use dfs_common::stripe::suiting::suit;
use dfs_common::stripe::{Code, Layout};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use std::ops::Range;
use std::time::Duration;

const MACHINES: usize = 30;
const ALWAYS_ON: usize = 3;
const STEPS_PER_HOUR: usize = 4;
const STEPS: usize = 30 * 24 * STEPS_PER_HOUR;
const STEP: Duration = Duration::from_secs(3600 / STEPS_PER_HOUR as u64);
/// Reads count from here on, and are of what has been written since.
const LEARNT: usize = 3 * 24 * STEPS_PER_HOUR;
const FIRST_DAY: usize = 24 * STEPS_PER_HOUR;
const SUIT_EVERY: usize = 5 * STEPS_PER_HOUR;
/// When a machine is on, and when its owner is at work: an office, a family, evenings only, and a night owl.
const HABITS: [(Range<f64>, Range<f64>); 4] =
    [(8.0..18.0, 9.0..17.0), (7.0..23.0, 16.0..22.0), (17.0..24.0, 18.0..23.0), (13.0..27.0, 20.0..26.0)];

/// Each day, both ends vary by up to 45 minutes, and one day in twenty is left out.
fn days(hours: &Range<f64>, shift: f64, rng: &mut SmallRng) -> Vec<bool> {
    let mut is_on = vec![false; STEPS + 48 * STEPS_PER_HOUR];
    for day in 0..30 {
        let [from, until] = [hours.start, hours.end].map(|hour| {
            ((f64::from(day) * 24.0 + hour + shift + rng.random_range(-0.75..0.75)) * STEPS_PER_HOUR as f64) as usize
        });
        is_on[from..until].fill(rng.random_bool(0.95));
    }
    is_on
}

#[derive(Debug, Default)]
struct Tally {
    reads: u64,
    /// Under placement by hours, and under placement at random among the servers that were up.
    failed: [u64; 2],
    /// Silences that would have started a rebuild: with sleep excused, and without.
    write_offs: [u64; 2],
    early: Early,
}

/// Of the stripes that were written before any habit was known.
#[derive(Debug, Default)]
struct Early {
    shards: u64,
    moved: u64,
    /// In the last three weeks: where `suit` has put them, and where they were first.
    reads: u64,
    failed: [u64; 2],
}

fn is_out_of_reach(homes: &[ServerId], is_up: impl Fn(usize) -> bool) -> bool {
    homes.iter().filter(|home| is_up(home.0 as usize)).count() < Code::DEFAULT.data()
}

fn month(seed: u64, tally: &mut Tally) {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let (mut is_up, mut is_working) = (Vec::new(), Vec::new());
    for machine in 0..MACHINES {
        let ((on, work), shift) = (&HABITS[rng.random_range(0..HABITS.len())], rng.random_range(-1.0..1.0));
        is_up.push(if machine < ALWAYS_ON {
            (0..STEPS).map(|_| rng.random_bool(0.995)).collect()
        } else {
            days(on, shift, rng)
        });
        is_working.push(days(work, shift, rng));
    }
    let free: Vec<u64> = (0..MACHINES).map(|_| rng.random_range(200..2000) << 30).collect();
    let (mut servers, mut people) = (vec![Rhythm::default(); MACHINES], vec![Rhythm::default(); MACHINES]);
    let (mut stripes, mut silences) = (vec![Vec::<[Vec<ServerId>; 2]>::new(); MACHINES], [(0, false); MACHINES]);
    let mut early = vec![Vec::<(Vec<ServerId>, Layout)>::new(); MACHINES];
    for step in 0..STEPS {
        let (hour, past) = ((step / STEPS_PER_HOUR) as i64, step.saturating_sub(STEPS_PER_HOUR)..step);
        for machine in (0..MACHINES).filter(|_| step > 0 && step % STEPS_PER_HOUR == 0) {
            let up = is_up[machine][past.clone()].iter().filter(|&&up| up).count();
            servers[machine].note(hour - 1, (100 * up / STEPS_PER_HOUR) as u8, None);
            if is_working[machine][past.clone()].contains(&true) {
                people[machine].note(hour - 1, 100, Some(0));
            }
        }
        let server = |machine: usize| BlockServer {
            id: ServerId(machine as u32),
            host: machine.to_string(),
            free_bytes: free[machine],
            labels: Labels { class: None, always_on: machine < ALWAYS_ON },
            hours: if machine < ALWAYS_ON { Hours::ALL } else { servers[machine].online() },
            ..BlockServer::default()
        };
        let (all, is_up_now) = (Vec::from_iter((0..MACHINES).map(server)), |machine: usize| is_up[machine][step]);
        let up: Vec<_> = all.iter().filter(|server| is_up_now(server.id.0 as usize)).collect();
        for (owner, early) in early.iter_mut().enumerate() {
            let wishes = Wishes { hours: people[owner].active(), always_on_percent: 25 };
            if step < FIRST_DAY && is_working[owner][step] {
                let stripe = StripeId { number: (step * MACHINES + owner) as u64, ..StripeId::default() };
                let placed = place(stripe, Code::DEFAULT, wishes, &up).filter(|(code, _)| *code == Code::DEFAULT);
                tally.early.shards += placed.as_ref().map_or(0, |(_, servers)| servers.len() as u64);
                early.extend(placed.map(|(code, servers)| (servers.clone(), Layout { stripe, code, len: 1, servers })));
            }
            for (first, layout) in early.iter_mut() {
                if step % SUIT_EVERY == 0 && !is_out_of_reach(&layout.servers, is_up_now) {
                    let homes: Vec<_> = layout.servers.iter().map(|home| &all[home.0 as usize]).collect();
                    if let Some(to) = suit(layout, Default::default(), wishes, &homes, &up) {
                        tally.early.moved +=
                            to.servers.iter().filter(|home| !layout.servers.contains(home)).count() as u64;
                        *layout = to;
                    }
                }
                if step >= STEPS - 21 * FIRST_DAY && is_working[owner][step] {
                    tally.early.reads += 1;
                    for (homes, failed) in [&layout.servers, &*first].into_iter().zip(&mut tally.early.failed) {
                        *failed += u64::from(is_out_of_reach(homes, is_up_now));
                    }
                }
            }
        }
        if step < LEARNT {
            continue;
        }
        for (machine, (steps, is_written_off)) in silences.iter_mut().enumerate().skip(ALWAYS_ON) {
            (*steps, *is_written_off) = if is_up[machine][step] { (0, false) } else { (*steps + 1, *is_written_off) };
            let now = Timestamp { seconds: (STEP * (step as u32 + 1)).as_secs() as i64, nanos: 0 };
            let is_overdue = servers[machine].unexcused(STEP * *steps, now) >= Duration::from_secs(600);
            tally.write_offs[0] += u64::from(is_overdue && !std::mem::replace(is_written_off, true));
            tally.write_offs[1] += u64::from(*steps == 1);
        }
        for owner in (0..MACHINES).filter(|&owner| is_working[owner][step]) {
            let (stripe, wishes) = (
                StripeId { number: rng.random(), ..StripeId::default() },
                Wishes { hours: people[owner].active(), always_on_percent: 25 },
            );
            let homes = |wishes| place(stripe, Code::DEFAULT, wishes, &up).filter(|(code, _)| *code == Code::DEFAULT);
            stripes[owner].extend(
                homes(wishes).zip(homes(Wishes::default())).map(|(by_hours, at_random)| [by_hours.1, at_random.1]),
            );
            if let Some(read) = stripes[owner].get(rng.random_range(0..stripes[owner].len().max(1))) {
                tally.reads += 1;
                for (homes, failed) in read.iter().zip(&mut tally.failed) {
                    *failed += u64::from(is_out_of_reach(homes, is_up_now));
                }
            }
        }
    }
}

#[test]
fn reads_in_their_owners_hours_fail_a_tenth_as_often_as_under_random_placement() {
    let mut tally = Tally::default();
    (0..10).for_each(|seed| month(seed, &mut tally));
    println!("{tally:?}");
    assert!(tally.reads > 100_000 && 10 * tally.failed[0] <= tally.failed[1], "{tally:?}");
    assert!(10 * tally.write_offs[0] <= tally.write_offs[1], "{tally:?}");
    let Early { shards, moved, reads, failed } = tally.early;
    assert!(reads > 100_000 && 5 * failed[0] <= failed[1] && 2 * moved < shards, "{tally:?}");
}
