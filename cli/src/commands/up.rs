//! `dfs up`.

use super::{down, mount, status};
use crate::local::{Children, Folder, Plan, Shape};
use crate::output::{quoted, say, warn};
use crate::progress::Progress;
use crate::{cluster, process};
use anyhow::bail;
use dfs_common::net::LeaderLink;
use dfs_common::stripe::Code;
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::enrolment::Holder;
use dfs_common::wire::meta::MetaRequest;
use dfs_common::wire::status::{Restore, Status};
use dfs_fs_mount::mount_point;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const READY_LIMIT: Duration = Duration::from_secs(120);
/// For a leader to say whether a server that ended had been removed.
const RETIRED_LIMIT: Duration = Duration::from_secs(10);
const READY_POLL: Duration = Duration::from_millis(40);
const REAP_INTERVAL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
#[command(after_help = "Run again, it starts the servers that are not running, and keeps the sizes that it was given.

Examples:
  dfs up
  dfs up ./cluster --metas 3 --blocks 8 --detach")]
pub struct Args {
    /// Where the cluster keeps its data [default: ~/.local/share/dfs/local]
    dir: Option<PathBuf>,
    /// Where to mount it [default: DIR/mnt, or ~/dfs without a DIR]
    #[arg(long, value_name = "PATH", conflicts_with = "no_mount")]
    mount: Option<PathBuf>,
    /// Start only the servers
    #[arg(long)]
    no_mount: bool,
    /// Do not serve the web app and WebDAV
    #[arg(long)]
    no_gateway: bool,
    /// Return when it is ready, and leave it running
    #[arg(long)]
    detach: bool,
    /// Metadata servers [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=9))]
    metas: Option<u8>,
    /// Block servers [default: 6]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=128))]
    blocks: Option<u8>,
    /// The erasure code: data shards + parity shards [default: 4+2]
    #[arg(long, value_name = "K+M")]
    ec: Option<Code>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let folder = Folder::at(args.dir.as_deref())?;
    let shape = Shape { metas: args.metas.map(Into::into), blocks: args.blocks.map(Into::into), code: args.ec };
    shape.check(folder.load()?.as_ref())?;
    let folder = folder.create()?;
    process::single_thread()?.block_on(async {
        let mut stop = std::pin::pin!(process::stop_signal()?);
        let mut children = Children::new(&folder);
        let mounted = tokio::select! {
            started = start(&args, &folder, shape, &mut children) => started,
            () = &mut stop => Err(anyhow::anyhow!("interrupted")),
        };
        let (mounted, web) = mounted.inspect_err(|_| children.stop())?;
        say(welcome(&args, &folder, mounted.as_deref(), web))?;
        if args.detach {
            return Ok(());
        }
        while tokio::time::timeout(REAP_INTERVAL, &mut stop).await.is_err() {
            children.reap();
            if !folder.load()?.is_some_and(|plan| plan.servers.iter().any(|server| folder.is_running(&server.name))) {
                return Ok(say("Every server has stopped.")?);
            }
        }
        down::stop(&folder, true)?;
        children.reap();
        Ok(say(format!("\nStopped. The data stays in {}.", quoted(folder.path())))?)
    })
}

/// Returns where the cluster is mounted, and how to reach its web app.
async fn start(
    args: &Args,
    folder: &Folder,
    shape: Shape,
    children: &mut Children<'_>,
) -> anyhow::Result<(Option<PathBuf>, Option<String>)> {
    let _turn = folder.lock()?;
    let mut plan = Plan::revise(folder, shape)?;
    let wanted = (!args.no_mount).then(|| args.mount.clone().or(plan.mount.clone()).unwrap_or(folder.default_mount()));
    let mount_point = wanted.map(|path| prepare_mount(folder, &plan, &path)).transpose()?;
    plan.mount = mount_point.clone().map(|(path, _)| path).or(plan.mount);
    folder.save(&plan)?;

    let leader = cluster::link(&plan.client_config())?;
    let began = Instant::now();
    loop {
        let retired = tokio::select! {
            biased;
            failed = children.keep_starting(&plan) => {
                // A server that was removed refuses to run, which is no failure.
                let may_have_leader = plan.metas().count() > 1 || folder.has_running_meta(&plan);
                let limit = if may_have_leader { RETIRED_LIMIT } else { Duration::ZERO };
                newly_retired(&plan, &leader, limit).await.ok().filter(|names| !names.is_empty()).ok_or(failed)?
            }
            retired = settle(folder, &plan, &leader, began) => retired?,
        };
        if retired.is_empty() {
            break;
        }
        for server in plan.servers.iter_mut().filter(|server| retired.contains(&server.name)) {
            server.retired = true;
            children.dismiss(&server.name);
        }
        folder.save(&plan)?;
        folder.stop_servers(retired.iter().map(String::as_str))?;
    }
    for server in plan.servers.iter().filter(|server| server.retired) {
        warn(&format!("{} was removed or revoked, and stays off: delete its folder to get a new server", server.name));
    }
    if let Some(code) = shape.code.filter(|_| plan.created) {
        cluster::call(&leader, MetaRequest::Set { key: "ec".into(), value: code.to_string() }).await?;
    }
    plan.created = true;
    folder.save(&plan)?;
    if let Some((path, false)) = &mount_point {
        let log = Some(folder.logs().join("mount.log"));
        mount::run(mount::Args { config: folder.client_config(), path: path.clone(), log, ..Default::default() })?;
    }
    let web = (!args.no_gateway).then(|| folder.start_gateway(&mut plan));
    folder.save(&plan)?;
    let web = web.and_then(|web| web.inspect_err(|error| warn(&format!("there is no web app: {error:#}"))).ok());
    Ok((mount_point.map(|(path, _)| path), web))
}

