//! The jobs that move or rebuild shards: each walks some indexes of stripes, and mends those that its policy picks.
//!
//! A stripe's record changes only once all its new shards are on disk, and only then do the old ones queue for
//! erasing.

use super::mend::{Mending, Sight};
use super::workers::Purpose;
use super::{Job, Step};
use crate::leader::Leader;
use crate::state::keys::Key;
use crate::state::{Command, StripeRecord};
use async_trait::async_trait;
use bytes::Bytes;
use dfs_common::clock::Moment;
use dfs_common::ids::ServerId;
use dfs_common::stripe::placement::Labels;
use dfs_common::stripe::{Code, Layout};
use dfs_common::wire::block::{Build, BuildPart};
use dfs_common::wire::status::Restore;
use futures::{StreamExt, TryStreamExt};
use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

const VISITS_PER_STEP: usize = 512;
const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(600);

/// An index whose keys end in a stripe.
pub struct Source {
    pub prefix: Key,
    /// The policy's own; sources are walked in the order given.
    pub tier: usize,
    pub stripes: u64,
    /// Proposed once the walk of this source has left nothing undone.
    pub then: Option<Command>,
}

pub trait Policy: Send {
    const NAME: &str;
    /// Why stripes may be left after a round.
    const STUCK: &str;

    /// Where there is work. It is asked often, so it must be cheap when there is none.
    fn sources(&mut self, leader: &Leader, sight: &Sight) -> io::Result<Vec<Source>>;

    fn mend(&mut self, sight: &Sight, tier: usize, record: &StripeRecord, bad: u64) -> Option<Mending>;
}

/// All that makes a walk start again when it changes.
type Outline = (Code, Vec<(ServerId, bool, bool, Labels)>);

pub struct Walk<P> {
    policy: P,
    outline: Option<Outline>,
    sources: VecDeque<Source>,
    from: Option<Key>,
    in_round: bool,
    mended: u64,
    failed: bool,
    /// After a round that mended nothing, unless the outline changes or more shards are found bad.
    rest: Duration,
    rest_until: Moment,
    bad_marks: u64,
}

impl<P: Policy> Walk<P> {
    pub fn new(policy: P) -> Self {
        Self {
            policy,
            outline: None,
            sources: VecDeque::new(),
            from: None,
            in_round: false,
            mended: 0,
            failed: false,
            rest: FIRST_REST,
            rest_until: Moment::default(),
            bad_marks: 0,
        }
    }

    /// Returns what to report if there is no round to begin.
    fn begin_round(&mut self, leader: &Leader, sight: &Sight) -> io::Result<Option<Step>> {
        let (now, ended) = (leader.now(), std::mem::take(&mut self.in_round));
        if ended && self.mended == 0 {
            (self.rest_until, self.rest) = (now + self.rest, (2 * self.rest).min(LONGEST_REST));
        }
        let sources = self.policy.sources(leader, sight)?;
        let bad_marks = leader.bad_marks.load(Ordering::Relaxed);
        if sources.is_empty() {
            self.rest = FIRST_REST;
            return Ok(Some(if ended { Step::Finished } else { Step::Idle }));
        } else if now < self.rest_until && bad_marks == self.bad_marks {
            let left = sources.iter().map(|source| source.stripes).sum();
            return Ok(Some(Step::Waiting { left, detail: P::STUCK.into() }));
        }
        (self.sources, self.from, self.bad_marks) = (sources.into(), None, bad_marks);
        (self.in_round, self.mended, self.failed) = (true, 0, false);
        Ok(None)
    }
}

#[async_trait]
impl<P: Policy> Job for Walk<P> {
    fn name(&self) -> &'static str {
        P::NAME
    }

    fn unit(&self) -> &'static str {
        "stripes"
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        let state = leader.state();
        if state.totals()?.restore == Restore::Locating || leader.fleet.lock().awaits_heartbeats(leader.now()) {
            return Ok(Step::Idle);
        }
        let sight = leader.sight()?;
        let servers = sight.servers.iter().map(|server| (server.id, server.up, server.takes_shards, server.labels));
        let outline = Some((sight.code, servers.collect()));
        if outline != self.outline {
            (self.outline, self.rest, self.rest_until, self.mended) = (outline, FIRST_REST, Moment::default(), 1);
            self.sources.clear();
        }
        if self.sources.is_empty()
            && let Some(step) = self.begin_round(leader, &sight)?
        {
            return Ok(step);
        }
        let Some(source) = self.sources.front() else { return Ok(Step::Idle) };
        let (width, mut work) = (leader.job_width(), Vec::new());
        let quota = if leader.users_are_busy() { width } else { 4 * width };
        let from = self.from.take().unwrap_or(source.prefix.clone());
        let stripes = state.stripes_in(&source.prefix, &from, VISITS_PER_STEP)?;
        for (&stripe, visits) in stripes.iter().zip(1..) {
            let claim = leader.claim(stripe, Purpose::Building);
            self.failed |= claim.is_none();
            if let Some((claim, record)) = claim.zip(state.stripe(stripe)?) {
                let mending = self.policy.mend(
                    &*leader.sight_for(&sight, &record)?,
                    source.tier,
                    &record,
                    state.bad_shards(stripe)?,
                );
                work.extend(mending.map(|mending| (claim, record.layout, mending)));
            }
            if work.len() == quota || visits == VISITS_PER_STEP {
                self.from = Some(source.prefix.clone().stripe(stripe).next());
                break;
            }
        }
        let mendings: Vec<_> = work
            .into_iter()
            .map(|(claim, from, mending)| async move {
                let _claim = claim;
                leader.mend(from, mending).await
            })
            .collect();
        let results: Vec<bool> = futures::stream::iter(mendings).buffer_unordered(width).try_collect().await?;
        let done = results.iter().filter(|&&mended| mended).count() as u64;
        self.mended += done;
        self.failed |= done < results.len() as u64;
        let mut owed = done;
        for source in &mut self.sources {
            let paid = owed.min(source.stripes);
            (source.stripes, owed) = (source.stripes - paid, owed - paid);
        }
        if self.from.is_none()
            && let Some(Source { stripes, then, .. }) = self.sources.pop_front()
        {
            self.sources.front_mut().into_iter().for_each(|next| next.stripes += stripes);
            if let Some(command) = then.filter(|_| !self.failed) {
                let _ = leader.propose(command).await;
            }
        }
        Ok(Step::Worked { done, left: self.sources.iter().map(|source| source.stripes).sum(), detail: String::new() })
    }
}

impl Leader {
    /// The caller has claimed the stripe.
    pub(super) async fn mend(&self, from: Layout, Mending { to, store }: Mending) -> io::Result<bool> {
        let build = Build {
            sources: vec![from.clone()],
            parts: vec![BuildPart::Stored { source: 0, range: 0..from.len }],
            target: to.clone(),
            indexes: (0..to.code.width() as u8).filter(|index| store >> index & 1 == 1).collect(),
        };
        if !self.build(build, Bytes::new()).await? {
            return Ok(false);
        }
        let (stripe, mut users) = (from.stripe, Vec::new());
        if self.propose(Command::Moved { term: self.term, from, to, good: store, bad: 0 }).await.is_err() {
            return Ok(false);
        }
        self.state().scan_uses(stripe, |used| {
            users.push(used.inode);
            Ok(users.len() < super::gathering::MAX_EXTENTS)
        })?;
        self.coordinator.lock().announce_moves(users);
        Ok(true)
    }
}
