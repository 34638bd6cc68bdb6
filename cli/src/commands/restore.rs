//! `dfs restore`.

use super::recover::refuse_if_led;
use crate::consent::Consent;
use crate::host::{self, Flags, Layout, Wanted, files};
use crate::local::{Folder, Plan};
use crate::output::{count, date, printable, quoted, say};
use crate::progress::Progress;
use crate::{cluster, process};
use anyhow::Context;
use dfs_common::config::ClientConfig;
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::meta::MetaRequest;
use dfs_meta_server::backup::{self, Summary};
use std::path::{Path, PathBuf};

const FIRST_META: &str = "meta-1";
const HOLDING: &str =
    "Data written after the backup stays on the disks. Once you have checked the files, release it with";

#[derive(clap::Args)]
#[command(
    mut_arg("disks", |disks| disks.hide(true).conflicts_with_all(["file", "finish"])),
    after_help = "For when every metadata server is lost; with a survivor, `dfs recover` loses less. It makes this machine \
                  the only metadata server. Give it the address of an old one, and the block servers find it by themselves.

Examples:
  sudo dfs restore /media/usb/dfs.backup
  dfs restore dfs.backup --dir ~/cluster && dfs up ~/cluster
  dfs restore --finish"
)]
pub struct Args {
    /// From `dfs backup`, or a scheduled one
    #[arg(required_unless_present = "finish")]
    file: Option<PathBuf>,
    /// Restore the cluster that `dfs up` keeps in this folder
    #[arg(long, value_name = "UP_DIR", conflicts_with = "host")]
    dir: Option<PathBuf>,
    /// After a restore: let go of the data that was written after the backup
    #[arg(long, conflicts_with_all = ["file", "dir", "host"])]
    finish: bool,
    #[command(flatten)]
    host: Flags,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Some(file) = &args.file else { return finish(&args) };
    let progress = Progress::new("verifying the backup");
    let summary = backup::inspect(file)?;
    drop(progress);
    match &args.dir {
        Some(dir) => restore_local(&args, file, &summary, Folder::at(Some(dir))?),
        None => restore_host(&args, file, &summary),
    }
}

fn finish(args: &Args) -> anyhow::Result<()> {
    args.cluster.with_leader(async |leader| {
        args.consent
            .ask("This erases the data written after the backup, so that no later backup can be restored whole.")?;
        cluster::call(leader, MetaRequest::FinishRestore).await?;
        Ok(say("The restore is finished. The space of what the backup did not know returns in the background.")?)
    })
}

/// `others` are where metadata servers may have been added since the backup.
fn check_no_leader(summary: &Summary, others: Vec<String>) -> anyhow::Result<ClientConfig> {
    let metas = summary.metas.iter().map(|meta| meta.address.clone()).chain(others).collect();
    let name = format!("restored-{:08x}", rand::random::<u32>());
    let admin = ClientConfig { metas, credential: summary.authority.issue(&Identity::new(Role::Admin, name))? };
    refuse_if_led(&admin)?;
    Ok(admin)
}

fn consequence(summary: &Summary) -> String {
    format!(
        "This takes the filesystem back to {}, when it had {}, and shuts out the old metadata servers for good.",
        date(summary.taken),
        count(summary.inodes, "inode")
    )
}

fn restore_local(args: &Args, file: &Path, summary: &Summary, folder: Folder) -> anyhow::Result<()> {
    let mut plan = Plan::for_restore(&folder, summary)?;
    check_no_leader(summary, plan.client_config().metas)?;
    args.consent.ask(&consequence(summary))?;
    let folder = folder.create()?;
    let _turn = folder.lock()?;
    let progress = Progress::new("restoring");
    folder.stop_servers(plan.servers.iter().map(|server| &*server.name))?;
    folder.set_metas_aside(&plan, None)?;
    let address = plan.server(FIRST_META)?.address().to_string();
    let revived = backup::restore(file, &folder.path().join(FIRST_META), FIRST_META, &address)?;
    plan.go_on_from(FIRST_META, revived)?;
    folder.save(&plan)?;
    drop(progress);
    Ok(say(format!(
        "Restored.\nNext: dfs up {}\n{HOLDING}: dfs restore --finish --config {}",
        quoted(folder.path()),
        quoted(&folder.client_config())
    ))?)
}

fn restore_host(args: &Args, file: &Path, summary: &Summary) -> anyhow::Result<()> {
    let client = dfs_common::config::load::<ClientConfig>(&args.host.config_dir.join(host::CLIENT_FILE));
    let admin = check_no_leader(summary, client.map(|client| client.metas).unwrap_or_default())?;
    let cluster = summary.authority.pin()?.cluster();
    let wanted = Wanted {
        meta: true,
        disks: false,
        client: Some(Role::Admin),
        cluster: Some(&cluster),
        metas: &[],
        restoring: true,
    };
    let layout = Layout::plan(&args.host, wanted)?;
    let meta = layout.meta().context("no metadata server was planned")?;
    args.consent.ask(&consequence(summary))?;
    args.host.install()?;

    let progress = Progress::new("restoring");
    let aside = meta.data.exists().then(|| files::set_aside(&meta.data)).transpose()?;
    meta.data.parent().map(files::make_folder).transpose()?;
    let revived = backup::restore(file, &meta.data, &meta.name, &meta.address)?;
    let credentials: Vec<_> = [revived.credential].into_iter().chain(layout.client.map(|_| admin.credential)).collect();
    layout.write(&credentials, &[], None)?;
    drop(progress);

    let started = process::single_thread()?.block_on(layout.start(&args.host))?;
    let mut text = format!("Restored the cluster {cluster}.\n{}\n", layout.describe(&started));
    text.extend(aside.map(|aside| format!("The old metadata is in {}.\n", quoted(&aside))));
    if !admin.metas.contains(&meta.address) {
        let address = printable(&meta.address);
        text += &format!("Add \"{address}\" to `metas` in every other configuration, and restart those servers.\n");
    }
    let suggest = |arguments| host::suggest(&layout.config_dir, arguments);
    Ok(say(format!(
        "{text}Next: {}\nFor each further metadata server: {}\n{HOLDING}: {}",
        suggest("status"),
        suggest("invite meta"),
        suggest("restore --finish")
    ))?)
}
