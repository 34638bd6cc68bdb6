//! What all clients did to the shared files, and whether one copy of each could have given those answers.
//!
//! Every write carries a value of its own. A write whose client crashed, or was told of a loss, before it was
//! acknowledged is doubtful: it may never take effect, though its own client sees it for a while. But once another
//! client has seen it, it counts as any other: it may not take effect late.

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use std::collections::BTreeMap;

/// The value, as a little-endian `u32`.
const HEADER_BYTES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SharedFile {
    /// Overwritten in place, inline.
    Small,
    /// Overwritten in place, as a stripe.
    Large,
    /// Replaced by renaming another file over it.
    Renamed,
    Appended,
}

impl SharedFile {
    pub const ALL: [Self; 4] = [Self::Small, Self::Large, Self::Renamed, Self::Appended];

    pub fn name(self) -> &'static str {
        match self {
            Self::Small => "small",
            Self::Large => "large",
            Self::Renamed => "renamed",
            Self::Appended => "appended",
        }
    }
}

/// A write's place in the history.
pub type Value = usize;
/// Counts the beginnings and ends of calls, so no two are at the same time.
pub type Tick = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Unacknowledged,
    Acknowledged,
    Doubtful,
}

struct Write {
    file: SharedFile,
    client: usize,
    bytes: Bytes,
    began: Tick,
    returned: Option<Tick>,
    fate: Fate,
    seen_elsewhere: bool,
}

impl Write {
    fn took_effect(&self) -> bool {
        self.fate == Fate::Acknowledged || self.seen_elsewhere
    }
}

struct Read {
    file: SharedFile,
    client: usize,
    values: Vec<Value>,
    began: Tick,
    returned: Tick,
}

#[derive(Default)]
pub struct History {
    tick: Tick,
    writes: Vec<Write>,
    reads: Vec<Read>,
}

impl History {
    pub fn tick(&mut self) -> Tick {
        self.tick += 1;
        self.tick
    }

    /// Returns the bytes to write.
    pub fn begin_write(&mut self, client: usize, file: SharedFile, len: usize) -> (Value, Bytes) {
        let (value, mut bytes) = (self.writes.len(), vec![0; len.max(HEADER_BYTES)]);
        SmallRng::seed_from_u64(value as u64).fill_bytes(&mut bytes);
        bytes[..HEADER_BYTES].copy_from_slice(&(value as u32).to_le_bytes());
        let (bytes, began) = (Bytes::from(bytes), self.tick());
        self.writes.push(Write {
            file,
            client,
            bytes: bytes.clone(),
            began,
            returned: None,
            fate: Fate::Unacknowledged,
            seen_elsewhere: false,
        });
        (value, bytes)
    }

    pub fn end_write(&mut self, value: Value) {
        self.writes[value].returned = Some(self.tick());
    }

    /// Decides the fate of the client's unacknowledged writes.
    pub fn settle(&mut self, client: usize, fate: Fate) {
        for write in self.writes.iter_mut().filter(|write| write.client == client) {
            if write.fate == Fate::Unacknowledged {
                write.fate = if write.returned.is_some() { fate } else { Fate::Doubtful };
            }
        }
    }

    /// Fails unless the bytes are whole writes to that file.
    pub fn end_read(
        &mut self,
        client: usize,
        file: SharedFile,
        began: Tick,
        bytes: &[u8],
    ) -> Result<Vec<Value>, String> {
        let (mut values, mut rest) = (Vec::new(), bytes);
        while !rest.is_empty() {
            let value = rest.first_chunk().map_or(Value::MAX, |header| u32::from_le_bytes(*header) as Value);
            let write = self.writes.get(value).filter(|write| write.file == file);
            rest = write.and_then(|write| rest.strip_prefix(&write.bytes[..])).ok_or_else(|| {
                let at = bytes.len() - rest.len();
                format!("not honest: client{client} read bytes that nobody wrote, at {at} in {}", file.name())
            })?;
            self.writes[value].seen_elsewhere |= self.writes[value].client != client;
            values.push(value);
        }
        if file != SharedFile::Appended && values.len() != 1 {
            return Err(format!("not honest: client{client} read {values:?} in {}, not one value", file.name()));
        }
        let returned = self.tick();
        self.reads.push(Read { file, client, values: values.clone(), began, returned });
        Ok(values)
    }

    /// The last read of each file must have come after everything else.
    pub fn check(&self) -> Result<(), String> {
        SharedFile::ALL.into_iter().try_for_each(|file| match file {
            SharedFile::Appended => self.check_appends(file),
            _ => self.check_register(file),
        })
    }

    fn is_own_doubtful(&self, read: &Read, value: Value) -> bool {
        self.writes[value].client == read.client && !self.writes[value].took_effect()
    }

