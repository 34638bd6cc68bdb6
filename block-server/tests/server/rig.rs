//! Block servers in one process and in virtual time, with a stand-in for the metadata leader.

use async_trait::async_trait;
use bytes::Bytes;
use dfs_block_server::disk::{Disk, LocalDisk, Patience, Segment};
use dfs_block_server::store::Index;
use dfs_block_server::{Environment, serve};
use dfs_common::clock::{Clock, Moment, Timestamp};
use dfs_common::codec;
use dfs_common::grant::{Grant, GrantSigner, Scope, SignedGrant, Stamp, stripe_tag};
use dfs_common::ids::{ServerId, SessionId, StripeId};
use dfs_common::kv::MemoryKv;
use dfs_common::net::{Frame, FrameSink, FrameSource, NetError, Network, Peer, Service, Stream, Target};
use dfs_common::stripe::{Code, Layout, ShardId, checksum_pieces, encode, verify_pieces};
use dfs_common::threads::Threads;
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::block::{BlockCall, BlockError, BlockReply, BlockRequest, BlockResult, Build};
use dfs_common::wire::meta::{DiskSpace, Heartbeat, MetaReply, MetaRequest, MetaResult, Orders, Registration, Whois};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, io};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

pub const SESSION: SessionId = SessionId { generation: 7, number: 1 };
const LEADER: &str = "leader";

pub fn noise(seed: u64, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes.into()
}

pub fn host() -> Identity {
    Identity::new(Role::Host, "1000")
}

pub fn leader() -> Identity {
    Identity::server(Role::Meta, ServerId(100))
}

pub fn block(id: u32) -> Identity {
    Identity::server(Role::Block, ServerId(id))
}

#[derive(Default)]
pub struct Faults {
    pub syncs_fail: AtomicBool,
    pub reads_fail: AtomicBool,
    pub used_bytes: AtomicU64,
}

/// It claims to have a gibibyte.
#[derive(Clone)]
pub struct FlakyDisk {
    disk: Arc<LocalDisk>,
    pub faults: Arc<Faults>,
}

struct FlakySegment(Arc<dyn Segment>, Arc<Faults>);

impl FlakyDisk {
    pub fn new(folder: &Path) -> Self {
        Self { disk: Arc::new(LocalDisk::open(folder).unwrap()), faults: Arc::default() }
    }
}

impl Disk for FlakyDisk {
    fn segments(&self) -> io::Result<Vec<u32>> {
        self.disk.segments()
    }

    fn create(&self, number: u32) -> io::Result<Arc<dyn Segment>> {
        Ok(Arc::new(FlakySegment(self.disk.create(number)?, self.faults.clone())))
    }

    fn open(&self, number: u32) -> io::Result<Arc<dyn Segment>> {
        Ok(Arc::new(FlakySegment(self.disk.open(number)?, self.faults.clone())))
    }

    fn remove(&self, number: u32) -> io::Result<()> {
        self.disk.remove(number)
    }

    fn space(&self) -> io::Result<DiskSpace> {
        Ok(DiskSpace { device: 0, total_bytes: 1 << 30, free_bytes: (1 << 30) - self.faults.used_bytes.load(SeqCst) })
    }
}

