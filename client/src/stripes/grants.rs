//! The grants that calls to block servers carry: the session's own, and those for ranges of others' stripes.

use super::reader::{ReadFailure, Span};
use super::{Placing, Stripes};
use dfs_common::grant::{GRANT_LIFE, GRANT_REFRESH, SignedGrant};
use dfs_common::ids::{SessionId, StripeId};
use dfs_common::wire::meta::{MetaReply, MetaRequest};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;
use tokio::time::{Instant, timeout};

/// The rest of a grant's life is for the call that carries it.
const USABLE_FOR: Duration = GRANT_LIFE.saturating_sub(GRANT_REFRESH);
const ASK_LIMIT: Duration = Duration::from_secs(5);
const MAX_RANGE_GRANTS: usize = 4096;

struct SessionGrant {
    session: SessionId,
    signed: SignedGrant,
    received: Instant,
}

/// The grant, and the range that it turned out to cover.
type Asking = Shared<BoxFuture<'static, Result<(SignedGrant, Range<u32>), ReadFailure>>>;

struct RangeGrant {
    asked: Range<u32>,
    asked_at: Instant,
    answer: Asking,
}

impl RangeGrant {
    fn serves(&self, wanted: &Range<u32>) -> bool {
        let range = match self.answer.peek() {
            None => &self.asked,
            Some(Ok((_, granted))) => granted,
            Some(Err(_)) => return false,
        };
        range.start <= wanted.start && wanted.end <= range.end && self.asked_at.elapsed() < USABLE_FOR
    }
}

#[derive(Default)]
pub struct Grants {
    session: Option<SessionGrant>,
    /// A grant names a layout, so it is of no use once the stripe has moved.
    ranges: HashMap<(StripeId, Placing), Vec<RangeGrant>>,
    range_count: usize,
}

impl Stripes {
    pub fn set_grant(&self, session: SessionId, signed: SignedGrant) {
        self.grants.lock().session = Some(SessionGrant { session, signed, received: Instant::now() });
    }

    /// `None` until a renewal brings a fresh one.
    pub(super) fn grant_to_write(&self, stripe: StripeId) -> Option<SignedGrant> {
        let usable = |grant: &&SessionGrant| grant.session == stripe.session && grant.received.elapsed() < USABLE_FOR;
        self.grants.lock().session.as_ref().filter(usable).map(|grant| grant.signed.clone())
    }

    /// Whether the rest of the span's stripe, and its parity, may be closed to this client.
    pub(super) fn is_restricted(&self, span: &Span) -> bool {
        let own =
            || self.grants.lock().session.as_ref().is_some_and(|grant| grant.session == span.layout.stripe.session);
        !self.reads_all && span.extent != (0..span.layout.len) && !own()
    }

    pub(super) async fn grant_to_read(&self, span: &Span) -> Result<SignedGrant, ReadFailure> {
        let answer = {
            let grants = &mut *self.grants.lock();
            let own = grants.session.as_ref().ok_or(ReadFailure::Unreachable)?;
            if self.reads_all || own.session == span.layout.stripe.session {
                return Ok(own.signed.clone());
            }
            if grants.range_count >= MAX_RANGE_GRANTS {
                (grants.ranges, grants.range_count) = Default::default();
            }
            let known = grants.ranges.entry((span.layout.stripe, Placing::of(&span.layout))).or_default();
            match known.iter().rfind(|grant| grant.serves(&span.extent)) {
                Some(grant) => grant.answer.clone(),
                None => {
                    let answer = self.ask_for_range(own.session, span);
                    known.push(RangeGrant {
                        asked: span.extent.clone(),
                        asked_at: Instant::now(),
                        answer: answer.clone(),
                    });
                    grants.range_count += 1;
                    answer
                }
            }
        };
        answer.await.map(|(grant, _)| grant)
    }

    /// In a task of its own: a search for the leader must not stall with a reader that has left.
    fn ask_for_range(&self, session: SessionId, span: &Span) -> Asking {
        let (leader, file, stripe, range) = (self.leader.clone(), span.file, span.layout.stripe, span.extent.clone());
        let task = tokio::spawn(async move {
            match timeout(ASK_LIMIT, leader.call(&MetaRequest::GrantRange { session, file, stripe, range })).await {
                Ok(Ok(MetaReply::Grant { grant, range })) => Ok((grant, range)),
                Ok(Ok(_)) => Err(ReadFailure::Withheld),
                _ => Err(ReadFailure::Unreachable),
            }
        });
        task.map(|answer| answer.unwrap_or(Err(ReadFailure::Unreachable))).boxed().shared()
    }

    /// A block server has not taken the grant for this span.
    pub(super) fn forget_range_grants(&self, span: &Span) {
        let mut grants = self.grants.lock();
        let forgotten = grants.ranges.remove(&(span.layout.stripe, Placing::of(&span.layout)));
        grants.range_count -= forgotten.map_or(0, |grants| grants.len());
    }
}
