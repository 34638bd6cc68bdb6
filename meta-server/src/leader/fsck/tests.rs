//! A state that commands made is clean, and each kind of damage to it is named.

use super::check_metadata;
use crate::Safeguards;
use crate::state::keys::{self, Key, Table};
use crate::state::{Command, Outcome, Stamped, StripeRecord, Totals, Txn, apply};
use dfs_common::codec;
use dfs_common::ids::{InodeId, ServerId, SessionId, StripeId};
use dfs_common::kv::{Edit, Kv, MemoryKv};
use dfs_common::namespace::{
    Change, Entry, Extent, Inode, Kind, Name, NewInode, Op, Rights, SetXattr, Source, XattrMode,
};
use dfs_common::stripe::Layout;
use dfs_common::trust::Authority;
use dfs_common::wire::meta::{Batch, Registration};
use serde::{Serialize, de::DeserializeOwned};

const SESSION: SessionId = SessionId { generation: 1, number: 1 };
const DIR: InodeId = InodeId(2);
const SUBDIR: InodeId = InodeId(3);
const FILE: InodeId = InodeId(4);
const ORPHAN: InodeId = InodeId(5);

fn name(text: &str) -> Name {
    Name::new(text.as_bytes()).unwrap()
}

fn stripe(number: u64) -> StripeId {
    StripeId { session: SESSION, number }
}

fn layout(number: u64) -> Layout {
    Layout { stripe: stripe(number), code: "1+1".parse().unwrap(), len: 1000, servers: vec![ServerId(1), ServerId(2)] }
}

fn run(kv: &MemoryKv, command: Command) {
    let (outcome, edits) = apply(kv, &command, Safeguards::default()).unwrap();
    assert!(!matches!(outcome, Outcome::Refused(_)), "{command}: {outcome:?}");
    kv.write(edits).unwrap();
    assert_eq!(check_metadata(kv).unwrap().inconsistencies, [""; 0], "after {command}");
}

fn commit(kv: &MemoryKv, number: u64, stripes: Vec<Layout>, ops: Vec<Op>) {
    let changes = ops.into_iter().map(|op| Change { time: Default::default(), by: Default::default(), op }).collect();
    run(
        kv,
        Command::Commit(Batch {
            session: SESSION,
            number,
            stripes,
            settled_below: 0,
            also_settled: Vec::new(),
            changes,
        }),
    );
}

/// It has a row in every table that belongs to an inode or a stripe. `/dir/sub/file` is also `/link`.
fn sample() -> MemoryKv {
    let (kv, (time, settings)) = (MemoryKv::default(), Default::default());
    let (code, authority) = (layout(0).code, Authority::generate().unwrap());
    run(&kv, Command::Format { generation: 1, code, uid: 0, gid: 0, time, authority, settings });
    for id in [1, 2] {
        let registration =
            Registration { name: id.to_string(), address: id.to_string(), zone: "".into(), host: "h".into() };
        run(&kv, Command::Register { server: ServerId(id), registration });
    }
    run(&kv, Command::OpenSession { owner: "me".into(), nonce: 1, rights: Rights::ALL });
    let create = |dir, text: Option<&str>, inode, kind| Op::Create {
        dir,
        name: text.map(name),
        inode,
        new: NewInode::new(kind, 0o755, 0, 0),
    };
    let write = |offset, number| Op::Write { inode: FILE, extent: Extent::whole_stripe(offset, stripe(number), 1000) };
    let punch = |range| Op::Allocate { inode: FILE, range, zero: true, extend: false };
    let (value, mode) = (Some("value".into()), XattrMode::Any);
    let ops = vec![
        create(InodeId::ROOT, Some("dir"), DIR, Kind::Directory),
        create(DIR, Some("sub"), SUBDIR, Kind::Directory),
        create(SUBDIR, Some("file"), FILE, Kind::File),
        create(DIR, None, ORPHAN, Kind::File),
        Op::Link { dir: InodeId::ROOT, name: name("link"), inode: FILE },
        Op::SetXattr(SetXattr { inode: FILE, name: "user.x".into(), value, mode, clear_set_gid: false }),
        Op::Write { inode: FILE, extent: Extent::inline(5000, vec![1; 3000].into()) },
        write(0, 1),
        write(1000, 2),
        write(2000, 3),
        punch(500..2000),
    ];
    commit(&kv, 1, [1, 2, 3].map(layout).into(), ops);
    run(&kv, Command::BeginBackup { taken: time, scheduled: false, place: String::new() });
    commit(&kv, 2, vec![], vec![punch(2000..3000)]);
    run(&kv, Command::MarkBad(vec![(layout(1).shard(0), ServerId(1))]));
    kv
}

fn change<T: Serialize + DeserializeOwned>(kv: &MemoryKv, key: Key, edit: impl FnOnce(&mut T)) {
    let mut value = Txn::new(kv).get(&key).unwrap().unwrap();
    edit(&mut value);
    kv.write(vec![Edit::Put(key.0, codec::encode(&value))]).unwrap();
}

