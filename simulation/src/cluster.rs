//! The machines of one run, and an operator who can give them commands.

use crate::disks::Segments;
use crate::network::Net;
use crate::process::Process;
use crate::workload::{Mount, USER, keepsakes};
use crate::{Sabotage, dice, journal, servers};
use dfs_client::Options;
use dfs_common::ids::ServerId;
use dfs_common::net::LeaderLink;
use dfs_common::stripe::Code;
use dfs_common::trust::{Authority, Identity, Role};
use dfs_meta_server::Creation;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

const METAS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Meta,
    Block,
    Client,
}

#[derive(Clone)]
pub struct Machine {
    pub kind: Kind,
    /// The latest, which may be dead.
    pub process: Arc<Process>,
    pub segments: Option<Segments>,
}

pub struct Cluster {
    pub net: Arc<Net>,
    pub metas: Vec<String>,
    pub blocks: usize,
    pub operator: LeaderLink,
    pub sabotage: Option<Sabotage>,
    machines: Mutex<BTreeMap<String, Machine>>,
    last_id: AtomicU32,
}

/// Short enough for every job to run during the storm.
fn settings() -> BTreeMap<String, String> {
    let settings = [
        ("delete-grace", dice::one_of(["1s", "2s", "5s"])),
        ("pack-after", dice::one_of(["0s", "200ms", "1s"])),
        ("repair-after", dice::one_of(["0s", "2s", "6s"])),
        ("scrub-every", dice::one_of(["10s", "25s"])),
        ("sweep-every", dice::one_of(["3s", "12s"])),
        ("trash-keep", keepsakes::TRASH_KEEP),
    ];
    journal::event(format_args!("settings: {settings:?}"));
    settings.into_iter().map(|(key, value)| (key.into(), value.into())).collect()
}

impl Cluster {
    pub fn start(sabotage: Option<Sabotage>, authority: &Authority) -> Arc<Self> {
        let (net, metas) = (Net::start(), (0..METAS).map(|index| format!("meta{index}")).collect::<Vec<_>>());
        let operator = Process::start("operator", Identity::new(Role::Admin, "operator"));
        let cluster = Arc::new(Self {
            operator: LeaderLink::new(net.endpoint(&operator), &metas),
            net,
            metas,
            blocks: Code::DEFAULT.width() + dice::one_of([0, 1, 2, 2]),
            sabotage,
            machines: Mutex::default(),
            last_id: 0.into(),
        });
        let mut creation = Some(Creation {
            ec: Code::DEFAULT,
            uid: USER,
            gid: USER,
            authority: authority.clone(),
            settings: settings(),
        });
        for name in &cluster.metas {
            tokio::spawn(servers::run_meta(cluster.clone(), name.clone(), creation.take()));
        }
        let zones = dice::one_of([1, 1, 4]);
        for index in 0..cluster.blocks {
            tokio::spawn(servers::run_block(
                cluster.clone(),
                format!("block{index}"),
                format!("zone{}", index % zones),
            ));
        }
        cluster
    }

    /// For a server with an empty data folder.
    pub fn new_id(&self) -> ServerId {
        ServerId(self.last_id.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub fn boot(&self, name: &str, identity: Identity, segments: Option<Segments>) -> Arc<Process> {
        let kind = match identity.role {
            Role::Meta => Kind::Meta,
            Role::Block => Kind::Block,
            _ => Kind::Client,
        };
        let process = Process::start(name, identity);
        self.machines.lock().insert(name.into(), Machine { kind, process: process.clone(), segments });
        process
    }

    pub fn machines(&self) -> Vec<Machine> {
        self.machines.lock().values().cloned().collect()
    }

    /// A client that no fault is aimed at.
    pub async fn mount(&self, name: &str, options: &Options) -> Mount {
        Mount::connect(&self.net, &Process::start(name, Identity::new(Role::Host, name)), &self.metas, options).await
    }
}
