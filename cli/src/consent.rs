//! Asking before doing what cannot be undone.

use crate::Usage;
use crate::output::printable;
use std::io::{self, IsTerminal};

#[derive(Clone, clap::Args)]
pub struct Consent {
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl Consent {
    pub fn is_given(&self) -> bool {
        self.yes
    }

    /// `consequence` is a sentence or two on what is about to happen.
    pub fn ask(&self, consequence: &str) -> anyhow::Result<()> {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            return Err(Usage(format!("{consequence} To go ahead, add --yes")).into());
        }
        eprint!("{}\nGo ahead? [y/N] ", printable(consequence));
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        anyhow::ensure!(matches!(&*answer.trim().to_lowercase(), "y" | "yes"), "nothing was changed");
        Ok(())
    }
}
