//! The leader's word to the block servers: who may do what there, and who may do nothing.

use super::Leader;
use super::access::Access;
use dfs_common::grant::{Errand, Grant, Scope, SignedGrant, Stamp};
use dfs_common::ids::{InodeId, SessionId, StripeId};
use dfs_common::namespace::Rights;
use dfs_common::trust::Identity;
use dfs_common::wire::meta::{MAX_ERRANDS_PER_CALL, MetaError, MetaReply, MetaResult, Orders};
use dfs_common::wire::session::{Hold, Part, Want};
use std::io;
use std::ops::Range;

/// Bounds the work for a range that very many copies share.
const MAX_USES_JUDGED: usize = 4096;

impl Leader {
    fn stamp(&self) -> Stamp {
        let mut last = self.last_stamp.lock();
        *last = (*last + 1).max(self.now().since(self.since).as_micros() as u64);
        Stamp { generation: self.generation, term: self.term, micros: *last }
    }

    pub(super) fn grant(&self, holder: &str, scope: Scope) -> SignedGrant {
        self.signer.sign(&Grant { holder: holder.into(), issued: self.stamp(), scope })
    }

    pub(super) fn grant_session(&self, holder: &Identity, session: SessionId) -> SignedGrant {
        let rights: Rights = holder.rights;
        self.grant(
            &holder.to_string(),
            Scope::Session { session, write: !rights.read_only, read_all: rights.reads_all() },
        )
    }

    /// The holder may read every stripe, so this gives away nothing that its session's own grant does not allow.
    pub(super) fn grant_bearers(
        &self,
        holder: &str,
        session: SessionId,
        user: u32,
        errands: Vec<Errand>,
    ) -> MetaResult {
        let is_fit = |errand: &Errand| {
            let layout = errand.layout();
            layout.is_well_formed() && (matches!(errand, Errand::Fetch { .. }) || layout.stripe.session == session)
        };
        if errands.len() > MAX_ERRANDS_PER_CALL || !errands.iter().all(is_fit) {
            return Err(MetaError::Refused(format!(
                "one call grants up to {MAX_ERRANDS_PER_CALL} errands, and storing only for the session's own stripes"
            )));
        }
        let grant = |errand| self.grant(holder, Scope::Bearer { user, errand });
        Ok(MetaReply::Grants(errands.into_iter().map(grant).collect()))
    }

    /// The grant covers whole extents, so that it serves the reads that follow too.
    pub(super) fn grant_range(
        &self,
        holder: &Identity,
        session: SessionId,
        file: InodeId,
        stripe: StripeId,
        wanted: Range<u32>,
    ) -> io::Result<MetaReply> {
        let state = self.state();
        let Some(record) = state.stripe(stripe)? else { return Ok(MetaReply::Done) };
        let (mut access, mut readable, mut judged) = (Access::new(&state, holder.rights), Vec::<Range<u32>>::new(), 0);
        state.scan_uses_of(stripe, file, |used| {
            let is_known = readable.iter().any(|known| known.start <= used.range.start && used.range.end <= known.end);
            if used.range.start < wanted.end && wanted.start < used.range.end && !is_known {
                let end = used.end();
                let inode =
                    if file.is_frozen() && state.shows_extent(file, used.inode, end)? { file } else { used.inode };
                let kept = self.coordinator.lock().proven_hold(session, inode) > Hold::Nothing;
                let want = Want { inode, hold: Hold::Shared, part: Part::Extents(0..0) };
                if state.find_inode(inode)?.is_some() && access.refusal(&want, kept)?.is_none() {
                    readable.push(used.range);
                }
                judged += 1;
            }
            Ok(judged < MAX_USES_JUDGED)
        })?;
        readable.sort_by_key(|range| range.start);
        let joined = readable.into_iter().reduce(|joined, next| match next.start <= joined.end {
            true => joined.start..joined.end.max(next.end),
            false => joined,
        });
        Ok(match joined.filter(|range| range.start <= wanted.start && wanted.end <= range.end) {
            Some(range) => {
                let scope = Scope::Range { layout: record.layout, range: range.clone() };
                MetaReply::Grant { grant: self.grant(&holder.to_string(), scope), range }
            }
            None => MetaReply::Done,
        })
    }

    /// `known` is how many revocations the server has heard of, in this generation.
    pub(super) fn orders(&self, known: Option<u64>) -> io::Result<Orders> {
        let (state, fleet) = (self.state(), self.fleet.lock());
        let revocations = state.totals()?.revocations;
        let peers = fleet.records().iter().filter(|record| !record.replaced);
        Ok(Orders {
            now: self.stamp(),
            grant_key: self.signer.key(),
            revocations,
            revoked: (known != Some(revocations)).then(|| state.revoked()).transpose()?,
            peers: peers.map(|record| (record.id, record.registration.address.clone())).collect(),
            metas: crate::membership::addresses(&self.server),
        })
    }
}
