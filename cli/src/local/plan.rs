//! Which servers a local cluster has, on which ports, and under which identities.

use super::Folder;
use crate::Usage;
use anyhow::{Context, bail};
use dfs_common::clock::{Clock, SystemClock};
use dfs_common::config::{self, ClientConfig};
use dfs_common::data_folder;
use dfs_common::ids::ServerId;
use dfs_common::stripe::Code;
use dfs_common::trust::{Authority, Credential, DEFAULT_CERTIFICATE_LIFE, Identity, Role};
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};

const DEFAULT_METAS: usize = 1;
const DEFAULT_BLOCKS: usize = 6;
/// Below Linux's ephemeral range, so that no client socket takes a port while its server is down.
const PORTS: std::ops::Range<u16> = 17_400..32_000;

/// What the command line asks for. What it leaves out stays as it was.
#[derive(Clone, Copy)]
pub struct Shape {
    pub metas: Option<usize>,
    pub blocks: Option<usize>,
    pub code: Option<Code>,
}

impl Shape {
    /// Returns the numbers of metadata servers and of block servers.
    pub fn check(self, plan: Option<&Plan>) -> Result<(usize, usize), Usage> {
        let count = |asked: Option<usize>, role: Role, default: usize, flag: &str| {
            let existing = plan.map(|plan| plan.servers.iter().filter(|server| server.role() == role).count());
            match asked.zip(existing) {
                Some((asked, existing)) if asked < existing => Err(Usage(format!(
                    "this cluster has {existing} of those servers, which hold data: leave out {flag} {asked}"
                ))),
                _ => Ok(asked.or(existing).unwrap_or(default)),
            }
        };
        let metas = count(self.metas, Role::Meta, DEFAULT_METAS, "--metas")?;
        let blocks = count(self.blocks, Role::Block, DEFAULT_BLOCKS, "--blocks")?;
        match self.code {
            Some(code) if code.width() > blocks => Err(Usage(format!(
                "--ec {code} needs {0} block servers, and there are {blocks}: add --blocks {0}, or choose a narrower code",
                code.width()
            ))),
            None if plan.is_none() && Code::DEFAULT.narrowed_to(blocks).is_none() => Err(Usage(format!(
                "{blocks} block servers are too few for the default code {}: add --ec 1+{}",
                Code::DEFAULT,
                blocks - 1
            ))),
            _ => Ok((metas, blocks)),
        }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plan {
    /// The filesystem exists, so no server may ever make one again.
    pub created: bool,
    /// At its creation.
    code: Code,
    pub(super) last_id: u32,
    pub mount: Option<PathBuf>,
    pub(super) gateway_port: Option<u16>,
    pub(super) authority: Authority,
    pub admin: Credential,
    pub servers: Vec<Server>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Server {
    pub name: String,
    pub id: ServerId,
    port: u16,
    /// It was removed or revoked, and is never started again.
    #[serde(default)]
    pub retired: bool,
    /// Its identity is new, so its folder is yet to be prepared.
    #[serde(skip)]
    fresh: bool,
    credential: Credential,
}

impl Server {
    pub(super) fn new(name: String, id: ServerId, port: u16, credential: Credential) -> Self {
        Self { name, id, port, retired: false, fresh: false, credential }
    }

    pub fn role(&self) -> Role {
        if self.name.starts_with(Role::Meta.label()) { Role::Meta } else { Role::Block }
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }
}

impl Plan {
    /// The folder's plan, or a new one, grown to the shape. A server whose data is gone gets a new identity.
    pub fn revise(folder: &Folder, shape: Shape) -> anyhow::Result<Self> {
        let old = folder.load()?;
        let (metas, blocks) = shape.check(old.as_ref())?;
        let has_data = |name: &str| data_folder::is_claimed(&folder.path().join(name));
        let shown = folder.path().display();
        let mut plan = match old {
            Some(plan) => plan,
            None if has_data("meta-1") || has_data("block-1") => {
                bail!(
                    "{shown} has servers' data but no cluster.toml, which holds their keys: bring it back, see `dfs restore`, or use an empty folder"
                )
            }
            None => Self::new(shape.code.unwrap_or(Code::DEFAULT), Authority::generate()?)?,
        };
        let (all, left) = (plan.metas().count(), plan.metas().filter(|server| has_data(&server.name)).count());
        if plan.created && 2 * left <= all {
            bail!(
                "only {left} of the {all} metadata servers in {shown} still have their data, and more than half must: bring their folders back, or see `dfs recover` and `dfs restore`"
            );
        }
        for (role, count) in [(Role::Meta, metas), (Role::Block, blocks)] {
            for name in (1..=count).map(|number| format!("{}-{number}", role.label())) {
                if plan.server(&name).is_ok() && has_data(&name) {
                    continue;
                }
                if folder.is_running(&name) {
                    bail!("{name} is running without its data: stop it first");
                }
                plan.renew(&name, role)?;
            }
        }
        let (admin, now) = (plan.admin.certified()?, SystemClock.wall());
        if now >= admin.renewal_due() {
            plan.admin.certificate =
                plan.authority.certify_for(&admin.identity, &admin.public_key, now, DEFAULT_CERTIFICATE_LIFE)?;
        }
        Ok(plan)
    }

    pub(super) fn new(code: Code, authority: Authority) -> anyhow::Result<Self> {
        let admin = authority.issue(&Identity::new(Role::Admin, "local"))?;
        Ok(Self {
            created: false,
            code,
            last_id: 0,
            mount: None,
            gateway_port: None,
            authority,
            admin,
            servers: Vec::new(),
        })
    }

    /// Gives the name to a new server, on the port of the old one.
    pub(super) fn renew(&mut self, name: &str, role: Role) -> anyhow::Result<()> {
        let port = self.server(name).map(|old| old.port).or_else(|_| self.free_port())?;
        self.servers.retain(|server| server.name != name);
        self.last_id += 1;
        let id = ServerId(self.last_id);
        let credential = self.authority.issue(&Identity::server(role, id))?;
        self.servers.push(Server { fresh: true, ..Server::new(name.into(), id, port, credential) });
        Ok(())
    }

    pub fn server(&self, name: &str) -> anyhow::Result<&Server> {
        let found = self.servers.iter().find(|server| server.name == name);
        found
            .with_context(|| format!("this cluster has no server named {name}: they are named like meta-1 and block-1"))
    }

    /// Comes after the plan is saved: a folder must never belong to an identity that is written nowhere.
    pub(super) fn prepare_folders(&self, folder: &Folder) -> anyhow::Result<()> {
        let mut fresh = self.servers.iter().filter(|server| server.fresh);
        Ok(fresh.try_for_each(|server| data_folder::prepare(&folder.path().join(&server.name), &server.credential))?)
    }

    /// Each port serves metrics too.
    pub(super) fn free_port(&self) -> anyhow::Result<u16> {
        let is_free = |&port: &u16| {
            self.gateway_port != Some(port)
                && self.servers.iter().all(|server| server.port != port)
                && UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
                && TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
        };
        (0..1000)
            .map(|_| rand::random_range(PORTS))
            .find(is_free)
            .context("no UDP port is free on 127.0.0.1: is the loopback interface up?")
    }

    pub fn active(&self) -> impl Iterator<Item = &Server> {
        self.servers.iter().filter(|server| !server.retired)
    }

    pub fn metas(&self) -> impl Iterator<Item = &Server> {
        self.active().filter(|server| server.role() == Role::Meta)
    }

    pub fn client_config(&self) -> ClientConfig {
        ClientConfig {
            metas: self.metas().map(|server| server.address().to_string()).collect(),
            credential: self.admin.clone(),
        }
    }

    pub(super) fn save_server_config(&self, server: &Server, path: &Path) -> std::io::Result<()> {
        let comment = "Written by `dfs up` at every start.";
        let (name, data, listen) = (server.name.clone(), Path::new("..").join(&server.name), server.address());
        let (metas, credential) = (self.client_config().metas, server.credential.clone());
        if server.role() == Role::Block {
            let config = dfs_block_server::Config {
                name,
                data,
                listen,
                advertise: None,
                behind_nat: false,
                zone: String::new(),
                host: None,
                metas,
                metrics: Some(listen),
                credential,
            };
            return config::save(path, comment, &config);
        }
        let (uid, gid) = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
        let create = (!self.created && name == "meta-1").then(|| dfs_meta_server::Creation {
            ec: self.code,
            uid,
            gid,
            authority: self.authority.clone(),
            settings: Default::default(),
        });
        let (advertise, host, backups, metrics) = (None, None, Some("../backups".into()), Some(listen));
        let config = dfs_meta_server::Config {
            name,
            data,
            listen,
            advertise,
            metas,
            host,
            backups,
            metrics,
            create,
            credential,
        };
        config::save(path, comment, &config)
    }
}
