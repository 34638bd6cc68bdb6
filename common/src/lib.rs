//! What every part of dfs shares. Nothing here knows which part is calling.

pub mod clock;
pub mod codec;
pub mod config;
pub mod data_folder;
pub mod grant;
pub mod ids;
pub mod kv;
pub mod locks;
pub mod metrics;
pub mod namespace;
pub mod net;
pub mod policy;
pub mod process;
pub mod quota;
pub mod reduction;
pub mod rhythm;
pub mod stripe;
pub mod threads;
pub mod trust;
pub mod units;
pub mod wire;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
