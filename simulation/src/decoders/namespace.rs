//! Targets that go on from decoding a client's changes to applying them, which every replica must survive.

use bytes::Bytes;
use dfs_common::clock::Timestamp;
use dfs_common::codec;
use dfs_common::ids::{InodeId, SessionId};
use dfs_common::kv::{Kv, MemoryKv};
use dfs_common::namespace::{
    self, ACL_ACCESS, ACL_DEFAULT, AttrPatch, Change, Extent, Inode, Kind, Name, NewInode, Op, Rename, RenameMode,
    Rights, SetXattr, XattrMode,
};
use dfs_common::stripe::Code;
use dfs_common::trust::Authority;
use dfs_common::wire::meta::Batch;
use dfs_meta_server::Safeguards;
use dfs_meta_server::state::{self, Command, Outcome};
use std::sync::LazyLock;

const SESSION: SessionId = SessionId { generation: 1, number: 1 };
const ROOT: InodeId = InodeId::ROOT;
const DIR: InodeId = InodeId(2);
const FILE: InodeId = InodeId(3);
const OTHER: InodeId = InodeId(4);

fn apply(kv: &MemoryKv, command: &Command) -> bool {
    let (outcome, edits) = state::apply(kv, command, Safeguards::default()).expect("no command stops a replica");
    kv.write(edits).expect("memory can be written");
    !matches!(outcome, Outcome::Refused(_))
}

/// An empty filesystem with one session.
pub fn new_state() -> MemoryKv {
    static STATE: LazyLock<MemoryKv> = LazyLock::new(|| {
        let (kv, authority) = (MemoryKv::default(), Authority::generate().expect("a key can be made"));
        let (code, time, settings) = (Code::DEFAULT, Timestamp::default(), Default::default());
        apply(
            &kv,
            &Command::Format { generation: SESSION.generation, code, uid: 0, gid: 0, time, authority, settings },
        );
        apply(&kv, &Command::OpenSession { owner: "a.host.dfs".into(), nonce: 0, rights: Rights::ALL });
        kv
    });
    STATE.clone()
}

/// Each in a batch of its own, so that a refusal does not hide the rest. Returns whether none was refused.
fn commit(ops: Vec<Op>) -> bool {
    let (kv, total, mut number) = (new_state(), ops.len() as u64, 1);
    for op in ops {
        let changes = vec![Change { time: Timestamp::default(), by: Default::default(), op }];
        let batch = Batch {
            session: SESSION,
            number,
            stripes: Vec::new(),
            settled_below: 0,
            also_settled: Vec::new(),
            changes,
        };
        number += u64::from(apply(&kv, &Command::Commit(batch)));
    }
    apply(&kv, &Command::Purge(vec![DIR, FILE, OTHER]));
    number > total
}

fn name(text: &str) -> Name {
    Name::new(text.as_bytes()).expect("the examples' names are valid")
}

fn create(dir: InodeId, text: &str, inode: InodeId, kind: Kind) -> Op {
    Op::Create { dir, name: Some(name(text)), inode, new: NewInode::new(kind, 0o755, 1, 1) }
}

fn set_xattr(inode: InodeId, name: &'static [u8], value: &[u8]) -> Op {
    let value = Some(Bytes::copy_from_slice(value));
    Op::SetXattr(SetXattr { inode, name: name.into(), value, mode: XattrMode::Any, clear_set_gid: false })
}

pub fn change_examples() -> Vec<Vec<u8>> {
    let (from_name, to_name, mode) = (name("f"), name("g"), RenameMode::Replace);
    let ops = vec![
        create(ROOT, "d", DIR, Kind::Directory),
        create(DIR, "f", FILE, Kind::File),
        create(ROOT, "g", OTHER, Kind::File),
        Op::Write { inode: FILE, extent: Extent::inline(5, Bytes::from_static(b"some bytes")) },
        Op::CopyRange { from: FILE, range: 2..12, to: OTHER, offset: 7 },
        Op::Allocate { inode: OTHER, range: 11..13, zero: true, extend: true },
        Op::SetAttr { inode: FILE, patch: AttrPatch { size: Some(9), mode: Some(0o600), ..AttrPatch::default() } },
        set_xattr(FILE, b"user.a", b"b"),
        Op::DropPrivileges { inode: FILE, set_id: true },
        Op::Link { dir: ROOT, name: name("h"), inode: FILE },
        Op::Rename(Rename {
            from_dir: DIR,
            from_name,
            inode: FILE,
            to_dir: ROOT,
            to_name,
            displaced: Some(OTHER),
            mode,
        }),
        Op::Remove { dir: ROOT, name: name("d"), inode: DIR, directory: true },
    ];
    vec![codec::encode(&ops)]
}

pub fn changes(input: &[u8]) -> bool {
    codec::decode(input).is_ok_and(commit)
}

pub fn acl_examples() -> Vec<Vec<u8>> {
    let entries = [(0x01, 7), (0x02, 6), (0x04, 5), (0x08, 4), (0x10, 7), (0x20, 0)];
    let entries = entries.map(|(tag, permissions)| [tag, 0, permissions, 0, 9, 0, 0, 0]);
    vec![[&[2, 0, 0, 0], entries.as_flattened()].concat()]
}

pub fn acl(input: &[u8]) -> bool {
    let inode = Inode::new(Kind::File, 0o640, 1, 1, Timestamp::default());
    namespace::permits(&inode, Some(input), 9, &[9], namespace::READ);
    commit(vec![
        create(ROOT, "d", DIR, Kind::Directory),
        set_xattr(DIR, ACL_DEFAULT, input),
        set_xattr(DIR, ACL_ACCESS, input),
        create(DIR, "f", FILE, Kind::File),
        Op::SetAttr { inode: FILE, patch: AttrPatch { mode: Some(0o600), ..AttrPatch::default() } },
    ])
}
