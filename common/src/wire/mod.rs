//! The messages that cross the network.

pub mod block;
pub mod meta;
pub mod session;
pub mod status;
