//! `dfs mount`: the daemon, and starting it in the background.

use crate::output::ERROR_PREFIX;
use crate::{Usage, monitoring, output, process};
use anyhow::{Context, bail};
use dfs_client::Client;
use dfs_common::config::{self, ClientConfig};
use dfs_common::trust::Upkeep;
use dfs_fs_mount::control::MountInfo;
use dfs_fs_mount::{MountOptions, Root, mount_point};
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::Ipv4Addr;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf, absolute};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

/// How long an unmounted daemon keeps trying to deliver what it has accepted.
const DRAIN_LIMIT: Duration = Duration::from_secs(3600);
const MAX_WORKER_THREADS: usize = 8;
const READY: &str = "mounted";
const READY_EARLY: &str = "mounted early";

#[derive(Default, clap::Args)]
#[command(after_help = "Options for -o:
  writeback        Only fsync waits for the servers; all else is sent within a second, in order
  timeout=SECONDS  How long a call waits out an outage before EIO [default: 60; 0 is for ever]
  log=FILE         Where the daemon logs [default: syslog, or the terminal with -f]
  metrics=ADDRESS  Where to serve /metrics and /health [default: a free port of 127.0.0.1]
  bg               Mount even if no server answers yet; _netdev and nofail do the same
  ro, nosuid, nodev, noexec, sync, allow_other and the other standard ones")]
pub struct Args {
    /// The cluster's client configuration, such as the client.toml that `dfs up` writes
    pub config: PathBuf,
    /// An existing directory
    pub path: PathBuf,
    /// Mount options, separated by commas
    #[arg(short = 'o', value_name = "OPTIONS")]
    pub options: Vec<String>,
    /// Stay in the foreground until unmounted
    #[arg(short = 'f')]
    pub foreground: bool,
    /// HOST[:PORT][,HOST…]:/[SUBDIR], in place of the configuration's servers
    #[arg(long, hide = true)]
    pub source: Option<String>,
    /// Overrides -o log, for a path that has a comma
    #[arg(long, hide = true)]
    pub log: Option<PathBuf>,
    /// Started by another `dfs mount`, which waits for word on standard error
    #[arg(long, hide = true)]
    pub daemon: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut options = MountOptions::parse(&args.options).map_err(|error| Usage(error.to_string()))?;
    options.log = args.log.clone().or(options.log);
    let (metas, subdirectory) = args.source.as_deref().map(split_source).transpose()?.unwrap_or_default();
    let mut config: ClientConfig = config::load(&args.config)?;
    if !metas.is_empty() {
        config.metas = metas;
    }
    let path = mount_point::prepare(&args.path)?;
    let config_path = args.config.canonicalize()?;
    if !args.foreground && !args.daemon {
        return start_daemon(&args, &config_path, &path, options.log.as_deref());
    }

    match &options.log {
        Some(log) => {
            let file = File::options().create(true).append(true).open(log);
            process::log_to(Arc::new(file.with_context(|| format!("cannot write the log {}", log.display()))?));
        }
        None if args.daemon => process::log_to(|| Syslog),
        None => process::log_to(io::stderr),
    }
    // Held until this process ends, so that `dfs down` can wait for a mount that is still delivering its changes.
    let _in_use = config_path
        .parent()
        .and_then(|folder| File::open(folder).ok())
        .filter(|folder| folder.try_lock_shared().is_ok());
    let source = args.source.clone().unwrap_or(config_path.to_string_lossy().into());
    let upkeep = Upkeep::for_client(&config, Some(&config_path));
    let mut info = MountInfo {
        cluster: config.credential.cluster()?,
        config: config_path,
        metas: upkeep.metas(),
        pid: std::process::id(),
        metrics: None,
        inode: 0,
    };
    let workers = std::thread::available_parallelism().map_or(1, |cores| cores.get() / 2).clamp(1, MAX_WORKER_THREADS);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
    runtime.spawn(dfs_common::net::keep_vigil());
    let served = runtime.block_on(async {
        info.metrics = match options.metrics {
            Some(address) => Some(monitoring::serve(address)?),
            None => monitoring::serve((Ipv4Addr::LOCALHOST, 0).into()).inspect_err(|why| tracing::warn!("{why}")).ok(),
        };
        let client = Arc::new(Client::connect_with(upkeep, options.client.clone()).await?);
        let mounted = async {
            let root = Root::find(&client, subdirectory, &options.client).await;
            let root = root.with_context(|| format!("cannot mount the directory /{subdirectory} of the filesystem"))?;
            let word = args.daemon.then_some(if root.is_known() { READY } else { READY_EARLY });
            let stop = process::stop_signal()?;
            let mounted = dfs_fs_mount::mount(client.clone(), root, &source, &path, &options, info);
            serve(mounted.with_context(|| format!("cannot mount on {}", path.display()))?, &path, word, stop).await
        };
        let served = mounted.await;
        tokio::select! {
            drained = client.shut_down(DRAIN_LIMIT) => served.and(drained.context("some changes were not delivered")),
            () = process::stop_signal()? => bail!("stopped before all changes were delivered"),
        }
    });
    runtime.shutdown_background();
    if args.daemon { served.inspect_err(|error| tracing::error!("{error:#}")) } else { served }
}

