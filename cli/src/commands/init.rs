//! `dfs init`.

use super::invite;
use crate::host::{self, Flags, Layout, Started, Wanted};
use crate::output::{quoted, say};
use crate::{cluster, process};
use dfs_common::config::{self, ClientConfig};
use dfs_common::ids::ServerId;
use dfs_common::stripe::Code;
use dfs_common::trust::{Authority, Identity, Role};
use dfs_common::wire::enrolment::Invited;
use dfs_meta_server::Creation;
use nix::unistd::{getegid, geteuid};

#[derive(clap::Args)]
#[command(after_help = "It sets up a metadata server and a block server for each disk, and makes this machine an \
                        administrator. Under systemd it starts them, and prints what to paste on two more machines.

Examples:
  sudo dfs init --disk /srv/disk1 --disk /srv/disk2
  sudo dfs init --address nas1.example.com --zone attic --disk /srv/disk1")]
pub struct Args {
    #[command(flatten)]
    host: Flags,
    /// Only a metadata server
    #[arg(long, conflicts_with = "disks")]
    no_disk: bool,
    /// The erasure code: data shards + parity shards [default: 4+2, or 2+1 with one disk]
    #[arg(long, value_name = "K+M")]
    ec: Option<Code>,
}

pub fn run(Args { host: flags, no_disk, ec }: Args) -> anyhow::Result<()> {
    let wanted =
        Wanted { meta: true, disks: !no_disk, client: Some(Role::Admin), cluster: None, metas: &[], restoring: false };
    let layout = Layout::plan(&flags, wanted)?;
    // Three machines like this one then survive the loss of one.
    let ec = ec.unwrap_or(if layout.disks().count() == 1 { "2+1".parse()? } else { Code::DEFAULT });
    flags.install()?;

    let authority = Authority::generate()?;
    let identities = layout.holders().zip(1..).map(|((role, _), id)| match role {
        Role::Admin => Identity::new(role, admin_name(&layout.name)),
        _ => Identity::server(role, ServerId(id)),
    });
    let credentials = identities.map(|identity| authority.issue(&identity)).collect::<Result<Vec<_>, _>>()?;
    let cluster = authority.pin()?.cluster();
    let settings = [("backup-every".into(), "1d".into())].into();
    let creation = Creation { ec, uid: geteuid().as_raw(), gid: getegid().as_raw(), authority, settings };
    layout.write(&credentials, &[], Some(creation))?;

    process::single_thread()?.block_on(async {
        let started = layout.start(&flags).await?;
        say(format!("Made the cluster {cluster}, with the code {ec}.\n{}", layout.describe(&started)))?;
        let invite = |role| host::suggest(&layout.config_dir, &format!("invite {role}"));
        let storage = match started {
            Started::Yes(_) => format!(
                "Next, within an hour, paste one line on each of two more machines:\n{}",
                joins(&layout, &flags).await?
            ),
            Started::No => format!("Next, for each further machine with disks: {}\n", invite("storage")),
        };
        Ok(say(format!("\n{storage}For a machine that only mounts: {}", invite("host")))?)
    })
}

/// The first administrator has no record, so reports go by its certificate. Numbers are for those who join.
fn admin_name(host: &str) -> &str {
    let is_label = host.len() < 64
        && host.starts_with(|c: char| c.is_ascii_alphabetic())
        && !host.ends_with('-')
        && host.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    if is_label { host } else { "first" }
}

/// Supposes that the other machines have their disks in the same places.
async fn joins(layout: &Layout, flags: &Flags) -> anyhow::Result<String> {
    let config: ClientConfig = config::load(&layout.client_config())?;
    let leader = cluster::link(&config)?;
    let disks = layout.disks().filter(|_| !flags.disks.is_empty()).filter_map(|disk| disk.data.parent());
    let disks: String = disks.map(|disk| format!(" --disk {}", quoted(disk))).collect();
    let mut lines = String::new();
    for _ in 0..2 {
        let token = invite::token(&leader, &config, Invited::Storage, invite::DEFAULT_LIFE).await?;
        lines += &format!("  sudo dfs join {token}{disks}\n");
    }
    Ok(lines)
}
