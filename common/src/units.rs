//! Sizes and durations as people type them. Text with two plausible meanings is refused.

use crate::clock::Timestamp;
use std::time::{Duration, UNIX_EPOCH};

const SIZE_ADVICE: &str = "write a size like 500M, 10 GiB or 1.5tb";
const SPAN_ADVICE: &str = "write a duration like 5s, 10m or 7d";
const MAX_TEXT_BYTES: usize = 64;

/// Refuses what no number of either kind may have.
fn plain(text: &str, advice: &str) -> Result<String, String> {
    let text: String = text.trim().chars().map(|letter| if letter.is_whitespace() { ' ' } else { letter }).collect();
    if text.len() > MAX_TEXT_BYTES {
        Err(format!("it is too long; {advice}"))
    } else if text.contains(',') {
        Err(format!("a comma can mean a fraction or thousands; {advice}"))
    } else if text.starts_with('-') {
        Err(format!("it cannot be negative; {advice}"))
    } else {
        Ok(text)
    }
}

/// `K`, `M`, `G` and their like, and `KiB`, are powers of 1,024, as for `du`. `kB`, `MB` and `GB` are powers of 1,000.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = plain(text, SIZE_ADVICE)?;
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().map_err(|_| format!("it is no number; {SIZE_ADVICE}"))?;
    let unit = unit.trim_start();
    if matches!(unit.as_bytes(), [b'A'..=b'Z', b'b']) {
        return Err(format!("{unit} can mean bits or bytes; {SIZE_ADVICE}"));
    }
    let lower = unit.to_lowercase();
    let power = lower.chars().next().and_then(|first| "kmgtpe".find(first)).map_or(0, |index| index as u32 + 1);
    let scale = match (power, &lower[usize::from(power > 0)..]) {
        (0, "" | "b" | "byte" | "bytes") if fraction.is_empty() => 1,
        (0, "" | "b" | "byte" | "bytes") => return Err(format!("a fraction needs a unit; {SIZE_ADVICE}")),
        (1.., "" | "i" | "ib") => 1024u128.pow(power),
        (1.., "b") => 1000u128.pow(power),
        _ => return Err(format!("{unit:?} is no unit of size; {SIZE_ADVICE}")),
    };
    let bytes = digits.checked_mul(scale).zip(10u128.checked_pow(fraction.len() as u32)).map(|(all, by)| all / by);
    bytes.and_then(|bytes| u64::try_from(bytes).ok()).ok_or_else(|| "it is over 16 EiB".into())
}

/// Such as `90s`, `1h 30m`, `1.5 hours` or `7D`. Only zero needs no unit.
pub fn parse_span(text: &str) -> Result<Duration, String> {
    let text = plain(text, SPAN_ADVICE)?;
    if text.split(|letter: char| !letter.is_alphabetic()).any(|unit| unit == "M") {
        return Err("M can mean minutes or months; write min, or a number of days".into());
    } else if text == "0" {
        return Ok(Duration::ZERO);
    } else if text.parse::<f64>().is_ok() {
        return Err(format!("it has no unit; {SPAN_ADVICE}"));
    } else if text.as_bytes().windows(3).any(|three| matches!(three, [b'0'..=b'9', b' ', b'0'..=b'9'])) {
        return Err(format!("a number has no unit; {SPAN_ADVICE}"));
    } else if text.split(|letter: char| !letter.is_ascii_digit()).any(|digits| digits.len() > 10) {
        // The library panics on a sum that only just overflows.
        return Err(format!("a number has over ten digits; {SPAN_ADVICE}"));
    }
    humantime::parse_duration(&text.to_lowercase()).map_err(|error| format!("{error}; {SPAN_ADVICE}"))
}

/// In UTC, in a form that sorts by time and suits a file's name: `2026-12-22T102200Z`.
pub fn write_time(time: Timestamp) -> String {
    const YEAR_9999: i64 = 253_370_764_800;
    let time = UNIX_EPOCH + Duration::from_secs(time.seconds.clamp(0, YEAR_9999) as u64);
    humantime::format_rfc3339_seconds(time).to_string().replace(':', "")
}

/// In the largest unit that divides it.
pub fn write_span(span: Duration) -> String {
    let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s"), (1, "ms")];
    let millis = span.as_millis();
    let unit = units.into_iter().find(|(len, _)| millis > 0 && millis.is_multiple_of(*len));
    unit.map_or("0s".into(), |(len, name)| format!("{}{name}", millis / len))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_typed() {
        let gib = 1 << 30;
        let sizes = [("10G", 10 * gib), (" 10 GiB ", 10 * gib), ("10\u{a0}gi", 10 * gib), (".5g", gib / 2)];
        let decimal = [("1.5tb", 1_500_000_000_000), ("2 MB", 2_000_000), ("4096", 4096), ("0", 0), ("7 bytes", 7)];
        for (text, bytes) in sizes.into_iter().chain(decimal) {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn an_ambiguous_or_impossible_size_is_refused() {
        for text in
            ["", "G", "1,5G", "1,500", "1.500", "10Gb", "10 Gbit", "-1G", "1 000", "1e9", "1.2.3G", "16E", "5%", "1é"]
        {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_read_as_typed_and_ambiguous_ones_are_refused() {
        let spans =
            [("7d", 604_800), ("7 Days", 604_800), ("1h30m", 5400), ("1.5h", 5400), ("2w", 1_209_600), ("0", 0)];
        for (text, seconds) in spans {
            assert_eq!(parse_span(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        for text in ["", "10", "1M", "1,5h", "-5s", "1:30", "1 5s", "soon", "1h30"] {
            assert!(parse_span(text).is_err(), "{text}");
        }
    }
}
