//! Stripes on the block servers: which servers answer, and calls to them.

mod bearers;
mod grants;
mod read_ahead;
mod reader;
mod shard_cache;
mod spool;
mod writer;

pub use bearers::{Pass, Portal};
pub use read_ahead::{Access, ReadPattern};
pub use reader::{ReadFailure, Span};
pub use spool::Spool;

use bytes::Bytes;
use dfs_common::ids::ServerId;
use dfs_common::net::{Frame, LeaderLink, PortalHash, Target};
use dfs_common::stripe::placement::BlockServer;
use dfs_common::stripe::{Code, Layout, ShardId};
use dfs_common::trust::Role;
use dfs_common::wire::block::{BlockCall, BlockError, BlockReply, BlockRequest, BlockResult};
use dfs_common::wire::session::ClusterMap;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

/// A call this slow is followed by a ping, which tells a busy disk from a dead server.
const PING_AFTER: Duration = Duration::from_millis(300);
const PING_LIMIT: Duration = Duration::from_millis(1500);
/// A disk that answers nothing for this long is as good as dead.
const CALL_LIMIT: Duration = Duration::from_secs(30);
const PROBE_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    #[error("it does not answer")]
    Silent,
    #[error(transparent)]
    Answered(#[from] BlockError),
}

struct Known {
    server: BlockServer,
    target: Target,
    /// It has failed a call, and has not answered a probe since.
    silent: bool,
    /// Until then it is read around.
    slow_until: Option<Instant>,
}

/// Tells apart the layouts that one stripe has over time.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Placing(u64);

impl Placing {
    fn of(layout: &Layout) -> Self {
        let mut hasher = DefaultHasher::new();
        (layout.code, &layout.servers).hash(&mut hasher);
        Self(hasher.finish())
    }
}

#[derive(Default)]
pub struct ReadCounts {
    pub at_hand: AtomicU64,
    pub not_at_hand: AtomicU64,
    pub decoded: AtomicU64,
}

pub struct Stripes {
    pub reads: ReadCounts,
    /// The session's grant is good for reading every stripe.
    reads_all: bool,
    grants: Mutex<grants::Grants>,
    leader: Arc<LeaderLink>,
    code: Mutex<Code>,
    servers: Mutex<HashMap<ServerId, Known>>,
    cache: Mutex<shard_cache::ShardCache>,
    /// On their way to the cache.
    loading_bytes: AtomicUsize,
    /// Shards lately found bad on a server, and when. They have been reported, and are read last.
    bad: Mutex<HashMap<(ShardId, ServerId), Instant>>,
    /// What servers have lately said that they show to browsers, and when.
    portals: Mutex<HashMap<ServerId, (Instant, PortalHash)>>,
}

impl Stripes {
    pub fn new(leader: Arc<LeaderLink>, reads_all: bool) -> Self {
        Self {
            reads: ReadCounts::default(),
            reads_all,
            grants: Mutex::default(),
            leader,
            code: Mutex::new(Code::DEFAULT),
            servers: Mutex::default(),
            cache: Mutex::default(),
            loading_bytes: 0.into(),
            bad: Mutex::default(),
            portals: Mutex::default(),
        }
    }

    pub fn set_map(&self, map: &ClusterMap) {
        *self.code.lock() = map.code;
        let mut servers = self.servers.lock();
        let known = |server: &BlockServer| {
            let (silent, slow_until) =
                servers.get(&server.id).map_or((false, None), |old| (old.silent, old.slow_until));
            let target = Target::server(Role::Block, server.id, &server.address);
            (server.id, Known { server: server.clone(), target, silent, slow_until })
        };
        *servers = map.servers.iter().map(known).collect();
    }

    pub fn server(&self, id: ServerId) -> Option<BlockServer> {
        self.servers.lock().get(&id).map(|known| known.server.clone())
    }

    fn target(&self, id: ServerId) -> Option<Target> {
        self.servers.lock().get(&id).map(|known| known.target.clone())
    }

    async fn ping(&self, target: &Target) -> bool {
        let ping = Frame::new(&BlockCall { grant: None, request: BlockRequest::Ping });
        let reply = timeout(PING_LIMIT, self.leader.network().call(target, ping)).await;
        matches!(reply, Ok(Ok(_)))
    }

    async fn call(self: &Arc<Self>, id: ServerId, request: Frame) -> Result<(BlockReply, Bytes), CallError> {
        let target = self.servers.lock().get(&id).filter(|known| !known.silent).map(|known| known.target.clone());
        let target = target.ok_or(CallError::Silent)?;
        let stays_alive = async {
            loop {
                sleep(PING_AFTER).await;
                if !self.ping(&target).await {
                    break;
                }
            }
        };
        let reply = tokio::select! {
            biased;
            reply = self.leader.network().call(&target, request) => reply.ok(),
            _ = timeout(CALL_LIMIT, stays_alive) => None,
        };
        match reply.and_then(|frame| Some((frame.message::<BlockResult>().ok()?, frame.body))) {
            Some((result, body)) => Ok((result?, body)),
            None => {
                self.mark_silent(id);
                Err(CallError::Silent)
            }
        }
    }

    fn mark_silent(self: &Arc<Self>, id: ServerId) {
        let mut servers = self.servers.lock();
        let Some(known) = servers.get_mut(&id).filter(|known| !known.silent) else { return };
        tracing::warn!("{} at {} does not answer", known.server.name, known.server.address);
        known.silent = true;
        let stripes = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(stripes) = stripes.upgrade() {
                if stripes.ping(&stripes.target(id)?).await {
                    stripes.servers.lock().get_mut(&id)?.silent = false;
                    break;
                }
                sleep(PROBE_PAUSE).await;
            }
            Some(())
        });
    }
}
