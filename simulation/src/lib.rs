//! A seeded simulation of the production client, metadata and block code, in virtual time.
//!
//! A run builds a cluster, lets clients work through a storm of faults, heals it, and audits what is left. All of it
//! happens on one thread, so it is decided by that thread's entropy, which `dfs-simulate` derives from the seed.

mod audit;
mod cluster;
pub mod decoders;
mod dice;
mod disks;
mod faults;
mod history;
mod journal;
mod model;
mod network;
mod process;
mod scenario;
mod servers;
mod workload;

pub use journal::{Report, elapsed};
pub use scenario::{Sabotage, simulate};
