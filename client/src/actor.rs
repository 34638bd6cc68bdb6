//! Who is on record for the changes that a task makes.

use dfs_common::namespace::Actor;

tokio::task_local! {
    static ACTOR: Actor;
}

/// Writes go to whoever opened the handle. It gives no right, and without it the record says root.
pub fn on_behalf_of<F: Future>(actor: Actor, work: F) -> impl Future<Output = F::Output> {
    ACTOR.scope(actor, work)
}

pub(crate) fn current() -> Actor {
    ACTOR.try_get().unwrap_or_default()
}
