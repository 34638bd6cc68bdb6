//! A session that speaks the protocol itself, and so makes none of the client's own checks.

use bytes::Bytes;
use dfs_common::clock::Timestamp;
use dfs_common::config::{self, ClientConfig};
use dfs_common::grant::SignedGrant;
use dfs_common::ids::{InodeId, SessionId};
use dfs_common::locks::{Lock, LockKind};
use dfs_common::namespace::{Change, Extent, Op, Refusal, Source};
use dfs_common::net::{Frame, LeaderLink, Quic, Stream, Target};
use dfs_common::quota::{Allowance, Claim};
use dfs_common::stripe::Layout;
use dfs_common::stripe::placement::BlockServer;
use dfs_common::trust::Role;
use dfs_common::wire::block::{BlockCall, BlockError, BlockRequest, BlockResult};
use dfs_common::wire::meta::{Batch, MetaReply, MetaRequest, MetaResult};
use dfs_common::wire::session::{Attach, Contents, Down, Grant, Hold, LockMode, LockOutcome, Part, Up, Want};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Raw {
    leader: LeaderLink,
    pub session: SessionId,
    /// A number that this session may give to a new inode.
    pub spare_inode: InodeId,
    stream: Option<Stream>,
    servers: Vec<BlockServer>,
    pub grant: Option<SignedGrant>,
    attempts: u64,
    batches: u64,
}

impl Raw {
    pub async fn open(config: &Path) -> Self {
        let config: ClientConfig = config::load(config).unwrap();
        let leader = LeaderLink::new(Arc::new(Quic::client(&config.credential).unwrap()), &config.metas);
        let reply = leader.call_within(PATIENCE, &MetaRequest::OpenSession { nonce: rand::random() }).await;
        let Ok(MetaReply::Session { session, inodes }) = reply else { panic!("{reply:?}") };
        let spare_inode = inodes.start;
        let mut raw =
            Self { leader, session, spare_inode, stream: None, servers: vec![], grant: None, attempts: 0, batches: 0 };
        assert!(raw.attach(Vec::new()).await);
        raw
    }

    /// Returns whether the leader went on with the stream.
    pub async fn attach(&mut self, holds: Vec<(InodeId, Hold)>) -> bool {
        self.attempts += 1;
        let attach = Attach { session: self.session, attempt: self.attempts, holds, locks: Vec::new() };
        let Ok((first, stream)) = self.leader.open(PATIENCE, &MetaRequest::Attach(attach)).await else { return false };
        if first.message::<MetaResult>().unwrap().is_err() {
            return false;
        }
        self.stream = Some(stream);
        self.send(Up::Renew { reserved_bytes: 0, more_bytes: 1 << 20, claims: vec![] }).await;
        while !matches!(self.receive().await, Down::Renewed { .. }) {}
        true
    }

    async fn send(&mut self, message: Up) {
        self.stream.as_mut().unwrap().sink.send(Frame::new(&message)).await.unwrap();
    }

    async fn receive(&mut self) -> Down {
        let frame = tokio::time::timeout(PATIENCE, self.stream.as_mut().unwrap().source.receive()).await;
        let message = frame.unwrap().unwrap().message().unwrap();
        match &message {
            Down::Renewed { grant: Some(grant), .. } => self.grant = Some(grant.clone()),
            Down::Map(map) => self.servers = map.servers.clone(),
            Down::Recall(holds) => self.send(Up::Release(holds.clone())).await,
            _ => {}
        }
        message
    }

    /// Asks as a want and as an extra at once, and returns all that is granted on the inode.
    pub async fn fetch(&mut self, inode: InodeId, hold: Hold, part: Part) -> Result<Grant, Refusal> {
        let want = Want { inode, hold, part };
        self.send(Up::Fetch { id: 1, wants: vec![want.clone()], extras: vec![want] }).await;
        loop {
            if let Down::Granted { grants, refused, .. } = self.receive().await {
                let grant = grants.into_iter().find(|grant| grant.inode == inode);
                return grant.ok_or_else(|| refused.iter().find(|(refused, _)| *refused == inode).unwrap().1);
            }
        }
    }

