//! The changes that this client has made and the servers have not yet confirmed.
//!
//! A write enters the log before its stripe is stored, and cannot be sent until it is. In an ordered log nothing
//! overtakes it, and batches end only at cuts: moments when no write was buffered outside the log. The servers
//! then always hold a state that this client once had. Otherwise, changes to unrelated inodes may overtake it.

use bytes::Bytes;
use dfs_common::MIB;
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::namespace::{Change, Extent, Op};
use dfs_common::stripe::Layout;
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use tokio::sync::Notify;

pub type Seq = u64;

const CUT_BYTES: usize = MIB;
const BATCH_BYTES: usize = 2 * MIB;
const MAX_BYTES: usize = 12 * MIB;
const MAX_UPLOADING_BYTES: usize = 32 * MIB;
const MAX_LOST_RANGES: usize = 1024;

/// Where a write's bytes have ended up.
#[derive(Clone)]
pub struct Stored {
    /// Of its stripe, unless none was needed.
    pub layout: Option<Layout>,
    /// They take the place of the plain extent that it was logged with.
    pub extents: Vec<Extent>,
}

struct Logged {
    change: Change,
    /// Every inode that it reads or changes.
    touches: Vec<InodeId>,
    /// Of a write to a stripe, once its bytes are on disk.
    stored: Option<Stored>,
    /// What it adds to a batch.
    weight: usize,
    may_be_overtaken: bool,
}

impl Logged {
    fn stripe(&self) -> Option<StripeId> {
        if let Op::Write { extent, .. } = &self.change.op { extent.stripe() } else { None }
    }

    fn data_bytes(&self) -> u64 {
        if let Op::Write { extent, .. } = &self.change.op { extent.len.into() } else { 0 }
    }

    fn is_ready(&self) -> bool {
        self.stripe().is_none() || self.stored.is_some()
    }

    fn changes(&self) -> Vec<Change> {
        let (&Op::Write { inode, .. }, Some(stored)) = (&self.change.op, &self.stored) else {
            return vec![self.change.clone()];
        };
        stored
            .extents
            .iter()
            .map(|extent| Change { op: Op::Write { inode, extent: extent.clone() }, ..self.change })
            .collect()
    }
}

pub struct OpLog {
    ordered: bool,
    entries: BTreeMap<Seq, Logged>,
    by_inode: HashMap<InodeId, BTreeSet<Seq>>,
    last: Seq,
    /// Ascending; the last one stays.
    cuts: Vec<Seq>,
    bytes: usize,
    bytes_since_cut: usize,
    data_bytes: u64,
    /// The numbers of the stripes that its writes bring.
    stripes: BTreeSet<u64>,
    uploading: HashMap<StripeId, Bytes>,
    uploading_bytes: usize,
    /// Somebody has waited for the entries up to this one.
    urged: Seq,
    lost: RangeSet<Seq>,
    /// There may be a batch to send.
    pub sendable: Arc<Notify>,
}

impl OpLog {
    pub fn new(ordered: bool) -> Self {
        Self {
            ordered,
            entries: BTreeMap::new(),
            by_inode: HashMap::new(),
            last: 0,
            cuts: vec![0],
            bytes: 0,
            bytes_since_cut: 0,
            data_bytes: 0,
            stripes: BTreeSet::new(),
            uploading: HashMap::new(),
            uploading_bytes: 0,
            urged: 0,
            lost: RangeSet::new(),
            sendable: Arc::default(),
        }
    }

