//! Reads stripes. No byte is returned, or used for decoding, unless its checksum holds.

use super::shard_cache::{Loading, Route};
use super::{Access, CallError, Placing, Stripes};
use bytes::Bytes;
use dfs_common::ids::{InodeId, ServerId};
use dfs_common::net::Frame;
use dfs_common::stripe::{CODING_UNIT, Layout, PIECE_BYTES, ShardId, decode, verify_pieces};
use dfs_common::wire::block::{BlockCall, BlockError, BlockReply, BlockRequest};
use dfs_common::wire::meta::MetaRequest;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

/// A server this slow is read around, while its answer may still come.
const HEDGE_AFTER: Duration = Duration::from_millis(400);
const SLOW_FOR: Duration = Duration::from_secs(2);
const REPORT_LIMIT: Duration = Duration::from_secs(10);
const MAX_KNOWN_BAD: usize = 4096;
/// By then the shard may have been rebuilt in place.
const BAD_FOR: Duration = Duration::from_secs(30);
/// Past this, streams get only the pieces that they ask for. Many would push each other's shards out of the cache.
const MAX_LOADING_BYTES: usize = 24 * dfs_common::MIB;
/// How many servers are asked in turn to decode.
const DECODERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadFailure {
    /// It may succeed when servers return.
    Unreachable,
    Damaged,
    /// The leader gives no grant: no file that this client may read uses those bytes.
    Withheld,
}

type Read = Result<Bytes, ReadFailure>;

/// A range of one shard.
#[derive(Clone, PartialEq)]
pub struct Span {
    pub file: InodeId,
    pub layout: Arc<Layout>,
    pub index: usize,
    pub range: Range<u32>,
    /// The stripe's bytes that the extent being read uses.
    pub extent: Range<u32>,
}

impl Span {
    pub(super) fn shard(&self) -> ShardId {
        self.layout.shard(self.index)
    }

    fn fetched(&self) -> Route {
        Route::Fetched(self.shard(), Placing::of(&self.layout))
    }

    fn decoded(&self) -> Route {
        Route::Decoded(self.shard(), Placing::of(&self.layout))
    }

    /// All of the shard that the extent uses.
    pub(super) fn part(&self) -> (Route, Self) {
        let used = self.layout.locate(self.extent.clone()).find(|(index, _)| *index == self.index);
        let range = used.map_or(self.range.clone(), |(_, range)| range);
        (Route::Part(self.shard(), Placing::of(&self.layout), range.start, range.end), Self { range, ..self.clone() })
    }

    /// This span's part of a server's reply, if its checksums hold.
    fn verified(&self, (reply, bytes): (BlockReply, Bytes)) -> Option<Bytes> {
        let BlockReply::Data { start, pieces } = reply else { return None };
        verify_pieces(self.shard(), start, &pieces, &bytes).then(|| self.cut(start, bytes))?
    }

    pub(super) fn whole(&self) -> Self {
        Self { range: 0..self.layout.shard_bytes(), ..self.clone() }
    }

    /// This span's part of bytes that begin at `start` in the shard.
    pub(super) fn cut(&self, start: u32, bytes: Bytes) -> Option<Bytes> {
        let (from, until) =
            (self.range.start.checked_sub(start)? as usize, self.range.end.checked_sub(start)? as usize);
        (until <= bytes.len()).then(|| bytes.slice(from..until))
    }
}

impl Stripes {
    /// From the shard's own server if it can, else by decoding from k others.
    pub async fn read(self: &Arc<Self>, span: &Span, access: Access) -> Read {
        if let Some(bytes) = self.read_expected(span).await {
            self.reads.at_hand.fetch_add(1, Relaxed);
            return Ok(bytes);
        }
        let (fetched, decoded) = (span.fetched(), span.decoded());
        let (at_hand, decoded_at_hand, access) = if self.is_restricted(span) {
            (false, false, Access::Scattered)
        } else {
            let cache = self.cache.lock();
            (cache.contains(fetched), cache.contains(decoded), access)
        };
        let (access, count) = match at_hand || decoded_at_hand {
            true => (Access::Streaming, &self.reads.at_hand),
            false => (access, &self.reads.not_at_hand),
        };
        count.fetch_add(1, Relaxed);
        if !at_hand && (decoded_at_hand || !self.is_promising(&span.layout, span.index)) {
            return match self.load(decoded, span, access).await {
                Err(around) => self.load(fetched, span, access).await.map_err(|direct| combined(direct, around)),
                decoded => decoded,
            };
        }
        let mut direct = self.load(fetched, span, access);
        match timeout(HEDGE_AFTER, &mut direct).await {
            Ok(Ok(bytes)) => Ok(bytes),
            Ok(Err(direct)) => self.load(decoded, span, access).await.map_err(|around| combined(direct, around)),
            Err(_) => {
                let mut around = self.load(decoded, span, access);
                tokio::select! {
                    first = &mut direct => match first {
                        Err(direct) => around.await.map_err(|around| combined(direct, around)),
                        bytes => bytes,
                    },
                    first = &mut around => match first {
                        Err(around) => direct.await.map_err(|direct| combined(direct, around)),
                        bytes => bytes.inspect(|_| self.mark_slow(span)),
                    },
                }
            }
        }
    }

