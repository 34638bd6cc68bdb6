//! What a browser needs to reach stripes by itself, and the check that it has stored one.

use super::{CallError, Stripes};
use crate::error::{Error, Result};
use dfs_common::config::DEFAULT_META_PORT;
use dfs_common::grant::{Errand, SignedGrant};
use dfs_common::ids::{ServerId, SessionId};
use dfs_common::net::{Frame, PortalHash, Relays};
use dfs_common::stripe::Layout;
use dfs_common::wire::block::{BlockCall, BlockReply, BlockRequest};
use dfs_common::wire::meta::{MetaReply, MetaRequest};
use futures::future::{join_all, try_join_all};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout};

const ASK_LIMIT: Duration = Duration::from_secs(5);
/// A server that restarts shows another certificate.
const HASH_LIFE: Duration = Duration::from_secs(2);

/// Where a browser finds a block server, and how it knows it.
#[derive(Clone, Debug)]
pub struct Portal {
    /// `HOST:PORT`.
    pub address: String,
    pub hash: PortalHash,
}

/// All that is needed for one errand.
#[derive(Clone, Debug)]
pub struct Pass {
    pub layout: Layout,
    pub grant: SignedGrant,
    /// For each shard. A server that is down or behind NAT has none.
    pub portals: Vec<Option<Portal>>,
}

fn with_port(address: String) -> String {
    match address.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => SocketAddr::new(ip, DEFAULT_META_PORT).to_string(),
        Err(_) if address.contains(':') => address,
        Err(_) => format!("{address}:{DEFAULT_META_PORT}"),
    }
}

impl Stripes {
    async fn portal(self: &Arc<Self>, id: ServerId) -> Option<Portal> {
        let server = self.server(id).filter(|server| server.up && Relays::parse(&server.address).is_none())?;
        let known = self.portals.lock().get(&id).copied().filter(|(asked, _)| asked.elapsed() < HASH_LIFE);
        let hash = match known {
            Some((_, hash)) => hash,
            None => {
                let request = Frame::new(&BlockCall { grant: None, request: BlockRequest::OpenPortal });
                let (BlockReply::Portal(hash), _) = self.call(id, request).await.ok()? else { return None };
                let mut portals = self.portals.lock();
                portals.retain(|_, (asked, _)| asked.elapsed() < HASH_LIFE);
                portals.insert(id, (Instant::now(), hash));
                hash
            }
        };
        Some(Portal { address: with_port(server.address), hash })
    }

    /// One for each errand, in order.
    pub async fn passes(self: &Arc<Self>, session: SessionId, user: u32, errands: Vec<Errand>) -> Result<Vec<Pass>> {
        if errands.is_empty() {
            return Ok(Vec::new());
        }
        let layouts: Vec<_> = errands.iter().map(|errand| errand.layout().clone()).collect();
        let servers: BTreeSet<_> = layouts.iter().flat_map(|layout| layout.servers.clone()).collect();
        let asked = servers.into_iter().map(|id| async move { (id, self.portal(id).await) });
        let portals: BTreeMap<_, _> = join_all(asked).await.into_iter().collect();
        let request = MetaRequest::GrantBearers { session, user, errands };
        let grants = match timeout(ASK_LIMIT, self.leader.call(&request)).await.map_err(|_| Error::TimedOut)? {
            Ok(MetaReply::Grants(grants)) if grants.len() == layouts.len() => grants,
            Ok(_) => return Err(Error::Cluster("the leader gave an unexpected reply".into())),
            Err(error) => return Err(Error::Cluster(error.to_string())),
        };
        let pass = |(layout, grant): (Layout, _)| Pass {
            portals: layout.servers.iter().map(|id| portals.get(id).cloned().flatten()).collect(),
            layout,
            grant,
        };
        Ok(layouts.into_iter().zip(grants).map(pass).collect())
    }

    /// Fails unless each server says that it has its shard on disk.
    pub async fn confirm_stored(self: &Arc<Self>, layout: &Layout) -> Result<()> {
        let grant = &self.grant_to_write(layout.stripe).ok_or(Error::TimedOut)?;
        let ask = |index: usize| async move {
            let call = BlockCall { grant: Some(grant.clone()), request: BlockRequest::Holds(layout.shard(index)) };
            self.call(layout.servers[index], Frame::new(&call)).await.map_err(|error| {
                let text = format!("shard {index} of stripe {} is not known to be stored: {error}", layout.stripe);
                if matches!(error, CallError::Silent) { Error::Cluster(text) } else { Error::Declined(text) }
            })
        };
        try_join_all((0..layout.servers.len()).map(ask)).await.map(drop)
    }
}