fn unless(fault: &AtomicBool) -> io::Result<()> {
    if fault.load(SeqCst) { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
}

impl Segment for FlakySegment {
    fn read(&self, offset: u64, len: usize, patience: Patience) -> io::Result<Vec<u8>> {
        unless(&self.1.reads_fail).and_then(|()| self.0.read(offset, len, patience))
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write(offset, bytes)
    }

    fn sync(&self) -> io::Result<()> {
        unless(&self.1.syncs_fail)
    }

    fn punch(&self, offset: u64, len: u64) -> io::Result<()> {
        self.0.punch(offset, len)
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        self.0.next_data(offset)
    }
}

struct Sink(mpsc::Sender<Frame>);
struct Source(mpsc::Receiver<Frame>);

#[async_trait]
impl FrameSink for Sink {
    async fn send(&mut self, frame: Frame) -> Result<(), NetError> {
        self.0.send(frame).await.map_err(|_| NetError::Unreachable("closed".into()))
    }
}

#[async_trait]
impl FrameSource for Source {
    async fn receive(&mut self) -> Result<Frame, NetError> {
        self.0.recv().await.ok_or_else(|| NetError::Unreachable("closed".into()))
    }
}

fn streams() -> (Stream, Stream) {
    let (there, back) = (mpsc::channel(1), mpsc::channel(1));
    let stream = |sink, source| Stream { sink: Box::new(Sink(sink)), source: Box::new(Source(source)) };
    (stream(there.0, back.1), stream(back.0, there.1))
}

struct VirtualClock(Instant);

impl Clock for VirtualClock {
    fn now(&self) -> Moment {
        Moment(self.0.elapsed())
    }

    fn wall(&self) -> Timestamp {
        Timestamp::default()
    }
}

pub struct Rig {
    began: Instant,
    folder: tempfile::TempDir,
    pub disks: Vec<FlakyDisk>,
    pub services: Mutex<Vec<Arc<dyn Service>>>,
    /// Calls to these never end.
    pub silent: Mutex<Vec<u32>>,
    pub revoked: Mutex<Vec<String>>,
    pub heartbeats: Mutex<BTreeMap<u32, Heartbeat>>,
    /// To which servers other block servers have made calls.
    pub peer_calls: Mutex<Vec<u32>>,
}

struct Wire(Arc<Rig>, u32);

#[async_trait]
impl Network for Wire {
    async fn open(&self, target: &Target) -> Result<Stream, NetError> {
        let ((ours, mut theirs), Self(rig, from)) = (streams(), Self(self.0.clone(), self.1));
        if target.address == LEADER {
            tokio::spawn(async move {
                let reply = rig.answer(from, theirs.source.receive().await?.message()?);
                theirs.sink.send(Frame::new(&reply)).await
            });
            return Ok(ours);
        }
        let server = target.address.parse().unwrap();
        rig.peer_calls.lock().push(server);
        if rig.silent.lock().contains(&server) {
            std::future::pending::<()>().await;
        }
        let service = rig.services.lock()[server as usize].clone();
        tokio::spawn(async move { service.serve(&Peer::new(block(from)), theirs).await });
        Ok(ours)
    }
}

impl Rig {
    /// The servers' ids count from 0.
    pub async fn start(servers: u32) -> Arc<Self> {
        let (began, folder) = (Instant::now(), tempfile::tempdir().unwrap());
        let disks = (0..servers).map(|id| FlakyDisk::new(&folder.path().join(id.to_string()))).collect();
        let (services, silent, revoked, heartbeats, peer_calls) = Default::default();
        let rig = Arc::new(Self { began, folder, disks, services, silent, revoked, heartbeats, peer_calls });
        for id in 0..servers {
            let (name, address) = (id.to_string(), id.to_string());
            let running = serve(Environment {
                id: ServerId(id),
                registration: Registration { name, address, zone: String::new(), host: String::new() },
                metas: vec![LEADER.into()],
                disk: Box::new(rig.disks[id as usize].clone()),
                index: Index::on(Box::new(MemoryKv::default())),
                network: Arc::new(Wire(rig.clone(), id)),
                clock: Arc::new(VirtualClock(began)),
                threads: Threads::Simulated(Arc::new(|| Duration::from_millis(1))),
            });
            let running = running.await.unwrap();
            rig.services.lock().push(running.service());
            tokio::spawn(async move { running.run().await });
        }
        rig.next_heartbeats().await;
        rig
    }

    /// Time is virtual, so this is exact.
    pub async fn next_heartbeats(&self) {
        sleep(Duration::from_secs(3)).await;
    }

    fn answer(&self, from: u32, request: MetaRequest) -> MetaResult {
        let MetaRequest::Heartbeat(heartbeat) = request else {
            let (members, version, wall) = Default::default();
            return Ok(MetaReply::Whois(Whois { leading: Some(2), members, version, wall }));
        };
        self.heartbeats.lock().insert(from, heartbeat);
        Ok(MetaReply::Orders(self.orders()))
    }

    pub fn orders(&self) -> Orders {
        let revoked = self.revoked.lock().clone();
        let peers = (0..self.disks.len() as u32).map(|id| (ServerId(id), id.to_string())).collect();
        Orders {
            metas: Vec::new(),
            now: self.stamp(),
            grant_key: signer().key(),
            revocations: revoked.len() as u64,
            revoked: Some(revoked),
            peers,
        }
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { generation: SESSION.generation, term: 2, micros: self.began.elapsed().as_micros() as u64 }
    }

    pub fn grant(&self, holder: &Identity, scope: Scope) -> SignedGrant {
        signer().sign(&Grant { holder: holder.to_string(), issued: self.stamp(), scope })
    }

    pub fn session_grant(&self) -> SignedGrant {
        self.grant(&host(), Scope::Session { session: SESSION, write: true, read_all: true })
    }

    pub async fn send(
        &self,
        peer: Peer,
        server: u32,
        call: BlockCall,
        body: Bytes,
    ) -> Result<(BlockResult, Bytes), NetError> {
        let ((mut ours, theirs), service) = (streams(), self.services.lock()[server as usize].clone());
        ours.sink.send(Frame::with_body(&call, body)).await?;
        service.serve(&peer, theirs).await?;
        let reply = ours.source.receive().await?;
        Ok((reply.message()?, reply.body))
    }

    pub async fn call(
        &self,
        from: Identity,
        server: u32,
        grant: &SignedGrant,
        request: BlockRequest,
        body: Bytes,
    ) -> BlockResult {
        self.send(Peer::new(from), server, BlockCall { grant: Some(grant.clone()), request }, body).await.unwrap().0
    }

    pub async fn put(&self, server: u32, grant: &SignedGrant, shard: ShardId, bytes: Bytes) -> BlockResult {
        self.call(host(), server, grant, BlockRequest::Put { shard, pieces: checksum_pieces(shard, &bytes) }, bytes)
            .await
    }

    /// Where the bytes of a `Get` or a `Decode` begin, and the bytes, which must verify.
    pub async fn fetch(
        &self,
        server: u32,
        grant: &SignedGrant,
        request: BlockRequest,
    ) -> Result<(u32, Bytes), BlockError> {
        let (BlockRequest::Get { shard, .. } | BlockRequest::Decode { shard, .. }) = request else { panic!("no read") };
        let call = BlockCall { grant: Some(grant.clone()), request };
        let (reply, bytes) = self.send(Peer::new(host()), server, call, Bytes::new()).await.unwrap();
        let BlockReply::Data { start, pieces } = reply? else { panic!("no data") };
        assert!(verify_pieces(shard, start, &pieces, &bytes));
        Ok((start, bytes))
    }

    pub async fn get(
        &self,
        server: u32,
        grant: &SignedGrant,
        shard: ShardId,
        range: Range<u32>,
    ) -> Result<(u32, Bytes), BlockError> {
        self.fetch(server, grant, BlockRequest::Get { shard, range }).await
    }

    /// Stores `noise(number, len)` as 4+2 on the first six servers.
    pub async fn store(&self, number: u64, len: usize) -> Layout {
        let layout = layout(number, Code::DEFAULT, len, &[0, 1, 2, 3, 4, 5]);
        for (index, bytes) in encode(layout.code, &noise(number, len)).unwrap().into_iter().enumerate() {
            self.put(index as u32, &self.session_grant(), layout.shard(index), bytes).await.unwrap();
        }
        layout
    }

    /// Whether every shard is on its server, and is that of these bytes.
    pub async fn holds(&self, layout: &Layout, stripe: &Bytes) -> bool {
        for (index, bytes) in encode(layout.code, stripe).unwrap().into_iter().enumerate() {
            if self.get(layout.servers[index].0, &self.session_grant(), layout.shard(index), 0..u32::MAX).await
                != Ok((0, bytes))
            {
                return false;
            }
        }
        true
    }

    pub fn build_grant(&self, worker: u32, build: &Build) -> SignedGrant {
        let sources = build.sources.iter().map(|source| stripe_tag(source.stripe)).collect();
        let scope =
            Scope::Build { build: blake3::hash(&codec::encode(build)).into(), sources, target: build.target.clone() };
        self.grant(&block(worker), scope)
    }

    pub async fn build(&self, worker: u32, build: &Build, inline: Bytes) -> BlockResult {
        self.call(leader(), worker, &self.build_grant(worker, build), BlockRequest::Build(build.clone()), inline).await
    }

    /// Damages the server's first shard near this offset.
    pub fn rot(&self, server: u32, offset: u64) {
        let path = self.folder.path().join(server.to_string()).join("00000001.segment");
        fs::File::options().write(true).open(path).unwrap().write_all_at(b"rot!", 4096 + offset).unwrap();
    }
}

pub fn signer() -> GrantSigner {
    GrantSigner::from_seed(&[1; 32])
}

pub fn layout(number: u64, code: Code, len: usize, servers: &[u32]) -> Layout {
    let servers = servers.iter().copied().map(ServerId).collect();
    Layout { stripe: StripeId { session: SESSION, number }, code, len: len as u32, servers }
}

pub fn shard(number: u64) -> ShardId {
    layout(number, Code::DEFAULT, 1, &[]).shard(0)
}

#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, BlockError>, words: &str) {
    assert!(matches!(&outcome, Err(BlockError::Refused(why)) if why.contains(words)), "{outcome:?}");
}