fn change_inode(kv: &MemoryKv, id: InodeId, edit: impl FnOnce(&mut Inode)) {
    change(kv, keys::inode(id), |stamped: &mut Stamped<Inode>| edit(&mut stamped.value));
}

#[track_caller]
fn assert_named(words: &str, damage: impl FnOnce(&MemoryKv)) {
    let kv = sample();
    damage(&kv);
    let found = check_metadata(&kv).unwrap().inconsistencies;
    assert!(found.iter().any(|line| line.contains(words)), "{found:#?}");
}

#[test]
fn the_loss_garbling_or_doubling_of_any_row_is_found() {
    let (kv, mut rows) = (sample(), Vec::new());
    let mut collect = |key: &[u8], value: &[u8]| {
        rows.push((key.to_vec(), value.to_vec()));
        Ok(true)
    };
    kv.scan(keys::APPLIED, keys::END, &mut collect).unwrap();
    let free_standing = [Table::Sessions, Table::Backups, Table::BlockServers].map(|table| table as u8);
    for (key, value) in
        rows.into_iter().filter(|(key, _)| key[0].is_ascii_alphabetic() && !free_standing.contains(&key[0]))
    {
        let mut stray = key.clone();
        stray[2] ^= 0x40;
        let mut edits = vec![Edit::Put(stray, value)];
        // These two only spare the jobs some work, or give them some.
        edits.extend(
            (![Table::Doomed as u8, Table::BadShards as u8].contains(&key[0])).then(|| Edit::Delete(key.clone())),
        );
        edits.push(Edit::Put(key.clone(), b"\x01rot rot rot rot rot rot rot rot rot rot".into()));
        for (which, edit) in edits.into_iter().enumerate() {
            let damaged = kv.clone();
            damaged.write(vec![edit]).unwrap();
            assert!(
                check_metadata(&damaged).unwrap().inconsistency_count > 0,
                "edit {which} of {}",
                key.escape_ascii()
            );
        }
    }
}

#[test]
fn wrong_counts_are_named_with_their_file() {
    assert_named("/link (inode 4): its link count is 1, but should be 2", |kv| {
        change_inode(kv, FILE, |file| file.links = 1)
    });
    assert_named("/dir (inode 2): its link count is 2", |kv| change_inode(kv, DIR, |dir| dir.links = 2));
    assert_named("/dir/sub (inode 3): its count of entries", |kv| change_inode(kv, SUBDIR, |dir| dir.size = 0));
    assert_named("allocated bytes", |kv| change_inode(kv, FILE, |file| file.allocated += 1));
    assert_named("passes the end", |kv| change_inode(kv, FILE, |file| file.size -= 1));
    assert_named("the count of live bytes", |kv| {
        change(kv, keys::TOTALS.into(), |totals: &mut Totals| totals.live_bytes += 1)
    });
    assert_named("never issued", |kv| change(kv, keys::TOTALS.into(), |totals: &mut Totals| totals.next_inode = 3));
    assert_named("stripe 1-1-1: its count of bytes in use", |kv| {
        change(kv, Table::Stripes.key().stripe(stripe(1)), |record: &mut StripeRecord| record.used_bytes += 1);
    });
}

#[test]
fn directories_that_only_hold_each_other_are_unreachable() {
    assert_named("cannot be reached from the root", |kv| change_inode(kv, DIR, |dir| dir.parent = SUBDIR));
    assert_named("which is missing or no Symlink", |kv| {
        change(kv, keys::entry(SUBDIR, &name("file")), |entry: &mut Stamped<Entry>| entry.value.kind = Kind::Symlink);
    });
}

#[test]
fn damaged_inline_bytes_and_a_missing_stripe_are_lost_ranges() {
    let kv = sample();
    change(&kv, Table::Extents.key().inode(FILE).number(8000), |extent: &mut Stamped<Extent>| {
        if let Source::Inline { bytes, .. } = &mut extent.value.source {
            *bytes = vec![2; 3000].into();
        }
    });
    kv.write(vec![Edit::Delete(Table::Stripes.key().stripe(stripe(1)).0)]).unwrap();
    let lost = check_metadata(&kv).unwrap().lost_files;
    assert_eq!((lost.len(), &*lost[0].path, &*lost[0].ranges), (1, "/link", &[(0, 500), (5000, 8000)][..]));
}

#[test]
fn an_orphan_that_is_half_purged_is_no_inconsistency() {
    let kv = sample();
    let writes = (0..1500).map(|at| Op::Write { inode: ORPHAN, extent: Extent::inline(2 * at, "x".into()) });
    commit(&kv, 3, vec![], writes.collect());
    for orphans in [1, 0] {
        run(&kv, Command::Purge(vec![ORPHAN]));
        assert_eq!(Txn::new(&kv).totals().unwrap().orphans, orphans);
    }
}
