//! What a sheet has besides its file, in `/.dfs-gateway/sheets/ID/`: `head`, `journal`, `lineage`, `base-0`,
//! `base-1`, and the folders `blobs`, `images` and `present`.

use super::audience::Audience;
use crate::paths::Encoded;
use crate::problem::{Answer, Problem};
use crate::{Gateway, records};
use dfs_client::paths::{File, Filesystem, Identity, OpenOptions};
use dfs_common::policy::PolicyPatch;
use dfs_sheet::Dialect;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub const FOLDER_NAME: &str = "sheets";
/// After `user.`.
pub const STAMP_XATTR: &str = "dfs.sheet";
pub const VERSION: u32 = 1;
const MAX_HEAD_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SheetId(pub u128);

impl SheetId {
    pub fn parse(text: &[u8]) -> Option<Self> {
        u128::from_str_radix(str::from_utf8(text).ok().filter(|text| text.len() == 32)?, 16).ok().map(Self)
    }
}

impl fmt::Display for SheetId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// Ties a sheet to its file. Only the keeper writes it, and its lock is what makes a keeper.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub version: u32,
    pub secret: String,
    pub path: Encoded,
    /// The inode of the file's directory.
    pub dir: u64,
    /// The file's, and that of the one which is about to replace it.
    pub inodes: [u64; 2],
    pub audience: Audience,
    pub dialect: Dialect,
    /// The file last showed the journal up to here.
    pub upto: u64,
    /// Of its bytes then.
    pub hash: Option<String>,
}

impl Head {
    pub async fn read(file: &File) -> Answer<Option<Self>> {
        let bytes = file.read_up_to(MAX_HEAD_BYTES).await?;
        // A rewritten head may have the end of a longer one after it.
        let value = serde_json::Deserializer::from_slice(&bytes).into_iter::<serde_json::Value>().next();
        let Some(Ok(value)) = value else { return Ok(None) };
        if value["version"] != VERSION {
            let version = &value["version"];
            return Err(Problem::unavailable(format!("this sheet is in format {version}: upgrade this gateway")));
        }
        serde_json::from_value(value).map(Some).map_err(Problem::unavailable)
    }

    pub async fn write(&self, file: &File) -> Answer<()> {
        file.write_at(0, &serde_json::to_vec(self).map_err(Problem::unavailable)?).await?;
        Ok(file.sync().await?)
    }

    fn seal(&self, upto: u64) -> blake3::Hash {
        blake3::keyed_hash(blake3::hash(self.secret.as_bytes()).as_bytes(), &upto.to_le_bytes())
    }

    pub fn stamp(&self, id: SheetId, upto: u64) -> String {
        format!("{id} {upto} {}", self.seal(upto))
    }

    pub fn has_sealed(&self, stamp: &Stamp) -> bool {
        self.seal(stamp.upto) == stamp.seal
    }
}

/// On a file, it says which sheet it shows, and up to where. Anyone can write an xattr, so a seal keeps a former reader
/// from claiming what came later.
pub struct Stamp {
    pub id: SheetId,
    pub upto: u64,
    seal: blake3::Hash,
}

impl Stamp {
    pub async fn on(file: &File) -> Answer<Option<Self>> {
        let parse = |bytes: &[u8]| {
            let mut words = str::from_utf8(bytes).ok()?.split(' ');
            let id = SheetId::parse(words.next()?.as_bytes())?;
            Some(Self { id, upto: words.next()?.parse().ok()?, seal: words.next()?.parse().ok()? })
        };
        Ok(file.user_xattr(STAMP_XATTR).await?.as_deref().and_then(parse))
    }
}

pub fn unless_missing<T>(result: dfs_client::paths::Result<T>) -> Answer<Option<T>> {
    match result {
        Err(error) if [libc::ENOENT, libc::ENOTDIR, libc::ESTALE].contains(&error.errno()) => Ok(None),
        result => Ok(Some(result?)),
    }
}

pub fn reading() -> OpenOptions {
    OpenOptions::new().read(true)
}

pub fn writing() -> OpenOptions {
    reading().write(true)
}

