//! Random changes, among snapshots of nested trees and the trash. Every snapshot must stay as it was taken, and fsck
//! must find every index and tally right.

use dfs_common::clock::Timestamp;
use dfs_common::ids::{InodeId, SessionId};
use dfs_common::kv::{Kv, MemoryKv};
use dfs_common::namespace::*;
use dfs_common::quota::Account;
use dfs_common::stripe::Code;
use dfs_common::trust::Authority;
use dfs_common::wire::meta::Batch;
use dfs_common::wire::tree::{Revival, Snapshot};
use dfs_meta_server::state::keys::Table;
use dfs_meta_server::state::snapshots::SnapshotCommand;
use dfs_meta_server::state::trash::TrashCommand;
use dfs_meta_server::state::{Command, Outcome, Txn, apply};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use std::collections::BTreeMap;

const SESSION: SessionId = SessionId { generation: 1, number: 1 };

/// By path: the inode's live number, its record, its bytes and its xattrs.
type Picture = BTreeMap<Vec<Name>, (InodeId, Inode, Vec<u8>, Xattrs)>;

struct World {
    kv: MemoryKv,
    rng: StdRng,
    batches: u64,
    last_inode: u64,
    snapshots: Vec<(Snapshot, Picture)>,
}

fn picture(state: &Txn<'_>, top: InodeId) -> Picture {
    let (mut found, mut pending) = (Picture::new(), vec![(Vec::new(), top)]);
    while let Some((path, id)) = pending.pop() {
        let inode = state.find_inode(id).unwrap().unwrap_or_else(|| panic!("{path:?} is missing"));
        let (mut entries, mut from, mut bytes) = (Vec::new(), 0, Vec::new());
        while id.is_frozen() && from < u64::MAX {
            let (page, end) = state.frozen_entries(id, from, 2).unwrap();
            entries.extend(page);
            from = end;
        }
        let collect = |_, name, entry| {
            entries.push((name, entry));
            Ok(true)
        };
        state.scan_entries(id, 0, collect).unwrap();
        pending.extend(entries.into_iter().map(|(name, entry)| ([path.clone(), vec![name]].concat(), entry.inode)));
        for extent in state.extents(id, 0..u64::MAX).ok().unwrap() {
            let Source::Inline { bytes: part, .. } = extent.source else { panic!("no stripe is written") };
            assert!(extent.offset as usize >= bytes.len(), "the extents of {path:?} overlap");
            bytes.resize(extent.offset as usize, 0);
            bytes.extend(part);
        }
        let inode = Inode { parent: InodeId::ROOT, snapshots: 0, ..inode };
        found.insert(path, (id.live(), inode, bytes, state.find_xattrs(id).unwrap()));
    }
    found
}

impl World {
    fn new(seed: u64) -> Self {
        let world = Self {
            kv: MemoryKv::default(),
            rng: StdRng::seed_from_u64(seed),
            batches: 0,
            last_inode: 1,
            snapshots: vec![],
        };
        let (authority, (time, settings)) = (Authority::generate().unwrap(), Default::default());
        world.run(Command::Format { generation: 1, code: Code::DEFAULT, uid: 0, gid: 0, time, authority, settings });
        world.run(Command::OpenSession { owner: "me".into(), nonce: 0, rights: Rights::ALL });
        world.run(Command::GrantInodes { session: SESSION, count: 10_000 });
        world
    }

    fn run(&self, command: Command) -> bool {
        let (outcome, edits) = apply(&self.kv, &command, Default::default()).unwrap();
        self.kv.write(edits).unwrap();
        !matches!(outcome, Outcome::Refused(_))
    }

    fn any_name(&mut self) -> Name {
        Name::new(&[self.rng.random_range(b'a'..=b'd')]).unwrap()
    }

    fn any(&mut self, tree: &Picture, kind: Kind) -> InodeId {
        let ids: Vec<_> = tree.values().filter(|(_, inode, ..)| inode.kind == kind).map(|(id, ..)| *id).collect();
        ids.choose(&mut self.rng).copied().unwrap_or(InodeId::ROOT)
    }

