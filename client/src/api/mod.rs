//! The calls, by subject. They address inodes by number, as a kernel does, and leave permissions to the caller.

mod attributes;
mod direct;
mod doubted_sizes;
mod files;
mod gathering;
mod locking;
mod lookup;
mod names;
mod read_path;
mod read_retries;
mod short_reads;
mod trees;
mod write_path;

pub use direct::{Located, Reserved, Terms, Whereabouts};
pub use doubted_sizes::SizeDoubt;
pub use files::Opened;
pub use gathering::Gathered;
pub use lookup::{Found, Listed, Stat};
pub use read_path::{Seek, StripeInfo};
pub use short_reads::{ReaderHold, ShortRead};
pub use write_path::{WriteAt, WriteMode, Written};

use crate::Client;
use crate::error::Result;
use crate::op_log::Seq;
use crate::state::{State, Stop};

impl Client {
    /// Runs a step that makes one change to a name or an attribute, and waits for it as this client's mode says.
    /// A step returns no entry to wait for if the change becomes durable later.
    async fn change<T>(
        &self,
        mut step: impl FnMut(&mut State) -> std::result::Result<(Option<Seq>, T), Stop>,
    ) -> Result<T> {
        let waits = !self.core.options.writeback;
        let (seq, value) = self
            .core
            .run(|state| {
                let (seq, value) = step(state)?;
                Ok((seq.filter(|_| waits).inspect(|_| state.cut_durably()), value))
            })
            .await?;
        if let Some(seq) = seq {
            self.core.committed(seq).await?;
        }
        Ok(value)
    }
}
