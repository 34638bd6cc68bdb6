//! A local cluster's gateway. The filesystem works without it, so a failure to start it is only a warning.

use super::{Folder, Plan};
use crate::commands::gateway::root_password;
use crate::process;
use anyhow::{Context, ensure};
use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

pub const GATEWAY: &str = "gateway";
const START_LIMIT: Duration = Duration::from_secs(20);

impl Folder {
    /// Unless it runs. Returns what a person needs to log in.
    pub fn start_gateway(&self, plan: &mut Plan) -> anyhow::Result<String> {
        let (data, log) = (self.path().join(GATEWAY), self.logs().join("gateway.log"));
        let port = plan.gateway_port.map_or_else(|| plan.free_port(), Ok)?;
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, *plan.gateway_port.insert(port)));
        if !self.is_running(GATEWAY) {
            ensure!(TcpStream::connect(address).is_err(), "another program has taken {address}");
            let mut command = process::detached_self()?;
            command
                .args([GATEWAY, "--listen", &address.to_string(), "--data"])
                .arg(&data)
                .arg("--config")
                .arg(self.client_config());
            let mut child = command.stderr(File::create(&log)?).spawn().context("cannot start it")?;
            let mut has_ended = || !matches!(child.try_wait(), Ok(None));
            let is_decided = process::wait_until(START_LIMIT, || has_ended() || TcpStream::connect(address).is_ok());
            ensure!(is_decided && !has_ended(), "it did not start: see {}", log.display());
            std::thread::spawn(move || child.wait());
        }
        Ok(format!("The web app is at http://{address}/. Log in as root, with the password {}", root_password(&data)?))
    }
}
