//! A tree as a zip, written as it is sent. An error breaks the connection, so a partial archive never looks whole.

use super::downloads::disposition;
use super::reading::{Next, Reading};
use crate::Gateway;
use crate::paths::is_hidden;
use crate::problem::{Answer, Problem};
use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use dfs_client::paths::{Filesystem, Kind, Metadata, OpenOptions};
use dfs_common::quota::Account;
use dfs_common::wire::tree::{TreeReply, TreeRequest};
use dfs_common::{KIB, MIB};
use parking_lot::Mutex;
use std::ffi::{OsStr, OsString};
use std::fmt::Write as _;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;
use tokio::sync::mpsc;
use zip::write::{SimpleFileOptions, StreamWriter};
use zip::{DateTime, ZipWriter};

/// A zip ends with a list of its entries, which is held until then.
const MAX_ENTRIES: u64 = 100_000;
const MAX_NAMES_BYTES: usize = 16 * MIB;
const CHUNK_BYTES: usize = 256 * KIB;
/// Bytes that do not compress grow a little, and must still fit in 32 bits.
const LARGE_BYTES: u64 = 3 << 30;
const LEFT_OUT: &str = "LEFT OUT.txt";

#[derive(Clone, Default)]
struct Buffer(Arc<Mutex<Vec<u8>>>);

impl Write for Buffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Packer {
    fs: Filesystem,
    zip: ZipWriter<StreamWriter<Buffer>>,
    buffer: Buffer,
    out: mpsc::Sender<Answer<Vec<u8>>>,
    entries: u64,
    names_bytes: usize,
    left_out: String,
}

fn too_many() -> Problem {
    Problem::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        format!("a zip holds up to {MAX_ENTRIES} files: download the folders in it one by one"),
    )
}

