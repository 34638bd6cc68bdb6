//! Which encoding a file is in. A guess counts only where the detector and the shape of the bytes agree.

use super::{Dialect, Encoding, Hints, Question, Reading, Unreadable, line_number};
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{DecoderResult, GBK, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

const SAMPLE_BYTES: usize = 32 << 10;

/// Also returns whether there is a byte order mark, and the bytes as `Csv` holds them.
pub fn recognise(bytes: &[u8], hints: &Hints) -> Result<(Encoding, bool, Vec<u8>), Unreadable> {
    if bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff") {
        return Err(Unreadable::NotText("it is in UTF-32; save it as UTF-8"));
    } else if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(Unreadable::NotText("it is a workbook or an archive; save it as CSV"));
    }
    let (encoding, mark) = match (encoding_rs::Encoding::for_bom(bytes), hints.chosen.encoding) {
        (Some((encoding, mark)), _) => (Encoding(encoding), mark),
        (None, Some(chosen)) => (chosen, 0),
        (None, None) => (guess(bytes, hints.earlier.encoding)?, 0),
    };
    let (body, mut decoder) = (&bytes[mark..], encoding.0.new_decoder_without_bom_handling());
    let mut text = String::with_capacity(decoder.max_utf8_buffer_length_without_replacement(body.len()).unwrap_or(0));
    if decoder.decode_to_string_without_replacement(body, &mut text, true).0 != DecoderResult::InputEmpty {
        let problem = format!("there are bytes that are not {}", encoding.name());
        return Err(Unreadable::Malformed { line: line_number(text.as_bytes(), text.len()), problem });
    } else if text.contains('\0') {
        return Err(Unreadable::NotText("it has NUL bytes"));
    }
    Ok((encoding, mark > 0, if encoding.is_unicode() { text.into_bytes() } else { body.into() }))
}

pub fn file_of(data: &[u8], Dialect { encoding, bom, .. }: Dialect) -> Vec<u8> {
    let mark = if bom { "\u{feff}" } else { "" };
    if encoding.0.is_ascii_compatible() {
        return [mark.as_bytes(), data].concat();
    }
    let bytes_of = if encoding.0 == UTF_16LE { u16::to_le_bytes } else { u16::to_be_bytes };
    mark.encode_utf16().chain(encoding.decode(data).encode_utf16()).flat_map(bytes_of).collect()
}

fn guess(bytes: &[u8], earlier: Option<Encoding>) -> Result<Encoding, Unreadable> {
    if bytes.contains(&0) {
        return wide(&bytes[..bytes.len().min(SAMPLE_BYTES)]).ok_or(Unreadable::NotText("it has NUL bytes"));
    } else if bytes.is_ascii() {
        return Ok(earlier.filter(|earlier| earlier.0.is_ascii_compatible()).unwrap_or(Encoding::UTF_8));
    }
    let sample = telling_lines(bytes);
    let mut options = match str::from_utf8(bytes) {
        Ok(_) if may_be_hanzi(&sample) => vec![UTF_8, GBK],
        Ok(_) => vec![UTF_8],
        Err(error) => legacy(&sample).ok_or_else(|| Unreadable::Malformed {
            line: line_number(bytes, error.valid_up_to()),
            problem: "there are bytes that are not UTF-8, as the rest is".into(),
        })?,
    };
    let is_possible = |encoding: &&'static encoding_rs::Encoding| !encoding.decode_without_bom_handling(bytes).1;
    let is_sure = options.len() == 1;
    options.retain(is_possible);
    options.extend(options.is_empty().then_some(WINDOWS_1252));
    // A line or two in the same legacy encoding must not bring a settled question back.
    let earlier = earlier.filter(|earlier| options.contains(&earlier.0) || (!is_sure && is_possible(&earlier.0)));
    match (earlier.filter(|earlier| earlier.0.is_ascii_compatible()), &options[..]) {
        (Some(earlier), _) => Ok(earlier),
        (_, &[only]) if is_sure || only == UTF_8 => Ok(Encoding(only)),
        _ => Err(Unreadable::Ambiguous(question(&sample, options))),
    }
}

/// Delimiters and line breaks are ASCII, so in UTF-16 the NULs are nearly all on one side.
fn wide(start: &[u8]) -> Option<Encoding> {
    let nuls = |side: usize| start.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count();
    let (even, odd) = (nuls(0), nuls(1));
    let is_wide = even.max(odd) > 4 * even.min(odd) && even.max(odd) * 40 > start.len();
    is_wide.then_some(Encoding(if odd > even { UTF_16LE } else { UTF_16BE }))
}

/// The first lines that are not ASCII.
fn telling_lines(bytes: &[u8]) -> Vec<u8> {
    let mut sample = Vec::new();
    for line in bytes.split_inclusive(|&byte| byte == b'\n' || byte == b'\r').filter(|line| !line.is_ascii()) {
        sample.extend(line);
        if sample.len() >= SAMPLE_BYTES {
            break;
        }
    }
    sample
}

/// A few Chinese words in GBK can be valid UTF-8 by chance. They then read as a jumble of rare letters.
fn may_be_hanzi(sample: &[u8]) -> bool {
    let is_rare = |letter| matches!(letter, '\u{180}'..='\u{2ff}' | '\u{3d0}'..='\u{3ff}' | '\u{460}'..='\u{52f}');
    let are_pairs = sample.iter().all(|&byte| byte.is_ascii() || (0xa1..0xe0).contains(&byte));
    let is_word = |run: &[u8]| run.len() >= 4 && String::from_utf8_lossy(run).chars().any(is_rare);
    are_pairs && sample.split(u8::is_ascii).any(is_word)
}

/// One encoding if it is clear, or else several. `None` for UTF-8 with some damage.
fn legacy(sample: &[u8]) -> Option<Vec<&'static encoding_rs::Encoding>> {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(sample, false);
    let guessed = detector.guess(None, Utf8Detection::Deny);
    let (mut at, mut accents, mut words, mut in_utf8) = (0_usize, 0, 0, 0);
    for run in sample.chunk_by(|one, next| one.is_ascii() == next.is_ascii()) {
        let is_letter = |at: usize| sample.get(at).is_some_and(u8::is_ascii_alphabetic);
        if !run.is_ascii() {
            let is_in_word = is_letter(at.wrapping_sub(1)) || is_letter(at + run.len());
            *(if run.len() == 1 || (run.len() <= 3 && is_in_word) { &mut accents } else { &mut words }) += 1;
            in_utf8 += usize::from(str::from_utf8(run).is_ok());
        }
        at += run.len();
    }
    let reads_as_western = guessed.decode(sample).0 == WINDOWS_1252.decode(sample).0;
    if in_utf8 * 2 >= accents + words && (guessed != GBK || in_utf8 * 10 >= (accents + words) * 7 || accents > 0) {
        None
    } else if guessed == GBK && words > accents {
        Some(vec![GBK])
    } else if reads_as_western && accents > words {
        Some(vec![WINDOWS_1252])
    } else {
        let other = (guessed != GBK && !reads_as_western).then_some(guessed);
        Some([WINDOWS_1252, GBK].into_iter().chain(other).collect())
    }
}

fn question(sample: &[u8], options: Vec<&'static encoding_rs::Encoding>) -> Question {
    let reading = |encoding: &'static encoding_rs::Encoding| {
        let text = encoding.decode_without_bom_handling(sample).0;
        let sample = text.lines().take(Question::SAMPLE_ROWS).map(|line| vec![Question::excerpt(line)]).collect();
        Reading { name: encoding.name(), sample }
    };
    Question { about: "encoding", options: options.into_iter().map(reading).collect() }
}
