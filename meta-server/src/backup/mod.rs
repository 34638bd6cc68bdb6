//! Backups of the metadata and the cluster's key, and the two ways to go on after the metadata servers are lost.
//!
//! On the wire, the leader answers with a `BackupReport`, then sends the state in chunks, the last one empty. The
//! caller says `true` once the file is durable, and the leader answers once it has sealed the backup.

pub(crate) mod file;
mod revival;
pub(crate) mod shelf;

pub use file::Flaw;
pub use revival::{Revived, recover, restore};

use crate::raft::offline;
use crate::state::keys::{self, Table};
use crate::state::{BlockRecord, Txn};
use anyhow::Context;
use dfs_common::ids::ServerId;
use dfs_common::kv::{Chunk, Edit, Kv, MemoryKv};
use dfs_common::net::{Frame, LeaderLink, Stream};
use dfs_common::threads::Threads;
use dfs_common::trust::Authority;
use dfs_common::wire::meta::{Member, MetaReply, MetaRequest, MetaResult, Registration};
use dfs_common::wire::report::BackupReport;
use file::{Reader, Writer};
use std::path::Path;
use std::time::Duration;
use tokio::time::timeout;

const LEADER_LIMIT: Duration = Duration::from_secs(10);
/// For each frame, either way.
pub(crate) const STEP_LIMIT: Duration = Duration::from_secs(120);

/// Writes a backup to a new file. `progress` is told how many bytes it has so far.
pub async fn download(link: &LeaderLink, path: &Path, mut progress: impl FnMut(u64)) -> anyhow::Result<BackupReport> {
    let unwritable = || format!("cannot write the backup {}", path.display());
    let broken = "the backup broke off, and nothing was written: take it again";
    let mut writer = Writer::create(path).with_context(unwritable)?;
    let place = format!("{}:{}", nix::unistd::gethostname()?.display(), std::path::absolute(path)?.display());
    let (first, mut stream) = link.open(LEADER_LIMIT, &MetaRequest::Backup { place }).await?;
    let report: BackupReport = first.message::<MetaResult>()??.into_report()?;
    writer.append(&report.taken).with_context(unwritable)?;
    loop {
        let chunk: Chunk =
            timeout(STEP_LIMIT, stream.source.receive()).await.context(broken)?.context(broken)?.message()?;
        if chunk.is_empty() {
            break;
        }
        writer = Threads::Real.run(move || writer.append(&chunk).map(|()| writer)).await.with_context(unwritable)?;
        progress(writer.bytes);
    }
    Threads::Real.run(move || writer.finish()).await.with_context(unwritable)?;
    if !confirm(&mut stream).await.unwrap_or(false) && !is_retained(link, report.id).await? {
        std::fs::remove_file(path).with_context(unwritable)?;
        anyhow::bail!(broken);
    }
    Ok(report)
}

async fn confirm(stream: &mut Stream) -> anyhow::Result<bool> {
    stream.sink.send(Frame::new(&true)).await?;
    Ok(timeout(STEP_LIMIT, stream.source.receive()).await??.message::<MetaResult>()? == Ok(MetaReply::Done))
}

async fn is_retained(link: &LeaderLink, id: u64) -> anyhow::Result<bool> {
    let unknown =
        || format!("the file is whole, but see whether `dfs backup --list` shows backup {id}; if not, take it again");
    let reply = link.call_within(LEADER_LIMIT, &MetaRequest::Backups).await.with_context(unknown)?;
    Ok(reply.into_report::<Vec<BackupReport>>()?.iter().any(|backup| backup.id == id))
}

pub struct Summary {
    /// Seconds since 1970.
    pub taken: i64,
    pub inodes: u64,
    /// Of the file.
    pub bytes: u64,
    pub authority: Authority,
    pub metas: Vec<Member>,
    pub blocks: Vec<(ServerId, Registration)>,
}

/// Verifies the whole file. It blocks.
pub fn inspect(path: &Path) -> anyhow::Result<Summary> {
    summarise(path).with_context(|| format!("cannot use the backup {}", path.display()))
}

fn summarise(path: &Path) -> anyhow::Result<Summary> {
    let (mut reader, outline) = (Reader::open(path)?, MemoryKv::default());
    let wanted = |key: &[u8]| {
        [keys::APPLIED, keys::TOTALS, keys::AUTHORITY].contains(&key) || key.starts_with(&[Table::BlockServers as u8])
    };
    while let Some(chunk) = reader.next_chunk()? {
        let rows = chunk.into_iter().filter(|(key, _)| wanted(key));
        outline.write(rows.map(|(key, value)| Edit::Put(key.into(), value.into())).collect())?;
    }
    let state = Txn::new(&outline);
    let blocks = state.all::<BlockRecord>(Table::BlockServers)?.into_iter().filter(|record| !record.replaced);
    Ok(Summary {
        taken: reader.taken,
        inodes: state.totals()?.inodes,
        bytes: reader.bytes,
        authority: state.authority()?,
        metas: offline::members(&outline)?,
        blocks: blocks.map(|record| (record.id, record.registration)).collect(),
    })
}
