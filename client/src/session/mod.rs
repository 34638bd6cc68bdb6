//! This client's standing with the leader, and its end of the session's stream.

mod flushes;
mod keeper;
mod locks;
mod recall;

pub use locks::Locks;

use crate::reservations::Reservations;
use dfs_common::clock::Moment;
use dfs_common::ids::{InodeId, SessionId, StripeId};
use dfs_common::namespace::Refusal;
use dfs_common::stripe::Code;
use dfs_common::wire::session::{ClusterMap, Hold, MAX_FETCHES_IN_FLIGHT, Up, Want};
use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use tokio::sync::{Notify, mpsc, oneshot};

const LEAST_INODE_GRANT: u32 = 128;
const MOST_INODE_GRANT: u32 = 1 << 15;

/// A fetch has been answered, and its grants are in the cache. Recalls wait, briefly, until this is dropped.
pub struct Granted {
    refused: Vec<(InodeId, Refusal)>,
    _in_use: oneshot::Sender<()>,
}

impl Granted {
    pub fn into_refused(self) -> Vec<(InodeId, Refusal)> {
        self.refused
    }
}

/// What lasts as long as one stream does.
struct Line {
    /// Every message in it stands for a bounded thing: a fetch, a lock request, or holds that were in the cache.
    outbox: mpsc::UnboundedSender<Up>,
    sent: u64,
    fetches: HashMap<u64, oneshot::Sender<Granted>>,
    /// The message that last released each inode, until the leader has heard it.
    released: HashMap<InodeId, u64>,
    flushes: flushes::Flushes,
}

pub struct Session {
    /// `None` between an expiry and the next session.
    pub id: Option<SessionId>,
    pub valid_until: Moment,
    pub attached: bool,
    pub closed: bool,
    pub map: ClusterMap,
    pub batches_sent: u64,
    pub stripes_named: u64,
    pub reservations: Reservations,
    /// A renewal is wanted before it is due, for more space.
    pub renew_now: Arc<Notify>,
    pub inodes_low: Arc<Notify>,
    nonce: u128,
    attempts: u64,
    line: Option<Line>,
    inodes: VecDeque<Range<InodeId>>,
    inode_grant: u32,
    /// From a lost session, for the kernel to drop before the next one begins.
    stale: Vec<crate::Stale>,
}

impl Session {
    pub fn new(nonce: u128) -> Self {
        Self {
            id: None,
            valid_until: Moment::default(),
            attached: false,
            closed: false,
            map: ClusterMap {
                code: Code::DEFAULT,
                servers: Vec::new(),
                metas: Vec::new(),
                inline_full: false,
                names_full: false,
                quotas: Default::default(),
                habits: Default::default(),
            },
            batches_sent: 0,
            renew_now: Arc::default(),
            inodes_low: Arc::default(),
            nonce,
            attempts: 0,
            line: None,
            stripes_named: 0,
            reservations: Reservations::default(),
            inodes: VecDeque::new(),
            inode_grant: LEAST_INODE_GRANT,
            stale: Vec::new(),
        }
    }

    /// Without a stream the message is dropped: attaching tells the leader all there is to know.
    fn send(&mut self, message: Up) {
        if let Some(line) = &mut self.line {
            line.sent += 1;
            let _ = line.outbox.send(message);
        }
    }

    /// Ends the stream; the keeper then attaches again.
    fn hang_up(&mut self) {
        (self.line, self.attached) = (None, false);
    }

    pub fn can_fetch(&self) -> bool {
        self.line.as_ref().is_some_and(|line| line.fetches.len() < MAX_FETCHES_IN_FLIGHT)
    }

    /// Whether a fetch would be the only one under way.
    pub fn is_idle(&self) -> bool {
        self.line.as_ref().is_some_and(|line| line.fetches.is_empty())
    }

    /// The receiver fails if the stream ends first.
    pub fn fetch(&mut self, wants: Vec<Want>, extras: Vec<Want>) -> oneshot::Receiver<Granted> {
        let (sender, receiver) = oneshot::channel();
        if let Some(line) = &mut self.line {
            let id = line.sent;
            line.fetches.insert(id, sender);
            self.send(Up::Fetch { id, wants, extras });
        }
        receiver
    }

    /// Nobody waits for these.
    pub fn fetch_ahead(&mut self, guesses: Vec<Want>) {
        if !guesses.is_empty() {
            self.fetch(Vec::new(), guesses);
        }
    }

    pub fn release(&mut self, holds: Vec<(InodeId, Hold)>) {
        if let Some(line) = self.line.as_mut().filter(|_| !holds.is_empty()) {
            line.released.extend(holds.iter().map(|&(inode, _)| (inode, line.sent + 1)));
            self.send(Up::Release(holds));
        }
    }

    /// Only while there is a session: runs are discarded with it.
    pub fn next_stripe(&mut self) -> StripeId {
        self.stripes_named += 1;
        StripeId { session: self.id.unwrap_or_default(), number: self.stripes_named }
    }

    fn inodes_left(&self) -> u64 {
        self.inodes.iter().map(|range| range.end.0 - range.start.0).sum()
    }

    fn is_low_on_inodes(&self) -> bool {
        self.inodes_left() <= u64::from(self.inode_grant / 2)
    }

    /// The number for the next new inode. It is used up only by [`Self::use_inode`].
    pub fn peek_inode(&self) -> Option<InodeId> {
        if self.is_low_on_inodes() {
            self.inodes_low.notify_one();
        }
        self.inodes.front().map(|range| range.start)
    }

    pub fn use_inode(&mut self) {
        self.inodes.front_mut().into_iter().for_each(|range| range.start.0 += 1);
        self.inodes.retain(|range| !range.is_empty());
    }

    /// The leader has asked about the number and is being told that it is not in use, so it never will be.
    fn skip_inode(&mut self, inode: InodeId) {
        self.inodes.iter_mut().filter(|range| range.contains(&inode)).for_each(|range| range.start.0 = inode.0 + 1);
        self.inodes.retain(|range| !range.is_empty());
    }

    /// Grants grow with use, so numbers stay small and a busy client seldom asks.
    pub fn inodes_to_ask_for(&mut self) -> Option<(SessionId, u32)> {
        let session = self.id.filter(|_| self.is_low_on_inodes())?;
        self.inode_grant = (2 * self.inode_grant).min(MOST_INODE_GRANT);
        Some((session, self.inode_grant))
    }

    pub fn add_inodes(&mut self, inodes: Range<InodeId>) {
        self.inodes.extend(Some(inodes).filter(|range| !range.is_empty()));
    }
}
