//! Users' names, and reading their passwords.

use crate::Usage;
use anyhow::{Context, ensure};
use dfs_client::paths::Filesystem;
use dfs_common::wire::meta::MetaRequest;
use dfs_common::wire::users::{MAX_PASSWORD_BYTES, Password, User, UserRequest};
use std::collections::BTreeMap;
use std::io::{self, BufRead, IsTerminal, Read};

pub struct Names(BTreeMap<u32, String>);

impl Names {
    pub async fn fetch(fs: &Filesystem) -> anyhow::Result<Self> {
        let users: Vec<User> = fs.client().call(&MetaRequest::Users(UserRequest::List)).await?.into_report()?;
        Ok(Self([(0, "root".into())].into_iter().chain(users.into_iter().map(|user| (user.uid, user.name))).collect()))
    }

    /// The number, for a uid that is no user of the cluster.
    pub fn of(&self, uid: u32) -> String {
        self.0.get(&uid).cloned().unwrap_or_else(|| uid.to_string())
    }

    /// From a name or a number.
    pub fn uid(&self, text: &str) -> anyhow::Result<u32> {
        let named = || self.0.iter().find(|(_, name)| *name == text).map(|(&uid, _)| uid);
        text.parse()
            .ok()
            .or_else(named)
            .with_context(|| format!("there is no user {text:?}: `dfs user list` shows the names"))
    }
}

/// A password is never an argument, which every user of the machine could see.
#[derive(clap::Args)]
pub struct PasswordSource {
    /// Read each password as a line of the standard input, instead of asking
    #[arg(long)]
    password_stdin: bool,
}

impl PasswordSource {
    fn is_typed(&self) -> bool {
        !self.password_stdin && io::stdin().is_terminal()
    }

    pub fn read(&self, prompt: &str) -> anyhow::Result<String> {
        if self.is_typed() {
            return rpassword::prompt_password(format!("{prompt}: ")).context("cannot read the terminal");
        }
        let (mut line, most) = (Vec::new(), MAX_PASSWORD_BYTES as u64 + 8);
        io::stdin().lock().take(most).read_until(b'\n', &mut line).context("cannot read the standard input")?;
        ensure!(!line.is_empty(), Usage(format!("the standard input has no line for the {}", prompt.to_lowercase())));
        let line =
            String::from_utf8(line).map_err(|_| Usage("the password is not UTF-8 text of up to 1,024 bytes".into()))?;
        Ok(line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).into())
    }

    pub fn read_new(&self) -> anyhow::Result<Password> {
        let password = Password(self.read("New password")?);
        password.check().map_err(Usage)?;
        ensure!(!self.is_typed() || self.read("Once more")? == password.0, "the two differ, and nothing was changed");
        Ok(password)
    }
}
