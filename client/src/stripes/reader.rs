//! Reads stripes. No byte is returned, or used for decoding, unless its checksum holds.

use super::shard_cache::{Loading, Route};
use super::{Access, CallError, Stripes};
use bytes::Bytes;
use dfs_common::net::Frame;
use dfs_common::stripe::{CODING_UNIT, Layout, ShardId, decode, verify_pieces};
use dfs_common::wire::block::{BlockError, BlockReply, BlockRequest};
use dfs_common::wire::meta::MetaRequest;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

/// A server this slow is read around, while its answer may still come.
const HEDGE_AFTER: Duration = Duration::from_millis(400);
const SLOW_FOR: Duration = Duration::from_secs(2);
const REPORT_LIMIT: Duration = Duration::from_secs(10);
const MAX_KNOWN_BAD: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadFailure {
    /// It may succeed when servers return.
    Unreachable,
    Damaged,
}

type Read = Result<Bytes, ReadFailure>;

/// A range of one shard.
#[derive(Clone)]
pub struct Span {
    pub layout: Arc<Layout>,
    pub index: usize,
    pub range: Range<u32>,
}

impl Span {
    fn shard(&self) -> ShardId {
        self.layout.shard(self.index)
    }

    fn whole(&self) -> Self {
        Self { range: 0..self.layout.shard_bytes(), ..self.clone() }
    }

    /// This span's part of bytes that begin at `start` in the shard.
    fn cut(&self, start: u32, bytes: Bytes) -> Option<Bytes> {
        let (from, until) =
            (self.range.start.checked_sub(start)? as usize, self.range.end.checked_sub(start)? as usize);
        (until <= bytes.len()).then(|| bytes.slice(from..until))
    }
}

impl Stripes {
    /// From the shard's own server if it can, else by decoding from k others.
    pub async fn read(self: &Arc<Self>, span: &Span, access: Access) -> Read {
        let (fetched, decoded) = (Route::Fetched(span.shard()), Route::Decoded(span.shard()));
        let (at_hand, decoded_at_hand) = {
            let cache = self.cache.lock();
            (cache.contains(fetched), cache.contains(decoded))
        };
        let access = if at_hand || decoded_at_hand { Access::Streaming } else { access };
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

    pub fn read_ahead(self: &Arc<Self>, span: &Span) {
        let route = if self.is_promising(&span.layout, span.index) { Route::Fetched } else { Route::Decoded };
        let (route, whole) = (route(span.shard()), span.whole());
        self.cache.lock().read_ahead(route, whole.range.len(), || self.start(route, whole));
    }

    fn is_promising(&self, layout: &Layout, index: usize) -> bool {
        let answers = self.servers.lock().get(&layout.servers[index]).is_some_and(|known| {
            known.server.up && !known.silent && known.slow_until.is_none_or(|until| until <= Instant::now())
        });
        answers && !self.bad.lock().contains(&layout.shard(index))
    }

    fn mark_slow(&self, span: &Span) {
        if let Some(known) = self.servers.lock().get_mut(&span.layout.servers[span.index]) {
            known.slow_until = Some(Instant::now() + SLOW_FOR);
        }
    }

    fn load(self: &Arc<Self>, route: Route, span: &Span, access: Access) -> BoxFuture<'static, Read> {
        let span = span.clone();
        if access == Access::Scattered {
            return self.clone().follow(route, span, access);
        }
        let (stripes, whole) = (self.clone(), span.whole());
        let loading = self.cache.lock().demand(route, whole.range.len(), || self.start(route, whole));
        async move {
            match loading.await {
                Ok(bytes) => span.cut(0, bytes).ok_or(ReadFailure::Damaged),
                // Bad pieces elsewhere in the shards need not spoil this range.
                Err(ReadFailure::Damaged) if matches!(route, Route::Decoded(_)) => {
                    stripes.follow(route, span, Access::Scattered).await
                }
                Err(failure) => Err(failure),
            }
        }
        .boxed()
    }

    fn start(self: &Arc<Self>, route: Route, whole: Span) -> Loading {
        let task = tokio::spawn(self.clone().follow(route, whole, Access::Streaming));
        task.map(|result| result.unwrap_or(Err(ReadFailure::Unreachable))).boxed().shared()
    }

    fn follow(self: Arc<Self>, route: Route, span: Span, access: Access) -> BoxFuture<'static, Read> {
        match route {
            Route::Fetched(_) => async move { self.fetch(&span).await }.boxed(),
            Route::Decoded(_) => async move { self.decode(&span, access).await }.boxed(),
        }
    }

    async fn fetch(self: &Arc<Self>, span: &Span) -> Read {
        let shard = span.shard();
        let request = Frame::new(&BlockRequest::Get { shard, range: span.range.clone() });
        let bytes = match self.call(span.layout.servers[span.index], request).await {
            Ok((BlockReply::Data { start, pieces }, bytes)) if verify_pieces(shard, start, &pieces, &bytes) => {
                span.cut(start, bytes)
            }
            Err(CallError::Silent | CallError::Answered(BlockError::Refused(_))) => {
                return Err(ReadFailure::Unreachable);
            }
            _ => None,
        };
        bytes.ok_or_else(|| {
            self.report_bad(shard);
            ReadFailure::Damaged
        })
    }

    fn report_bad(&self, shard: ShardId) {
        let mut bad = self.bad.lock();
        if bad.len() >= MAX_KNOWN_BAD {
            bad.clear();
        }
        if bad.insert(shard) {
            tracing::warn!("shard {} of stripe {} is missing or damaged", shard.index, shard.stripe);
            let leader = self.leader.clone();
            tokio::spawn(async move { leader.call_within(REPORT_LIMIT, &MetaRequest::ReportBad(shard)).await });
        }
    }

    /// Asks k servers, and one more for each that fails or lags.
    async fn decode(self: &Arc<Self>, span: &Span, access: Access) -> Read {
        let layout = &span.layout;
        let range = span.range.start / CODING_UNIT * CODING_UNIT..span.range.end.next_multiple_of(CODING_UNIT);
        let mut others: Vec<_> = (0..layout.code.width()).filter(|&index| index != span.index).collect();
        others.sort_by_cached_key(|&index| !self.is_promising(layout, index));
        let mut reads = others.into_iter().map(|index| {
            let other = Span { layout: layout.clone(), index, range: range.clone() };
            self.load(Route::Fetched(other.shard()), &other, access).map(move |read| (index, read))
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
                Some((_, Err(failure))) => {
                    damaged += usize::from(failure == ReadFailure::Damaged);
                    running.extend(reads.next());
                }
                None if damaged >= layout.code.parity() => return Err(ReadFailure::Damaged),
                None => return Err(ReadFailure::Unreachable),
            }
        }
        let bytes = decode(layout.code, span.index, &found).map_err(|_| ReadFailure::Damaged)?;
        span.cut(range.start, bytes).ok_or(ReadFailure::Damaged)
    }
}

/// Waiting is pointless only if both ways are damaged.
fn combined(direct: ReadFailure, around: ReadFailure) -> ReadFailure {
    if direct == ReadFailure::Damaged { around } else { direct }
}
