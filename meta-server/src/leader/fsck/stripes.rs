//! Stripes' records, and every index and count that follows from them.

use super::audit::{Audit, Subject};
use crate::state::chunks::Loan;
use crate::state::keys::{self, Table};
use crate::state::{Load, StripeRecord, Use};
use dfs_common::ids::{ServerId, StripeId};
use dfs_common::stripe::placement::Shape;
use std::collections::BTreeMap;
use std::io;

impl Audit<'_> {
    pub fn check_stripes(&mut self) -> io::Result<()> {
        let (mut loads, mut shapes) = (BTreeMap::<ServerId, Load>::new(), BTreeMap::<Shape, u64>::new());
        self.rows(&Table::Loans.key(), |audit, _, loan: Loan| {
            audit.counted.loans += 1;
            loan.into_iter().for_each(|(stripe, part)| *audit.lent.entry(stripe).or_default() += part.len() as u64);
            Ok(())
        })?;
        self.rows(&Table::Stripes.key(), |audit, key, record: StripeRecord| {
            let layout = &record.layout;
            let name = format!("stripe {}", layout.stripe);
            audit.counted.stripes += 1;
            audit.show_progress()?;
            if !layout.is_well_formed() || record.shape.code != layout.code || key[1..] != layout.stripe.to_bytes() {
                audit.fault(Subject::Other(&name), "its record is malformed");
                return Ok(());
            }
            *shapes.entry(record.shape).or_default() += 1;
            for &server in &layout.servers {
                let load = loads.entry(server).or_default();
                *load = Load { shards: load.shards + 1, bytes: load.bytes + u64::from(layout.shard_bytes()) };
            }
            audit.check_use(Subject::Other(&name), &record)?;
            audit.check_homes(Subject::Other(&name), &record)
        })?;
        for (server, load) in loads {
            let (name, key) = (format!("block server {server}"), Table::Loads.key().server(server));
            self.guarded(&name, |audit| audit.expect(Subject::Other(&name), &key, |found: Load| found == load))?;
        }
        for (shape, count) in shapes {
            let (name, key) = (format!("a shape of {} stripes", shape.code), keys::shape(Table::ShapeCounts, shape));
            let fits = |found: (Shape, u64)| found == (shape, count);
            self.guarded(&name, |audit| audit.expect(Subject::Other(&name), &key, fits))?;
        }
        Ok(())
    }

    fn check_use(&mut self, subject: Subject<'_>, record: &StripeRecord) -> io::Result<()> {
        let (stripe, len) = (record.layout.stripe, u64::from(record.layout.len));
        let mut used_bytes = self.lent.remove(&stripe).unwrap_or(0);
        self.counted.stripe_bytes += len;
        self.counted.live_bytes += record.live_bytes();
        self.rows(&Table::StripeUses.key().stripe(stripe), |_, _, used: Use| {
            used_bytes += u64::from(used.share);
            Ok(())
        })?;
        self.compare(subject, "its count of bytes in use", record.used_bytes, used_bytes);
        if record.died.is_some() != (record.used_bytes == 0) {
            self.fault(subject, "is either dead and in use, or unused and never to be collected");
        }
        if record.died.is_some() {
            self.counted.pinned_bytes += len;
            self.expect(subject, &Table::Pinned.key().stripe(stripe), |found: StripeId| found == stripe)?;
        }
        if record.awaits_clearing() {
            self.expect(subject, &Table::Exposed.key().stripe(stripe), |found: StripeId| found == stripe)?;
        }
        match record.sparseness() {
            Some(live) => self
                .expect(subject, &Table::Sparse.key().number(live).stripe(stripe), |found: StripeId| found == stripe),
            None => Ok(()),
        }
    }

    fn check_homes(
        &mut self,
        subject: Subject<'_>,
        StripeRecord { layout, shape, .. }: &StripeRecord,
    ) -> io::Result<()> {
        let (stripe, bad) = (layout.stripe, self.state.bad_shards(layout.stripe)?);
        let names_it = |found: StripeId| found == stripe;
        self.expect(subject, &keys::shape(Table::Shapes, *shape).stripe(stripe), names_it)?;
        if bad != 0 {
            let fits = |(found, _): (StripeId, u64)| names_it(found) && bad >> layout.code.width() == 0;
            self.expect(subject, &Table::BadShards.key().stripe(stripe), fits)?;
        }
        for (index, &server) in layout.servers.iter().enumerate() {
            self.expect(subject, &Table::ServerStripes.key().server(server).stripe(stripe), names_it)?;
            if bad >> index & 1 == 0 && self.state.block_server(server)?.is_none() {
                self.fault(
                    subject,
                    format_args!("shard {index} is on the unknown server {server}, and not queued for repair"),
                );
            }
        }
        Ok(())
    }
}
