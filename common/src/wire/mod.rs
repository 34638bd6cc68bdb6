//! The messages that cross the network.

pub mod block;
pub mod enrolment;
pub mod meta;
pub mod report;
pub mod session;
pub mod status;
pub mod tree;
pub mod users;
