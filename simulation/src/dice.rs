//! Random choices. They come from the thread's generator, which `dfs-simulate` feeds from the seed.

use std::ops::RangeInclusive;
use std::time::Duration;

pub fn percent(chance: u32) -> bool {
    chance > 0 && rand::random_ratio(chance, 100)
}

pub fn millis(range: RangeInclusive<u64>) -> Duration {
    Duration::from_millis(rand::random_range(range))
}

pub fn pick<T>(choices: impl IntoIterator<Item = T>) -> Option<T> {
    rand::seq::IteratorRandom::choose(choices.into_iter(), &mut rand::rng())
}

pub fn one_of<T: Copy, const N: usize>(choices: [T; N]) -> T {
    choices[rand::random_range(0..N)]
}
