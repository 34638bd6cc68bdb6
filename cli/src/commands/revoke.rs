//! `dfs revoke`.

use super::members;
use crate::cluster;
use crate::consent::Consent;
use crate::output::{Format, word};
use dfs_common::wire::enrolment::Holder;
use dfs_common::wire::meta::MetaRequest;

#[derive(clap::Args)]
#[command(after_help = "For a machine that is lost or no longer trusted. To retire a working disk, use `dfs drain`.

Example:
  dfs revoke laptop")]
pub struct Args {
    /// A name or an identity, as `dfs members` lists them
    name: String,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let revoked: Vec<Holder> = args.cluster.with_leader(async |leader| {
        let holders: Vec<Holder> = cluster::report(leader, MetaRequest::Members).await?;
        let meant =
            holders.iter().filter(|holder| !holder.revoked && [&holder.name, &holder.identity].contains(&&args.name));
        let roles: Vec<_> = meant.map(|holder| holder.role.label()).collect();
        let roles = if roles.is_empty() { String::new() } else { format!(" ({})", roles.join(", ")) };
        args.consent.ask(&format!(
            "This cuts off {}{roles} at once and for good, open connections included.",
            word(&args.name)
        ))?;
        let request = MetaRequest::Revoke { name: args.name.clone() };
        Ok(leader.call_within(cluster::LONG_LIMIT, &request).await?.into_report()?)
    })?;
    args.format.print(&revoked, |revoked| {
        format!("{}\nCut off. To come back, it needs a new token from `dfs invite`.", members::describe(revoked))
    })
}
