//! Logins, tokens, shares and unfinished uploads, as small files in `/.dfs-gateway/UID/`, which only root can enter.
//!
//! A key is `UID.SECRET`. Its record is named by a hash of the secret, so the files give nobody a key.

use crate::Gateway;
use crate::paths::{Encoded, seconds};
use crate::problem::{Answer, Problem};
use axum::http::StatusCode;
use dfs_client::paths::{File, Filesystem, Identity, Kind, OpenOptions};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

pub const FOLDER: &str = "/.dfs-gateway";
const MAX_OF_A_KIND: usize = 256;
const MAX_RECORD_BYTES: usize = 64 * 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub user: String,
    /// When that user was added, which tells them from an earlier one of the same name.
    pub added: i64,
    /// Seconds since 1970, as is the next.
    pub created: i64,
    pub expires: Option<i64>,
    #[serde(flatten)]
    pub grants: Grants,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Grants {
    /// `proof` changes with the password.
    Login {
        proof: String,
    },
    Token {
        proof: String,
        name: String,
    },
    /// Without `with`, it is a link. A file also has its `parent`'s inode, and a directory has none.
    /// That is 0 once the file has been found missing: no other then takes its place.
    Share {
        path: Encoded,
        inode: u64,
        parent: Option<u64>,
        with: Option<Recipient>,
        write: bool,
    },
    /// It leads the recipient to a share.
    Received {
        from: u32,
    },
    Upload {
        share: Option<String>,
        partial: Encoded,
        inode: u64,
        path: Encoded,
        length: u64,
        replace: bool,
        modified: Option<u32>,
        done: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recipient {
    pub user: String,
    pub uid: u32,
    pub added: i64,
}

/// Where a record is. `id` is no secret.
#[derive(Clone, Debug)]
pub struct Place {
    pub uid: u32,
    pub kind: &'static str,
    pub id: String,
}

pub fn now() -> i64 {
    seconds(SystemTime::now())
}

pub fn after(span: Duration) -> Option<i64> {
    Some(now().saturating_add_unsigned(span.as_secs()))
}

impl Place {
    /// Also returns the key.
    pub fn fresh(uid: u32, kind: &'static str) -> (Self, String) {
        let secret = format!("{:032x}", rand::random::<u128>());
        (Self::of_secret(uid, kind, &secret), format!("{uid}.{secret}"))
    }

    fn of_secret(uid: u32, kind: &'static str, secret: &str) -> Self {
        Self { uid, kind, id: blake3::hash(secret.as_bytes()).to_hex()[..32].into() }
    }

    pub fn of_key(kind: &'static str, key: &str) -> Option<Self> {
        let (uid, secret) = key.split_once('.')?;
        Some(Self::of_secret(uid.parse().ok()?, kind, secret))
    }

    pub fn of_id(uid: u32, kind: &'static str, id: &str) -> Option<Self> {
        (id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit())).then(|| Self { uid, kind, id: id.into() })
    }

    fn path(&self) -> PathBuf {
        format!("{FOLDER}/{}/{}-{}", self.uid, self.kind, self.id).into()
    }
}

impl Record {
    fn has_expired(&self) -> bool {
        self.expires.is_some_and(|expires| expires <= now())
    }
}

fn unless_missing<T>(result: dfs_client::paths::Result<T>) -> Answer<Option<T>> {
    match result {
        Err(error) if error.errno() == libc::ENOENT => Ok(None),
        result => Ok(Some(result?)),
    }
}

pub struct Records<'a>(Filesystem, &'a Gateway);

impl Gateway {
    pub async fn records(&self) -> Answer<Records<'_>> {
        let fs = self.fs().await?.acting_as(Identity::new(0, 0).umask(0o077));
        // Whoever may write in the top directory could put a folder of their own there.
        match unless_missing(fs.lstat(FOLDER).await)? {
            Some(found) if found.kind != Kind::Directory || found.uid != 0 || found.mode & 0o077 != 0 => Err(
                Problem::unavailable(format!("{FOLDER} must be a directory of root's with mode 0700: move it away")),
            ),
            _ => Ok(Records(fs, self)),
        }
    }
}

