//! The replicated state, and the commands that change it.
//!
//! Applying is deterministic: every time and id is in the command or in the state. A command applies whole or not
//! at all.

mod backups;
pub mod chunks;
mod command;
mod effects;
mod frozen;
mod garbage;
pub mod history;
pub mod holders;
pub mod keys;
mod past;
mod paths;
pub mod policies;
mod records;
mod repack;
mod rhythms;
mod servers;
mod sessions;
mod settings;
pub mod snapshots;
mod stripes;
mod tallies;
pub mod trash;
mod txn;
pub mod users;

pub use command::{Command, Move, Origin, Outcome};
pub use effects::TINY_BYTES;
pub use garbage::job_session;
pub use past::{Shadow, Thinning, past, split_past};
pub use records::{BackupRecord, BlockRecord, Cursor, Load, Packable, Session, Stamped, StripeRecord, Totals};
pub use servers::RELABELLED;
pub use settings::Settings;
pub use stripes::{MAX_USES_VISITED, Use};
pub use tallies::Limits;
pub use txn::{Txn, damaged};

use crate::Safeguards;
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::kv::{Edit, Kv};
use dfs_common::namespace::{Effect, Inode, Kind, Refusal};
use dfs_common::wire::meta::MetaError;
use dfs_common::wire::status::Restore;
use keys::Table;
use std::collections::BTreeSet;
use std::{fmt, io};

/// Lower numbers are for certificates that `dfs up` and `dfs init` issue before there is a cluster to ask.
pub const FIRST_HOLDER: u32 = 1000;

pub enum Rejection {
    /// Every replica refuses alike.
    Refused(MetaError),
    /// This replica cannot go on.
    Disk(io::Error),
}

impl From<io::Error> for Rejection {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        refuse(refusal)
    }
}

fn refuse(reason: impl fmt::Display) -> Rejection {
    Rejection::Refused(MetaError::Refused(reason.to_string()))
}

/// One command at work. Its methods are spread over this module's files, by subject.
struct Update<'a> {
    txn: Txn<'a>,
    totals: Totals,
    safeguards: Safeguards,
    /// Stripes that were added or lost a use. Those left with none die at the end, not before: splitting an extent
    /// drops a use and then adds two.
    doubtful_stripes: BTreeSet<StripeId>,
    /// The change at hand is a copy.
    sharing: bool,
    ledger: tallies::Ledger,
    chronicle: history::Chronicle,
    coverage: past::Coverage,
}

/// Returns the edits that the caller must write, atomically, before the next command.
pub fn apply(kv: &dyn Kv, command: &Command, safeguards: Safeguards) -> io::Result<(Outcome, Vec<Edit>)> {
    let txn = Txn::new(kv);
    let before = txn.totals()?;
    let mut update = Update {
        txn,
        totals: before.clone(),
        safeguards,
        doubtful_stripes: BTreeSet::new(),
        sharing: false,
        ledger: Default::default(),
        chronicle: Default::default(),
        coverage: Default::default(),
    };
    match update.run(command).and_then(|outcome| update.settle_tallies().map(|()| outcome)) {
        Ok(outcome) => {
            update.write_history();
            update.bury_unused_stripes()?;
            if update.totals != before {
                update.txn.put(keys::TOTALS.into(), &update.totals);
            }
            Ok((outcome, update.txn.into_edits()))
        }
        Err(Rejection::Refused(error)) => Ok((Outcome::Refused(error), Vec::new())),
        Err(Rejection::Disk(error)) => Err(error),
    }
}

