//! Follows a change of policy: passes it down the tree, and stores the files' bytes anew.

use super::gathering::Gatherer;
use super::mend::Sight;
use super::{Job, Step};
use crate::leader::Leader;
use crate::state::Command;
use crate::state::keys::Table;
use crate::state::policies::PolicyCommand;
use async_trait::async_trait;
use dfs_common::MIB;
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::wire::report::Conversion;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

const CONVERT: &str = "convert";
const MAX_GATHERINGS: usize = 8;
const ROWS_PER_STEP: usize = 256;
const VISITS_PER_STEP: usize = 2048;
const HEIRS_PER_STEP: usize = 512;
const LEAST_FREE_BYTES: u64 = 32 * MIB as u64;

/// Goes round a table, so that a row that is stuck holds up no other.
#[derive(Default)]
struct Rota {
    next: u64,
}

impl Rota {
    fn rows(&mut self, leader: &Leader, table: Table) -> io::Result<Vec<(InodeId, u64)>> {
        let from = |first| leader.state().list::<u64>(&table.key(), &table.key().number(first), ROWS_PER_STEP);
        let rows = Some(from(self.next)?).filter(|rows| !rows.is_empty()).map_or_else(|| from(0), Ok)?;
        Ok(rows.into_iter().map(|(id, at)| (InodeId(id), at)).collect())
    }

    /// Returns whether any of the rows has moved on. If none has, the next step begins after the first.
    async fn advance(&mut self, leader: &Leader, table: Table, rows: &[(InodeId, u64)]) -> io::Result<bool> {
        let _ =
            leader.propose(Command::Policies(PolicyCommand::Advance(rows.iter().map(|&(id, _)| id).collect()))).await;
        let mut has_moved = false;
        for &(id, at) in rows {
            has_moved |= leader.state().get(&table.key().inode(id))? != Some(at);
        }
        self.next = rows.first().map_or(0, |(id, _)| id.0 + u64::from(!has_moved));
        Ok(has_moved)
    }
}

#[derive(Default)]
pub struct Inherit(Rota);

#[async_trait]
impl Job for Inherit {
    fn name(&self) -> &'static str {
        "inherit"
    }

    fn unit(&self) -> &'static str {
        "directories"
    }

    /// Until it is done, writes are stored under the earlier policy.
    fn yields(&self) -> bool {
        false
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        let state = leader.state();
        let before = state.totals()?.unpassed;
        if before == 0 {
            return Ok(Step::Idle);
        }
        let (mut visited, mut heirs, mut visits) = (Vec::new(), Vec::new(), 0);
        for (dir, from) in self.0.rows(leader, Table::Unpassed)? {
            if visits < VISITS_PER_STEP && heirs.len() < HEIRS_PER_STEP {
                visited.push((dir, from));
                state.scan_heirs(dir, from, |_, heir| {
                    heirs.extend(heir);
                    visits += 1;
                    visits < VISITS_PER_STEP && heirs.len() < HEIRS_PER_STEP
                })?;
            }
        }
        let inherited = async {
            if !heirs.is_empty() {
                let mut custody = leader.custody().await?;
                custody.seize(heirs.clone(), None).await?;
                custody.propose(Command::Policies(PolicyCommand::Inherit(heirs))).await?;
            }
            Ok::<_, dfs_common::wire::meta::MetaError>(())
        };
        let inherited = inherited.await;
        self.0.advance(leader, Table::Unpassed, &visited).await?;
        let left = state.totals()?.unpassed;
        Ok(match inherited {
            Ok(()) if left == 0 => Step::Finished,
            Ok(()) => Step::Worked { done: visited.len() as u64, left, detail: String::new() },
            Err(error) => Step::Waiting { left, detail: error.to_string() },
        })
    }
}

#[derive(Default)]
pub struct Convert {
    rota: Rota,
    /// Where the last step stopped in a file. An extent that cannot be converted holds up its row, but none after it.
    stopped: BTreeMap<InodeId, u64>,
    /// The last exposed stripe that was tried.
    last_exposed: Option<StripeId>,
}