impl Records<'_> {
    async fn open(&self, path: &Path) -> Answer<Option<File>> {
        let Some(file) = unless_missing(self.0.open(path, OpenOptions::new().read(true).write(true)).await)? else {
            return Ok(None);
        };
        let found = file.stat().await?;
        Ok((found.uid == 0 && found.mode & 0o077 == 0).then_some(file))
    }

    /// A rewritten record may have the end of a longer one after it.
    async fn read(&self, path: &Path) -> Answer<Option<Record>> {
        let Some(file) = unless_missing(self.0.open(path, OpenOptions::new().read(true)).await)? else {
            return Ok(None);
        };
        let (found, bytes) = (file.stat().await?, file.read_at(0, MAX_RECORD_BYTES).await?);
        let record = serde_json::Deserializer::from_slice(&bytes).into_iter().next().and_then(Result::ok);
        Ok(record.filter(|_| found.uid == 0 && found.mode & 0o077 == 0))
    }

    async fn write(file: File, record: &Record) -> Answer<()> {
        file.write_at(0, &serde_json::to_vec(record).map_err(Problem::invalid)?).await?;
        Ok(file.close().await?)
    }

    pub async fn get(&self, place: &Place) -> Answer<Option<Record>> {
        Ok(self.read(&place.path()).await?.filter(|record| !record.has_expired()))
    }

    async fn places(&self, uid: u32, kind: &'static str) -> Answer<Vec<Place>> {
        let (mut places, listing) = (Vec::new(), unless_missing(self.0.list(format!("{FOLDER}/{uid}")).await)?);
        let Some(mut listing) = listing else { return Ok(places) };
        while let Some(entry) = listing.next().await? {
            let id = entry.name.to_str().and_then(|name| name.strip_prefix(kind)?.strip_prefix('-'));
            places.extend(id.and_then(|id| Place::of_id(uid, kind, id)));
        }
        Ok(places)
    }

    /// Oldest first.
    pub async fn list(&self, uid: u32, kind: &'static str) -> Answer<Vec<(Place, Record)>> {
        let mut all = Vec::new();
        for place in self.places(uid, kind).await? {
            all.extend(self.get(&place).await?.map(|record| (place, record)));
        }
        all.sort_by_key(|(_, record)| record.created);
        Ok(all)
    }

    /// Past the limit, a login or a finished upload pushes out the oldest, and all else is refused.
    pub async fn add(&self, place: &Place, record: &Record) -> Answer<()> {
        if self.places(place.uid, place.kind).await?.len() >= MAX_OF_A_KIND {
            self.sweep(&Path::new(FOLDER).join(place.uid.to_string())).await?;
            let live = self.list(place.uid, place.kind).await?;
            let gives_way =
                |record: &Record| matches!(record.grants, Grants::Login { .. } | Grants::Upload { done: true, .. });
            match live.iter().find(|(_, record)| gives_way(record)) {
                _ if live.len() < MAX_OF_A_KIND => {}
                Some((oldest, _)) => self.remove(oldest).await?,
                None => {
                    let text = format!("a user may have {MAX_OF_A_KIND} of the kind `{}`: end some first", place.kind);
                    return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, text));
                }
            }
        }
        self.0.mkdir_all(format!("{FOLDER}/{}", place.uid)).await?;
        Self::write(
            self.0.open(place.path(), OpenOptions::new().write(true).create_new(true).mode(0o600)).await?,
            record,
        )
        .await
    }

    /// One that has been removed meanwhile stays so.
    pub async fn update(&self, place: &Place, record: &Record) -> Answer<()> {
        let Some(file) = self.open(&place.path()).await? else { return Ok(()) };
        Self::write(file, record).await
    }

    pub async fn remove(&self, place: &Place) -> Answer<()> {
        self.erase(&place.path()).await
    }

    async fn sweep(&self, folder: &Path) -> Answer<()> {
        let mut listing = self.0.list(folder).await?;
        while let Some(entry) = listing.next().await? {
            let path = folder.join(entry.name);
            if let Some(record) = self.read(&path).await?.filter(Record::has_expired) {
                crate::api::discard_partial(self.1, &record).await?;
                self.erase(&path).await?;
            }
        }
        Ok(())
    }

    /// It is emptied too, so that restoring it from the trash revives nothing.
    async fn erase(&self, path: &Path) -> Answer<()> {
        let Some(file) = self.open(path).await? else { return Ok(()) };
        unless_missing(self.0.remove(path).await)?;
        Ok(file.set_len(0).await?)
    }
}

/// Removes what has expired, with the partial files of uploads, and notes the shared files that have gone.
pub async fn sweep(gateway: &Gateway) -> Answer<()> {
    let records = gateway.records().await?;
    let Some(mut users) = unless_missing(records.0.list(FOLDER).await)? else { return Ok(()) };
    while let Some(user) = users.next().await? {
        if user.name != crate::sheets::FOLDER_NAME {
            records.sweep(&Path::new(FOLDER).join(&user.name)).await?;
            let Some(uid) = user.name.to_str().and_then(|name| name.parse().ok()) else { continue };
            for (place, _) in records.list(uid, "share").await? {
                gateway.note_if_gone(&place).await?;
            }
        }
    }
    Ok(())
}
