//! A file for each command.

pub mod backup;
pub mod bench;
pub mod doctor;
pub mod down;
pub mod drain;
pub mod fsck;
pub mod info;
pub mod init;
pub mod invite;
pub mod jobs;
pub mod join;
pub mod manual;
pub mod members;
pub mod mount;
pub mod mount_helper;
pub mod recover;
pub mod remove;
pub mod restore;
pub mod revoke;
pub mod scrub;
pub mod server;
pub mod set;
pub mod status;
pub mod top;
pub mod umount_helper;
pub mod up;