/// Waits until the cluster is ready, unless it first finds servers that will never be: it returns those.
async fn settle(folder: &Folder, plan: &Plan, leader: &LeaderLink, began: Instant) -> anyhow::Result<Vec<String>> {
    let progress = Progress::new("starting the servers");
    loop {
        let asked_after = began.elapsed();
        let answers =
            async { anyhow::Ok((status::fetch(leader).await?, newly_retired(plan, leader, RETIRED_LIMIT).await?)) };
        match answers.await {
            Ok((status, retired)) if !retired.is_empty() || is_ready(plan, &status, asked_after) => return Ok(retired),
            Err(error) if began.elapsed() > READY_LIMIT || leader.refusal().is_some() => return Err(error),
            // That takes as long as the disks need to list their shards.
            Ok((status, _)) if status.restore == Restore::Locating && are_up(plan, &status, asked_after) => {
                progress.show(0, 0, "finding the shards of the restored files");
            }
            Ok((status, _)) if began.elapsed() > READY_LIMIT => {
                bail!(
                    "the cluster is not ready: {} The logs are in {}",
                    status.notes.join(" "),
                    folder.logs().display()
                )
            }
            _ => {}
        }
        tokio::time::sleep(READY_POLL).await;
    }
}

async fn newly_retired(plan: &Plan, leader: &LeaderLink, limit: Duration) -> anyhow::Result<Vec<String>> {
    let holders: Vec<Holder> = leader.call_within(limit, &MetaRequest::Members).await?.into_report()?;
    let is_revoked = |identity: String| holders.iter().any(|holder| holder.revoked && holder.identity == identity);
    let retired = plan.active().filter(|server| is_revoked(Identity::server(server.role(), server.id).to_string()));
    Ok(retired.map(|server| server.name.clone()).collect())
}

/// Returns the canonical path, and whether this cluster is mounted there already.
fn prepare_mount(folder: &Folder, plan: &Plan, path: &Path) -> anyhow::Result<(PathBuf, bool)> {
    // If this fails for any reason but the directory's existence, `prepare` explains.
    let _ = std::fs::create_dir(path);
    let canonical = mount_point::canonical(path).ok();
    match folder
        .mounts(plan)?
        .into_iter()
        .find(|entry| Some(&entry.path) == canonical.as_ref() && !mount_point::is_dead(entry))
    {
        Some(entry) => Ok((entry.path, true)),
        None => Ok((mount_point::prepare(path)?, false)),
    }
}

fn is_ready(plan: &Plan, status: &Status, since_start: Duration) -> bool {
    status.restore != Restore::Locating && are_up(plan, status, since_start)
}

/// Block servers count only if heard since this command began: one that was just killed still shows as up.
fn are_up(plan: &Plan, status: &Status, since_start: Duration) -> bool {
    plan.active().all(|server| match server.role() {
        Role::Meta => status.metas.iter().any(|meta| meta.id == server.id && meta.up && meta.voter),
        _ => status.blocks.iter().any(|block| {
            block.id == server.id && block.silent_ms.is_some_and(|ms| u128::from(ms) < since_start.as_millis())
        }),
    })
}

fn welcome(args: &Args, folder: &Folder, mounted: Option<&Path>, web: Option<String>) -> String {
    let config = quoted(&folder.client_config());
    let suggestions = match mounted.map(quoted) {
        Some(path) => format!(
            "dfs is mounted on {path}. Try:\n  cp /bin/bash {path}/\n  dfs info {path}/bash\n  dfs status {path}"
        ),
        None => format!("dfs is running. Try:\n  dfs mount {config} MOUNT_POINT\n  dfs status --config {config}"),
    };
    let dir = args.dir.as_ref().map(|_| format!(" {}", quoted(folder.path()))).unwrap_or_default();
    let ending =
        if args.detach { format!("To stop it: dfs down{dir}") } else { "Ctrl-C stops it; the data stays.".into() };
    [Some(suggestions), web, Some(ending)].into_iter().flatten().collect::<Vec<_>>().join("\n")
}
