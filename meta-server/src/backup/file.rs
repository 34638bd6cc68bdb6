//! A backup on disk: a magic line, a format version, and records that each hash all before them. The first record says
//! when it was taken; the rest are chunks of the state, the last one empty.

use dfs_common::codec::{self, CodecError, FORMAT_VERSION, MAX_ENCODED_BYTES};
use dfs_common::data_folder::sync_parent;
use dfs_common::kv::Chunk;
use serde::{Serialize, de::DeserializeOwned};
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

const MAGIC: &[u8; 11] = b"dfs backup\n";
pub const DRAFT_PREFIX: &str = ".dfs-backup-draft-";

#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    #[error("it is not a dfs backup: name a file that `dfs backup` wrote")]
    Foreign,
    #[error("it is truncated, at byte {0}: copy it again, or use another backup")]
    Truncated(u64),
    #[error("it is damaged, after byte {0}: use another copy, or another backup")]
    Damaged(u64),
    #[error(transparent)]
    Format(#[from] CodecError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

fn chained(previous: &[u8; 32], bytes: &[u8]) -> [u8; 32] {
    blake3::keyed_hash(previous, bytes).into()
}

/// The file gets its name only when it is whole and durable, and only its owner can read it: it holds the cluster's key.
pub struct Writer {
    draft: NamedTempFile,
    path: PathBuf,
    hash: [u8; 32],
    pub bytes: u64,
}

impl Writer {
    pub fn create(path: &Path) -> io::Result<Self> {
        if path.symlink_metadata().is_ok() {
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, "it exists already; choose another name"));
        }
        let path = std::path::absolute(path)?;
        let folder = path.parent().unwrap_or(&path);
        folder.metadata()?;
        let mut draft = tempfile::Builder::new().prefix(DRAFT_PREFIX).tempfile_in(folder)?;
        draft.write_all(&[&MAGIC[..], &[FORMAT_VERSION]].concat())?;
        Ok(Self { draft, path, hash: [0; 32], bytes: MAGIC.len() as u64 + 1 })
    }

    /// First the time, as seconds since 1970, and then each chunk.
    pub fn append<T: Serialize>(&mut self, record: &T) -> io::Result<()> {
        let bytes = codec::encode(record);
        self.hash = chained(&self.hash, &bytes);
        let lengths = [bytes.len() as u32, !(bytes.len() as u32)].map(u32::to_le_bytes);
        let record = [lengths.as_flattened(), &self.hash, &bytes].concat();
        self.bytes += record.len() as u64;
        self.draft.as_file_mut().write_all(&record)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.append(&Chunk::new())?;
        self.draft.as_file().sync_all()?;
        self.draft.persist_noclobber(&self.path)?;
        sync_parent(&self.path)
    }
}

pub struct Reader {
    file: File,
    hash: [u8; 32],
    /// How many have been read and found good.
    pub bytes: u64,
    pub taken: i64,
}

impl Reader {
    pub fn open(path: &Path) -> Result<Self, Flaw> {
        if !path.metadata()?.is_file() {
            return Err(Flaw::Foreign);
        }
        let (file, mut start) = (File::open(path)?, Vec::new());
        let bytes = (&file).take(MAGIC.len() as u64 + 1).read_to_end(&mut start)? as u64;
        match start.strip_prefix(MAGIC) {
            Some(&[version]) => codec::check_version(version)?,
            _ if !start.is_empty() && MAGIC.starts_with(&start) => return Err(Flaw::Truncated(bytes)),
            _ => return Err(Flaw::Foreign),
        }
        let mut reader = Self { file, hash: [0; 32], bytes, taken: 0 };
        reader.taken = reader.record()?;
        Ok(reader)
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<(), Flaw> {
        match self.file.read_exact(buffer) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(Flaw::Truncated(self.file.metadata()?.len()))
            }
            other => Ok(other?),
        }
    }

    fn record<T: DeserializeOwned>(&mut self) -> Result<T, Flaw> {
        let (mut lengths, mut hash) = ([[0; 4]; 2], [0; 32]);
        self.fill(lengths.as_flattened_mut())?;
        self.fill(&mut hash)?;
        let [len, inverse] = lengths.map(u32::from_le_bytes);
        if len != !inverse || len as usize > MAX_ENCODED_BYTES {
            return Err(Flaw::Damaged(self.bytes));
        }
        let mut bytes = vec![0; len as usize];
        self.fill(&mut bytes)?;
        if hash != chained(&self.hash, &bytes) {
            return Err(Flaw::Damaged(self.bytes));
        }
        self.hash = hash;
        self.bytes += (size_of_val(&lengths) + hash.len() + bytes.len()) as u64;
        Ok(codec::decode(&bytes)?)
    }

    /// `None` once all of the file has been found good.
    pub fn next_chunk(&mut self) -> Result<Option<Chunk>, Flaw> {
        let chunk: Chunk = self.record()?;
        if chunk.is_empty() && self.file.read(&mut [0])? > 0 {
            return Err(Flaw::Damaged(self.bytes));
        }
        Ok(Some(chunk).filter(|chunk| !chunk.is_empty()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;
    use std::os::unix::fs::PermissionsExt;

    fn chunks() -> Vec<Chunk> {
        vec![vec![("a".into(), "1".into())], vec![("b".into(), "2".into())]]
    }

    fn begin(path: &Path) -> Writer {
        let mut writer = Writer::create(path).unwrap();
        writer.append(&7i64).unwrap();
        chunks().iter().for_each(|chunk| writer.append(chunk).unwrap());
        writer
    }

    fn read(path: &Path) -> Result<Vec<Chunk>, Flaw> {
        let mut reader = Reader::open(path)?;
        std::iter::from_fn(|| reader.next_chunk().transpose()).collect()
    }

    #[test]
    fn a_backup_appears_whole_and_private_or_not_at_all_and_replaces_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("backup");
        drop(begin(&path));
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
        let rival = begin(&path);
        begin(&path).finish().unwrap();
        assert_eq!(rival.finish().unwrap_err().kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(read(&path).unwrap(), chunks());
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn every_cut_and_every_changed_byte_is_refused_by_name() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("backup");
        begin(&path).finish().unwrap();
        let whole = fs::read(&path).unwrap();
        let flaw = |bytes: &[u8]| fs::write(&path, bytes).map(|()| read(&path).unwrap_err()).unwrap();
        for at in 1..whole.len() {
            assert!(matches!(flaw(&whole[..at]), Flaw::Truncated(len) if len == at as u64));
            let mut changed = whole.clone();
            changed[at] ^= 0x40;
            match flaw(&changed) {
                Flaw::Foreign => assert!(at < MAGIC.len()),
                Flaw::Format(CodecError::NewerVersion(_)) => assert_eq!(at, MAGIC.len()),
                other => assert!(matches!(other, Flaw::Damaged(_)), "{other}"),
            }
        }
        assert!(matches!(flaw(&[&whole[..], b"more"].concat()), Flaw::Damaged(_)));
    }
}
