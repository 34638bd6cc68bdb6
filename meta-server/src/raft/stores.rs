//! Keeps a bad disk from harming the group: a server that has forgotten a vote or an entry must not take part, and
//! one whose store fails must stop.

use super::{log_store, stored::Applied};
use crate::state::keys;
use dfs_common::kv::{Edit, Export, Kv, Visitor};
use std::io;
use std::sync::Arc;

/// In both stores, before all that is replicated.
const PAIRING: &[u8] = b"\x01pairing";
const BEGUN: &[u8] = b"begun";
const PAIRED: &[u8] = b"paired";

/// Marks two new stores as a pair, or checks that two old ones still are one.
pub fn pair(log: &dyn Kv, state: &dyn Kv) -> io::Result<()> {
    let damaged = |what: &str| Err(io::Error::new(io::ErrorKind::InvalidData, what));
    let mark =
        |kv: &dyn Kv, step: &[u8]| kv.write(vec![Edit::Put(PAIRING.into(), step.into())]).and_then(|()| kv.sync());
    match (log.get(PAIRING)?, state.get(PAIRING)?.as_deref()) {
        (Some(_), None) => return damaged("state/ has been emptied, but log/ has not"),
        (None, Some(PAIRED)) => return damaged("log/ has been emptied, but state/ has not"),
        (Some(_), Some(PAIRED)) => {}
        _ => [(state, BEGUN), (log, PAIRED), (state, PAIRED)].into_iter().try_for_each(|(kv, step)| mark(kv, step))?,
    }
    let applied = state.load::<Applied>(keys::APPLIED)?.and_then(|applied| applied.last);
    if applied.map(|id| id.index) < log_store::purged(log)?.map(|id| id.index) {
        return damaged("state/ is older than the start of log/");
    }
    Ok(())
}

/// What a failure of the stores means for the operator.
pub fn explain(error: &io::Error) -> anyhow::Error {
    const REPLACE: &str = "replace this server with a new one (`dfs invite meta`), or if it was the only one, use \
                           `dfs restore`";
    let newer = |inner: &(dyn std::error::Error + Send + Sync + 'static)| {
        matches!(inner.downcast_ref(), Some(dfs_common::codec::CodecError::NewerVersion(_)))
    };
    match error.kind() {
        _ if error.get_ref().is_some_and(newer) => anyhow::anyhow!("cannot read the metadata: {error}"),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            anyhow::anyhow!("the metadata disk is full ({error}): free some space on it, and start this server again")
        }
        io::ErrorKind::InvalidData => anyhow::anyhow!("the metadata on this disk is damaged ({error}): {REPLACE}"),
        _ => anyhow::anyhow!("the metadata disk fails ({error}): mend that and start again, or {REPLACE}"),
    }
}

/// A store that reports each of its own failures, whoever met it.
pub struct Watched {
    pub kv: Arc<dyn Kv>,
    pub report: Arc<dyn Fn(&io::Error) + Send + Sync>,
}

impl Watched {
    fn check<T>(&self, result: io::Result<T>) -> io::Result<T> {
        result.inspect_err(|error| (self.report)(error))
    }
}

impl Kv for Watched {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.check(self.kv.get(key))
    }

    fn scan(&self, from: &[u8], until: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        let mut visited = Ok(true);
        self.check(self.kv.scan(from, until, &mut |key, value| {
            visited = visit(key, value);
            Ok(matches!(visited, Ok(true)))
        }))?;
        visited.map(drop)
    }

    fn last(&self, from: &[u8], until: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.check(self.kv.last(from, until))
    }

    fn write(&self, edits: Vec<Edit>) -> io::Result<()> {
        self.check(self.kv.write(edits))
    }

    fn sync(&self) -> io::Result<()> {
        self.check(self.kv.sync())
    }

    fn export(self: Arc<Self>, from: &[u8], until: &[u8]) -> io::Result<Export> {
        Ok(Box::new(self.kv.clone().export(from, until)?.map(move |chunk| self.check(chunk))))
    }

    fn with_view(&self, read: &mut dyn FnMut(&dyn Kv) -> io::Result<()>) -> io::Result<()> {
        self.kv.with_view(read)
    }

    fn compact(&self) -> io::Result<()> {
        self.check(self.kv.compact())
    }

    fn disk_bytes(&self) -> io::Result<u64> {
        self.kv.disk_bytes()
    }
}