    /// The stripe of a file's first extent, and the extent's range in it.
    pub async fn place_of(&mut self, file: InodeId) -> (Layout, Range<u32>) {
        let contents = self.fetch(file, Hold::Shared, Part::Extents(0..1)).await.unwrap().contents;
        let Contents::Extents { extents, layouts, .. } = contents else { panic!("{contents:?}") };
        let Extent { source: Source::Stripe { stripe, start, .. }, len, .. } = extents[0] else { panic!("inline") };
        (layouts.into_iter().find(|layout| layout.stripe == stripe).unwrap(), start..start + len)
    }

    /// Asks for the leases that the operation needs, and sends it whether or not they came.
    pub async fn try_change(&mut self, op: Op) -> MetaResult {
        for inode in op.changed().filter(|&inode| Some(inode) != op.created()) {
            let _ = self.fetch(inode, Hold::Exclusive, Part::Attributes).await;
        }
        if let Op::CopyRange { from, .. } = op {
            let _ = self.fetch(from, Hold::Shared, Part::Attributes).await;
        }
        self.commit(op).await
    }

    pub async fn commit(&mut self, op: Op) -> MetaResult {
        self.batches += 1;
        let changes = vec![Change { time: Timestamp::default(), by: Default::default(), op }];
        let batch = Batch {
            session: self.session,
            number: self.batches,
            stripes: vec![],
            settled_below: 0,
            also_settled: Vec::new(),
            changes,
        };
        self.leader.call_within(PATIENCE, &MetaRequest::Commit(batch)).await
    }

    pub async fn call(&self, request: MetaRequest) -> MetaResult {
        self.leader.call_within(PATIENCE, &request).await
    }

    pub async fn claim(&mut self, claim: Claim) -> Allowance {
        self.send(Up::Renew { reserved_bytes: 0, more_bytes: 0, claims: vec![claim] }).await;
        loop {
            if let Down::Renewed { allowances, .. } = self.receive().await {
                return allowances[0].1;
            }
        }
    }

    pub async fn try_lock(&mut self, inode: InodeId) -> LockOutcome {
        let lock = Lock { owner: 1, kind: LockKind::Write, first: 0, last: 9, pid: 0 };
        self.send(Up::Lock { id: 1, inode, lock, mode: LockMode::Try }).await;
        loop {
            if let Down::Locked { outcome, .. } = self.receive().await {
                return outcome;
            }
        }
    }

    pub async fn grant_for(&self, layout: &Layout, range: Range<u32>) -> Option<SignedGrant> {
        self.grant_through(InodeId::default(), layout, range).await
    }

    pub async fn grant_through(&self, file: InodeId, layout: &Layout, range: Range<u32>) -> Option<SignedGrant> {
        let request = MetaRequest::GrantRange { session: self.session, file, stripe: layout.stripe, range };
        match self.leader.call_within(PATIENCE, &request).await.unwrap() {
            MetaReply::Grant { grant, .. } => Some(grant),
            _ => None,
        }
    }

    /// Calls the server of one of the stripe's shards, and returns the reply's body.
    pub async fn call_block(
        &mut self,
        layout: &Layout,
        index: usize,
        grant: Option<SignedGrant>,
        request: BlockRequest,
        body: Bytes,
    ) -> Result<Bytes, BlockError> {
        while self.servers.is_empty() {
            self.receive().await;
        }
        let server = self.servers.iter().find(|server| server.id == layout.servers[index]).unwrap();
        let target = Target::server(Role::Block, server.id, &server.address);
        let call = Frame::with_body(&BlockCall { grant, request }, body);
        let reply = self.leader.network().call(&target, call).await.unwrap();
        reply.message::<BlockResult>().unwrap().map(|_| reply.body)
    }

    /// So that nobody waits for its leases.
    pub async fn close(self) {
        let _ = self.leader.call_within(PATIENCE, &MetaRequest::CloseSession(self.session)).await;
    }
}
