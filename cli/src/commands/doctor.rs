//! `dfs doctor`: what is wrong with this host, or between it and the servers, and what to do about it.

mod host;
mod servers;

use crate::output::{printable, say};
use crate::{cluster, process};
use serde::Serialize;

#[derive(clap::Args)]
#[command(after_help = "It looks from this host only, so run it on each. It exits with 1 if it finds a problem.")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: cluster::Which,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// It works, but not as well as it could.
    Warning,
    Problem,
}

#[derive(Debug, Serialize)]
struct Finding {
    check: &'static str,
    level: Level,
    message: String,
    advice: Option<String>,
}

impl Finding {
    fn ok(check: &'static str, message: impl Into<String>) -> Self {
        Self { check, level: Level::Ok, message: message.into(), advice: None }
    }

    fn warning(check: &'static str, message: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { check, level: Level::Warning, message: message.into(), advice: Some(advice.into()) }
    }

    fn problem(check: &'static str, message: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { level: Level::Problem, ..Self::warning(check, message, advice) }
    }

    fn describe(&self) -> String {
        let level = match self.level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Problem => "PROBLEM",
        };
        let advice = self.advice.iter().map(|advice| format!("\n{:22}{}", "", printable(advice)));
        format!("{level:9}{:13}{}{}", self.check, printable(&self.message), advice.collect::<String>())
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut findings = host::examine();
    match args.cluster.load(None) {
        Ok(config) => findings.extend(process::single_thread()?.block_on(servers::examine(&config))),
        Err(error) => findings.push(Finding::problem(
            "config",
            format!("{error:#}"),
            "A host gets its configuration from `dfs init` or `dfs join`, and only root can read it.",
        )),
    }
    let problems = findings.iter().filter(|finding| finding.level == Level::Problem).count();
    if args.json {
        say(serde_json::to_string_pretty(&serde_json::json!({ "problems": problems, "findings": findings }))?)?;
    } else {
        say(findings.iter().map(Finding::describe).collect::<Vec<_>>().join("\n"))?;
    }
    anyhow::ensure!(problems == 0, "found {problems} {}", if problems == 1 { "problem" } else { "problems" });
    Ok(())
}