    pub fn is_ordered(&self) -> bool {
        self.ordered
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    pub fn has_upload_room(&self) -> bool {
        self.uploading_bytes < MAX_UPLOADING_BYTES
    }

    pub fn needs_cut(&self) -> bool {
        self.bytes_since_cut > CUT_BYTES
    }

    /// File bytes that the log's writes carry.
    pub fn data_bytes(&self) -> u64 {
        self.data_bytes
    }

    pub fn last(&self) -> Seq {
        self.last
    }

    pub fn last_touching(&self, inode: InodeId) -> Option<Seq> {
        self.by_inode.get(&inode)?.last().copied()
    }

    pub fn is_pending(&self, seq: Seq) -> bool {
        self.entries.contains_key(&seq)
    }

    pub fn has_pending_up_to(&self, seq: Seq) -> bool {
        self.entries.first_key_value().is_some_and(|(&first, _)| first <= seq)
    }

    pub fn was_lost(&self, seq: Seq) -> bool {
        self.lost.contains(&seq)
    }

    /// The bytes of a stripe that is not yet stored.
    pub fn uploading(&self, stripe: StripeId) -> Option<&Bytes> {
        self.uploading.get(&stripe)
    }

    /// `stripe_bytes` goes with a write to a new stripe.
    pub fn push(&mut self, change: Change, touches: Vec<InodeId>, stripe_bytes: Option<Bytes>) -> Seq {
        self.last += 1;
        let entry = Logged { weight: change.op.weight(), change, touches, stored: None, may_be_overtaken: true };
        if let Some((stripe, bytes)) = entry.stripe().zip(stripe_bytes) {
            self.uploading_bytes += bytes.len();
            self.uploading.insert(stripe, bytes);
        }
        self.stripes.extend(entry.stripe().map(|stripe| stripe.number));
        self.bytes += entry.weight;
        self.bytes_since_cut += entry.weight;
        self.data_bytes += entry.data_bytes();
        for &inode in &entry.touches {
            self.by_inode.entry(inode).or_default().insert(self.last);
        }
        self.entries.insert(self.last, entry);
        self.last
    }

    pub fn stored(&mut self, seq: Seq, stripe: StripeId, stored: Stored) {
        self.end_upload(stripe);
        self.sendable.notify_one();
        if let Some(entry) = self.entries.get_mut(&seq) {
            entry.stored = Some(stored);
            let weight = entry.changes().iter().map(|change| change.op.weight()).sum();
            self.bytes = self.bytes + weight - std::mem::replace(&mut entry.weight, weight);
        }
    }

    fn end_upload(&mut self, stripe: StripeId) {
        self.uploading_bytes -= self.uploading.remove(&stripe).map_or(0, |bytes| bytes.len());
    }

    pub fn cut(&mut self) {
        if self.cuts.last() != Some(&self.last) {
            let first = self.entries.first_key_value().map_or(self.last, |(&first, _)| first);
            self.cuts.retain(|&cut| self.ordered && cut >= first);
            self.cuts.push(self.last);
            self.bytes_since_cut = 0;
            self.sendable.notify_one();
        }
    }

    pub fn urge(&mut self) {
        self.urged = self.last;
    }

    /// Whether the entry has held anyone up. Until it has, there is no reason to give up on it.
    pub fn is_urged(&self, seq: Seq) -> bool {
        seq <= self.urged
    }

    pub fn forbid_overtaking(&mut self, inode: InodeId) {
        for seq in self.by_inode.get(&inode).into_iter().flatten() {
            self.entries.entry(*seq).and_modify(|entry| entry.may_be_overtaken = false);
        }
    }

    /// The entries to send next. They stay in the log until [`Self::remove`].
    pub fn next_batch(&self) -> Vec<Seq> {
        let (mut batch, mut whole, mut bytes) = (Vec::new(), 0, 0);
        let mut held_up = HashSet::new();
        for (&seq, entry) in self.entries.range(..=self.cuts.last().copied().unwrap_or(0)) {
            if !entry.is_ready() || entry.touches.iter().any(|inode| held_up.contains(inode)) {
                if self.ordered || !entry.may_be_overtaken {
                    break;
                }
                held_up.extend(entry.touches.iter().copied());
                continue;
            }
            batch.push(seq);
            bytes += entry.weight;
            if !self.ordered || self.cuts.binary_search(&seq).is_ok() {
                whole = batch.len();
                if bytes >= BATCH_BYTES {
                    break;
                }
            }
        }
        batch.truncate(whole);
        batch
    }

    pub fn contents(&self, batch: &[Seq]) -> (Vec<Layout>, Vec<Change>) {
        let entries = || batch.iter().filter_map(|seq| self.entries.get(seq));
        (
            entries().filter_map(|entry| entry.stored.as_ref()?.layout.clone()).collect(),
            entries().flat_map(Logged::changes).collect(),
        )
    }

    /// The numbers of these entries' stripes, and the lowest among the others.
    pub fn stripe_numbers(&self, sent: &[Seq]) -> (BTreeSet<u64>, Option<u64>) {
        let sent: BTreeSet<_> = sent.iter().filter_map(|seq| Some(self.entries.get(seq)?.stripe()?.number)).collect();
        let first_left = self.stripes.difference(&sent).next().copied();
        (sent, first_left)
    }

    pub fn remove(&mut self, seq: Seq) -> Option<Change> {
        let entry = self.entries.remove(&seq)?;
        self.bytes -= entry.weight;
        self.data_bytes -= entry.data_bytes();
        if let Some(stripe) = entry.stripe() {
            self.stripes.remove(&stripe.number);
            self.end_upload(stripe);
        }
        for inode in &entry.touches {
            if self.by_inode.get_mut(inode).is_some_and(|seqs| seqs.remove(&seq) && seqs.is_empty()) {
                self.by_inode.remove(inode);
            }
        }
        Some(entry.change)
    }

    /// Drops an entry that cannot be sent, with all that must not be sent without it. Returns the inodes they changed.
    pub fn abandon(&mut self, seq: Seq) -> BTreeSet<InodeId> {
        if self.ordered {
            let cut = self.cuts.iter().rev().find(|&&cut| cut < seq).map_or(0, |&cut| cut);
            return self.abandon_from(cut + 1);
        }
        let (mut tainted, mut doomed) = (HashSet::new(), Vec::new());
        for (&later, entry) in self.entries.range(seq..) {
            if later == seq || entry.touches.iter().any(|inode| tainted.contains(inode)) {
                tainted.extend(entry.change.op.changed());
                doomed.push(later);
            }
        }
        self.lose(doomed)
    }

    pub fn abandon_from(&mut self, seq: Seq) -> BTreeSet<InodeId> {
        self.lose(self.entries.range(seq..).map(|(&seq, _)| seq).collect())
    }

    fn lose(&mut self, doomed: Vec<Seq>) -> BTreeSet<InodeId> {
        // Merging keeps the set small, and errs towards reporting a loss.
        while self.lost.len() > MAX_LOST_RANGES {
            let oldest: Vec<_> = self.lost.iter().take(2).cloned().collect();
            self.lost.insert(oldest[0].start..oldest[1].end);
        }
        doomed.iter().for_each(|&seq| self.lost.insert(seq..seq + 1));
        self.sendable.notify_one();
        doomed.into_iter().filter_map(|seq| self.remove(seq)).flat_map(|change| change.op.changed()).collect()
    }
}
