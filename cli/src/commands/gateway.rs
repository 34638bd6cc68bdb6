//! `dfs gateway`.

use crate::output::quoted;
use crate::{Usage, cluster, process, supervisor};
use anyhow::{Context, bail, ensure};
use dfs_common::{MIB, config, data_folder};
use dfs_gateway::{Config, ROOT, Tls};
use std::fs;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

const PASSWORD_FILE: &str = "root-password";
const CERTIFICATE_FILE: &str = "tls.pem";
/// Nothing slows down guesses at it for long.
const LEAST_PASSWORD_LETTERS: usize = 16;
/// The WebDAV library recurses once for each level of a tree.
const STACK_BYTES: usize = 32 * MIB;
const MAX_THREADS: usize = 4;

#[derive(clap::Args)]
#[command(
    after_help = "It serves the web app at /, the API at /api/ and WebDAV at /dav/, until SIGTERM. Anywhere but on
loopback it serves only HTTPS, under a certificate of its own making unless it is given one.

Examples:
  dfs gateway --listen 127.0.0.1:8080
  sudo dfs gateway --listen [::]:443 --certificate chain.pem --key key.pem --admins alice"
)]
pub struct Args {
    /// The address and TCP port to serve
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7480", value_parser = parse_address)]
    listen: SocketAddr,
    /// The certificate chain, in PEM
    #[arg(long, value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// Its private key, in PEM [default: in the certificate's file]
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// Users who may see the cluster's page and manage users
    #[arg(long, value_name = "NAME,…", value_delimiter = ',', value_parser = super::user::parse_name)]
    admins: Vec<String>,
    /// A folder for the password of the administrator `root`, a certificate of its own making, and the spool
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The most that it keeps on its own disk for downloads that wait for their servers; half of it for one user
    #[arg(long, value_name = "SIZE", default_value = "20G", value_parser = dfs_common::units::parse_size)]
    spool_size: u64,
    #[command(flatten)]
    cluster: cluster::Which,
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().ok().and_then(|mut all| all.next());
    found.ok_or_else(|| "write an address of this machine and a port, such as 127.0.0.1:7480 or [::]:443".into())
}

/// The file's text. If there is none, it is made first.
fn kept(path: &Path, make: impl FnOnce() -> anyhow::Result<String>) -> anyhow::Result<String> {
    if !path.exists() {
        config::save_text(path, &make()?).with_context(|| format!("cannot write {}", path.display()))?;
    }
    fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
}

pub fn root_password(data: &Path) -> anyhow::Result<String> {
    let path = data.join(PASSWORD_FILE);
    let text = kept(&path, || Ok(format!("{:024x}\n", rand::random::<u128>() >> 32)))?;
    let password = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    let is_fit = password.chars().count() >= LEAST_PASSWORD_LETTERS && !password.contains(char::is_control);
    ensure!(
        is_fit,
        "{} must hold one line of at least {LEAST_PASSWORD_LETTERS} characters: delete it to get a new password",
        path.display()
    );
    Ok(password.into())
}

fn tls(args: &Args) -> anyhow::Result<Option<Tls>> {
    if let Some(chain) = &args.certificate {
        let read = |path: &Path| fs::read(path).with_context(|| format!("cannot read {}", path.display()));
        let tls = Tls::from_pem(&read(chain)?, &read(args.key.as_ref().unwrap_or(chain))?);
        return tls.map(Some).with_context(|| format!("cannot use {}", chain.display()));
    } else if args.listen.ip().is_loopback() {
        return Ok(None);
    }
    let host = nix::unistd::gethostname()?.into_string().ok().filter(|name| name.is_ascii());
    let address = (!args.listen.ip().is_unspecified()).then(|| args.listen.ip().to_string());
    let make = || Tls::self_signed(host.into_iter().chain(address).chain(["localhost".into()]).collect());
    let pem = match &args.data {
        Some(data) => kept(&data.join(CERTIFICATE_FILE), make)?,
        None => make()?,
    };
    tracing::info!("browsers will warn of a certificate that no authority has signed, unless it is the operator's own");
    Tls::from_pem(pem.as_bytes(), pem.as_bytes()).map(Some).with_context(|| format!("cannot use {CERTIFICATE_FILE}"))
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.admins.iter().any(|name| name == ROOT) {
        bail!(Usage("root is an administrator already, given --data".into()));
    }
    process::log_to(std::io::stderr);
    process::raise_open_file_limit()?;
    let upkeep = args.cluster.find(None)?.into();
    let _pid = args.data.as_deref().map(data_folder::DataFolder::occupy).transpose()?;
    let (tls, root_password) = (tls(&args)?, args.data.as_deref().map(root_password).transpose()?);
    let scheme = if tls.is_some() { "https" } else { "http" };
    let ready = |address| {
        tracing::info!("serving {scheme}://{address}/");
        args.data.iter().for_each(|data| tracing::info!("root's password is in {}", quoted(&data.join(PASSWORD_FILE))));
        supervisor::notify("READY=1");
    };
    let nameless = || std::env::temp_dir().join(format!("dfs-spool-{:032x}", rand::random::<u128>()));
    let (spool, spool_bytes) =
        (args.data.as_ref().map_or_else(nameless, |data| data.join("dfs-spool")), args.spool_size);
    let config =
        Config { upkeep, listen: args.listen, tls, root_password, admins: args.admins.clone(), spool, spool_bytes };
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS));
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.worker_threads(threads).thread_stack_size(STACK_BYTES).enable_all().build()?.block_on(async {
        tokio::select! {
            ended = dfs_gateway::run(config, ready, process::stop_signal()?) => ended,
            never = supervisor::feed_watchdog() => match never {}
        }
    })
}
