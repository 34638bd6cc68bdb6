//! The rules under limited rights, over a tree in memory.

use super::*;
use std::collections::{BTreeMap, HashMap};

const SQUASHED: Rights = Rights { squash_root: true, ..Rights::ALL };
const ROOT: InodeId = InodeId::ROOT;
const USER: u32 = 1000;

#[derive(Default)]
struct Tree {
    inodes: HashMap<InodeId, Inode>,
    entries: BTreeMap<(InodeId, Name), Entry>,
    xattrs: HashMap<(InodeId, Bytes), Bytes>,
}

impl View for Tree {
    type Error = Refusal;

    fn inode(&self, id: InodeId) -> Result<Inode, Refusal> {
        self.inodes.get(&id).cloned().ok_or(Refusal::Stale)
    }

    fn entry(&self, dir: InodeId, name: &Name) -> Result<Option<Entry>, Refusal> {
        Ok(self.entries.get(&(dir, name.clone())).copied())
    }

    fn extents(&self, _: InodeId, _: Range<u64>) -> Result<Vec<Extent>, Refusal> {
        Ok(Vec::new())
    }

    fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Option<Bytes>, Refusal> {
        Ok(self.xattrs.get(&(id, Bytes::copy_from_slice(name))).cloned())
    }
}

/// Every inode is named by its number.
fn name(id: InodeId) -> Name {
    Name::new(id.to_string().as_bytes()).unwrap()
}

impl Tree {
    fn new() -> Self {
        let root = Inode::new(Kind::Directory, 0o755, 0, 0, Timestamp::default());
        Self { inodes: [(ROOT, root)].into(), ..Self::default() }
    }

    fn run(&mut self, rights: Rights, op: Op) -> Result<(), Refusal> {
        for effect in plan(self, &Change { time: Timestamp::default(), by: Actor::default(), op }, rights)? {
            match effect {
                Effect::AddInode(id, inode) | Effect::PutInode(id, inode) => drop(self.inodes.insert(id, inode)),
                Effect::PutEntry(dir, name, entry) => drop(self.entries.insert((dir, name), entry)),
                Effect::RemoveEntry(dir, name, _) => drop(self.entries.remove(&(dir, name))),
                Effect::PutXattr(id, name, Some(value)) => drop(self.xattrs.insert((id, name), value)),
                Effect::PutXattr(id, name, None) => drop(self.xattrs.remove(&(id, name))),
                Effect::PutExtent(..) | Effect::RemoveExtent(..) | Effect::RemoveAllExtents(_) => {}
            }
        }
        Ok(())
    }

    fn create(&mut self, rights: Rights, dir: InodeId, new: NewInode) -> Result<InodeId, Refusal> {
        let inode = InodeId(100 + self.inodes.len() as u64);
        self.run(rights, Op::Create { dir, name: Some(name(inode)), inode, new }).map(|()| inode)
    }

    fn add(&mut self, dir: InodeId, kind: Kind, mode: u16, uid: u32, gid: u32) -> InodeId {
        self.create(Rights::ALL, dir, NewInode::new(kind, mode, uid, gid)).unwrap()
    }
}

fn write(inode: InodeId) -> Op {
    Op::Write { inode, extent: Extent::inline(0, Bytes::from_static(b"text")) }
}

fn remove(dir: InodeId, inode: InodeId) -> Op {
    Op::Remove { dir, name: name(inode), inode, directory: false }
}

fn rename(from_dir: InodeId, inode: InodeId, to_dir: InodeId) -> Op {
    let (from_name, to_name) = (name(inode), name(inode));
    Op::Rename(Rename { from_dir, from_name, inode, to_dir, to_name, displaced: None, mode: RenameMode::Replace })
}

fn set_xattr(inode: InodeId, name: &'static [u8], value: &[u8]) -> Op {
    let value = Some(Bytes::copy_from_slice(value));
    Op::SetXattr(SetXattr { inode, name: name.into(), value, mode: XattrMode::Any, clear_set_gid: false })
}

