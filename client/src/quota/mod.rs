//! Keeps to quotas, though changes are accepted before the servers see them: each is billed, and paid from what the
//! leader has allowed this session.

mod billing;
mod purses;

pub use billing::Weights;
pub use purses::Purses;
