//! A file on its way in. It takes its place at the end, and only if it is as long as was announced.

use super::tree::Found;
use super::{Visit, failure};
use crate::api::Intake;
use bytes::{Buf, Bytes};
use dav_server::fs::{DavFile, DavMetaData, FsError, FsFuture, FsResult, OpenOptions};
use futures::FutureExt;
use std::io::SeekFrom;
use std::path::{Path, PathBuf};

#[derive(Debug)]
pub struct Incoming {
    visit: Visit,
    path: PathBuf,
    options: OpenOptions,
    /// Of the file that was there at first.
    old_tag: Option<String>,
    /// Until it is published.
    intake: Option<Intake>,
}

impl Visit {
    async fn tag_of(&self, path: &Path) -> Option<String> {
        self.fs.stat(path).await.ok().map(|found| crate::paths::tag(&found))
    }
}

impl Incoming {
    pub async fn begin(visit: &Visit, path: PathBuf, options: OpenOptions) -> FsResult<Self> {
        if !options.write {
            return Err(FsError::NotImplemented);
        }
        // Without truncating, it is a lock on a free name, which makes an empty file.
        let replace = options.truncate && !options.create_new;
        let intake = Intake::begin(&visit.fs, &path, replace, options.size).await.map_err(failure)?;
        let old_tag = visit.tag_of(&path).await;
        let mut incoming = Self { visit: visit.clone(), path, options, old_tag, intake: Some(intake) };
        if !incoming.options.truncate {
            incoming.flush().await?;
        }
        Ok(incoming)
    }
}

impl DavFile for Incoming {
    fn metadata(&mut self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        Box::pin(async { Ok(Box::new(Found(self.visit.fs.stat(&self.path).await.map_err(failure)?)) as _) })
    }

    fn write_buf(&mut self, mut buf: Box<dyn Buf + Send>) -> FsFuture<'_, ()> {
        self.write_bytes(buf.copy_to_bytes(buf.remaining()))
    }

    fn write_bytes(&mut self, bytes: Bytes) -> FsFuture<'_, ()> {
        Box::pin(async move { self.intake.as_mut().ok_or(FsError::GeneralFailure)?.add(&bytes).await.map_err(failure) })
    }

    fn read_bytes(&mut self, _: usize) -> FsFuture<'_, Bytes> {
        futures::future::err(FsError::NotImplemented).boxed()
    }

    fn seek(&mut self, _: SeekFrom) -> FsFuture<'_, u64> {
        futures::future::err(FsError::NotImplemented).boxed()
    }

    /// The library calls this even after a body of the wrong length.
    fn flush(&mut self) -> FsFuture<'_, ()> {
        let whole = self.intake.take().filter(|intake| self.options.size.is_none_or(|size| size == intake.len));
        let (visit, path, old_tag) = (self.visit.clone(), self.path.clone(), self.old_tag.clone());
        let replace = self.options.truncate && !self.options.create_new;
        Box::pin(async move {
            let Intake { file, .. } = whole.ok_or(FsError::Forbidden)?;
            if visit.is_conditional && visit.tag_of(&path).await != old_tag {
                return Err(FsError::Forbidden);
            }
            // If the caller hangs up now, it must not stop half-way.
            let published = tokio::spawn(async move { visit.publish_under_locks(file, &path, replace).await });
            published.await.map_err(|_| FsError::GeneralFailure)?.map_err(failure)
        })
    }
}
