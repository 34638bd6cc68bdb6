//! A metadata server on a real data folder and a real socket.

use crate::raft::stores::explain;
use crate::state::Txn;
use crate::{Config, Environment, Safeguards, serve};
use anyhow::Context;
use dfs_common::clock::SystemClock;
use dfs_common::data_folder::DataFolder;
use dfs_common::kv::{Kv, RocksKv, Workload};
use dfs_common::threads::Threads;
use dfs_common::trust::{Role, Upkeep};
use dfs_common::wire::meta::{DiskSpace, Member};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

/// Says that the folder has had stores, so that losing both is not taken for a first start.
const USED: &str = "used";
/// Debian's RocksDB aborts the process if it is opened on a full disk.
const OPENING_BYTES: u64 = 4 << 20;

pub(crate) struct Stores {
    pub log: Arc<dyn Kv>,
    pub state: Arc<dyn Kv>,
}

impl Stores {
    pub fn open(data: &Path) -> io::Result<Self> {
        if disk_space(data)?.free_bytes < OPENING_BYTES {
            let problem = format!("less than {} MiB is free", OPENING_BYTES >> 20);
            return Err(io::Error::new(io::ErrorKind::StorageFull, problem));
        }
        let used = data.join(USED).try_exists()?;
        let open = |name: &str, workload| {
            if used && !RocksKv::exists(&data.join(name))? {
                return Err(io::Error::new(io::ErrorKind::InvalidData, format!("{name}/ is gone or has been emptied")));
            }
            RocksKv::open(&data.join(name), workload).map(Arc::new)
        };
        let stores = Self { log: open("log", Workload::RaftLog)?, state: open("state", Workload::Namespace)? };
        if !used {
            fs::File::create(data.join(USED))?;
        }
        Ok(stores)
    }
}

pub(crate) fn disk_space(folder: &Path) -> io::Result<DiskSpace> {
    let stat = nix::sys::statvfs::statvfs(folder)?;
    Ok(DiskSpace {
        device: fs::metadata(folder)?.dev(),
        total_bytes: stat.blocks() * stat.fragment_size(),
        free_bytes: stat.blocks_available() * stat.fragment_size(),
    })
}

/// Serves until `stop` completes, the disk fails, or the server is removed. `ready` is called once it answers calls,
/// which may be before its group has a leader.
pub async fn run(config: Config, ready: impl FnOnce(), stop: impl Future<Output = ()>) -> anyhow::Result<()> {
    let id = config.credential.server_id(Role::Meta)?;
    let _folder = DataFolder::claim(&config.data, &config.credential)?;
    let upkeep = Upkeep::for_server(&config.credential, &config.metas, &config.data);
    let quic = upkeep.server(config.listen)?;
    let unusable = || format!("cannot use the data folder {}", config.data.display());
    let Stores { log, state } = Stores::open(&config.data).map_err(|error| explain(&error)).with_context(unusable)?;
    let address = config.advertise.unwrap_or(quic.local_address()?.to_string());
    let host = config.host.unwrap_or(nix::unistd::gethostname()?.to_string_lossy().into_owned());
    let folder = config.data.clone();
    let environment = Environment {
        member: Member { id, name: config.name.clone(), address: address.clone() },
        host,
        metas: upkeep.metas(),
        create: config.create,
        log,
        state: state.clone(),
        network: upkeep.client()?,
        clock: Arc::new(SystemClock),
        threads: Threads::Real,
        disk_space: Arc::new(move || disk_space(&folder)),
        backups: config.backups,
        safeguards: Safeguards::default(),
    };
    let running = serve(environment).await.with_context(unusable)?;
    tracing::info!("{} serves {} at {address}", config.name, config.data.display());
    ready();

    let own_authority = || {
        let state = Txn::new(&*state);
        Some((state.authority().ok()?, state.settings().ok()?.certificate_life()))
    };
    let life = async {
        let failure = tokio::select! {
            failure = running.run() => failure,
            // Sessions are served until the successor is known.
            () = async { stop.await; running.hand_over().await } => return running.stop().await,
            never = upkeep.run_with_authority(own_authority) => match never {},
        };
        let _ = running.stop().await;
        Err(failure)
    };
    let outcome = tokio::select! {
        () = quic.serve(running.service()) => Err(anyhow::anyhow!("the socket at {} has closed", config.listen)),
        outcome = life => outcome,
    };
    quic.close().await;
    outcome
}
