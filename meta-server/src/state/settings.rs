//! The cluster's settings, as `dfs set` names them.

use dfs_common::stripe::Code;
use dfs_common::units::{parse_span, write_span};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;

const ON: &str = "on";
const OFF: &str = "off";
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

#[derive(Clone, Copy)]
enum Form {
    Code,
    /// No shorter than this many seconds.
    Span(u64),
    SpanOrOff(u64),
    Count,
    Percent,
    Switch,
}

/// Each with its form and its default.
const KNOWN: [(&str, Form, &str); 14] = [
    ("always-on-share", Form::Percent, "25%"),
    ("backup-every", Form::SpanOrOff(1), OFF),
    ("backup-keep", Form::Count, "2"),
    ("certificate-life", Form::Span(3), "365d"),
    ("delete-grace", Form::Span(0), "1m"),
    ("ec", Form::Code, "4+2"),
    ("history-keep", Form::Span(0), "30d"),
    ("login-life", Form::Span(3), "1d"),
    ("pack-after", Form::SpanOrOff(0), "30s"),
    ("registration", Form::Switch, OFF),
    ("repair-after", Form::SpanOrOff(0), "10m"),
    ("scrub-every", Form::SpanOrOff(1), "30d"),
    ("sweep-every", Form::SpanOrOff(1), "1h"),
    ("trash-keep", Form::SpanOrOff(0), "7d"),
];

/// Kept as text under their names, so a new setting needs no new format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings(BTreeMap<String, String>);

impl Form {
    fn canonical(self, text: &str) -> Result<String, String> {
        match self {
            Self::Code => text.parse::<Code>().map(|code| code.to_string()).map_err(|error| error.to_string()),
            Self::Count => match text.parse::<u8>() {
                Ok(count @ 1..=100) => Ok(count.to_string()),
                _ => Err("write a number from 1 to 100".into()),
            },
            Self::Percent => match text.strip_suffix('%').map(|number| number.trim_end().parse::<u8>()) {
                Some(Ok(percent @ 0..=100)) => Ok(format!("{percent}%")),
                _ => Err("write a whole percentage with its sign, from 0% to 100%".into()),
            },
            Self::Switch if text.eq_ignore_ascii_case(ON) => Ok(ON.into()),
            Self::Switch | Self::SpanOrOff(_) if text.eq_ignore_ascii_case(OFF) => Ok(OFF.into()),
            Self::Switch => Err("write on or off".into()),
            Self::Span(least) | Self::SpanOrOff(least) => match parse_span(text) {
                Ok(span) if (Duration::from_secs(least)..=LONGEST).contains(&span) => Ok(write_span(span)),
                Ok(_) => Err(format!("it must be from {least}s to 100 years")),
                Err(problem) => Err(problem),
            },
        }
    }
}

impl Settings {
    pub const HELP: &str = "\
always-on-share   How many of a stripe's shards go to disks that are labelled always on, such as 25%
backup-every      How often the leader backs the metadata up, or off
backup-keep       How many of those backups are retained
certificate-life  How long new certificates last; they are renewed after a third of it
delete-grace      How long the data of removed and overwritten files stays on disk
ec                The erasure code of new stripes, such as 4+2
history-keep      How long `dfs log` remembers a change
login-life        How long a login lasts unused; use renews it
pack-after        How long small writes stay on the metadata servers, or off
registration      Whether anyone who reaches the cluster may make an account: on or off
repair-after      How long a silent block server is waited for, or off
scrub-every       How often every stored byte is verified, or off
sweep-every       How often the disks are searched for stray and missing shards, or off
trash-keep        How long removed files can be restored, or off";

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
        parse_span(self.text(key)).ok()
    }

    /// For new stripes.
    pub fn code(&self) -> Code {
        self.text("ec").parse().unwrap_or(Code::DEFAULT)
    }

    /// How long a dead stripe stays readable, for readers that looked it up just before it died.
    pub fn delete_grace(&self) -> Duration {
        self.span("delete-grace").unwrap_or(LONGEST)
    }

    pub fn always_on_percent(&self) -> u8 {
        self.text("always-on-share").trim_end_matches('%').parse().unwrap_or(0)
    }

    pub fn certificate_life(&self) -> Duration {
        self.span("certificate-life").unwrap_or(LONGEST / 100)
    }

    pub fn login_life(&self) -> Duration {
        self.span("login-life").unwrap_or_default()
    }

    pub fn allows_registration(&self) -> bool {
        self.text("registration") == ON
    }

    /// Zero if there is no trash.
    pub fn trash_keep(&self) -> Duration {
        if self.text("trash-keep") == OFF { Duration::ZERO } else { self.span("trash-keep").unwrap_or(LONGEST) }
    }

    pub fn history_keep(&self) -> Duration {
        self.span("history-keep").unwrap_or(LONGEST)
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