/// Whatever another system could take for a separator, a drive or a command is written as `%XX`.
fn member_name(name: &OsStr) -> String {
    // No name may come out the same as another that was escaped.
    let mimics =
        name.as_bytes().windows(3).any(|three| three[0] == b'%' && three[1..].iter().all(u8::is_ascii_hexdigit));
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| bytes.iter().for_each(|byte| _ = write!(text, "%{byte:02X}"));
    for chunk in name.as_bytes().utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter.is_control() || matches!(letter, '\\' | ':') || (letter == '%' && mimics) {
                true => escape(&mut text, letter.to_string().as_bytes()),
                false => text.push(letter),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

/// In UTC. A zip's times begin in 1980 and end in 2107.
fn options(found: &Metadata) -> SimpleFileOptions {
    let time = found.modified.clamp(UNIX_EPOCH, UNIX_EPOCH + std::time::Duration::from_secs(1 << 33));
    let text = humantime::format_rfc3339_seconds(time).to_string();
    let field = |at: usize| text[at..at + 2].parse().unwrap_or(0);
    let time = DateTime::from_date_and_time(
        text[..4].parse().unwrap_or(0),
        field(5),
        field(8),
        field(11),
        field(14),
        field(17),
    );
    let options =
        SimpleFileOptions::default().unix_permissions(found.mode).last_modified_time(time.unwrap_or_default());
    options.large_file(found.size >= LARGE_BYTES)
}

impl Packer {
    async fn pass_on(&mut self, least_bytes: usize) -> Answer<()> {
        if self.buffer.0.lock().len() < least_bytes {
            return Ok(());
        }
        let chunk = std::mem::take(&mut *self.buffer.0.lock());
        self.out.send(Ok(chunk)).await.map_err(|_| Problem::invalid("the reader has left"))
    }

    async fn add_file(&mut self, path: &Path, name: &str) -> Answer<()> {
        let file = self.fs.open(path, OpenOptions::new().read(true)).await?;
        let found = file.stat().await?;
        self.zip.start_file(name, options(&found).compression_level(Some(1))).map_err(Problem::unavailable)?;
        let mut reading = Reading::new(file, found.clone(), 0..found.size);
        loop {
            match reading.next().await.map_err(Problem::unavailable)? {
                Next::Bytes(bytes) => self.zip.write_all(&bytes).map_err(Problem::unavailable)?,
                Next::End => return Ok(()),
                Next::Changed => {
                    self.left_out += &format!("{name}: changed meanwhile, so what is here of it is not to be used\n");
                    return Ok(());
                }
            }
            self.pass_on(CHUNK_BYTES).await?;
        }
    }

    /// Adds the directory's files, and notes the directories in it.
    async fn add_directory(&mut self, path: &Path, name: &str, deeper: &mut Vec<(PathBuf, String)>) -> Answer<()> {
        let (mut listing, found) = (self.fs.list(path).await?, self.fs.stat(path).await?);
        self.zip.add_directory(name, options(&found)).map_err(Problem::unavailable)?;
        while let Some(entry) = listing.next().await? {
            let (path, name) = (path.join(&entry.name), format!("{name}/{}", member_name(&entry.name)));
            (self.entries, self.names_bytes) = (self.entries + 1, self.names_bytes + name.len());
            if self.entries > MAX_ENTRIES || self.names_bytes > MAX_NAMES_BYTES {
                return Err(too_many());
            }
            match entry.metadata.kind {
                _ if is_hidden(&path) => {}
                Kind::Directory => deeper.push((path, name)),
                Kind::File => {
                    let added = self.add_file(&path, &name).await;
                    self.excuse(&name, added)?;
                }
                _ => self.left_out += &format!("{name}: a symlink or a special file\n"),
            }
            self.pass_on(CHUNK_BYTES).await?;
        }
        Ok(())
    }

    fn excuse(&mut self, name: &str, added: Answer<()>) -> Answer<()> {
        match added {
            Err(problem) if problem.status == StatusCode::FORBIDDEN => {
                self.left_out += &format!("{name}: not permitted\n")
            }
            Err(problem) if problem.status == StatusCode::NOT_FOUND => {
                self.left_out += &format!("{name}: removed meanwhile\n")
            }
            added => added?,
        }
        Ok(())
    }

    async fn pack(mut self, top: PathBuf, name: String) -> Answer<()> {
        let mut deeper = vec![(top, name)];
        while let Some((path, name)) = deeper.pop() {
            let added = self.add_directory(&path, &name, &mut deeper).await;
            self.excuse(&name, added)?;
        }
        if !self.left_out.is_empty() {
            self.zip.start_file(LEFT_OUT, SimpleFileOptions::default()).map_err(Problem::unavailable)?;
            self.zip.write_all(self.left_out.as_bytes()).map_err(Problem::unavailable)?;
        }
        self.zip.finish().map_err(Problem::unavailable)?;
        let rest = std::mem::take(&mut *self.buffer.0.lock());
        self.out.send(Ok(rest)).await.map_err(|_| Problem::invalid("the reader has left"))
    }
}

pub async fn send(gateway: &Gateway, fs: Filesystem, path: PathBuf, mut name: OsString) -> Answer {
    fs.list(&path).await?;
    // A snapshot has no tally, so it is found to be too large only on the way.
    if let Ok(TreeReply::Accounts(reports)) =
        fs.ask(&path, TreeRequest::Tally(Account::Tree(fs.directory(&path).await?))).await
        && reports.iter().any(|report| report.used.files > MAX_ENTRIES)
    {
        return Err(too_many());
    }
    let busy = |_| Problem::unavailable("too many folders are being downloaded: try again soon");
    let (permit, (out, mut chunks), buffer) =
        (gateway.archives.clone().try_acquire_owned().map_err(busy)?, mpsc::channel(2), Buffer::default());
    let (zip, top) = (ZipWriter::new_stream(buffer.clone()), member_name(&name));
    let packer = Packer { fs, zip, buffer, out: out.clone(), entries: 0, names_bytes: 0, left_out: String::new() };
    tokio::spawn(async move {
        let _permit = permit;
        if let Err(problem) = packer.pack(path, top).await {
            let _ = out.send(Err(problem)).await;
        }
    });
    name.push(".zip");
    let body = Body::from_stream(futures::stream::poll_fn(move |context| chunks.poll_recv(context)));
    Ok(([(header::CONTENT_DISPOSITION, disposition(&name)?)], [(header::CONTENT_TYPE, "application/zip")], body)
        .into_response())
}
