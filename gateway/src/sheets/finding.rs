//! Which sheet a file is.
//!
//! Its stamp says so, wherever it is renamed or restored to. A file that a program has put in its place has no stamp,
//! and is known by that place. A copy has the stamp but neither the inode nor the place, and gets a copy of the sheet.

use super::access::Access;
use super::audience::Audience;
use super::journal::{By, Entry, Journal};
use super::store::{Folder, Head, STAMP_XATTR, SheetId, Stamp, Store, VERSION, reading, unless_missing, writing};
use super::{TURN_LIMIT, off_thread};
use crate::Gateway;
use crate::paths::Encoded;
use crate::problem::{Answer, Problem};
use dfs_client::paths::{File, Lock};
use dfs_sheet::{Choice, Csv, DIALECT_XATTR, Document, Hints, MAX_BYTES, Unreadable};
use std::path::Path;

/// The inodes of the last half a million saves.
const LINEAGE_BYTES: u64 = 4 << 20;

pub async fn dir_of(store: &Store, path: &Path) -> Answer<u64> {
    Ok(store.fs.stat(path.parent().unwrap_or(path)).await?.inode)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Asker {
    /// To someone who opens it, an empty file under a removed one's name is a new sheet.
    Opener,
    /// The keeper saw the old file a moment ago, so a program is about to fill this one.
    Keeper,
}

/// The sheet that the file at this canonical path is, if it is one yet.
pub async fn identify(store: &Store, path: &Path, file: &File, asker: Asker) -> Answer<Option<SheetId>> {
    let (found, dir) = (file.stat().await?, dir_of(store, path).await?);
    let is_there = |head: &Head| head.dir == dir && head.path.0.file_name() == path.file_name();
    if let Some(Stamp { id, .. }) = Stamp::on(file).await?
        && let Some(head) = store.folder(id).head().await?
        && head.inodes.contains(&found.inode)
        && (found.links <= 1 || is_there(&head))
    {
        return Ok(Some(id));
    }
    let Some(place) = unless_missing(store.fs.open(Store::place(dir, path), reading()).await)? else { return Ok(None) };
    let Some(id) = SheetId::parse(&place.read_up_to(64).await?) else { return Ok(None) };
    let Some(head) = store.folder(id).head().await?.filter(is_there) else { return Ok(None) };
    let follows = head.inodes.contains(&found.inode)
        || ((found.size > 0 || asker == Asker::Keeper)
            && head.audience.includes(&Audience::of(&store.fs, found.inode).await?, &store.fs).await?);
    Ok(follows.then_some(id))
}

/// Also returns the file's bytes.
pub async fn read(
    file: &File,
    path: &Path,
    chosen: Choice,
    earlier: Choice,
) -> Answer<Result<(Csv, Vec<u8>), Unreadable>> {
    if let Err(too_large) = dfs_sheet::require_bytes(file.stat().await?.size) {
        return Ok(Err(too_large));
    }
    let (bytes, note, path) =
        (file.read_up_to(MAX_BYTES + 1).await?, file.user_xattr(DIALECT_XATTR).await?, path.to_owned());
    off_thread(move || {
        let hints = Hints::new(&path, &bytes, note.as_deref(), chosen);
        Csv::read(&bytes, &Hints { earlier: hints.earlier.or(earlier), ..hints }).map(|csv| (csv, bytes))
    })
    .await
}

/// How a file is read holds for everyone, so one who may not edit it settles only what its bytes leave open.
async fn read_as_asked(access: &Access, chosen: Choice) -> Answer<Result<(Csv, Vec<u8>), Unreadable>> {
    let mut allowed = if access.may_edit { chosen } else { Choice::default() };
    loop {
        let outcome = read(&access.file, &access.path, allowed, Choice::default()).await?;
        let about = if let Err(Unreadable::Ambiguous(question)) = &outcome { question.about } else { "" };
        match about {
            "encoding" if allowed.encoding != chosen.encoding => allowed.encoding = chosen.encoding,
            "delimiter" if allowed.delimiter != chosen.delimiter => allowed.delimiter = chosen.delimiter,
            _ => return Ok(outcome),
        }
    }
}

/// Makes the sheet if there is none. `chosen` counts only then.
pub async fn find(gateway: &Gateway, access: &Access, chosen: Choice) -> Answer<Result<Folder, Unreadable>> {
    let (store, Access { path, file, .. }) = (Store::of(gateway).await?, access);
    if let Err(too_large) = dfs_sheet::require_bytes(file.stat().await?.size) {
        return Ok(Err(too_large));
    } else if let Some(id) = identify(&store, path, file, Asker::Opener).await? {
        return Ok(Ok(store.folder(id)));
    }
    let _job = gateway.sheets.large_job().await?;
    let (csv, bytes) = match read_as_asked(access, chosen).await? {
        Ok(read) => read,
        Err(unreadable) => return Ok(Err(unreadable)),
    };
    let (found, dir) = (file.stat().await?, dir_of(&store, path).await?);
    store.require_encryption().await?;
    // Two people who open a file at once must get one sheet.
    let place = store.create(&Store::place(dir, path)).await?;
    place.sync().await?;
    let busy = |_| Problem::unavailable("someone else is opening this sheet: try again");
    tokio::time::timeout(TURN_LIMIT, place.lock(Lock::Write)).await.map_err(busy)??;
    if let Some(id) = identify(&store, path, file, Asker::Opener).await? {
        return Ok(Ok(store.folder(id)));
    }
    let as_root = store.fs.open(path, reading()).await?;
    if as_root.stat().await?.inode != found.inode {
        return Err(Problem::unavailable("the file was replaced while it was being opened: try again"));
    }
    let (folder, dialect) = (store.folder(SheetId(rand::random())), csv.dialect);
    let (upto, hash) = match fork(&folder, file).await? {
        Some(upto) => (upto, None),
        None => (import(&folder, csv).await?, Some(blake3::hash(&bytes).to_string())),
    };
    let (secret, path) = (format!("{:032x}", rand::random::<u128>()), Encoded(path.clone()));
    let (inodes, audience) = ([found.inode; 2], Audience::of(&store.fs, found.inode).await?);
    let head = Head { version: VERSION, secret, path, dir, inodes, audience, dialect, upto, hash };
    head.write(&store.create(&folder.path("head")).await?).await?;
    place.write_at(0, folder.id.to_string().as_bytes()).await?;
    place.sync().await?;
    annotate(&as_root, &[(DIALECT_XATTR, dialect.note(&bytes)), (STAMP_XATTR, head.stamp(folder.id, upto))]).await?;
    Ok(Ok(folder))
}

/// A file in a snapshot takes none, and is known by its place alone.
pub async fn annotate(file: &File, xattrs: &[(&str, String)]) -> Answer<()> {
    for (name, value) in xattrs {
        if file.user_xattr(name).await?.as_deref() != Some(value.as_bytes()) {
            match file.set_user_xattr(name, value).await {
                Err(error) if error.errno() == libc::EROFS => {}
                set => set?,
            }
        }
    }
    Ok(())
}

/// Returns the journal's length.
async fn import(folder: &Folder, csv: Csv) -> Answer<u64> {
    let (update, journal) = (off_thread(move || Document::import(&csv)).await?, Journal::create(folder).await?);
    journal.append(&[(Entry::new(By::Import, Default::default()), update.into())]).await?;
    journal.bytes().await
}

/// Copies the sheet that the file's stamp names, as it was then. The keeper merges what has changed since.
async fn fork(folder: &Folder, file: &File) -> Answer<Option<u64>> {
    let Some(stamp) = Stamp::on(file).await? else { return Ok(None) };
    let (fs, original) = (&folder.store.fs, folder.store.folder(stamp.id));
    if !original.head().await?.is_some_and(|head| head.has_sealed(&stamp)) {
        return Ok(None);
    }
    fs.mkdir_all(folder.path("")).await?;
    for part in ["journal", "blobs", "images"] {
        unless_missing(fs.clone_tree(&original.path(part), &folder.path(part)).await)?;
    }
    fs.open(folder.path("journal"), writing()).await?.set_len(stamp.upto).await?;
    Ok(Some(stamp.upto))
}

/// Whether only a sheet's own saves lie between the file `earlier` and the file `inode`, which is at this path.
pub async fn was_saved_from(gateway: &Gateway, path: &Path, inode: u64, earlier: u64) -> bool {
    let look = async {
        let store = Store::of(gateway).await?;
        let Some(stamp) = Stamp::on(&store.fs.open(path, reading()).await?).await? else { return Ok(false) };
        let lineage = store.fs.open(store.folder(stamp.id).path("lineage"), reading()).await?;
        let start = lineage.stat().await?.size.saturating_sub(LINEAGE_BYTES);
        let inodes = lineage.read_at(start, LINEAGE_BYTES as usize).await?;
        let has = |inode: u64| inodes.chunks_exact(8).any(|bytes| bytes == inode.to_le_bytes());
        Answer::Ok(has(earlier) && has(inode))
    };
    look.await.unwrap_or(false)
}
