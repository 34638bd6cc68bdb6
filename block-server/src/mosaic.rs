//! One range across all shards of a stripe, put together from whatever pieces of them are good.
//!
//! Each coding unit decodes by itself, so damage in any number of shards is repairable unless more than m of them have
//! it in the same place.

use bytes::Bytes;
use dfs_common::stripe::{CODING_UNIT, Code, CodingError, restore};
use std::ops::Range;

/// A bit for each shard of a stripe.
pub type Shards = u64;

/// A range of the shard with this index.
#[derive(Clone, Debug)]
pub struct Need {
    pub index: usize,
    pub range: Range<u32>,
}

pub struct Mosaic {
    code: Code,
    window: Range<u32>,
    /// This and the next have an entry for each coding unit.
    wanted: Vec<Shards>,
    good: Vec<Shards>,
    /// Each is empty or spans the window.
    shards: Vec<Bytes>,
}

impl Mosaic {
    pub fn new(code: Code, needs: &[Need]) -> Self {
        let start = needs.iter().map(|need| need.range.start).min().unwrap_or(0) / CODING_UNIT * CODING_UNIT;
        let end = needs.iter().map(|need| need.range.end).max().unwrap_or(0).next_multiple_of(CODING_UNIT);
        let none = vec![0; ((end - start) / CODING_UNIT) as usize];
        let mut wanted = none.clone();
        for Need { index, range } in needs {
            let units = (range.start - start) / CODING_UNIT..(range.end - start).div_ceil(CODING_UNIT);
            units.for_each(|unit| wanted[unit as usize] |= 1 << index);
        }
        Self { code, window: start..end, wanted, good: none, shards: vec![Bytes::new(); code.width()] }
    }

    pub fn window(&self) -> Range<u32> {
        self.window.clone()
    }

    /// Takes a shard's bytes from `start` on, of which these ranges are good. Returns whether all the window is.
    pub fn add(&mut self, index: usize, start: u32, bytes: &Bytes, intact: &[Range<u32>]) -> bool {
        let Some(from) = self.window.start.checked_sub(start).map(|from| from as usize) else { return false };
        if bytes.len() < from + self.window.len() {
            return false;
        }
        self.shards[index] = bytes.slice(from..from + self.window.len());
        let within = |offset: u32| offset.clamp(self.window.start, self.window.end) - self.window.start;
        for range in intact {
            let units = within(range.start).div_ceil(CODING_UNIT)..within(range.end) / CODING_UNIT;
            units.for_each(|unit| self.good[unit as usize] |= 1 << index);
        }
        self.good.iter().all(|good| good >> index & 1 == 1)
    }

    /// Whether every need can be met, if these shards come as well and are good.
    pub fn suffices_with(&self, coming: Shards) -> bool {
        let met = |(wanted, good): (&Shards, &Shards)| {
            wanted & !(good | coming) == 0 || (good | coming).count_ones() as usize >= self.code.data()
        };
        self.wanted.iter().zip(&self.good).all(met)
    }

    pub fn needs_decoding(&self) -> bool {
        self.wanted.iter().zip(&self.good).any(|(wanted, good)| wanted & !good != 0)
    }

    /// The bytes of the needs that it was made for. Each run of units with the same good shards is decoded once.
    pub fn finish(mut self, needs: &[Need]) -> Result<Vec<Bytes>, CodingError> {
        let (code, mut unit) = (self.code, 0);
        let mut patches = vec![Vec::new(); code.width()];
        for run in self.good.chunk_by(|a, b| a == b) {
            let (units, good) = (unit..unit + run.len(), run[0]);
            unit = units.end;
            let missing = self.wanted[units.clone()].iter().fold(0, |all, wanted| all | wanted) & !good;
            if missing != 0 {
                let range = units.start * CODING_UNIT as usize..units.end * CODING_UNIT as usize;
                let known =
                    indexes(good).take(code.data()).map(|index| (index, self.shards[index].slice(range.clone())));
                let restored = restore(code, &known.collect::<Vec<_>>(), missing >> code.data() != 0)?;
                indexes(missing).for_each(|index| patches[index].push((range.start, restored[index].clone())));
            }
        }
        for (shard, patches) in self.shards.iter_mut().zip(patches) {
            match &patches[..] {
                [] => {}
                [(_, whole)] if whole.len() == self.window.len() => *shard = whole.clone(),
                _ => {
                    let mut bytes = shard.to_vec();
                    bytes.resize(self.window.len(), 0);
                    patches.iter().for_each(|(at, patch)| bytes[*at..at + patch.len()].copy_from_slice(patch));
                    *shard = bytes.into();
                }
            }
        }
        let within = |offset: u32| (offset - self.window.start) as usize;
        Ok(needs
            .iter()
            .map(|need| self.shards[need.index].slice(within(need.range.start)..within(need.range.end)))
            .collect())
    }
}

pub fn indexes(shards: Shards) -> impl Iterator<Item = usize> {
    (0..Shards::BITS as usize).filter(move |index| shards >> index & 1 == 1)
}