    /// When it had surely taken effect.
    fn effective_by(&self, value: Value) -> Tick {
        let write = &self.writes[value];
        write.returned.filter(|_| write.took_effect()).unwrap_or(Tick::MAX)
    }

    /// A value is current from no later than the first end of a call that has it, until no earlier than the last
    /// beginning of one. With distinct values, the history is linearizable unless two must each precede the other.
    fn check_register(&self, file: SharedFile) -> Result<(), String> {
        let writes = self.writes.iter().enumerate().filter(|(_, write)| write.file == file);
        let mut spans: BTreeMap<Value, (Tick, Tick)> =
            writes.map(|(value, write)| (value, (self.effective_by(value), write.began))).collect();
        for read in self.reads.iter().filter(|read| read.file == file && !self.is_own_doubtful(read, read.values[0])) {
            spans.entry(read.values[0]).and_modify(|(first_end, last_beginning)| {
                (*first_end, *last_beginning) = (read.returned.min(*first_end), read.began.max(*last_beginning));
            });
        }
        for (one, (one_ended, one_began)) in &spans {
            for (other, (other_ended, other_began)) in spans.range(one + 1..) {
                if one_ended < other_began && other_ended < one_began {
                    let name = file.name();
                    return Err(format!("not coherent: values {one} and {other} of {name} each came before the other"));
                }
            }
        }
        Ok(())
    }

    fn check_appends(&self, file: SharedFile) -> Result<(), String> {
        let reads = || self.reads.iter().filter(|read| read.file == file);
        let Some(Read { values: last, .. }) = reads().next_back() else { return Ok(()) };
        for (place, &value) in last.iter().enumerate() {
            let began = self.writes[value].began;
            if let Some(later) = last[place + 1..].iter().find(|&&v| v == value || self.effective_by(v) < began) {
                return Err(format!("not coherent: append {later} follows append {value}"));
            }
        }
        for read in reads() {
            let lasting = |value: &Value| last.contains(value) || !self.is_own_doubtful(read, *value);
            let seen: Vec<Value> = read.values.iter().copied().filter(lasting).collect();
            let client = read.client;
            if !last.starts_with(&seen) {
                return Err(format!("not durable: client{client} read the appends {seen:?}, which became {last:?}"));
            }
            let is_due = |&value: &Value| self.writes[value].file == file && self.effective_by(value) < read.began;
            let earlier = reads().filter(|earlier| earlier.returned < read.began).flat_map(|earlier| {
                earlier.values.iter().rev().copied().find(|&value| !self.is_own_doubtful(earlier, value))
            });
            if let Some(missed) = (0..self.writes.len()).filter(is_due).chain(earlier).find(|v| !seen.contains(v)) {
                return Err(format!("not coherent: client{client} read the appends {seen:?}, without {missed}"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(history: &mut History, client: usize, file: SharedFile, fate: Fate) -> Bytes {
        let (value, bytes) = history.begin_write(client, file, 16);
        history.end_write(value);
        history.settle(client, fate);
        bytes
    }

    fn read(history: &mut History, client: usize, file: SharedFile, bytes: &[u8]) -> Result<(), String> {
        let began = history.tick();
        history.end_read(client, file, began, bytes).and_then(|_| history.check())
    }

    #[test]
    fn a_stale_read_is_caught() {
        let (history, file) = (&mut History::default(), SharedFile::Small);
        let old = write(history, 0, file, Fate::Acknowledged);
        let new = write(history, 0, file, Fate::Acknowledged);
        assert_eq!(read(history, 1, file, &new), Ok(()));
        assert!(read(history, 1, file, &old).is_err());
    }

    #[test]
    fn a_doubtful_write_may_vanish_but_not_take_effect_late() {
        let (history, file) = (&mut History::default(), SharedFile::Small);
        let old = write(history, 0, file, Fate::Acknowledged);
        let doubtful = write(history, 1, file, Fate::Doubtful);
        for (client, bytes) in [(1, &doubtful), (0, &old)] {
            assert_eq!(read(history, client, file, bytes), Ok(()));
        }
        assert!(read(history, 0, file, &doubtful).is_err());
    }

    #[test]
    fn lost_doubled_swapped_and_torn_appends_are_caught() {
        for (order, cut, passes) in
            [(&[0, 1][..], 0, true), (&[0], 0, false), (&[0, 1, 1], 0, false), (&[1, 0], 0, false), (&[0, 1], 1, false)]
        {
            let (history, file) = (&mut History::default(), SharedFile::Appended);
            let records = [0, 1].map(|client| write(history, client, file, Fate::Acknowledged));
            let bytes: Vec<u8> = order.iter().flat_map(|&index: &usize| records[index].to_vec()).collect();
            assert_eq!(read(history, 2, file, &bytes[..bytes.len() - cut]).is_ok(), passes, "{order:?}");
        }
    }
}