impl Update<'_> {
    fn run(&mut self, command: &Command) -> Result<Outcome, Rejection> {
        match command {
            Command::Moved { term, .. } | Command::Repack { term, .. } | Command::Discard { term, .. }
                if *term != self.totals.term =>
            {
                return Err(Rejection::Refused(MetaError::NotLeader));
            }
            Command::OpenSession { owner, nonce, rights } => return self.open_session(owner, *nonce, *rights),
            Command::GrantInodes { session, count } => return self.grant_inodes(*session, *count),
            Command::Commit(batch) => self.commit(batch)?,
            Command::EndSession(_) if !self.safeguards.fencing => {}
            Command::EndSession(session) => self.end_session(*session)?,
            Command::Format { generation, code, uid, gid, time, authority, settings }
                if self.totals.next_inode == 0 =>
            {
                self.totals = Totals {
                    generation: *generation,
                    next_inode: InodeId::ROOT.0 + 1,
                    next_session: 1,
                    next_holder: FIRST_HOLDER,
                    ..Totals::default()
                };
                self.txn.put(keys::SETTINGS.into(), &Settings::new(*code, settings));
                self.txn.put(keys::AUTHORITY.into(), authority);
                self.write(Effect::AddInode(InodeId::ROOT, Inode::new(Kind::Directory, 0o755, *uid, *gid, *time)))?;
            }
            Command::Format { .. } => {}
            Command::Set { key, value } => {
                let mut settings = self.txn.settings()?;
                settings.set(key, value);
                self.txn.put(keys::SETTINGS.into(), &settings);
            }
            Command::Register { server, registration } => self.register(*server, registration)?,
            Command::Drain { server, draining } => self.edit_server(*server, |record| record.draining = *draining)?,
            Command::WriteOff(server) => self.edit_server(*server, |record| record.written_off = true)?,
            Command::DropServer(server) => self.drop_server(*server)?,
            Command::Purge(inodes) => self.purge(inodes)?,
            Command::Erased { server, below } => self.forget_erased(*server, *below)?,
            Command::MarkBad(shards) => self.mark_bad(shards)?,
            Command::Lead { term } => self.lead(*term)?,
            Command::Moved { from, to, good, bad, .. } => self.move_stripe(from, to, *good, *bad)?,
            Command::Repack { new, moves, .. } => self.repack(new.as_ref(), moves)?,
            Command::Discard { server, shards, .. } => self.discard(*server, shards)?,
            Command::Unpin(stripes) => self.doubtful_stripes.extend(stripes),
            Command::SaveCursor { job, server, cursor } => self.txn.put(keys::cursor(job, *server), cursor),
            Command::BeginBackup { taken, scheduled, place } => return self.begin_backup(*taken, *scheduled, place),
            Command::SealBackup(id) => self.seal_backup(*id)?,
            Command::ForgetBackup(id) => self.txn.delete(Table::Backups.key().number(*id)),
            Command::Restored { generation } => self.restored(*generation)?,
            Command::SetRestore(_) if self.totals.restore == Restore::None => {}
            Command::SetRestore(restore) => {
                (self.totals.restore, self.totals.collects_other_generations) = (*restore, *restore == Restore::None);
            }
            Command::Holders(command) => return self.holders(command),
            Command::Users(command) => self.users(command)?,
            Command::SetQuota { account, bytes, files } => self.set_quota(*account, *bytes, *files)?,
            Command::Snapshots(command) => self.snapshots(command)?,
            Command::Trash(command) => return self.trash(command),
            Command::Age { from, millis } if *from == self.totals.uptime => self.totals.uptime += millis,
            Command::Age { .. } => {}
            Command::ForgetEvents { before } => self.forget_events(*before)?,
            Command::Lend { until, parts } => self.lend(*until, parts)?,
            Command::Policies(command) => self.policies(command)?,
            Command::Label { server, class, always_on } => self.label(*server, *class, *always_on)?,
            Command::NoteHour { hour, servers, uids } => self.note_hour(*hour, servers, uids)?,
        }
        Ok(Outcome::Done)
    }

    fn lead(&mut self, term: u64) -> Result<(), Rejection> {
        if term < self.totals.term {
            return Err(Rejection::Refused(MetaError::NotLeader));
        }
        if std::mem::replace(&mut self.totals.term, term) < term {
            self.drop_unsealed_backups()?;
        }
        Ok(())
    }
}