fn split_source(source: &str) -> Result<(Vec<String>, &str), Usage> {
    let parts = source.split_once(":/").filter(|(hosts, _)| hosts.split(',').all(|host| !host.is_empty()));
    let (hosts, subdirectory) =
        parts.ok_or_else(|| Usage(format!("{source:?} is not HOST[:PORT][,HOST…]:/[SUBDIR], as in nas1,nas2:/")))?;
    Ok((hosts.split(',').map(String::from).collect(), subdirectory))
}

/// A daemon has a `word` for the process that started it.
async fn serve(
    mounted: dfs_fs_mount::Mounted,
    path: &Path,
    word: Option<&str>,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let serving = tokio::task::spawn_blocking(|| mounted.serve());
    if let Some(word) = word {
        // No sooner: an automount lets only its own process group touch the mount point without waiting for the mount.
        nix::unistd::setsid()?;
        eprint!("{word}");
        nix::unistd::dup2_stderr(File::options().write(true).open("/dev/null")?)?;
    }
    tracing::info!("mounted on {:?}", path);
    tokio::select! {
        served = serving => Ok(served??),
        () = stop => Ok(mount_point::unmount(path, true)?),
    }
}

/// Returns once the daemon has mounted, or with its complaint.
fn start_daemon(args: &Args, config: &Path, path: &Path, log: Option<&Path>) -> anyhow::Result<()> {
    let mut command = process::self_again(false)?;
    command.arg("mount").args([config, path]).arg("--daemon").stderr(Stdio::piped());
    command.args(args.options.iter().map(|list| format!("-o={list}")));
    command.args(args.source.iter().map(|source| format!("--source={source}")));
    if let Some(log) = log {
        command.arg("--log").arg(absolute(log)?);
    }
    let mut daemon = command.spawn().context("cannot start the mount's daemon")?;
    let mut said = Vec::new();
    daemon.stderr.take().context("no pipe from the daemon")?.take(1 << 16).read_to_end(&mut said)?;
    if said.ends_with(READY.as_bytes()) {
        return Ok(());
    }
    if said.ends_with(READY_EARLY.as_bytes()) {
        output::warn(&format!("the servers do not answer yet, so calls on {} wait for them", path.display()));
        return Ok(());
    }
    let status = daemon.wait()?;
    match String::from_utf8_lossy(&said).trim().trim_start_matches(ERROR_PREFIX) {
        "" => bail!("the mount's daemon ended with {status}: run `dfs mount -f` to see why"),
        complaint => bail!("{complaint}"),
    }
}

/// Sends each line to the system log, if there is one, and never waits for it.
struct Syslog;

impl Write for Syslog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        const DAEMON_NOTICE: &str = "<29>";
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        let message = [format!("{DAEMON_NOTICE}dfs[{}]: ", std::process::id()).as_bytes(), line].concat();
        let _ = socket.send_to(&message, "/dev/log");
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
