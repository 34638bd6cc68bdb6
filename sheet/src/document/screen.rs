//! Looks an update over before `yrs` gets it, which trusts its input: it recurses on nested values, and keeps for ever
//! what depends on something missing. An edit is strings from one client, put next to what is already there.

use super::{ARRAYS, MAPS};
use yrs::encoding::read::{Cursor, Read};
use yrs::{ClientID, StateVector};

type Verdict<T> = Result<T, &'static str>;

const MALFORMED: &str = "it is not a Yjs update in version 1 of the format";
const UNKNOWN: &str = "it builds on an edit that was never saved";
/// Clocks are 32 bits, and sums of them must fit.
const MAX_CLOCK: u64 = 1 << 30;
const MAX_CLIENT: u64 = (1 << 53) - 1;

const HAS_LEFT: u8 = 0x80;
const HAS_RIGHT: u8 = 0x40;
const HAS_KEY: u8 = 0x20;
const COLLECTED: u8 = 0;
const DELETED: u8 = 1;
const VALUES: u8 = 8;
const STRING: u8 = 119;

struct Reader<'a>(Cursor<'a>);

impl Reader<'_> {
    fn byte(&mut self) -> Verdict<u8> {
        self.0.read_u8().map_err(|_| MALFORMED)
    }

    fn number(&mut self, most: u64) -> Verdict<u64> {
        let mut number = 0;
        for shift in (0..u64::BITS - most.leading_zeros()).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number).filter(|&number| number <= most).ok_or(MALFORMED);
            }
        }
        Err(MALFORMED)
    }

    fn count(&mut self) -> Verdict<u64> {
        Some(self.number(MAX_CLOCK)?).filter(|&count| count > 0).ok_or(MALFORMED)
    }

    fn client(&mut self) -> Verdict<ClientID> {
        self.number(MAX_CLIENT).map(ClientID::new)
    }

    fn string(&mut self) -> Verdict<&str> {
        let len = self.number(MAX_CLOCK)? as usize;
        self.0.read_exact(len).ok().and_then(|bytes| str::from_utf8(bytes).ok()).ok_or(MALFORMED)
    }

    /// Returns its length.
    fn block(&mut self, known: &StateVector) -> Verdict<u64> {
        let info = self.byte()?;
        if info == COLLECTED {
            return self.count();
        }
        for _ in [HAS_LEFT, HAS_RIGHT].into_iter().filter(|side| info & side != 0) {
            let (client, clock) = (self.client()?, self.number(MAX_CLOCK)?);
            (clock < known.get(&client).into()).then_some(()).ok_or(UNKNOWN)?;
        }
        if info & (HAS_LEFT | HAS_RIGHT) == 0 {
            let roots = if info & HAS_KEY == 0 { &ARRAYS[..] } else { &MAPS[..] };
            if self.byte()? != 1 || !roots.contains(&self.string()?) {
                return Err("it is for a part that no sheet has");
            } else if info & HAS_KEY != 0 {
                self.string()?;
            }
        }
        let only_strings = "a sheet holds only strings";
        let (kind, len) = (info & 0x1f, self.count()?);
        for _ in 0..if kind == DELETED { 0 } else { len } {
            (kind == VALUES && self.byte()? == STRING).then_some(()).ok_or(only_strings)?;
            self.string()?;
        }
        Some(len).filter(|&len| len == 1 || kind == DELETED || info & HAS_KEY == 0).ok_or(MALFORMED)
    }
}

pub fn screen(update: &[u8], known: &StateVector) -> Verdict<()> {
    let (mut reader, mut known) = (Reader(Cursor::new(update)), known.clone());
    if reader.number(1)? == 1 {
        let (blocks, client, mut clock) = (reader.count()?, reader.client()?, reader.number(MAX_CLOCK)?);
        let (saved, mut before) = (known.get(&client), known.clone());
        (clock <= saved.into()).then_some(()).ok_or(UNKNOWN)?;
        for _ in 0..blocks {
            // A block may lean only on its client's earlier ones.
            before.set_min(client, clock as u32);
            before.set_max(client, clock as u32);
            clock = Some(clock + reader.block(&before)?).filter(|&clock| clock <= MAX_CLOCK).ok_or(MALFORMED)?;
        }
        known.set_max(client, clock as u32);
    }
    for _ in 0..reader.number(MAX_CLOCK)? {
        let end = u64::from(known.get(&reader.client()?));
        for _ in 0..reader.number(MAX_CLOCK)? {
            (reader.number(MAX_CLOCK)? + reader.count()? <= end).then_some(()).ok_or(UNKNOWN)?;
        }
    }
    (!reader.0.has_content()).then_some(()).ok_or(MALFORMED)
}

/// Without what the document lacks: the browser's own edits that are not saved yet.
pub fn state_vector(bytes: &[u8], known: &StateVector) -> Verdict<StateVector> {
    let (mut reader, mut shared) = (Reader(Cursor::new(bytes)), StateVector::default());
    for _ in 0..reader.number(MAX_CLOCK)? {
        let (client, clock) = (reader.client()?, reader.number(MAX_CLOCK)? as u32);
        if known.contains_client(&client) {
            shared.set_max(client, clock.min(known.get(&client)));
        }
    }
    Ok(shared)
}
