//! The filesystem as the library wants it.

use super::files::Incoming;
use super::replacing::Arrival;
use super::{Visit, failure};
use crate::paths::{is_hidden, tag};
use axum::http::StatusCode;
use dav_server::davpath::DavPath;
use dav_server::fs::{
    DavDirEntry, DavFile, DavFileSystem, DavMetaData, DavProp, FsError, FsFuture, FsResult, FsStream, OpenOptions,
    ReadDirMeta,
};
use dfs_client::paths::{Kind, Metadata};
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt, TryStreamExt};
use std::os::unix::ffi::OsStringExt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The library panics on a time that HTTP cannot write.
const LAST_DATE: Duration = Duration::from_secs(253_370_764_800);

#[derive(Clone, Debug)]
pub struct Found(pub Metadata);

struct Entry(Vec<u8>, Found);

impl DavMetaData for Found {
    fn len(&self) -> u64 {
        self.0.size
    }

    fn modified(&self) -> FsResult<SystemTime> {
        Ok(self.0.modified.clamp(UNIX_EPOCH, UNIX_EPOCH + LAST_DATE))
    }

    fn is_dir(&self) -> bool {
        self.0.kind == Kind::Directory
    }

    fn is_symlink(&self) -> bool {
        self.0.kind == Kind::Symlink
    }

    fn etag(&self) -> Option<String> {
        Some(tag(&self.0))
    }
}

impl DavDirEntry for Entry {
    fn name(&self) -> Vec<u8> {
        self.0.clone()
    }

    fn metadata(&self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        futures::future::ok(Box::new(self.1.clone()) as _).boxed()
    }
}

impl DavFileSystem for Visit {
    fn open<'a>(&'a self, path: &'a DavPath, options: OpenOptions) -> FsFuture<'a, Box<dyn DavFile>> {
        Incoming::begin(self, path.as_pathbuf(), options).map_ok(|file| Box::new(file) as _).boxed()
    }

    fn read_dir<'a>(&'a self, path: &'a DavPath, meta: ReadDirMeta) -> FsFuture<'a, FsStream<Box<dyn DavDirEntry>>> {
        Box::pin(async move {
            let (dir, fs) = (path.as_pathbuf(), self.fs.clone());
            if self.is_destination(&dir) {
                return Ok(Box::pin(futures::stream::empty()) as _);
            }
            let is_broken = self.is_broken.clone();
            let note = move |_: &FsError| is_broken.store(meta == ReadDirMeta::Data, Relaxed);
            let start = (fs.list(&dir).await.map_err(failure).inspect_err(&note)?, dir, fs);
            let entries = futures::stream::try_unfold(start, move |(mut listing, dir, fs)| async move {
                while let Some(mut entry) = listing.next().await.map_err(failure)? {
                    let (path, is_shown) = (dir.join(&entry.name), meta == ReadDirMeta::Data);
                    if is_shown && entry.metadata.kind == Kind::Symlink {
                        entry.metadata = fs.stat(&path).await.unwrap_or(entry.metadata);
                    }
                    if !is_shown || (!is_hidden(&path) && matches!(entry.metadata.kind, Kind::File | Kind::Directory)) {
                        let entry = Box::new(Entry(entry.name.into_vec(), Found(entry.metadata)));
                        return Ok(Some((entry as Box<dyn DavDirEntry>, (listing, dir, fs))));
                    }
                }
                Ok(None)
            });
            Ok(Box::pin(entries.inspect_err(note)) as _)
        })
    }

    fn metadata<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, Box<dyn DavMetaData>> {
        Box::pin(async move {
            let mut found = self.fs.stat(path.as_pathbuf()).await.map_err(failure)?;
            if self.copied == Some(path.as_pathbuf()) {
                found.kind = Kind::File;
            }
            Ok(Box::new(Found(found)) as _)
        })
    }

    fn symlink_metadata<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, Box<dyn DavMetaData>> {
        self.fs.lstat(path.as_pathbuf()).map_ok(|found| Box::new(Found(found)) as _).map_err(failure).boxed()
    }

    fn create_dir<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        self.bring(Arrival::EmptyDirectory, path.as_pathbuf()).boxed()
    }

    fn remove_dir<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        self.remove_file(path)
    }

    fn remove_file<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        if self.is_destination(&path.as_pathbuf()) {
            self.replaces.store(true, Relaxed);
            return futures::future::ok(()).boxed();
        }
        self.fs.remove(path.as_pathbuf()).map_err(failure).boxed()
    }

    fn rename<'a>(&'a self, from: &'a DavPath, to: &'a DavPath) -> FsFuture<'a, ()> {
        self.bring(Arrival::Move(from.as_pathbuf()), to.as_pathbuf()).boxed()
    }

    fn copy<'a>(&'a self, from: &'a DavPath, to: &'a DavPath) -> FsFuture<'a, ()> {
        self.bring(Arrival::Copy(from.as_pathbuf()), to.as_pathbuf()).boxed()
    }

    fn have_props<'a>(&'a self, _: &'a DavPath) -> BoxFuture<'a, bool> {
        futures::future::ready(true).boxed()
    }

    fn patch_props<'a>(
        &'a self,
        path: &'a DavPath,
        patch: Vec<(bool, DavProp)>,
    ) -> FsFuture<'a, Vec<(StatusCode, DavProp)>> {
        self.patch_properties(path.as_pathbuf(), patch).boxed()
    }

    fn get_props<'a>(&'a self, path: &'a DavPath, with_values: bool) -> FsFuture<'a, Vec<DavProp>> {
        let trim = move |one: DavProp| DavProp { xml: one.xml.filter(|_| with_values), ..one };
        self.properties(path.as_pathbuf()).map_ok(move |all| all.into_iter().map(trim).collect()).boxed()
    }

    fn get_prop<'a>(&'a self, path: &'a DavPath, wanted: DavProp) -> FsFuture<'a, Vec<u8>> {
        Box::pin(async move {
            let mut all = self.properties(path.as_pathbuf()).await?.into_iter();
            all.find(|one| (&one.namespace, &one.name) == (&wanted.namespace, &wanted.name))
                .and_then(|one| one.xml)
                .ok_or(FsError::NotFound)
        })
    }

    fn get_quota(&self) -> FsFuture<'_, (u64, Option<u64>)> {
        let sizes =
            |usage: dfs_common::wire::meta::Usage| (usage.used_bytes, Some(usage.used_bytes + usage.free_bytes));
        self.fs.usage("/".as_ref()).map_ok(sizes).map_err(failure).boxed()
    }
}