fn patch(inode: InodeId, mode: Option<u16>, uid: Option<u32>, gid: Option<u32>) -> Op {
    Op::SetAttr { inode, patch: AttrPatch { mode, uid, gid, ..AttrPatch::default() } }
}

/// `user::rw- user:USER:rw- group::--- mask::rw- other::---`
fn acl_for_user() -> Vec<u8> {
    let entries = [(0x01u16, 6u16, 0), (0x02, 6, USER), (0x04, 0, 0), (0x10, 6, 0), (0x20, 0, 0)];
    let bytes =
        entries.map(|(tag, bits, id)| [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat());
    [&2u32.to_le_bytes()[..], &bytes.concat()].concat()
}

#[test]
fn squashing_allows_what_some_other_user_could_do() {
    for (mode, uid, gid, has_acl, bits, allowed) in [
        (0o000, USER, 0, false, READ | WRITE, true),
        (0o660, 0, 0, false, READ, false),
        (0o660, 0, 0, true, READ, true),
        (0o640, 0, USER, false, READ, true),
        (0o640, 0, USER, false, WRITE, false),
        (0o755, 0, 0, false, READ | SEARCH, true),
        (0o721, 0, USER, false, WRITE | SEARCH, false),
    ] {
        let inode = Inode::new(Kind::File, mode, uid, gid, Timestamp::default());
        let has_acl = has_acl.then_some(&[][..]);
        assert_eq!(SQUASHED.allows(&inode, has_acl, bits), allowed, "{mode:o} {uid}:{gid} {bits}");
        assert!(Rights::ALL.allows(&inode, has_acl, bits));
    }
}

#[test]
fn a_read_only_credential_changes_nothing() {
    let (mut tree, rights) = (Tree::new(), Rights { read_only: true, ..Rights::ALL });
    let file = tree.add(ROOT, Kind::File, 0o666, USER, USER);
    for op in [write(file), remove(ROOT, file), patch(file, Some(0), None, None), set_xattr(file, b"user.a", b"")] {
        assert_eq!(tree.run(rights, op), Err(Refusal::ReadOnly));
    }
}

#[test]
fn a_squashed_credential_makes_nothing_of_roots() {
    let mut tree = Tree::new();
    let dir = tree.add(ROOT, Kind::Directory, 0o2777, 0, 0);
    for (kind, uid, gid) in [(Kind::File, 0, USER), (Kind::File, USER, 0), (Kind::BlockDevice, USER, USER)] {
        assert_eq!(tree.create(SQUASHED, dir, NewInode::new(kind, 0o644, uid, gid)), Err(Refusal::NotPermitted));
    }
    let file = tree.create(SQUASHED, dir, NewInode::new(Kind::File, 0o2755, USER, USER)).unwrap();
    assert_eq!((tree.inodes[&file].gid, tree.inodes[&file].mode), (0, 0o755));
    tree.run(SQUASHED, patch(file, Some(0o2750), None, None)).unwrap();
    assert_eq!(tree.inodes[&file].mode, 0o750);
    tree.run(SQUASHED, patch(file, None, None, Some(USER))).unwrap();
    for op in [
        patch(file, None, Some(0), None),
        patch(file, None, Some(USER + 1), None),
        patch(file, None, None, Some(0)),
        set_xattr(file, CAPABILITY, b"all"),
        set_xattr(file, b"trusted.a", b""),
    ] {
        assert_eq!(tree.run(SQUASHED, op), Err(Refusal::NotPermitted));
    }
}

#[test]
fn roots_inodes_change_only_as_their_mode_lets_others() {
    let mut tree = Tree::new();
    let shared = tree.add(ROOT, Kind::Directory, 0o1777, 0, 0);
    let mine = tree.add(ROOT, Kind::Directory, 0o755, USER, USER);
    let (secret, own) = (tree.add(shared, Kind::File, 0o600, 0, 0), tree.add(shared, Kind::File, 0o600, USER, USER));
    let roots_dir = tree.add(mine, Kind::Directory, 0o755, 0, 0);
    tree.run(Rights::ALL, write(secret)).unwrap();
    for (op, refusal) in [
        (write(secret), Refusal::Denied),
        (Op::Allocate { inode: secret, range: 0..1, zero: true, extend: false }, Refusal::Denied),
        (Op::CopyRange { from: secret, range: 0..4, to: own, offset: 0 }, Refusal::Denied),
        (Op::Link { dir: mine, name: name(secret), inode: secret }, Refusal::Denied),
        (set_xattr(secret, b"user.a", b""), Refusal::Denied),
        (set_xattr(secret, ACL_ACCESS, &acl_for_user()), Refusal::NotPermitted),
        (patch(secret, Some(0o666), None, None), Refusal::NotPermitted),
        (remove(shared, secret), Refusal::NotPermitted),
        (rename(shared, secret, mine), Refusal::NotPermitted),
        (rename(shared, own, ROOT), Refusal::Denied),
        (rename(mine, roots_dir, shared), Refusal::Denied),
    ] {
        assert_eq!(tree.run(SQUASHED, op.clone()), Err(refusal), "{op:?}");
    }
    tree.run(SQUASHED, remove(shared, own)).unwrap();
    tree.run(Rights::ALL, set_xattr(secret, ACL_ACCESS, &acl_for_user())).unwrap();
    tree.run(SQUASHED, write(secret)).unwrap();
}

#[test]
fn a_squashed_write_takes_roots_privileges_from_the_file() {
    let mut tree = Tree::new();
    let file = tree.add(ROOT, Kind::File, 0o6777, 0, 0);
    tree.run(Rights::ALL, set_xattr(file, CAPABILITY, b"all")).unwrap();
    tree.run(SQUASHED, write(file)).unwrap();
    assert_eq!(tree.inodes[&file].mode, 0o777);
    assert!(tree.xattrs.is_empty() && !tree.inodes[&file].has_xattrs());
}

#[test]
fn a_confined_rename_looks_no_higher_than_its_top() {
    let mut tree = Tree::new();
    let [top, outside] = [(); 2].map(|()| tree.add(ROOT, Kind::Directory, 0o755, 0, 0));
    let [a, b] = [(); 2].map(|()| tree.add(top, Kind::Directory, 0o755, 0, 0));
    let rights = Rights { top, ..Rights::ALL };
    assert_eq!(tree.run(rights, rename(top, a, outside)), Err(Refusal::Denied));
    tree.inodes.remove(&ROOT);
    tree.run(rights, rename(top, a, b)).unwrap();
    assert_eq!(tree.run(rights, rename(top, b, a)), Err(Refusal::Invalid));
}

#[test]
fn an_orphan_remembers_where_it_lost_its_name() {
    let mut tree = Tree::new();
    let dir = tree.add(ROOT, Kind::Directory, 0o755, 0, 0);
    let (file, unnamed) = (tree.add(dir, Kind::File, 0o644, 0, 0), InodeId(7));
    tree.run(Rights::ALL, remove(dir, file)).unwrap();
    let new = NewInode::new(Kind::File, 0o644, 0, 0);
    tree.run(Rights::ALL, Op::Create { dir, name: None, inode: unnamed, new }).unwrap();
    assert_eq!([tree.inodes[&file].parent, tree.inodes[&unnamed].parent], [dir, dir]);
}

#[test]
fn one_users_access_follows_the_acl() {
    let (inode, acl) = (Inode::new(Kind::File, 0o660, 0, 5, Timestamp::default()), acl_for_user());
    assert!(permits(&inode, Some(&acl), USER, &[USER], READ | WRITE));
    assert!(!permits(&inode, Some(&acl), USER, &[USER], SEARCH));
    assert!(!permits(&inode, Some(&acl), USER + 1, &[5], READ));
    assert!(permits(&inode, None, USER + 1, &[5], READ));
    assert!(!permits(&inode, None, USER, &[USER], READ));
}
