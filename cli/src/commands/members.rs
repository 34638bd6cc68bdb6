//! `dfs members`.

use crate::cluster;
use crate::output::{Format, date, titled};
use dfs_common::ids::InodeId;
use dfs_common::wire::enrolment::Holder;
use dfs_common::wire::meta::MetaRequest;

#[derive(clap::Args)]
#[command(after_help = "`dfs revoke` takes a name or an identity from this list.")]
pub struct Args {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let holders: Vec<Holder> =
        args.cluster.with_leader(async |leader| cluster::report(leader, MetaRequest::Members).await)?;
    args.format.print(&holders, |holders| describe(holders))
}

pub fn describe(holders: &[Holder]) -> String {
    titled(["NAME", "ROLE", "IDENTITY", "JOINED", "LIMITS"], holders.iter().map(row))
}

fn row(holder: &Holder) -> [String; 5] {
    let limits = [
        holder.revoked.then(|| "revoked".into()),
        (holder.rights.top != InodeId::ROOT).then(|| format!("below inode {}", holder.rights.top)),
        holder.rights.read_only.then(|| "read-only".into()),
        holder.rights.squash_root.then(|| "root squashed".into()),
    ];
    [
        holder.name.clone(),
        holder.role.label().into(),
        holder.identity.clone(),
        if holder.enrolled.seconds > 0 { date(holder.enrolled.seconds) } else { "-".into() },
        limits.into_iter().flatten().collect::<Vec<String>>().join(", "),
    ]
}