    /// Starts fetching a part of a small file. Its neighbours in the stripe may be of no use, and stay where they are.
    pub fn expect(self: &Arc<Self>, span: &Span) {
        if self.is_promising(&span.layout, span.index) {
            let (route, part) = span.part();
            self.cache.lock().read_ahead(route, part.range.len() + 2 * PIECE_BYTES, || self.start(route, part));
        }
    }

    /// `None` if it was not expected, or has failed or is late.
    async fn read_expected(&self, span: &Span) -> Option<Bytes> {
        let (route, part) = span.part();
        let loading = self.cache.lock().claim(route)?;
        span.cut(part.range.start, timeout(HEDGE_AFTER, loading).await.ok()?.ok()?)
    }

    pub fn read_ahead(self: &Arc<Self>, span: &Span) {
        if self.is_restricted(span) || self.is_crowded() || self.cache.lock().contains(span.part().0) {
            return;
        }
        let route = if self.is_promising(&span.layout, span.index) { span.fetched() } else { span.decoded() };
        let whole = span.whole();
        self.cache.lock().read_ahead(route, whole.range.len(), || self.start(route, whole));
    }

    pub(super) fn is_promising(&self, layout: &Layout, index: usize) -> bool {
        let answers = self.servers.lock().get(&layout.servers[index]).is_some_and(|known| {
            known.server.up && !known.silent && known.slow_until.is_none_or(|until| until <= Instant::now())
        });
        let home = (layout.shard(index), layout.servers[index]);
        answers && self.bad.lock().get(&home).is_none_or(|found| found.elapsed() >= BAD_FOR)
    }

    fn is_crowded(&self) -> bool {
        self.loading_bytes.load(Relaxed) >= MAX_LOADING_BYTES
    }

    fn mark_slow(&self, span: &Span) {
        if let Some(known) = self.servers.lock().get_mut(&span.layout.servers[span.index]) {
            known.slow_until = Some(Instant::now() + SLOW_FOR);
        }
    }

