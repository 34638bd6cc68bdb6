//! `dfs recover`.

use super::server::beside;
use crate::consent::Consent;
use crate::host::{self, files};
use crate::local::Folder;
use crate::output::{quoted, say, word};
use crate::progress::Progress;
use crate::{cluster, process};
use anyhow::{Context, ensure};
use dfs_common::config::{self, ClientConfig};
use dfs_common::data_folder;
use dfs_common::trust::{Role, Upkeep};
use dfs_meta_server::{Config, backup};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf, absolute};
use std::time::Duration;

/// Long enough for an election.
const LEADER_LIMIT: Duration = Duration::from_secs(4);

#[derive(clap::Args)]
#[command(
    after_help = "For when half or more of the metadata servers are lost for good. Stop the survivor first. Changes \
                        that had not reached it are lost.

Examples:
  sudo systemctl stop dfs-meta && sudo dfs recover && sudo systemctl start dfs-meta
  dfs recover --dir ~/cluster meta-2 && dfs up ~/cluster"
)]
pub struct Args {
    /// The survivor's configuration [default: /etc/dfs/meta.toml]
    #[arg(long, value_name = "FILE", conflicts_with = "dir")]
    config: Option<PathBuf>,
    /// Recover the cluster that `dfs up` keeps in this folder
    #[arg(long, value_name = "UP_DIR", requires = "name")]
    dir: Option<PathBuf>,
    /// With --dir: the survivor, such as meta-2
    #[arg(requires = "dir")]
    name: Option<String>,
    #[command(flatten)]
    consent: Consent,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    match args.dir.as_deref().zip(args.name.as_deref()) {
        Some((dir, name)) => recover_local(&Folder::at(Some(dir))?, name, &args.consent),
        None => {
            let path = args.config.unwrap_or(Path::new(host::CONFIG_DIR).join(host::META_FILE));
            recover_host(&absolute(path)?, &args.consent)
        }
    }
}

/// Two histories of one cluster would each erase the other's shards.
pub fn refuse_if_led(config: &ClientConfig) -> anyhow::Result<()> {
    let _progress = Progress::new("making sure that the cluster has no leader");
    process::single_thread()?.block_on(async {
        match tokio::time::timeout(LEADER_LIMIT, cluster::link(config)?.leader()).await {
            Ok(seat) => anyhow::bail!(
                "the cluster still has a leader, at {}: to replace a lost server use `dfs join`; to go back in time, \
                 stop every metadata server first",
                seat.target.address
            ),
            Err(_) => Ok(()),
        }
    })
}

fn consequence(name: &str) -> String {
    format!(
        "This makes {} the only metadata server, and shuts out the others for good. Changes that had not reached it are lost.",
        word(name)
    )
}

/// The configuration as it is written, and with its data folder made absolute.
fn load(path: &Path) -> anyhow::Result<(Config, Config)> {
    let written: Config = config::load(path)?;
    let data = beside(path, &written.data);
    ensure!(
        data_folder::is_claimed(&data),
        "{} has no data: choose another survivor, or use `dfs restore`",
        data.display()
    );
    let data = data.canonicalize()?;
    Ok((written.clone(), Config { data, ..written }))
}

fn recover_local(folder: &Folder, name: &str, consent: &Consent) -> anyhow::Result<()> {
    let missing =
        || format!("there is no cluster in {}: name the folder that `dfs up` was given", folder.path().display());
    let mut plan = folder.load()?.with_context(missing)?;
    ensure!(plan.server(name)?.role() == Role::Meta, "{name} is not a metadata server: name one such as meta-1");
    let (_, survivor) = load(&folder.server_config(name))?;
    refuse_if_led(&plan.client_config())?;
    consent.ask(&consequence(name))?;
    let _turn = folder.lock()?;
    let progress = Progress::new("recovering");
    folder.stop_servers(plan.servers.iter().map(|server| &*server.name))?;
    let (revived, aside) = backup::recover(&survivor)?;
    folder.set_metas_aside(&plan, Some(name))?;
    plan.go_on_from(name, revived)?;
    folder.save(&plan)?;
    drop(progress);
    Ok(say(format!(
        "Recovered. The old metadata is in {}.\nNext: dfs up {}\nOnce you have checked the files: dfs restore --finish --config {}",
        quoted(&aside),
        quoted(folder.path()),
        quoted(&folder.client_config())
    ))?)
}

fn recover_host(path: &Path, consent: &Consent) -> anyhow::Result<()> {
    let (written, survivor) = load(path)?;
    let upkeep = Upkeep::for_server(&survivor.credential, &survivor.metas, &survivor.data);
    refuse_if_led(&ClientConfig { metas: upkeep.metas(), credential: upkeep.credential() })?;
    if let Some(pid) = data_folder::running_pid(&survivor.data) {
        anyhow::bail!(
            "{} is running as process {pid}: stop it first, as with `systemctl stop dfs-meta`",
            survivor.name
        );
    }
    consent.ask(&consequence(&survivor.name))?;
    let progress = Progress::new("recovering");
    let owner = path.metadata()?;
    let (revived, aside) = backup::recover(&survivor)?;
    files::save_commented(
        path,
        files::SERVER_HEADING,
        &Config { credential: revived.credential, create: None, ..written },
    )?;
    if nix::unistd::geteuid().is_root() {
        [path, &survivor.data].iter().try_for_each(|path| files::hand_over(path, owner.uid(), owner.gid()))?;
    }
    drop(progress);
    let suggest = |arguments| host::suggest(path.parent().unwrap_or(path), arguments);
    Ok(say(format!(
        "Recovered. The old metadata is in {}.\nNext: start the server, as with `sudo systemctl start dfs-meta`\n\
         For each further metadata server: {}\nOnce you have checked the files: {}",
        quoted(&aside),
        suggest("invite meta"),
        suggest("restore --finish")
    ))?)
}
