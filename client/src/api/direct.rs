//! Bytes that a browser moves to and from the block servers itself. This client names, places and commits the stripes.
//!
//! The browser is not trusted: nothing that it says reaches the log except digests, which mislead only their owner.

use super::WriteMode;
use crate::Client;
use crate::error::{Error, Result};
use crate::handles::Handle;
use crate::op_log::Stored;
use crate::reservations::Outline;
use crate::state::{State, Stop};
use crate::stripes::Pass;
use dfs_common::grant::Errand;
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::namespace::{Change, Encoding, Extent, MAX_FILE_BYTES, MAX_INLINE_BYTES, Op};
use dfs_common::policy::{Form, Policy};
use dfs_common::reduction::{Chunks, Digest, Owner, outline};
use dfs_common::wire::meta::{FindChunks, MAX_ERRANDS_PER_CALL};
use dfs_common::wire::session::Hold;
use std::ops::Range;

/// How a file's bytes are to be sent.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// The longest run.
    pub run_bytes: u32,
    /// Each run comes with its chunks' digests.
    pub dedup: bool,
    /// Bytes are stored as they are. Otherwise only runs that are known already can be reserved.
    pub is_plain: bool,
}

#[derive(Debug)]
pub struct Reserved {
    pub stripe: StripeId,
    /// The parts of the run that make the stripe, end to end.
    pub wanted: Vec<Range<u32>>,
    /// `None` if nothing is wanted.
    pub pass: Option<Pass>,
}

/// A range of a file.
#[derive(Debug)]
pub struct Located {
    pub range: Range<u64>,
    pub whereabouts: Whereabouts,
}

#[derive(Debug)]
pub enum Whereabouts {
    Hole,
    /// Inline, compressed, encrypted or short: it has to be read through this client.
    Indirect,
    /// From `start` in the stripe.
    Stripe {
        pass: Pass,
        start: u32,
    },
}

fn declined<T>(why: &str) -> Result<T> {
    Err(Error::Declined(why.into()))
}

impl State {
    /// `user` gets digests taken on its word only for a file of its own.
    fn terms(&mut self, handle: Handle, user: u32) -> std::result::Result<(InodeId, Policy, Terms), Stop> {
        let id = self.handles.for_writing(handle)?;
        let inode = &self.cache.leased(id, Hold::Shared)?.inode;
        let policy = inode.policy;
        let terms = Terms {
            run_bytes: policy.storage.code.unwrap_or(self.session.map.code).full_stripe_bytes() as u32,
            dedup: policy.dedup && inode.uid == user,
            is_plain: policy.form == Form::default() && (inode.uid == user || !policy.dedup),
        };
        Ok((id, policy, terms))
    }

    fn reservation(&mut self, handle: Handle, stripe: StripeId) -> Result<(InodeId, Outline)> {
        let inode = self.handles.for_writing(handle)?;
        match self.session.reservations.outline(stripe, inode) {
            Some(outline) => Ok((inode, outline.clone())),
            None => declined("no such stripe is reserved for the file here: it may have lapsed"),
        }
    }

    fn adopt(&mut self, handle: Handle, stripe: StripeId, mode: WriteMode) -> std::result::Result<(), Stop> {
        let (inode, Outline { offset, len, policy, stored, borrowed }) = self.reservation(handle, stripe)?;
        let (range, new_bytes) = (offset..offset + u64::from(len), stored.layout.as_ref().map_or(0, |new| new.len));
        self.make_room()?;
        self.seal(inode);
        self.require_write_access(inode)?;
        let file = &self.cache.mapped(inode, Hold::Exclusive, range.clone())?.inode;
        if file.size != offset {
            return Err(
                Error::Declined(format!("the run begins at {offset}, and the file ends at {}", file.size)).into()
            );
        } else if file.policy != policy {
            return Err(Error::Declined("the file's policy has changed".into()).into());
        }
        self.reserve(new_bytes.into())?;
        let bill = self.bill_write(inode, range)?;
        self.drop_privileges(inode, mode)?;
        let op = Op::Write { inode, extent: Extent::whole_stripe(offset, stripe, len) };
        let change = Change { time: self.clock.wall(), by: self.handles.get(handle)?.opener, op };
        let (effects, touches) = self.cache.plan(&change)?;
        self.cache.apply(effects, self.now);
        self.cache.settle_extents(inode, stripe, &stored.extents);
        for layout in borrowed.into_iter().chain(stored.layout.clone()) {
            self.cache.add_layout(inode, layout.into());
        }
        let seq = self.log.push(change, touches, None);
        self.log.stored(seq, stripe, stored);
        self.session.reservations.remove(stripe);
        self.pay(bill, seq);
        self.spend_credit(new_bytes.into());
        Ok(())
    }
}

impl Client {
    pub async fn terms(&self, handle: Handle, user: u32) -> Result<Terms> {
        Ok(self.core.run(|state| state.terms(handle, user)).await?.2)
    }

