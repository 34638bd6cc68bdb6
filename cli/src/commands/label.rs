//! `dfs label`.

use crate::choices::{ClassChoice, Switch};
use crate::cluster;
use crate::output::{printable, say};
use dfs_common::wire::meta::MetaRequest;

#[derive(clap::Args)]
#[command(after_help = "`dfs status` shows the labels. Shards move to suit a new class.

Examples:
  sudo dfs label nas-disk1 --class ssd
  sudo dfs label nas-disk1 nas-disk2 --always-on on
  sudo dfs label nas-disk1 --class none")]
pub struct Args {
    /// Block servers, as `dfs status` names them
    #[arg(required = true, value_name = "DISK")]
    names: Vec<String>,
    #[command(flatten)]
    labels: Labels,
    #[command(flatten)]
    cluster: cluster::Which,
}

#[derive(clap::Args)]
#[group(required = true)]
struct Labels {
    /// A name for `dfs policy set --class`, or `none`
    #[arg(long, value_name = "NAME")]
    class: Option<ClassChoice>,
    /// Whether it never sleeps, and so gets the setting always-on-share of each stripe
    #[arg(long, ignore_case = true, num_args = 0..=1, default_missing_value = "on")]
    always_on: Option<Switch>,
}

pub fn run(Args { names, labels, cluster }: Args) -> anyhow::Result<()> {
    let (class, always_on) = (labels.class.map(|class| class.0), labels.always_on.map(Switch::is_on));
    cluster.with_leader(async |leader| {
        for name in names {
            cluster::call(leader, MetaRequest::Label { name: name.clone(), class, always_on }).await?;
            say(format!("Labelled {}.", printable(&name)))?;
        }
        Ok(())
    })
}
