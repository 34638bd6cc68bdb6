//! A file for each command.

pub mod down;
pub mod info;
pub mod mount;
pub mod mount_helper;
pub mod server;
pub mod set;
pub mod status;
pub mod umount_helper;
pub mod up;
