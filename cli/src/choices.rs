//! Values of flags that several commands share.

use dfs_common::policy::Class;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Switch {
    #[value(aliases = ["yes", "true"])]
    On,
    #[value(aliases = ["no", "false"])]
    Off,
}

impl Switch {
    pub fn is_on(self) -> bool {
        self == Self::On
    }

    pub fn word(is_on: bool) -> &'static str {
        if is_on { "on" } else { "off" }
    }
}

/// A class, or none.
#[derive(Clone, Copy)]
pub struct ClassChoice(pub Option<Class>);

impl std::str::FromStr for ClassChoice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            text if text.eq_ignore_ascii_case("none") || text.eq_ignore_ascii_case("any") => Ok(Self(None)),
            text => text.parse().map(|class| Self(Some(class))).map_err(|error| error.to_string()),
        }
    }
}
