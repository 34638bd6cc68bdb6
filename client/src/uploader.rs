//! Stores the bytes of logged writes, as their files' policies say.
//!
//! A write is logged and cached as one plain extent of a new stripe. Once it is known where its bytes really are, and
//! in what form, both the log and the cache are told.

use crate::core::Core;
use crate::error::Error;
use crate::op_log::Stored;
use crate::state::Upload;
use dfs_common::namespace::Extent;
use dfs_common::reduction::{Chunks, Reduced, Run};
use dfs_common::stripe::Layout;
use dfs_common::wire::meta::{FindChunks, MetaReply, MetaRequest};
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Without an answer by then, all is sent.
const ASK_LIMIT: Duration = Duration::from_secs(5);

impl Core {
    pub async fn send_stripes(self: Arc<Self>, mut uploads: mpsc::UnboundedReceiver<Upload>) {
        let mut running = JoinSet::new();
        while let Some(upload) = uploads.recv().await {
            while running.try_join_next().is_some() {}
            running.spawn(self.clone().upload(upload));
        }
    }

    /// For each chunk an extent that has it already, and where those extents' stripes are. It may know of none.
    pub async fn find_chunks(&self, request: FindChunks) -> (Vec<Option<Extent>>, Vec<Layout>) {
        match timeout(ASK_LIMIT, self.leader.call(&MetaRequest::FindChunks(request))).await {
            Ok(Ok(MetaReply::Chunks { known, layouts })) if known.iter().flatten().all(Extent::is_well_formed) => {
                (known, layouts)
            }
            _ => Default::default(),
        }
    }

    /// Also returns where the stripes are that had some of the bytes already.
    async fn reduce(&self, upload: &Upload) -> io::Result<(Reduced, Vec<Layout>)> {
        let &Upload { stripe, offset, ref bytes, policy, owner, .. } = upload;
        let mut run = Run { offset, bytes: bytes.clone(), form: policy.form, chunks: None, known: Vec::new() };
        if policy.is_verbatim() {
            return Ok((run.reduce(stripe, 0)?, Vec::new()));
        }
        let mut layouts = Vec::new();
        if let Some(owner) = owner {
            let bytes = bytes.clone();
            let chunks = self.threads.run(move || Ok(Chunks::cut(owner, offset, &bytes))).await?;
            (run.known, layouts) =
                self.find_chunks(FindChunks { stripe, owner, policy, digests: chunks.digests() }).await;
            run.chunks = Some(chunks);
        }
        Ok((self.threads.run(move || run.reduce(stripe, 0)).await?, layouts))
    }

    async fn upload(self: Arc<Self>, upload: Upload) {
        let (&Upload { seq, inode, stripe, .. }, began) = (&upload, Instant::now());
        let stored = async {
            let (Reduced { extents, stored }, layouts) =
                self.reduce(&upload).await.map_err(|error| Error::Cluster(error.to_string()))?;
            let wishes = self.state.lock().session.map.habits.wishes_of(upload.uid);
            let Some(mut writer) =
                (!stored.is_empty()).then(|| self.stripes.writer(stripe, stored, upload.policy.storage, wishes))
            else {
                return Ok((Stored { layout: None, extents }, layouts));
            };
            loop {
                let error = match writer.attempt().await {
                    Ok(layout) => return Ok((Stored { layout: Some(layout), extents }, layouts)),
                    Err(error) => error,
                };
                let is_overdue = self.options.timeout.is_some_and(|limit| began.elapsed() >= limit);
                if Some(self.state.lock())
                    .is_some_and(|state| !state.log.is_pending(seq) || (is_overdue && state.log.is_urged(seq)))
                {
                    return Err(error);
                }
                sleep(RETRY_PAUSE).await;
            }
        };
        let stored = stored.await;
        let mut state = self.state.lock();
        match stored {
            _ if !state.log.is_pending(seq) => {}
            Ok((stored, layouts)) => {
                if !upload.policy.is_verbatim() {
                    state.cache.settle_extents(inode, stripe, &stored.extents);
                }
                layouts
                    .into_iter()
                    .chain(stored.layout.clone())
                    .for_each(|layout| state.cache.add_layout(inode, Arc::new(layout)));
                state.log.stored(seq, stripe, stored);
            }
            Err(error) => {
                tracing::error!("giving up on stripe {stripe} of inode {inode}: {error}");
                self.abandon(&mut state, seq, &error);
            }
        }
        drop(state);
        self.progress.notify_waiters();
    }
}
