//! Runs a request on the FUSE thread if it needs no wait, and otherwise on the runtime, where its caller's death
//! ends it.

use crate::Mount;
use crate::caller::Caller;
use crate::squashing::Need;
use crate::stats::Op;
use crate::translate::errno;
use dfs_client::{Error, Result, on_behalf_of};
use dfs_common::ids::InodeId;
use dfs_common::namespace::Actor;
use fuser::Errno;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;
use tokio::runtime::Handle;

/// Any of fuser's replies.
pub trait Reply: Send + 'static {
    fn fail(self, errno: Errno);
}

macro_rules! replies {
    ($($reply:ident),*) => {
        $(impl Reply for fuser::$reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        })*
    };
}

replies!(ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek);
replies!(ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr);

type Work<T> = Pin<Box<dyn Future<Output = Result<T>> + Send>>;

pub struct Call<'a, R> {
    pub mount: &'a Arc<Mount>,
    pub runtime: &'a Handle,
    pub caller: Caller,
    pub reply: R,
    pub op: Op,
    pub began: Instant,
    /// What a squashed caller must be permitted.
    pub needs: Vec<Need>,
    /// It came before the top of the mount was known.
    pub early: bool,
    /// The kernel cannot drop this inode's pages until the request is answered.
    pub obstructs: Option<InodeId>,
}

impl<R: Reply> Call<'_, R> {
    pub fn obstructing(self, inode: InodeId) -> Self {
        Self { obstructs: Some(inode), ..self }
    }

    pub fn needing<N: IntoIterator<Item = Need>>(mut self, needs: impl FnOnce() -> N) -> Self {
        if self.caller.squashed {
            self.needs.extend(needs());
        }
        self
    }

    /// For a request that has an answer even before the top of the mount is known.
    pub fn at_any_time(self) -> Self {
        Self { early: false, ..self }
    }

    pub fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        self,
        work: impl FnOnce(Arc<Mount>) -> F,
        answer: impl FnOnce(&Mount, R, T) + Send + 'static,
    ) {
        let Self { mount, runtime, caller, reply, op, began, needs, early, obstructs } = self;
        let finish = move |mount: &Mount, result: Result<T>| {
            let fault = result.as_ref().is_err_and(Error::is_fault);
            match result {
                Ok(value) => answer(mount, reply, value),
                Err(error) => reply.fail(errno(error)),
            }
            mount.stats.record(op, began.elapsed(), fault);
        };
        let _in_runtime = runtime.enter();
        let actor = Actor { uid: caller.uid, process: if matches!(op, Op::Remove) { caller.process() } else { 0 } };
        let mut work: Work<T> = Box::pin(on_behalf_of(actor, work(mount.clone())));
        if early || !needs.is_empty() {
            work = guarded(mount.clone(), early, needs, work);
        }
        if let Poll::Ready(result) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return finish(mount, result);
        }
        let (obstacle, mount) = (obstructs.map(|inode| mount.kernel.obstacle(inode)), mount.clone());
        runtime.spawn(async move {
            let _waiting = mount.stats.waiting(op);
            let result = tokio::select! {
                biased;
                result = work => result,
                () = caller.killed() => Err(Error::Killed),
            };
            finish(&mount, result);
            drop(obstacle);
        });
    }
}

fn guarded<T: 'static>(mount: Arc<Mount>, early: bool, needs: Vec<Need>, work: Work<T>) -> Work<T> {
    Box::pin(async move {
        if early {
            return Err(mount.root.awaited().await);
        }
        for need in needs {
            mount.check_squashed(need).await?;
        }
        work.await
    })
}