/// Besides the sheets it has `open`, which names those that have a keeper, and `places`.
#[derive(Clone)]
pub struct Store {
    /// As root.
    pub fs: Filesystem,
}

impl Store {
    pub async fn of(gateway: &Gateway) -> Answer<Self> {
        // It checks that the folder is root's alone.
        gateway.records().await?;
        Ok(Self { fs: gateway.fs().await?.acting_as(Identity::new(0, 0).umask(0o077)) })
    }

    /// Any sheet's file may be, or come to be, in an encrypted directory.
    pub async fn require_encryption(&self) -> Answer<()> {
        let top = Self::path("");
        self.fs.mkdir_all(&top).await?;
        if self.fs.policy(&top).await?.1.encrypt != Some(true) {
            self.fs.set_policy(&top, Some(PolicyPatch { encrypt: Some(true), ..PolicyPatch::default() })).await?;
        }
        Ok(())
    }

    pub fn path(name: impl AsRef<Path>) -> PathBuf {
        Path::new(records::FOLDER).join(FOLDER_NAME).join(name)
    }

    /// The file that names the last sheet to have been at a place. It finds a sheet whose file a program has replaced.
    pub fn place(dir: u64, path: &Path) -> PathBuf {
        let name = blake3::hash(path.file_name().unwrap_or_default().as_bytes());
        Self::path(format!("places/{dir}-{}", &name.to_hex()[..32]))
    }

    /// Unless another sheet has the place by now.
    pub async fn vacate(&self, head: &Head, id: SheetId) -> Answer<()> {
        let path = Self::place(head.dir, &head.path.0);
        if let Some(place) = unless_missing(self.fs.open(&path, reading()).await)?
            && SheetId::parse(&place.read_up_to(64).await?) == Some(id)
        {
            unless_missing(self.fs.remove(&path).await)?;
        }
        Ok(())
    }

    pub fn folder(&self, id: SheetId) -> Folder {
        Folder { store: self.clone(), id }
    }

    /// Makes its directory too.
    pub async fn create(&self, path: &Path) -> Answer<File> {
        self.fs.mkdir_all(path.parent().unwrap_or(path)).await?;
        Ok(self.fs.open(path, writing().create(true)).await?)
    }

    /// Under its hash, which it returns.
    pub async fn keep(&self, dir: &Path, bytes: &[u8]) -> Answer<String> {
        let name = blake3::hash(bytes).to_string();
        let file = self.create(&dir.join(&name)).await?;
        file.write_at(0, bytes).await?;
        file.close().await?;
        Ok(name)
    }

    pub async fn kept(&self, dir: &Path, name: &str) -> Answer<Vec<u8>> {
        let hash: blake3::Hash = name.parse().map_err(|_| Problem::missing("nothing is kept under that name"))?;
        let bytes = self.fs.open(dir.join(hash.to_string()), reading()).await?.read_up_to(u32::MAX.into()).await?;
        (blake3::hash(&bytes) == hash)
            .then_some(bytes)
            .ok_or_else(|| Problem::unavailable("a part of the sheet is incomplete"))
    }

    /// Nothing if there is no such directory.
    pub async fn list(&self, dir: &Path) -> Answer<Vec<dfs_client::paths::Entry>> {
        let (mut entries, Some(mut listing)) = (Vec::new(), unless_missing(self.fs.list(dir).await)?) else {
            return Ok(Vec::new());
        };
        while let Some(entry) = listing.next().await? {
            entries.push(entry);
        }
        Ok(entries)
    }
}

#[derive(Clone)]
pub struct Folder {
    pub store: Store,
    pub id: SheetId,
}

impl Folder {
    pub fn path(&self, name: &str) -> PathBuf {
        Store::path(format!("{}/{name}", self.id))
    }

    /// It exists while the file may be behind the journal, and is empty unless a keeper has given up for now.
    pub fn marker(&self) -> PathBuf {
        Store::path(format!("open/{}", self.id))
    }

    pub async fn head(&self) -> Answer<Option<Head>> {
        match unless_missing(self.store.fs.open(self.path("head"), reading()).await)? {
            Some(file) => Head::read(&file).await,
            None => Ok(None),
        }
    }
}
