//! The directory at the top of a mount. One that is mounted before its servers answer learns of it later.

use crate::translate::{Numbers, Swap};
use dfs_client::{Client, Error, Options, Result};
use dfs_common::ids::InodeId;
use dfs_common::namespace::Refusal;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub struct Root {
    numbers: Numbers,
    /// What the servers last said to the search.
    answer: watch::Receiver<Option<Result<()>>>,
    timeout: Option<Duration>,
}

/// A subdirectory is left open, so that it outlives its removal as a mounted directory must.
async fn open(client: &Client, subdirectory: &str) -> Result<InodeId> {
    let root = client.resolve(subdirectory.as_bytes()).await?;
    root.inode.require_directory()?;
    if root.id != InodeId::ROOT {
        client.open(root.id, false).await?;
    }
    Ok(root.id)
}

impl Root {
    /// `subdirectory` is a path below the credential's top. If the options allow it and the servers do not answer,
    /// the search goes on in the background.
    pub async fn find(client: &Arc<Client>, subdirectory: &str, options: &Options) -> Result<Self> {
        let found = if !client.has_session() {
            None
        } else if subdirectory.is_empty() && client.rights().top == InodeId::ROOT {
            Some(InodeId::ROOT)
        } else if options.connect_later {
            timeout(options.connect_timeout, open(client, subdirectory)).await.ok().transpose()?
        } else {
            Some(open(client, subdirectory).await?)
        };
        let numbers = Numbers {
            root: Arc::new(found.map(Into::into).unwrap_or_default()),
            swaps: Swap::for_mounter(client.rights().person),
        };
        let (answers, answer) = watch::channel(None);
        if found.is_none() {
            tokio::spawn(search(client.clone(), subdirectory.into(), numbers.clone(), answers));
        }
        Ok(Self { numbers, answer, timeout: options.timeout })
    }

    pub fn is_known(&self) -> bool {
        self.numbers.root.get().is_some()
    }

    pub(crate) fn numbers(&self) -> Numbers {
        self.numbers.clone()
    }

    /// Waits for the search, and returns the error for a request that came before its end. That is `ESTALE` if it
    /// succeeded: the kernel then starts the call again, and this time checks the real directory's permissions.
    pub(crate) async fn awaited(&self) -> Error {
        let mut answer = self.answer.clone();
        let answered = async { answer.wait_for(Option::is_some).await.ok().and_then(|answer| answer.clone()) };
        match timeout(self.timeout.unwrap_or(Duration::MAX), answered).await {
            Ok(Some(Ok(()))) => Refusal::Stale.into(),
            Ok(Some(Err(error))) => error,
            Ok(None) | Err(_) => Error::TimedOut,
        }
    }
}

async fn search(client: Arc<Client>, path: String, numbers: Numbers, answers: watch::Sender<Option<Result<()>>>) {
    while !answers.is_closed() {
        match open(&client, &path).await {
            Ok(root) => {
                tracing::info!("the servers answer");
                numbers.root.get_or_init(|| root);
                answers.send_replace(Some(Ok(())));
                return;
            }
            Err(Error::TimedOut) => drop(answers.send_replace(None)),
            Err(error) => {
                if answers.send_replace(Some(Err(error.clone()))) != Some(Err(error.clone())) {
                    tracing::error!("cannot use the directory /{path} of the filesystem: {error}");
                }
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}
