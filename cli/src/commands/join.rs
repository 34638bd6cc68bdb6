//! `dfs join`.

use crate::host::{self, Flags, Layout, Pending, Wanted};
use crate::output::{printable, quoted, say};
use crate::progress::Progress;
use crate::{Usage, cluster, process};
use anyhow::bail;
use dfs_common::net::{LeaderLink, Quic};
use dfs_common::trust::{Role, Token};
use dfs_common::wire::enrolment::{Enrolled, Enrolment, Invited, MAX_APPLICANTS};
use dfs_common::wire::meta::{MetaReply, MetaRequest};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

const ENROL_LIMIT: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
#[command(
    after_help = "The token says what this machine becomes. If a join is interrupted, run the same command again.

Examples:
  sudo dfs join TOKEN --disk /srv/disk1 --disk /srv/disk2    With a storage token
  sudo dfs join TOKEN --disk /srv/disk3                      One more disk, with a disk token
  sudo dfs join TOKEN                                        With a host or admin token"
)]
pub struct Args {
    /// From `dfs invite`, on a machine of the cluster
    token: String,
    #[command(flatten)]
    host: Flags,
}

pub fn run(Args { token, host: flags }: Args) -> anyhow::Result<()> {
    let token: Token = token.parse()?;
    let (meta, disks, client) = match token.invited {
        Invited::Storage => (true, true, Some(Role::Admin)),
        Invited::Meta => (true, false, Some(Role::Admin)),
        Invited::Disk => (false, true, None),
        Invited::Host(_) => (false, false, Some(Role::Host)),
        Invited::Admin => (false, false, Some(Role::Admin)),
    };
    if !disks && !flags.disks.is_empty() {
        let role = if meta { Role::Meta } else { client.unwrap_or(Role::Host) }.label();
        bail!(Usage(format!(
            "this token is for the role `{role}`, which has no disks: leave out --disk, or use `dfs invite disk`"
        )));
    }
    if flags.disks.len() > MAX_APPLICANTS - 2 {
        bail!(Usage(format!("one token brings up to {} disks: join again for the rest", MAX_APPLICANTS - 2)));
    }
    let cluster = token.pin.cluster();
    let wanted = Wanted { meta, disks, client, cluster: Some(&cluster), metas: &token.metas, restoring: false };
    let mut pending = Pending::begin(&token, &flags, wanted)?;
    flags.install()?;
    pending.save()?;
    process::single_thread()?.block_on(async {
        let enrolled = match pending.enrolled.clone() {
            Some(enrolled) => enrolled,
            None => enrol(&token, pending.enrolment(&token)?).await?,
        };
        pending.enrolled = Some(enrolled.clone());
        pending.save()?;
        pending.layout.write(&pending.credentials(&enrolled)?, &enrolled.metas, None)?;
        let started = pending.layout.start(&flags).await?;
        let layout = pending.finish()?;
        Ok(say(format!(
            "Joined the cluster {cluster}.\n{}\n{}",
            layout.describe(&started),
            next(&layout, &enrolled.metas)
        ))?)
    })
}

async fn enrol(token: &Token, enrolment: Enrolment) -> anyhow::Result<Enrolled> {
    let _progress = Progress::new("asking the cluster");
    let leader = LeaderLink::new(Arc::new(Quic::guest(token.pin)?), &token.metas);
    match leader.call_within(ENROL_LIMIT, &MetaRequest::Enrol(enrolment)).await? {
        MetaReply::Enrolled(enrolled) => Ok(enrolled),
        _ => bail!("the leader gave an unexpected reply: are both machines on the same version of dfs?"),
    }
}

fn next(layout: &Layout, metas: &[String]) -> String {
    let config = layout.client_config();
    if layout.client != Some(Role::Host) {
        let place = if config.exists() { "" } else { ", on an administrator's machine" };
        let config_dir = if config.exists() { &layout.config_dir } else { Path::new(host::CONFIG_DIR) };
        return format!("Next{place}: {}", host::suggest(config_dir, "status"));
    }
    if config != Path::new(cluster::SYSTEM_CONFIG) {
        return format!("Next: dfs mount {} MOUNT_POINT", quoted(&config));
    }
    format!(
        "Next: sudo mkdir -p /mnt/dfs && sudo dfs mount {} /mnt/dfs\n\
         To mount it at every boot, add this line to /etc/fstab:\n  {}:/ /mnt/dfs dfs _netdev,nofail 0 0",
        quoted(&config),
        printable(&metas.join(","))
    )
}
