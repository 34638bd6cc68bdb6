//! The cluster's settings, as `dfs set` names them.

use dfs_common::stripe::Code;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;

const EC: &str = "ec";
const DELETE_GRACE: &str = "delete-grace";
const DEFAULT_DELETE_GRACE: Duration = Duration::from_secs(60);

/// Kept as text under their names, so a new setting needs no new format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings(BTreeMap<String, String>);

impl Settings {
    /// Checks a value as it was typed, and returns the form to store.
    pub fn canonical(key: &str, value: &str) -> Result<String, String> {
        let parsed = match key {
            EC => value.parse::<Code>().map(|code| code.to_string()).map_err(|error| error.to_string()),
            DELETE_GRACE => humantime::parse_duration(value.trim())
                .map(|span| humantime::format_duration(span).to_string())
                .map_err(|error| format!("{error}; write a duration like 5s, 10m or 7d")),
            _ => return Err(format!("there is no setting {key:?}; there are {DELETE_GRACE} and {EC}")),
        };
        parsed.map_err(|problem| format!("{value:?} is no value for {key}: {problem}"))
    }

    pub fn with_code(code: Code) -> Self {
        Self([(EC.into(), code.to_string())].into())
    }

    pub fn set(&mut self, key: &str, value: &str) {
        self.0.insert(key.into(), value.into());
    }

    /// For new stripes.
    pub fn code(&self) -> Code {
        self.0.get(EC).and_then(|text| text.parse().ok()).unwrap_or(Code::DEFAULT)
    }

    /// How long a dead stripe stays readable, for readers that looked it up just before it died.
    pub fn delete_grace(&self) -> Duration {
        self.0.get(DELETE_GRACE).and_then(|text| humantime::parse_duration(text).ok()).unwrap_or(DEFAULT_DELETE_GRACE)
    }

    pub fn effective(&self) -> BTreeMap<String, String> {
        let grace = humantime::format_duration(self.delete_grace()).to_string();
        [(EC.into(), self.code().to_string()), (DELETE_GRACE.into(), grace)].into()
    }
}
