//! `dfs set`.

use super::status;
use crate::output::{Format, titled};
use crate::{Usage, cluster};
use dfs_common::wire::meta::MetaRequest;
use dfs_meta_server::state::Settings;

#[derive(clap::Args)]
#[command(after_help = after_help())]
pub struct Args {
    /// The setting; without it, all are listed
    #[arg(requires = "value")]
    key: Option<String>,
    /// Its new value. A duration is like 5s, 10m or 7d
    value: Option<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cluster: cluster::Which,
}

fn after_help() -> String {
    let settings: String = Settings::HELP.lines().map(|line| format!("  {line}\n")).collect();
    format!("Settings:\n{settings}\nExamples:\n  dfs set\n  dfs set repair-after 1h")
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Some((key, value)) = args.key.zip(args.value) else {
        let settings = args.cluster.with_leader(status::fetch)?.settings;
        return args.format.print(&settings, |settings| {
            let meaning = |key: &str| {
                Settings::HELP.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(' ')).unwrap_or("").trim()
            };
            let rows = settings.iter().map(|(key, value)| [key.clone(), value.clone(), meaning(key).into()]);
            titled(["SETTING", "VALUE", "MEANING"], rows)
        });
    };
    Settings::canonical(&key, &value).map_err(Usage)?;
    args.cluster.with_leader(async |leader| cluster::call(leader, MetaRequest::Set { key, value }).await.map(drop))
}
