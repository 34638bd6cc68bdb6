//! This session's allowance on each account that it draws on.

use super::billing::Bill;
use crate::error::Error;
use crate::op_log::Seq;
use crate::state::{State, Stop};
use dfs_common::MIB;
use dfs_common::clock::Moment;
use dfs_common::ids::InodeId;
use dfs_common::quota::{Account, Allowance, Amount, Claim, MAX_ACCOUNTS, Quotas};
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// A purse in use aims to hold twice what it spent in the last two of these spans, and no less than this.
const SPAN: Duration = Duration::from_millis(500);
const LEAST_TARGET: Amount = Amount { bytes: MIB as u64, files: 32 };
/// How long a call waits for other sessions to hand back what they do not use.
const PATIENCE: Duration = Duration::from_secs(3);
const MAX_UNSENT: usize = 64;

struct Unsent {
    amount: Amount,
    spent_by: Moment,
    /// Known once no write from that time is still gathering.
    logged_by: Option<Seq>,
}

/// The leader has not met a need.
struct Shortage {
    since: Moment,
    /// Until the log has been sent up to here, the leader may count something twice, or not know that it is freed.
    flushed_by: Seq,
}

#[derive(Default)]
struct Purse {
    is_unlimited: bool,
    credit: Amount,
    file: InodeId,
    used_at: Moment,
    /// What has been spent in the last span and in this one, which began then.
    spans: ([Amount; 2], Moment),
    /// Since the last renewal, and before it.
    fresh: Amount,
    unsent: VecDeque<Unsent>,
    /// By waiting calls: now, and when the last renewal was sent.
    needed: Amount,
    asked: Amount,
    is_in_doubt: bool,
    shortage: Option<Shortage>,
    /// When the leader had no more, and a 1 for the bytes or the files that ran out. It fails one call.
    refusal: Option<(Moment, Amount)>,
}

impl Purse {
    fn target(&self) -> Amount {
        let lately = self.spans.0[0] + self.spans.0[1];
        (lately + lately).each(LEAST_TARGET, u64::max)
    }

    fn is_idle(&self, now: Moment) -> bool {
        now.since(self.used_at) > 2 * SPAN
    }
}

#[derive(Default)]
pub struct Purses {
    by_account: BTreeMap<Account, Purse>,
    /// The entry of the log that last moved a directory into or out of a quota.
    pub(super) trees_moved_by: Seq,
    /// The last renewal left a need undecided, so asking again at once would be no use.
    pub are_undecided: bool,
}

impl State {
    pub(super) fn afford(&mut self, bill: &Bill) -> Result<(), Stop> {
        let (now, purses, mut is_short) = (self.now, &mut self.purses.by_account, false);
        if purses.len() + bill.charges.len() > MAX_ACCOUNTS {
            purses.retain(|_, purse| !purse.is_unlimited);
        }
        for &(account, amount, file) in &bill.charges {
            if purses.len() >= MAX_ACCOUNTS && !purses.contains_key(&account) {
                return Err(Stop::Wait);
            }
            let purse = purses.entry(account).or_default();
            (purse.used_at, purse.file) = (now, file);
            let lacking = amount - purse.credit;
            if purse.is_unlimited || lacking == Amount::ZERO {
                continue;
            }
            let applies = |&mut (at, dry): &mut (Moment, Amount)| {
                now.since(at) < SPAN && lacking.each(dry, u64::min) != Amount::ZERO
            };
            if purse.refusal.take_if(applies).is_some() {
                return Err(Error::OverQuota.into());
            }
            (purse.needed, is_short) = (purse.needed.each(amount, u64::max), true);
        }
        if is_short {
            self.session.renew_now.notify_one();
            return Err(Stop::Wait);
        }
        Ok(())
    }

    pub(super) fn spend(&mut self, bill: &Bill) {
        for (account, amount, _) in &bill.charges {
            let Some(purse) = self.purses.by_account.get_mut(account).filter(|purse| !purse.is_unlimited) else {
                continue;
            };
            (purse.credit, purse.fresh, purse.spans.0[1]) =
                (purse.credit - *amount, purse.fresh + *amount, purse.spans.0[1] + *amount);
            if !(purse.credit + purse.credit).covers(purse.target()) {
                self.session.renew_now.notify_one();
            }
        }
    }

