//! Where work that blocks on a disk runs: on threads of its own, or, in a simulation, in a task after a delay.

use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;

#[derive(Clone)]
pub enum Threads {
    Real,
    /// The function says how long each piece of work takes.
    Simulated(Arc<dyn Fn() -> Duration + Send + Sync>),
}

impl Threads {
    /// If cancelled, the work may still be done.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
        match self {
            Self::Real => tokio::task::spawn_blocking(work).await?,
            Self::Simulated(delay) => {
                tokio::time::sleep(delay()).await;
                work()
            }
        }
    }

    /// Starts a worker that takes all waiting jobs at once, and ends with the last sender.
    pub fn worker<J: Send + 'static>(
        &self,
        name: &str,
        queue_len: usize,
        mut work: impl FnMut(&mut Vec<J>) + Send + 'static,
    ) -> io::Result<mpsc::Sender<J>> {
        let (sender, mut jobs) = mpsc::channel(queue_len);
        let mut group = Vec::new();
        match self.clone() {
            Self::Real => drop(std::thread::Builder::new().name(name.into()).spawn(move || {
                while jobs.blocking_recv_many(&mut group, queue_len) > 0 {
                    work(&mut group);
                    group.clear();
                }
            })?),
            Self::Simulated(delay) => drop(tokio::spawn(async move {
                while jobs.recv_many(&mut group, queue_len).await > 0 {
                    tokio::time::sleep(delay()).await;
                    work(&mut group);
                    group.clear();
                }
            })),
        }
        Ok(sender)
    }
}
