//! A join that has begun. Its keys are on disk before the token is spent, so an interrupted one can be run again.

use super::files::make_folder;
use super::{Flags, Layout, Wanted};
use anyhow::Context;
use dfs_common::config;
use dfs_common::trust::{Credential, PrivateKey, Token};
use dfs_common::wire::enrolment::{Applicant, Enrolled, Enrolment};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

const FILE: &str = "joining.toml";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pending {
    token_hash: String,
    flags: String,
    /// As PEM, one for each of the layout's holders.
    keys: Vec<String>,
    pub layout: Layout,
    pub enrolled: Option<Enrolled>,
}

impl Pending {
    /// Goes on with the same command. Other flags, as after a refused name, are planned afresh with the same keys.
    pub fn begin(token: &Token, flags: &Flags, wanted: Wanted<'_>) -> anyhow::Result<Self> {
        let token_hash = blake3::hash(&token.secret).to_string();
        let earlier = config::load::<Self>(&flags.config_dir.join(FILE)).ok();
        let typed = format!("{flags:?}");
        let mut keys = match earlier.filter(|earlier| earlier.token_hash == token_hash) {
            Some(earlier) if earlier.flags == typed || earlier.enrolled.is_some() => return Ok(earlier),
            earlier => earlier.map(|earlier| earlier.keys).unwrap_or_default(),
        };
        let layout = Layout::plan(flags, wanted)?;
        let needed = layout.holders().count();
        keys.truncate(needed);
        while keys.len() < needed {
            keys.push(PrivateKey::generate()?.pem());
        }
        Ok(Self { token_hash, flags: typed, keys, layout, enrolled: None })
    }

    fn path(&self) -> PathBuf {
        self.layout.config_dir.join(FILE)
    }

    pub fn save(&self) -> anyhow::Result<()> {
        make_folder(&self.layout.config_dir)?;
        config::save(&self.path(), "The keys of a `dfs join` that has not finished. Run it again.", self)
            .with_context(|| format!("cannot write {}", self.path().display()))
    }

    pub fn enrolment(&self, token: &Token) -> anyhow::Result<Enrolment> {
        let applicants = self.layout.holders().zip(&self.keys).map(|((role, name), key)| {
            Ok(Applicant { role, name: name.into(), public_key: PrivateKey::from_pem(key)?.public_key() })
        });
        Ok(Enrolment { secret: token.secret, applicants: applicants.collect::<anyhow::Result<_>>()? })
    }

    pub fn credentials(&self, enrolled: &Enrolled) -> anyhow::Result<Vec<Credential>> {
        anyhow::ensure!(
            enrolled.certificates.len() == self.keys.len(),
            "the leader sent the wrong number of certificates"
        );
        let pairs = self.keys.iter().zip(&enrolled.certificates);
        pairs
            .map(|(key, certificate)| Ok(PrivateKey::from_pem(key)?.credential(&enrolled.authority, certificate)))
            .collect()
    }

    pub fn finish(self) -> anyhow::Result<Layout> {
        std::fs::remove_file(self.path()).with_context(|| format!("cannot remove {}", self.path().display()))?;
        Ok(self.layout)
    }
}
