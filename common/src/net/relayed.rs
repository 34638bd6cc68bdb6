//! Reaching a block server that can only dial out: directly if its NAT can be opened, and else through a relay.

use super::frames::{Limit, framed};
use super::quic::{connect_directly, describe};
use super::tunnel::{FAR_END, Tunnel};
use super::{Frame, NetError, Stream, Target, quic_settings};
use crate::ids::ServerId;
use crate::trust::{Identity, Role};
use crate::wire::block::{BlockCall, BlockReply, BlockRequest, BlockResult, RelayRequest};
use futures::FutureExt;
use futures::future::select_ok;
use quinn::{ClientConfig, Connection, Endpoint};
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

const PREFIX: &str = "via ";
/// The direct way gets so long before the tunnel is tried too.
const HEAD_START: Duration = Duration::from_millis(500);

/// The address of such a server: `via ID@HOST:PORT,ID@HOST:PORT`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Relays(pub Vec<(ServerId, String)>);

impl Relays {
    /// `None` for any other address.
    pub fn parse(address: &str) -> Option<Self> {
        let relay =
            |text: &str| text.split_once('@').and_then(|(id, at)| Some((ServerId(id.parse().ok()?), at.into())));
        Some(Self(address.strip_prefix(PREFIX)?.split(',').filter_map(relay).collect()))
    }

    /// Sends a request to a relay, and returns its reply.
    pub async fn ask(stream: &mut Stream, request: RelayRequest) -> Result<BlockReply, NetError> {
        stream.sink.send(Frame::new(&BlockCall { grant: None, request: BlockRequest::Relay(request) })).await?;
        stream
            .source
            .receive()
            .await?
            .message::<BlockResult>()?
            .map_err(|error| unreachable(format!("its relay says: {error}")))
    }

    pub(super) async fn connect(
        &self,
        endpoint: &Endpoint,
        config: &ClientConfig,
        name: &str,
    ) -> Result<Connection, NetError> {
        let server = Identity::parse(name).and_then(|identity| identity.server_id(Role::Block));
        let server =
            server.filter(|_| !self.0.is_empty()).ok_or_else(|| unreachable("it is behind NAT, and has no relay"))?;
        let knocks =
            self.0.iter().map(|(id, at)| knock(endpoint, config, Target::server(Role::Block, *id, at), server).boxed());
        let (address, stream) = select_ok(knocks).await?.0;
        let direct = Target { address: address.to_string(), certified_name: name.into() };
        let tunnelled = async {
            tokio::time::sleep(HEAD_START).await;
            let (settings, runtime) =
                (quic_settings::anonymous_endpoint().map_err(unreachable)?, Arc::new(quinn::TokioRuntime));
            let inner = Endpoint::new_with_abstract_socket(settings, None, Tunnel::over(stream), runtime)
                .map_err(unreachable)?;
            inner
                .connect_with(config.clone(), FAR_END, name)
                .map_err(unreachable)?
                .await
                .map_err(|error| describe(&error))
        };
        Ok(select_ok([connect_directly(endpoint, config, &direct).boxed(), tunnelled.boxed()]).await?.0)
    }
}

impl fmt::Display for Relays {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{}", self.0.iter().map(|(id, at)| format!("{id}@{at}")).collect::<Vec<_>>().join(","))
    }
}

fn unreachable(problem: impl ToString) -> NetError {
    NetError::Unreachable(problem.to_string())
}

/// From the socket that will try the direct way, so that the server opens its NAT to the right port.
async fn knock(
    endpoint: &Endpoint,
    config: &ClientConfig,
    relay: Target,
    server: ServerId,
) -> Result<(SocketAddr, Stream), NetError> {
    let connection = connect_directly(endpoint, config, &relay).await?;
    let mut stream = framed(connection.open_bi().await.map_err(|error| describe(&error))?, Limit::None);
    match Relays::ask(&mut stream, RelayRequest::Reach(server)).await? {
        BlockReply::Reached(address) => Ok((address, stream)),
        _ => Err(unreachable("its relay gave an unexpected reply")),
    }
}