    pub fn plan_claims(&mut self, now: Moment) -> Vec<Claim> {
        let (log, oldest_run, mut claims) = (&self.log, self.dirty.oldest(), Vec::new());
        self.purses.by_account.retain(|&account, purse| {
            let mut amount = std::mem::take(&mut purse.fresh);
            if purse.unsent.len() == MAX_UNSENT {
                amount = amount + purse.unsent.pop_back().map_or(Amount::ZERO, |last| last.amount);
            }
            purse.unsent.extend((amount != Amount::ZERO).then_some(Unsent { amount, spent_by: now, logged_by: None }));
            purse.unsent.retain_mut(|unsent| {
                let is_logged = oldest_run.is_none_or(|began| began > unsent.spent_by);
                unsent.logged_by = unsent.logged_by.or(is_logged.then_some(log.last()));
                unsent.logged_by.is_none_or(|seq| log.has_pending_up_to(seq))
            });
            if purse.is_unlimited || (purse.is_idle(now) && purse.unsent.is_empty()) {
                return purse.is_unlimited;
            }
            if now.since(purse.spans.1) >= SPAN {
                purse.spans = ([purse.spans.0[1], Amount::ZERO], now);
            }
            purse.asked = std::mem::take(&mut purse.needed);
            let target = if purse.is_idle(now) { Amount::ZERO } else { purse.target().each(purse.asked, u64::max) };
            purse.credit = purse.credit.each(target, u64::min);
            let flushed_by = purse.shortage.as_ref().map_or(log.last(), |shortage| shortage.flushed_by);
            purse.is_in_doubt = !purse.unsent.is_empty() || log.has_pending_up_to(flushed_by);
            let kept = purse.unsent.iter().fold(purse.credit, |kept, unsent| kept + unsent.amount);
            let (needed, wanted) = (purse.asked - purse.credit, target - purse.credit);
            claims.push(Claim { account, file: purse.file, kept, needed, wanted });
            true
        });
        claims
    }

    pub fn take_allowances(&mut self, allowances: Vec<(Account, Allowance)>) {
        let (now, mut short) = (self.now, Vec::new());
        for (account, allowance) in allowances {
            let Some(purse) = self.purses.by_account.get_mut(&account) else { continue };
            let (Allowance::Enough(more) | Allowance::Contended(more) | Allowance::Last(more)) = allowance else {
                *purse = Purse { is_unlimited: true, ..Purse::default() };
                continue;
            };
            purse.credit = purse.credit + more;
            let is_sure = matches!(allowance, Allowance::Last(_)) && !purse.is_in_doubt;
            let is_overdue =
                purse.shortage.as_ref().is_some_and(|old| now.since(old.since) > PATIENCE && !purse.is_in_doubt);
            if matches!(allowance, Allowance::Enough(_)) {
                purse.shortage.take_if(|_| purse.asked != Amount::ZERO);
            } else if is_sure || is_overdue {
                let dry = (purse.asked - purse.credit).each(Amount { bytes: 1, files: 1 }, u64::min);
                // A caller that still waits asks again. Asking for one that has gone would leave a refusal for a later one.
                (purse.refusal, purse.shortage, purse.needed) = (Some((now, dry)), None, Amount::ZERO);
            } else {
                short.push(account);
                continue;
            }
            purse.asked = Amount::ZERO;
        }
        if !short.is_empty() {
            self.seal_where(|_| true);
            self.cut_durably();
        }
        for (_, purse) in self.purses.by_account.iter_mut().filter(|(account, _)| short.contains(account)) {
            purse.shortage.get_or_insert(Shortage { since: now, flushed_by: self.log.last() });
        }
        self.purses.are_undecided = self.purses.by_account.values().any(|purse| purse.asked != Amount::ZERO);
    }

    /// Due before the session's map is replaced.
    pub fn note_quotas(&mut self, quotas: Quotas) {
        if quotas != self.session.map.quotas {
            self.cache.doubt_all_trees();
            for purse in self.purses.by_account.values_mut() {
                (purse.is_unlimited, purse.credit, purse.refusal) = (false, Amount::ZERO, None);
            }
        }
    }
}
