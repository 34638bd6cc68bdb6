//! The replicated state, and the commands that change it.
//!
//! Applying is deterministic: every time and id is in the command or in the state. A command applies whole or not
//! at all.

mod effects;
mod garbage;
pub mod keys;
mod records;
mod sessions;
mod settings;
mod txn;

pub use records::{BlockRecord, Session, Stamped, StripeRecord, Totals};
pub use settings::Settings;
pub use txn::{Txn, damaged};

use dfs_common::clock::Timestamp;
use dfs_common::ids::{InodeId, ServerId, SessionId, StripeId};
use dfs_common::kv::{Edit, Kv};
use dfs_common::namespace::{Effect, Inode, Kind, Refusal};
use dfs_common::stripe::{Code, ShardId};
use dfs_common::wire::meta::{Batch, MetaError, Registration};
use keys::Table;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::ops::Range;
use std::{fmt, io};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    /// Makes the root directory, unless it exists.
    Format {
        generation: u32,
        code: Code,
        uid: u32,
        gid: u32,
        time: Timestamp,
    },
    Set {
        key: String,
        value: String,
    },
    Register {
        server: ServerId,
        registration: Registration,
    },
    OpenSession {
        owner: String,
        nonce: u128,
    },
    /// Fences the session: none of its batches applies after this.
    EndSession(SessionId),
    GrantInodes {
        session: SessionId,
        count: u32,
    },
    Commit(Batch),
    /// Frees orphans that no session holds, as far as one command's bound on work allows.
    Purge(Vec<InodeId>),
    /// The server has erased its dead shards with serials below this.
    Erased {
        server: ServerId,
        below: u64,
    },
    MarkBad(ShardId),
}

impl Command {
    /// An upper bound on its encoded length, near enough.
    pub fn weight(&self) -> usize {
        256 + match self {
            Self::Commit(batch) => batch.changes.iter().map(|change| change.op.weight()).sum(),
            Self::Purge(inodes) => 9 * inodes.len(),
            _ => 0,
        }
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Commit(batch) => write!(f, "batch {} of session {}", batch.number, batch.session),
            other => write!(f, "{other:?}"),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Done,
    Session(SessionId, Range<InodeId>),
    Inodes(Range<InodeId>),
    Refused(MetaError),
}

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
    /// Stripes that were added or lost a use. Those left with none die at the end, not before: splitting an extent
    /// drops a use and then adds two.
    doubtful_stripes: BTreeSet<StripeId>,
}

/// Returns the edits that the caller must write, atomically, before the next command.
pub fn apply(kv: &dyn Kv, command: &Command) -> io::Result<(Outcome, Vec<Edit>)> {
    let txn = Txn::new(kv);
    let before = txn.totals()?;
    let mut update = Update { txn, totals: before.clone(), doubtful_stripes: BTreeSet::new() };
    match update.run(command) {
        Ok(outcome) => {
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
            Command::OpenSession { owner, nonce } => return self.open_session(owner, *nonce),
            Command::GrantInodes { session, count } => return self.grant_inodes(*session, *count),
            Command::Commit(batch) => self.commit(batch)?,
            Command::EndSession(session) => self.txn.delete(Table::Sessions.key().session(*session)),
            &Command::Format { generation, code, uid, gid, time } if self.totals.next_inode == 0 => {
                self.totals =
                    Totals { generation, next_inode: InodeId::ROOT.0 + 1, next_session: 1, ..Totals::default() };
                self.txn.put(keys::SETTINGS.into(), &Settings::with_code(code));
                self.write(Effect::AddInode(InodeId::ROOT, Inode::new(Kind::Directory, 0o755, uid, gid, time)))?;
            }
            Command::Format { .. } => {}
            Command::Set { key, value } => {
                let mut settings = self.txn.settings()?;
                settings.set(key, value);
                self.txn.put(keys::SETTINGS.into(), &settings);
            }
            Command::Register { server, registration } => self.register(*server, registration)?,
            Command::Purge(inodes) => self.purge(inodes)?,
            Command::Erased { server, below } => self.forget_erased(*server, *below)?,
            Command::MarkBad(shard) => self.mark_bad(*shard)?,
        }
        Ok(Outcome::Done)
    }

    fn register(&mut self, id: ServerId, registration: &Registration) -> io::Result<()> {
        for old in self.txn.all::<BlockRecord>(Table::BlockServers)? {
            if old.registration.name == registration.name && old.registration.address == registration.address {
                self.txn.put(Table::BlockServers.key().server(old.id), &BlockRecord { replaced: true, ..old });
            }
        }
        let record = BlockRecord { id, registration: registration.clone(), replaced: false };
        self.txn.put(Table::BlockServers.key().server(id), &record);
        Ok(())
    }

    fn mark_bad(&mut self, shard: ShardId) -> io::Result<()> {
        let current = |record: StripeRecord| record.layout.code == shard.code;
        if self.txn.stripe(shard.stripe)?.is_some_and(current) && usize::from(shard.index) < shard.code.width() {
            let key = Table::BadShards.key().stripe(shard.stripe);
            let (_, mask): (StripeId, u64) = self.txn.get(&key)?.unwrap_or_default();
            self.txn.put(key, &(shard.stripe, mask | 1 << shard.index));
        }
        Ok(())
    }
}