    fn any_op(&mut self, tree: &Picture) -> Op {
        let [(dir, name), (to_dir, to_name)] = [(); 2].map(|()| (self.any(tree, Kind::Directory), self.any_name()));
        let named = |dir, name: &Name| Txn::new(&self.kv).find_entry(dir, name).unwrap();
        let (entry, displaced) = (named(dir, &name), named(to_dir, &to_name).map(|entry| entry.inode));
        let (file, at, byte) =
            (self.any(tree, Kind::File), self.rng.random_range(0..40), self.rng.random_range(1..9u8));
        match (self.rng.random_range(0..12), entry) {
            (0..=1, Some(Entry { inode, kind })) => Op::Remove { dir, name, inode, directory: kind == Kind::Directory },
            (2..=4, Some(Entry { inode, .. })) => {
                let mode = if at < 10 { RenameMode::Exchange } else { RenameMode::Replace };
                Op::Rename(Rename { from_dir: dir, from_name: name, inode, to_dir, to_name, displaced, mode })
            }
            (0..=3, None) => {
                self.last_inode += 1;
                let new = NewInode::new(if at < 16 { Kind::Directory } else { Kind::File }, 0o755, byte.into(), 0);
                Op::Create { dir, name: Some(name), inode: InodeId(self.last_inode), new }
            }
            (4, None) => Op::Link { dir, name, inode: file },
            (5, _) => Op::SetAttr {
                inode: file,
                patch: AttrPatch { size: Some(at), uid: Some(byte.into()), ..Default::default() },
            },
            (6, _) => {
                let (inode, value) = (if at < 20 { file } else { dir }, (byte > 2).then(|| vec![byte].into()));
                Op::SetXattr(SetXattr {
                    inode,
                    name: "user.a".into(),
                    value,
                    mode: XattrMode::Any,
                    clear_set_gid: false,
                })
            }
            (7, _) => {
                let kept: Vec<_> = self.snapshots.iter().map(|(snapshot, _)| snapshot.realm).collect();
                let from = self.any(tree, Kind::File).in_realm(kept.choose(&mut self.rng).copied().unwrap_or_default());
                Op::CopyRange { from, range: 0..byte.into(), to: file, offset: at }
            }
            _ => Op::Write { inode: file, extent: Extent::inline(at, vec![byte; byte.into()].into()) },
        }
    }

    fn step(&mut self) {
        let kv = self.kv.clone();
        let (state, time) = (Txn::new(&kv), Timestamp { seconds: self.batches as i64, nanos: 0 });
        let (tree, trash) = (picture(&state, InodeId::ROOT), state.trash_from(0, 1000).unwrap());
        let (dir, name) = (self.any(&tree, Kind::Directory), self.any_name());
        match (self.rng.random_range(0..30), trash.choose(&mut self.rng)) {
            (0 | 1, _) if self.snapshots.len() < 5 => {
                let nonce = self.rng.random();
                if self.run(Command::Snapshots(SnapshotCommand::Take {
                    dir,
                    name,
                    taken: time,
                    every_seconds: None,
                    protected: true,
                    nonce,
                })) {
                    self.snapshots
                        .push((Txn::new(&self.kv).snapshots_of(dir).unwrap().pop().unwrap(), picture(&state, dir)));
                }
            }
            (0, _) => {
                let (Snapshot { dir, epoch, .. }, _) = self.snapshots.remove(self.rng.random_range(0..5));
                assert!(self.run(Command::Snapshots(SnapshotCommand::Delete { dir, epoch })));
            }
            (2, _) => assert!(self.run(Command::Snapshots(SnapshotCommand::Thin))),
            (3, Some(item)) => assert!(self.run(Command::Trash(TrashCommand::Discard(vec![item.serial])))),
            (4, Some(item)) => {
                let revivals = vec![Revival { serial: item.serial, dir, name }];
                self.run(Command::Trash(TrashCommand::Restore { revivals, time, rights: Rights::ALL }));
            }
            (5, _) => assert!(self.run(Command::Purge((2..=self.last_inode).map(InodeId).collect()))),
            (6, _) => {
                assert!(self.run(Command::SetQuota { account: Account::Tree(dir), bytes: Some(1 << 30), files: None }))
            }
            (choice, _) => {
                let changes = (0..1 + choice % 3)
                    .map(|_| Change { time, by: Actor::default(), op: self.any_op(&tree) })
                    .collect();
                let batch = Batch {
                    session: SESSION,
                    number: self.batches + 1,
                    stripes: vec![],
                    settled_below: 0,
                    also_settled: Vec::new(),
                    changes,
                };
                self.batches += u64::from(self.run(Command::Commit(batch)));
            }
        }
    }

    fn check(&self, when: &str) {
        for (snapshot, expected) in &self.snapshots {
            assert_eq!(picture(&Txn::new(&self.kv), snapshot.dir.in_realm(snapshot.realm)), *expected, "{when}");
        }
        assert_eq!(dfs_meta_server::check_metadata(&self.kv).unwrap().inconsistencies, [""; 0], "{when}");
    }
}

#[test]
fn snapshots_stay_as_they_were_and_leave_nothing_behind() {
    let mut kept_rows = 0;
    for seed in 0..24 {
        let mut world = World::new(seed);
        for step in 0..500 {
            world.step();
            if step % 10 == 0 {
                world.check(&format!("seed {seed}, step {step}"));
            }
        }
        let rows = |world: &World, table: Table| {
            Txn::new(&world.kv).list::<()>(&table.key(), &table.key(), 1).map_or(1, |rows| rows.len())
        };
        kept_rows += rows(&world, Table::Past);
        for (Snapshot { dir, epoch, .. }, _) in std::mem::take(&mut world.snapshots) {
            world.run(Command::Snapshots(SnapshotCommand::Delete { dir, epoch }));
        }
        while Txn::new(&world.kv).thinning().unwrap().is_some() {
            world.run(Command::Snapshots(SnapshotCommand::Thin));
        }
        world.check(&format!("seed {seed}, at the end"));
        assert_eq!(rows(&world, Table::Past) + rows(&world, Table::Shadows), 0, "seed {seed}");
    }
    assert!(kept_rows > 12, "too few seeds changed anything under a snapshot");
}
