//! Reading a file for a download, which must not pass a mixture of two versions off as either.

use crate::problem::Answer;
use bytes::Bytes;
use dfs_client::paths::{File, Metadata};
use dfs_common::KIB;
use std::ops::Range;

const CHUNK_BYTES: u64 = 256 * KIB as u64;

pub enum Next {
    Bytes(Bytes),
    End,
    /// What has been read may be of two versions. It comes in place of the last bytes at the latest.
    Changed,
}

pub struct Reading {
    file: File,
    found: Metadata,
    left: Range<u64>,
    /// The first chunk, and where it is.
    first: Option<(u64, Bytes)>,
}

impl Reading {
    pub fn new(file: File, found: Metadata, range: Range<u64>) -> Self {
        Self { file, found, left: range, first: None }
    }

    /// A log that has only grown counts as unchanged.
    async fn has_changed(&self) -> Answer<bool> {
        let now = self.file.stat().await?;
        Ok(match &self.first {
            Some((at, bytes)) if now.size > self.found.size => self.file.read_at(*at, bytes.len()).await? != bytes,
            _ => (now.size, now.modified) != (self.found.size, self.found.modified),
        })
    }

    pub async fn next(&mut self) -> Answer<Next> {
        let Range { start, end } = self.left;
        if start >= end {
            return Ok(Next::End);
        }
        let bytes = self.file.read_at(start, (CHUNK_BYTES - start % CHUNK_BYTES).min(end - start) as usize).await?;
        self.left.start += bytes.len() as u64;
        self.first.get_or_insert_with(|| (start, bytes.clone()));
        let is_doubtful = bytes.is_empty() || (self.left.is_empty() && self.has_changed().await?);
        Ok(if is_doubtful { Next::Changed } else { Next::Bytes(bytes) })
    }
}