    fn load(self: &Arc<Self>, route: Route, span: &Span, access: Access) -> BoxFuture<'static, Read> {
        let span = span.clone();
        if access == Access::Scattered || (self.is_crowded() && !self.cache.lock().contains(route)) {
            return self.clone().follow(route, span, access);
        }
        let (stripes, whole) = (self.clone(), span.whole());
        let loading = self.cache.lock().demand(route, whole.range.len(), || self.start(route, whole));
        async move {
            match loading.await {
                Ok(bytes) => span.cut(0, bytes).ok_or(ReadFailure::Damaged),
                // Bad pieces elsewhere in the shards need not spoil this range.
                Err(ReadFailure::Damaged) if matches!(route, Route::Decoded(..)) => {
                    stripes.follow(route, span, Access::Scattered).await
                }
                Err(failure) => Err(failure),
            }
        }
        .boxed()
    }

    fn start(self: &Arc<Self>, route: Route, whole: Span) -> Loading {
        let (stripes, bytes) = (self.clone(), whole.range.len());
        self.loading_bytes.fetch_add(bytes, Relaxed);
        let loaded = self.clone().follow(route, whole, Access::Streaming);
        let task = tokio::spawn(loaded.inspect(move |_| _ = stripes.loading_bytes.fetch_sub(bytes, Relaxed)));
        task.map(|result| result.unwrap_or(Err(ReadFailure::Unreachable))).boxed().shared()
    }

    fn follow(self: Arc<Self>, route: Route, span: Span, access: Access) -> BoxFuture<'static, Read> {
        match route {
            Route::Fetched(..) | Route::Part(..) | Route::Spooled(_) => async move { self.fetch(&span).await }.boxed(),
            Route::Decoded(..) if self.is_restricted(&span) => async move { self.have_decoded(&span).await }.boxed(),
            Route::Decoded(..) => async move { self.decode(&span, access).await }.boxed(),
        }
    }

    /// The inner failure is one that says something about shards.
    async fn ask(
        self: &Arc<Self>,
        span: &Span,
        server: ServerId,
        request: BlockRequest,
    ) -> Result<Result<(BlockReply, Bytes), BlockError>, ReadFailure> {
        let grant = Some(self.grant_to_read(span).await?);
        match self.call(server, Frame::new(&BlockCall { grant, request })).await {
            Ok(reply) => Ok(Ok(reply)),
            Err(CallError::Silent) => Err(ReadFailure::Unreachable),
            Err(CallError::Answered(error @ (BlockError::GrantExpired | BlockError::Refused(_)))) => {
                tracing::debug!("block server {server} did not take a grant: {error}");
                self.forget_range_grants(span);
                Err(ReadFailure::Unreachable)
            }
            Err(CallError::Answered(error)) => Ok(Err(error)),
        }
    }

    pub(super) async fn fetch(self: &Arc<Self>, span: &Span) -> Read {
        let (shard, server) = (span.shard(), span.layout.servers[span.index]);
        let reply = self.ask(span, server, BlockRequest::Get { shard, range: span.range.clone() }).await?;
        reply.ok().and_then(|reply| span.verified(reply)).ok_or_else(|| {
            self.report_bad(shard, server);
            ReadFailure::Damaged
        })
    }

    /// Only the leader can tell a lost shard from one that has moved.
    fn report_bad(&self, shard: ShardId, server: ServerId) {
        let mut bad = self.bad.lock();
        if bad.len() >= MAX_KNOWN_BAD {
            bad.clear();
        }
        if bad.get(&(shard, server)).is_none_or(|found| found.elapsed() >= BAD_FOR) {
            bad.insert((shard, server), Instant::now());
            tracing::info!("shard {} of stripe {} is not intact on block server {server}", shard.index, shard.stripe);
            let (leader, report) = (self.leader.clone(), MetaRequest::ReportBad { shard, server });
            tokio::spawn(async move { leader.call_within(REPORT_LIMIT, &report).await });
        }
    }

    /// The indexes of the stripe's other shards, the most promising first.
    pub(super) fn others(&self, span: &Span) -> Vec<usize> {
        let mut others: Vec<_> = (0..span.layout.code.width()).filter(|&index| index != span.index).collect();
        others.sort_by_cached_key(|&index| !self.is_promising(&span.layout, index));
        others
    }

    /// Decoding needs the neighbours' bytes, so a block server does it for a reader who may not see them.
    pub(super) async fn have_decoded(self: &Arc<Self>, span: &Span) -> Read {
        let (layout, others) = (&span.layout, self.others(span));
        let mut failure = if others.is_empty() { ReadFailure::Damaged } else { ReadFailure::Unreachable };
        for &decoder in others.iter().take(DECODERS) {
            let request = BlockRequest::Decode { shard: span.shard(), range: span.range.clone() };
            match self.ask(span, layout.servers[decoder], request).await {
                Ok(Ok(reply)) => {
                    if let Some(bytes) = span.verified(reply) {
                        self.reads.decoded.fetch_add(1, Relaxed);
                        return Ok(bytes);
                    }
                }
                Ok(Err(BlockError::Unreadable(bad))) => {
                    let bad: Vec<_> = others.iter().filter(|&&index| bad.contains(&layout.shard(index))).collect();
                    bad.iter().for_each(|&&index| self.report_bad(layout.shard(index), layout.servers[index]));
                    if bad.len() >= layout.code.parity() {
                        failure = ReadFailure::Damaged;
                    }
                    break;
                }
                Err(ReadFailure::Withheld) => return Err(ReadFailure::Withheld),
                Ok(Err(_)) | Err(_) => {}
            }
        }
        Err(failure)
    }

    /// Asks k servers, and one more for each that fails or lags.
    async fn decode(self: &Arc<Self>, span: &Span, access: Access) -> Read {
        let layout = &span.layout;
        let range = span.range.start / CODING_UNIT * CODING_UNIT..span.range.end.next_multiple_of(CODING_UNIT);
        let mut reads = self.others(span).into_iter().map(|index| {
            let other = Span { index, range: range.clone(), ..span.clone() };
            self.load(other.fetched(), &other, access).map(move |read| (index, read))
        });
        let mut running: FuturesUnordered<_> = reads.by_ref().take(layout.code.data()).collect();
        let (mut found, mut damaged) = (Vec::new(), 0);
        while found.len() < layout.code.data() {
            let finished = tokio::select! {
                finished = running.next() => finished,
                () = sleep(HEDGE_AFTER) => {
                    running.extend(reads.next());
                    continue;
                }
            };
            match finished {
                Some((index, Ok(bytes))) => found.push((index, bytes)),
                Some((_, Err(ReadFailure::Withheld))) => return Err(ReadFailure::Withheld),
                Some((_, Err(failure))) => {
                    damaged += usize::from(failure == ReadFailure::Damaged);
                    running.extend(reads.next());
                }
                None if damaged >= layout.code.parity() => return Err(ReadFailure::Damaged),
                None => return Err(ReadFailure::Unreachable),
            }
        }
        let bytes = decode(layout.code, span.index, &found).map_err(|_| ReadFailure::Damaged)?;
        self.reads.decoded.fetch_add(1, Relaxed);
        span.cut(range.start, bytes).ok_or(ReadFailure::Damaged)
    }
}

/// Waiting is pointless only if both ways are damaged.
fn combined(direct: ReadFailure, around: ReadFailure) -> ReadFailure {
    if direct == ReadFailure::Damaged { around } else { direct }
}