impl Convert {
    /// Moves all else out of a stripe that has plain bytes of an encrypted file. Returns whether anything moved.
    async fn clear_a_stripe(&mut self, leader: &Leader, sight: &Sight) -> io::Result<bool> {
        let table = Table::Exposed.key();
        let from = self.last_exposed.take().map_or(table.clone(), |stripe| table.clone().stripe(stripe).next());
        let first_from = |from| leader.state().stripes_in(&table, from, 1).map(|mut found| found.pop());
        let next = first_from(&from)?.map_or_else(|| first_from(&table), |stripe| Ok(Some(stripe)))?;
        let Some(stripe) = next else { return Ok(false) };
        let (mut gatherer, mut has_moved) = (Gatherer::new(leader.state(), sight)?, false);
        gatherer.clear(stripe, MAX_GATHERINGS)?;
        for gathering in gatherer.gatherings {
            has_moved |= leader.rewrite(sight, vec![gathering]).await?.0 > 0;
        }
        self.last_exposed = Some(stripe);
        Ok(has_moved)
    }

    /// One stripe at a time, so that each finds the chunks of those before it. Returns whether it got any further.
    async fn convert_some(&mut self, leader: &Leader, sight: &Sight) -> io::Result<bool> {
        let (mut gatherer, mut visited, mut visits) = (Gatherer::new(leader.state(), sight)?, Vec::new(), 0);
        for (file, from) in self.rota.rows(leader, Table::Unconverted)? {
            visited.push((file, from));
            let (resumed, mut stopped_at) = (self.stopped.remove(&file).unwrap_or(0).max(from), None);
            leader.state().scan_unfit(file, resumed, |extent, is_unfit| {
                if is_unfit {
                    gatherer.convert(file, &extent)?;
                }
                visits += 1;
                stopped_at = (visits >= VISITS_PER_STEP || gatherer.gatherings.len() > 1).then_some(extent.offset);
                Ok(stopped_at.is_none())
            })?;
            if let Some(offset) = stopped_at {
                if self.stopped.len() >= ROWS_PER_STEP {
                    self.stopped.pop_first();
                }
                self.stopped.insert(file, offset);
                break;
            }
        }
        // The second has only just been begun, and is left for the next step.
        gatherer.gatherings.truncate(1);
        let (bytes, _) = leader.rewrite(sight, gatherer.gatherings).await?;
        Ok(!visited.is_empty() && (self.rota.advance(leader, Table::Unconverted, &visited).await? || bytes > 0))
    }
}

#[async_trait]
impl Job for Convert {
    fn name(&self) -> &'static str {
        CONVERT
    }

    fn unit(&self) -> &'static str {
        "files"
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        let before = leader.conversion()?;
        if before.files + before.stripes == 0 {
            return Ok(Step::Idle);
        }
        let (sight, waiting) =
            (leader.sight()?, |detail: &str| Ok(Step::Waiting { left: before.files, detail: detail.into() }));
        if !leader.can_rewrite(&sight)? || leader.free_bytes()?.is_none_or(|free| free < LEAST_FREE_BYTES) {
            return waiting("the block servers are full, or too few are up");
        } else if !self.clear_a_stripe(leader, &sight).await? && !self.convert_some(leader, &sight).await? {
            return waiting("their bytes cannot be read now, or too few disks are up for their code");
        }
        Ok(match leader.conversion()? {
            Conversion { files: 0, stripes: 0, .. } => Step::Finished,
            Conversion { files: left, .. } => {
                Step::Worked { done: before.files.saturating_sub(left), left, detail: String::new() }
            }
        })
    }
}

impl Leader {
    pub(in crate::leader) fn conversion(&self) -> io::Result<Conversion> {
        let (state, table) = (self.state(), Table::Exposed.key());
        let totals = state.totals()?;
        let stripes = if totals.has_policies { state.stripes_in(&table, &table, ROWS_PER_STEP)?.len() } else { 0 };
        let is_stuck = self.board.lock().is_waiting(CONVERT);
        Ok(Conversion { directories: totals.unpassed, files: totals.unconverted, stripes: stripes as u64, is_stuck })
    }
}
