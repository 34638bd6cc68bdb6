//! A fuzz target for each decoder that the project wrote. The mutation test and `cargo fuzz` both run these.
//!
//! A target panics if its decoder does, or accepts something that it must not. Where a checksum would stop every
//! mutation, the target also tries the input under a correct one.

mod binary;
mod namespace;
mod text;

pub struct Decoder {
    pub name: &'static str,
    /// Returns whether the input was accepted.
    pub run: fn(&[u8]) -> bool,
    /// Inputs to start from, of which at least one is accepted.
    pub examples: fn() -> Vec<Vec<u8>>,
}

macro_rules! decoder {
    ($name:literal, $run:expr, $examples:expr) => {
        Decoder { name: $name, run: $run, examples: $examples }
    };
}

pub const DECODERS: &[Decoder] = &[
    decoder!("frame-lengths", binary::frame_lengths, || vec![vec![1, 0, 0, 0, 0, 0, 1, 0]]),
    decoder!("meta-messages", binary::meta_messages, binary::blank_values),
    decoder!("session-messages", binary::session_messages, binary::blank_values),
    decoder!("block-messages", binary::block_messages, binary::blank_values),
    decoder!("raft-messages", binary::raft_messages, binary::blank_values),
    decoder!("stored-records", binary::stored_records, binary::blank_values),
    decoder!("grants", binary::grant, binary::blank_values),
    decoder!("layouts", binary::layout, binary::layout_examples),
    decoder!("segment-records", binary::segment_record, binary::segment_record_examples),
    decoder!("shard-keys", binary::shard_key, || vec![[&[0; 20][..], &[4, 2, 5]].concat()]),
    decoder!("backups", binary::backup, binary::backup_examples),
    decoder!("changes", namespace::changes, namespace::change_examples),
    decoder!("acls", namespace::acl, namespace::acl_examples),
    decoder!("tokens", text::token, text::token_examples),
    decoder!("certificates", text::certificate, text::certificate_examples),
    decoder!("public-keys", text::public_key, text::public_key_examples),
    decoder!("configs", text::config, text::config_examples),
    decoder!("units", text::units, || text::lines("10G\n10 GiB\n1.5tb\n7d\n1h 30m")),
    decoder!("addresses", text::address, || text::lines("a:1,b/000102030405060708090a0b0c0d0e0f")),
    decoder!("settings", text::setting, || text::lines("ec=4+2\nrepair-after=off\ndelete-grace=1h 5m\nbackup-keep=3")),
    decoder!("mount-options", text::mount_options, || text::lines(
        "writeback,timeout=5,config=/a,ro,x-b=c\nsync,log=d"
    )),
    decoder!("mount-table", text::mount_table, || text::lines(r"36 35 0:9 / /a\040b rw shared:1 - fuse.dfs /c\134 rw")),
];

/// For decoders that take a path.
fn in_file<T>(bytes: &[u8], read: impl FnOnce(&std::path::Path) -> T) -> T {
    let file = tempfile::NamedTempFile::new().expect("a temporary file can be made");
    std::io::Write::write_all(&mut file.as_file(), bytes).expect("a temporary file can be written");
    read(file.path())
}
