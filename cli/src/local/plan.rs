//! Which servers a local cluster has, on which ports, and under which identities.

use super::Folder;
use crate::Usage;
use anyhow::{Context, bail};
use dfs_common::config::{self, ClientConfig};
use dfs_common::data_folder;
use dfs_common::ids::ServerId;
use dfs_common::stripe::Code;
use dfs_common::trust::{Authority, Credential, Identity, Role};
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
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
    last_id: u32,
    pub mount: Option<PathBuf>,
    authority: Authority,
    pub admin: Credential,
    pub servers: Vec<Server>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Server {
    pub name: String,
    pub id: ServerId,
    port: u16,
    credential: Credential,
}

impl Server {
    pub fn role(&self) -> Role {
        if self.name.starts_with(Role::Meta.label()) { Role::Meta } else { Role::Block }
    }

    fn address(&self) -> SocketAddr {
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
                    "{shown} has servers' data but no cluster.toml, which holds their keys: restore it, or use an empty folder"
                )
            }
            None => Self::new(shape.code.unwrap_or(Code::DEFAULT))?,
        };
        let (all, left) = (plan.metas().count(), plan.metas().filter(|server| has_data(&server.name)).count());
        if plan.created && 2 * left <= all {
            bail!(
                "only {left} of the {all} metadata servers in {shown} still have their data, and more than half must: restore their folders"
            );
        }
        for (role, count) in [(Role::Meta, metas), (Role::Block, blocks)] {
            for name in (1..=count).map(|number| format!("{}-{number}", role.label())) {
                let index = plan.servers.iter().position(|server| server.name == name);
                if index.is_some() && has_data(&name) {
                    continue;
                }
                if folder.is_running(&name) {
                    bail!("{name} is running without its data: stop it first");
                }
                let port = match index {
                    Some(index) => plan.servers.remove(index).port,
                    None => plan.free_port()?,
                };
                plan.last_id += 1;
                let id = ServerId(plan.last_id);
                plan.servers.push(Server {
                    name,
                    id,
                    port,
                    credential: plan.authority.issue(&Identity::server(role, id))?,
                });
            }
        }
        Ok(plan)
    }

    fn new(code: Code) -> anyhow::Result<Self> {
        let authority = Authority::generate()?;
        let admin = authority.issue(&Identity { role: Role::Admin, name: "local".into() })?;
        Ok(Self { created: false, code, last_id: 0, mount: None, authority, admin, servers: Vec::new() })
    }

    fn free_port(&self) -> anyhow::Result<u16> {
        let is_free = |&port: &u16| {
            self.servers.iter().all(|server| server.port != port)
                && UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
        };
        (0..1000)
            .map(|_| rand::random_range(PORTS))
            .find(is_free)
            .context("no UDP port is free on 127.0.0.1: is the loopback interface up?")
    }

    pub fn metas(&self) -> impl Iterator<Item = &Server> {
        self.servers.iter().filter(|server| server.role() == Role::Meta)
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
                zone: String::new(),
                host: None,
                metas,
                credential,
            };
            return config::save(path, comment, &config);
        }
        let (uid, gid) = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
        let create =
            (!self.created && name == "meta-1").then_some(dfs_meta_server::Creation { ec: self.code, uid, gid });
        config::save(
            path,
            comment,
            &dfs_meta_server::Config { name, data, listen, advertise: None, metas, create, credential },
        )
    }
}
