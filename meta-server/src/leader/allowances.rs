//! The parts of quotas that sessions may spend without asking. With what is committed, they never pass a limit.

use super::access::Access;
use crate::state::Txn;
use dfs_common::ids::SessionId;
use dfs_common::namespace::{Rights, SEARCH, WRITE};
use dfs_common::quota::{Account, Allowance, Amount, Claim};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;

/// Beyond its need, a session holds at most this part of what is left.
const SHARE: u64 = 4;

#[derive(Default)]
pub struct Allowances {
    held: HashMap<SessionId, BTreeMap<Account, Amount>>,
    totals: HashMap<Account, Amount>,
    /// Sessions that have yet to say what an earlier leader allowed them.
    unstated: HashSet<SessionId>,
}

impl Allowances {
    pub fn new(inherited: impl Iterator<Item = SessionId>) -> Self {
        Self { unstated: inherited.collect(), ..Self::default() }
    }

    /// Returns what the session had.
    pub fn release(&mut self, session: SessionId) -> BTreeMap<Account, Amount> {
        self.unstated.remove(&session);
        let held = self.held.remove(&session).unwrap_or_default();
        for (&account, &amount) in &held {
            let rest = self.totals.remove(&account).unwrap_or_default() - amount;
            self.totals.extend((rest != Amount::ZERO).then_some((account, rest)));
        }
        held
    }

    pub fn renew(
        &mut self,
        state: &Txn<'_>,
        (session, rights): (SessionId, Rights),
        claims: &[Claim],
    ) -> io::Result<Vec<(Account, Allowance)>> {
        let is_first_word = self.unstated.contains(&session);
        let before = self.release(session);
        let (mut access, mut answers) = (Access::new(state, rights), Vec::new());
        for claim @ &Claim { account, kept, needed, wanted, .. } in claims {
            let limit = state.limit(account)?;
            if limit == Amount::UNLIMITED {
                answers.push((account, Allowance::Unlimited));
                continue;
            }
            let is_allowed = may_draw(&mut access, rights, claim)?;
            let most =
                if is_first_word && is_allowed { limit } else { before.get(&account).copied().unwrap_or_default() };
            let kept = kept.each(most, u64::min);
            let left = if is_allowed { limit - state.tally(account)? - kept } else { Amount::ZERO };
            let free = left - self.totals.get(&account).copied().unwrap_or_default();
            let share = (free + kept).each(kept, |all, kept| (all / SHARE).saturating_sub(kept)).each(wanted, u64::min);
            let mut more = share.each(needed, u64::max).each(free, u64::min);
            match () {
                () if !self.unstated.is_empty() => more = Amount::ZERO,
                () if free.covers(needed) => answers.push((account, Allowance::Enough(more))),
                () if left.covers(needed) => answers.push((account, Allowance::Contended(more))),
                () => answers.push((account, Allowance::Last(more))),
            }
            // A dimension without a limit needs no account, and its sums could overflow.
            let held = (kept + more).each(limit, |held, limit| if limit == u64::MAX { 0 } else { held });
            for total in [
                self.held.entry(session).or_default().entry(account).or_default(),
                self.totals.entry(account).or_default(),
            ] {
                *total = *total + held;
            }
        }
        Ok(answers)
    }
}

/// Or one person could use up another's quota, or measure it.
fn may_draw(access: &mut Access<'_>, rights: Rights, claim: &Claim) -> io::Result<bool> {
    Ok(!rights.read_only
        && match claim.account {
            _ if rights.person.is_none() => true,
            Account::Tree(dir) => access.open(dir, SEARCH)?.is_some(),
            Account::User(uid) => {
                rights.may_be(uid) || access.open(claim.file, WRITE)?.is_some_and(|file| file.uid == uid)
            }
        })
}
