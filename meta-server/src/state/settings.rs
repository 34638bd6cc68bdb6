//! The cluster's settings, as `dfs set` names them.

use dfs_common::stripe::Code;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;

const OFF: &str = "off";
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

#[derive(Clone, Copy)]
enum Form {
    Code,
    /// No shorter than this many seconds.
    Span(u64),
    SpanOrOff(u64),
    Count,
}

/// Each with its form and its default.
const KNOWN: [(&str, Form, &str); 9] = [
    ("backup-every", Form::SpanOrOff(1), OFF),
    ("backup-keep", Form::Count, "2"),
    ("certificate-life", Form::Span(3), "365d"),
    ("delete-grace", Form::Span(0), "1m"),
    ("ec", Form::Code, "4+2"),
    ("pack-after", Form::SpanOrOff(0), "30s"),
    ("repair-after", Form::SpanOrOff(0), "10m"),
    ("scrub-every", Form::SpanOrOff(1), "30d"),
    ("sweep-every", Form::SpanOrOff(1), "1h"),
];

/// Kept as text under their names, so a new setting needs no new format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings(BTreeMap<String, String>);

/// In the largest unit that divides it.
fn write_span(span: Duration) -> String {
    let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s"), (1, "ms")];
    let millis = span.as_millis();
    let unit = units.into_iter().find(|(len, _)| millis > 0 && millis.is_multiple_of(*len));
    unit.map_or("0s".into(), |(len, name)| format!("{}{name}", millis / len))
}

impl Form {
    fn canonical(self, text: &str) -> Result<String, String> {
        match self {
            Self::Code => text.parse::<Code>().map(|code| code.to_string()).map_err(|error| error.to_string()),
            Self::Count => match text.parse::<u8>() {
                Ok(count @ 1..=100) => Ok(count.to_string()),
                _ => Err("write a number from 1 to 100".into()),
            },
            Self::SpanOrOff(_) if text.eq_ignore_ascii_case(OFF) => Ok(OFF.into()),
            Self::Span(least) | Self::SpanOrOff(least) => match humantime::parse_duration(text) {
                Ok(span) if (Duration::from_secs(least)..=LONGEST).contains(&span) => Ok(write_span(span)),
                Ok(_) => Err(format!("it must be from {least}s to 100 years")),
                Err(error) => Err(format!("{error}; write a duration like 5s, 10m or 7d")),
            },
        }
    }
}

impl Settings {
    pub const HELP: &str = "\
backup-every      How often the leader backs the metadata up, or off
backup-keep       How many of those backups are retained
certificate-life  How long new certificates last; they are renewed after a third of it
delete-grace      How long the data of removed and overwritten files stays on disk
ec                The erasure code of new stripes, such as 4+2
pack-after        How long small writes stay on the metadata servers, or off
repair-after      How long a silent block server is waited for, or off
scrub-every       How often every stored byte is verified, or off
sweep-every       How often the disks are searched for stray and missing shards, or off";

    /// Checks a value as it was typed, and returns the form to store.
    pub fn canonical(key: &str, value: &str) -> Result<String, String> {
        let Some((_, form, _)) = KNOWN.iter().find(|(name, ..)| *name == key) else {
            return Err(format!("there is no setting {key:?}; there are {}", KNOWN.map(|(name, ..)| name).join(", ")));
        };
        form.canonical(value.trim()).map_err(|problem| format!("{value:?} is no value for {key}: {problem}"))
    }

    pub fn new(code: Code, others: &BTreeMap<String, String>) -> Self {
        Self(others.clone().into_iter().chain([("ec".into(), code.to_string())]).collect())
    }

    pub fn set(&mut self, key: &str, value: &str) {
        self.0.insert(key.into(), value.into());
    }

    fn text(&self, key: &str) -> &str {
        let default = || KNOWN.iter().find(|(name, ..)| *name == key).map_or("", |(.., default)| default);
        self.0.get(key).map_or_else(default, String::as_str)
    }

    fn span(&self, key: &str) -> Option<Duration> {
        humantime::parse_duration(self.text(key)).ok()
    }

    /// For new stripes.
    pub fn code(&self) -> Code {
        self.text("ec").parse().unwrap_or(Code::DEFAULT)
    }

    /// How long a dead stripe stays readable, for readers that looked it up just before it died.
    pub fn delete_grace(&self) -> Duration {
        self.span("delete-grace").unwrap_or(LONGEST)
    }

    pub fn certificate_life(&self) -> Duration {
        self.span("certificate-life").unwrap_or(LONGEST / 100)
    }

    pub fn repair_after(&self) -> Option<Duration> {
        self.span("repair-after")
    }

    pub fn pack_after(&self) -> Option<Duration> {
        self.span("pack-after")
    }

    pub fn scrub_every(&self) -> Option<Duration> {
        self.span("scrub-every")
    }

    pub fn sweep_every(&self) -> Option<Duration> {
        self.span("sweep-every")
    }

    pub fn backup_every(&self) -> Option<Duration> {
        self.span("backup-every")
    }

    pub fn backup_keep(&self) -> usize {
        self.text("backup-keep").parse().unwrap_or(usize::MAX)
    }

    pub fn effective(&self) -> BTreeMap<String, String> {
        KNOWN.iter().map(|(name, ..)| (name.to_string(), self.text(name).into())).collect()
    }
}
