//! Runs a request on the FUSE thread if it needs no wait, and otherwise on the runtime, where its caller's death
//! ends it.

use crate::Mount;
use crate::caller::Caller;
use crate::translate::errno;
use dfs_client::Result;
use dfs_common::ids::InodeId;
use fuser::Errno;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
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

pub struct Call<'a, R> {
    pub mount: &'a Arc<Mount>,
    pub runtime: &'a Handle,
    pub caller: Caller,
    pub reply: R,
    /// The kernel cannot drop this inode's pages until the request is answered.
    pub obstructs: Option<InodeId>,
}

impl<R: Reply> Call<'_, R> {
    pub fn obstructing(self, inode: InodeId) -> Self {
        Self { obstructs: Some(inode), ..self }
    }

    pub fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        self,
        work: impl FnOnce(Arc<Mount>) -> F,
        answer: impl FnOnce(&Mount, R, T) + Send + 'static,
    ) {
        let Self { mount, runtime, caller, reply, obstructs } = self;
        let finish = move |mount: &Mount, result: Result<T>| match result {
            Ok(value) => answer(mount, reply, value),
            Err(error) => reply.fail(errno(error)),
        };
        let _in_runtime = runtime.enter();
        let mut work = Box::pin(work(mount.clone()));
        if let Poll::Ready(result) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return finish(mount, result);
        }
        let (obstacle, mount) = (obstructs.map(|inode| mount.kernel.obstacle(inode)), mount.clone());
        runtime.spawn(async move {
            let result = tokio::select! {
                biased;
                result = work => result,
                // Not EINTR, which would say that nothing was done: a change may still commit.
                () = caller.killed() => Err(dfs_client::Error::Cluster("a waiting process was killed".into())),
            };
            finish(&mount, result);
            drop(obstacle);
        });
    }
}