    /// Names and places a stripe for a run of the file. `None` if the run has to be written through this client.
    /// Unless `may_store`, that is so for all but a run that is known already.
    pub async fn reserve_run(
        &self,
        handle: Handle,
        user: u32,
        (offset, len): (u64, u32),
        digests: Vec<Digest>,
        may_store: bool,
    ) -> Result<Option<Reserved>> {
        let core = &self.core;
        let (inode, policy, terms) = core.run(|state| state.terms(handle, user)).await?;
        let owner = Owner { uid: user, top: core.rights.top };
        if len > terms.run_bytes || offset > MAX_FILE_BYTES - u64::from(len) {
            return declined("the run is longer than a stripe, or passes the largest size of a file");
        } else if len as usize <= MAX_INLINE_BYTES || !(terms.dedup || (terms.is_plain && may_store)) {
            return Ok(None);
        }
        let chunks = match terms.dedup.then(|| Chunks::stated(owner, offset, len, &digests)) {
            Some(None) => return declined("the run needs one digest for each of its chunks"),
            chunks => chunks.flatten(),
        };
        let named = core.run(|state| {
            let wishes = state.session.map.habits.wishes_of(state.cache.leased(inode, Hold::Shared)?.inode.uid);
            let stripe = state.session.next_stripe();
            Ok(state.session.reservations.add(stripe, user, inode, state.now).then_some((stripe, wishes)))
        });
        let Some((stripe, wishes)) = named.await? else { return Ok(None) };
        let (known, borrowed) = match chunks {
            Some(_) => core.find_chunks(FindChunks { stripe, owner, policy, digests }).await,
            None => Default::default(),
        };
        let (extents, wanted) = outline(stripe, (offset, len), policy.form, chunks.as_ref(), &known);
        let new_bytes = wanted.iter().map(|part| part.len() as u32).sum();
        let layout = (new_bytes > 0 && terms.is_plain && may_store)
            .then(|| core.stripes.place(stripe, new_bytes, policy.storage, wishes, &[]))
            .flatten();
        let passes =
            core.stripes.passes(stripe.session, user, layout.iter().cloned().map(Errand::Store).collect()).await;
        let pass = passes.ok().and_then(|mut one| one.pop()).filter(|pass| pass.portals.iter().all(Option::is_some));
        let reservations = &mut core.state.lock().session.reservations;
        if new_bytes > 0 && pass.is_none() {
            reservations.remove(stripe);
            return Ok(None);
        }
        let outline = Outline { offset, len, policy, stored: Stored { layout, extents }, borrowed };
        Ok(reservations.describe(stripe, outline, core.clock.now()).then_some(Reserved { stripe, wanted, pass }))
    }

    /// Adds a reserved run to the end of the file, if all its shards are on their servers.
    pub async fn adopt_run(&self, handle: Handle, stripe: StripeId, mode: WriteMode) -> Result<()> {
        let (_, outline) = self.core.state.lock().reservation(handle, stripe)?;
        if let Some(layout) = &outline.stored.layout {
            self.core.stripes.confirm_stored(layout).await?;
        }
        self.core.run(|state| state.adopt(handle, stripe, mode)).await
    }

    /// The file's next ranges from `offset` on, end to end; none at its end. A pass is for that range's bytes alone.
    pub async fn locate(&self, handle: Handle, user: u32, offset: u64) -> Result<Vec<Located>> {
        let inode = self.core.state.lock().handles.get(handle)?.inode;
        let (found, size) = (self.extents(inode, offset).await?, self.stat(inode).await?.inode.size);
        let (mut located, mut errands, mut direct, mut at) = (Vec::<Located>::new(), Vec::new(), Vec::new(), offset);
        for info in &found {
            let Some(extent) = info.extent.clip(at..size) else { continue };
            if errands.len() == MAX_ERRANDS_PER_CALL {
                break;
            } else if at < extent.offset {
                located.push(Located { range: at..extent.offset, whereabouts: Whereabouts::Hole });
            }
            at = extent.end();
            let is_worth_a_call = extent.encoding == Encoding::Plain && extent.len as usize > MAX_INLINE_BYTES;
            let place = extent.place().zip(info.layout.clone()).filter(|_| is_worth_a_call);
            if let Some(((_, range), layout)) = place {
                direct.push((located.len(), range.start));
                errands.push(Errand::Fetch { layout, range });
            } else if direct.last().is_none_or(|&(index, _)| index + 1 < located.len())
                && let Some(Located { range, whereabouts: Whereabouts::Indirect }) = located.last_mut()
            {
                range.end = at;
                continue;
            }
            located.push(Located { range: extent.offset..at, whereabouts: Whereabouts::Indirect });
        }
        if located.is_empty() && at < size {
            located.push(Located { range: at..size, whereabouts: Whereabouts::Hole });
        }
        let session = self.core.run(|state| state.session.id.ok_or(Stop::Wait)).await?;
        for ((index, start), pass) in direct.into_iter().zip(self.core.stripes.passes(session, user, errands).await?) {
            located[index].whereabouts = Whereabouts::Stripe { pass, start };
        }
        Ok(located)
    }
}
