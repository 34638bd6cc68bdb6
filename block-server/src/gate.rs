//! What the leader has told this server, and whether a grant is genuine and still alive.

use dfs_common::clock::{Clock, Moment};
use dfs_common::grant::{GRANT_LIFE, Grant, GrantKey, SignedGrant, Stamp};
use dfs_common::ids::ServerId;
use dfs_common::wire::block::BlockError;
use dfs_common::wire::meta::{HEARTBEAT_INTERVAL, Orders};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;

const MAX_TERMS: usize = 8;
const MAX_OPENED_GRANTS: usize = 1024;
/// A call that needs what the next orders may bring waits this long for them.
const ORDERS_WAIT: Duration = HEARTBEAT_INTERVAL.saturating_mul(2);

pub struct Gate {
    clock: Arc<dyn Clock>,
    grants: Mutex<Option<Grants>>,
    peers: watch::Sender<BTreeMap<ServerId, String>>,
    /// How many revocations there have been, and of whom.
    revoked: watch::Sender<(u64, BTreeSet<String>)>,
    heard: watch::Sender<Option<Stamp>>,
}

/// Those of one generation.
struct Grants {
    generation: u32,
    key: GrantKey,
    /// For each recent term, the reading of that leader's clock that puts it furthest ahead, and when it was seen.
    clocks: BTreeMap<u64, (Duration, Moment)>,
    opened: HashMap<SignedGrant, Arc<Grant>>,
}

impl Grants {
    /// Learns from the stamp, and returns how old it is at least.
    fn age(&mut self, stamp: Stamp, now: Moment) -> Duration {
        let reading = Duration::from_micros(stamp.micros);
        let (best, seen) = self.clocks.entry(stamp.term).or_insert((reading, now));
        let age = (*best + now.since(*seen)).saturating_sub(reading);
        if age.is_zero() {
            (*best, *seen) = (reading, now);
        }
        if self.clocks.len() > MAX_TERMS {
            self.clocks.pop_first();
        }
        age
    }
}

impl Gate {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        let (grants, peers, revoked, heard) = Default::default();
        Self { clock, grants, peers, revoked, heard }
    }

    /// The stamp of the latest orders.
    pub fn heard(&self) -> Option<Stamp> {
        *self.heard.borrow()
    }

    pub fn revocations(&self) -> u64 {
        self.revoked.borrow().0
    }

    /// `asked` is when the heartbeat that these orders answer was sent.
    pub fn obey(&self, orders: Orders, asked: Option<Moment>) {
        let (stamp, now) = (orders.now, self.clock.now());
        let mut grants = self.grants.lock();
        let same = grants.take().filter(|old| (old.generation, old.key) == (stamp.generation, orders.grant_key));
        let afresh = same.is_none();
        let grants = grants.insert(same.unwrap_or_else(|| Grants {
            generation: stamp.generation,
            key: orders.grant_key,
            clocks: BTreeMap::new(),
            opened: HashMap::new(),
        }));
        // An answer also bounds the leader's clock from above. Without that, a clock that runs fast here would in
        // time make every grant look expired.
        if asked.is_some_and(|asked| grants.age(stamp, now) > now.since(asked)) {
            grants.clocks.remove(&stamp.term);
        }
        grants.age(stamp, now);
        self.revoked.send_if_modified(|known| match orders.revoked {
            Some(names) if afresh || orders.revocations >= known.0 => {
                *known = (orders.revocations, names.into_iter().collect());
                true
            }
            _ => {
                known.0 = if afresh { 0 } else { known.0 };
                false
            }
        });
        if afresh || self.heard() <= Some(stamp) {
            self.peers.send_replace(orders.peers.into_iter().collect());
            self.heard.send_replace(Some(stamp));
        }
    }

    pub fn is_revoked(&self, name: &str) -> bool {
        self.revoked.borrow().1.contains(name)
    }

    pub async fn until_revoked(&self, name: &str) {
        let _ = self.revoked.subscribe().wait_for(|(_, names)| names.contains(name)).await;
    }

    pub fn peers(&self) -> BTreeMap<ServerId, String> {
        self.peers.borrow().clone()
    }

    pub async fn address_of(&self, server: ServerId) -> Option<String> {
        let mut peers = self.peers.subscribe();
        let peers = tokio::time::timeout(ORDERS_WAIT, peers.wait_for(|peers| peers.contains_key(&server))).await;
        peers.ok()?.ok()?.get(&server).cloned()
    }

    pub async fn open(&self, signed: &SignedGrant) -> Result<Arc<Grant>, BlockError> {
        if self.heard().is_none() {
            let _ = tokio::time::timeout(ORDERS_WAIT, self.heard.subscribe().wait_for(Option::is_some)).await;
        }
        let mut grants = self.grants.lock();
        let grants = grants.as_mut().ok_or(BlockError::GrantExpired)?;
        let grant = match grants.opened.get(signed) {
            Some(grant) => grant.clone(),
            None => {
                let forged = || BlockError::Refused("the grant was not signed by this cluster".into());
                let grant = Arc::new(grants.key.open(signed).ok_or_else(forged)?);
                if grants.opened.len() >= MAX_OPENED_GRANTS {
                    grants.opened.clear();
                }
                grants.opened.insert(signed.clone(), grant.clone());
                grant
            }
        };
        let Stamp { generation, term, .. } = grant.issued;
        let known = grants.clocks.contains_key(&term) || grants.clocks.keys().all(|&known| known < term);
        let alive =
            generation == grants.generation && known && grants.age(grant.issued, self.clock.now()) <= GRANT_LIFE;
        if alive { Ok(grant) } else { Err(BlockError::GrantExpired) }
    }
}
