//! The replicated state, command by command.

use dfs_common::codec;
use dfs_common::ids::{InodeId, ServerId, SessionId, StripeId};
use dfs_common::kv::{Kv, MemoryKv};
use dfs_common::namespace::{Change, Extent, Kind, Name, NewInode, Op, Rights};
use dfs_common::policy::PolicyPatch;
use dfs_common::stripe::Layout;
use dfs_common::trust::Authority;
use dfs_common::wire::meta::{Batch, MetaError, Registration};
use dfs_common::wire::status::Restore;
use dfs_meta_server::state::policies::PolicyCommand;
use dfs_meta_server::state::{Command, Move, Origin, Outcome, Totals, Txn, apply, job_session, keys};

const SESSION: SessionId = SessionId { generation: 1, number: 1 };
const STRIPE: StripeId = StripeId { session: SESSION, number: 1 };
const SERVER: ServerId = ServerId(5);

struct State(MemoryKv);

impl State {
    fn new() -> Self {
        let state = Self(MemoryKv::default());
        state.run(format(1, "1+0"));
        let registration = Registration { name: "b".into(), address: "a".into(), zone: "".into(), host: "h".into() };
        state.run(Command::Register { server: SERVER, registration });
        state.run(Command::OpenSession { owner: "me".into(), nonce: 1, rights: Rights::ALL });
        state
    }

    fn run(&self, command: Command) -> Outcome {
        let (outcome, edits) = apply(&self.0, &command, Default::default()).unwrap();
        self.0.write(edits).unwrap();
        outcome
    }

    fn commit(&self, number: u64, stripes: &[Layout], ops: &[Op]) -> Outcome {
        let changes =
            ops.iter().map(|op| Change { time: Default::default(), by: Default::default(), op: op.clone() }).collect();
        self.run(Command::Commit(Batch {
            session: SESSION,
            number,
            stripes: stripes.into(),
            settled_below: 0,
            also_settled: Vec::new(),
            changes,
        }))
    }

    fn totals(&self) -> Totals {
        Txn::new(&self.0).totals().unwrap()
    }

    fn extents(&self, inode: u64) -> Vec<Extent> {
        let mut found = Vec::new();
        Txn::new(&self.0)
            .scan_extents(InodeId(inode), 0, |extent| {
                found.push(extent);
                true
            })
            .unwrap();
        found
    }

    fn is_garbage(&self, layout: &Layout) -> bool {
        Txn::new(&self.0).is_garbage(layout.servers[0], layout.shard(0)).unwrap()
    }

    /// The first byte of each key.
    fn tables(&self) -> String {
        let mut tables = String::new();
        let mut note = |key: &[u8], _: &[u8]| {
            tables.push(key[0].into());
            Ok(true)
        };
        self.0.scan(keys::APPLIED, keys::END, &mut note).unwrap();
        tables
    }
}

fn format(generation: u32, code: &str) -> Command {
    let (code, authority) = (code.parse().unwrap(), Authority::generate().unwrap());
    Command::Format {
        generation,
        code,
        uid: 0,
        gid: 0,
        time: Default::default(),
        authority,
        settings: Default::default(),
    }
}

fn layout(stripe: StripeId, len: u32, server: ServerId) -> Layout {
    Layout { stripe, code: "1+0".parse().unwrap(), len, servers: vec![server] }
}

fn name(inode: u64) -> Name {
    Name::new(inode.to_string().as_bytes()).unwrap()
}

fn create(inode: u64) -> Op {
    Op::Create {
        dir: InodeId::ROOT,
        name: Some(name(inode)),
        inode: InodeId(inode),
        new: NewInode::new(Kind::File, 0o644, 0, 0),
    }
}

fn remove(inode: u64) -> Op {
    Op::Remove { dir: InodeId::ROOT, name: name(inode), inode: InodeId(inode), directory: false }
}

fn write(inode: u64, extent: Extent) -> Op {
    Op::Write { inode: InodeId(inode), extent }
}

#[test]
fn a_batch_applies_once_whole_in_order_and_never_after_its_session() {
    let state = State::new();
    assert_eq!(state.commit(1, &[], &[create(2)]), Outcome::Done);
    assert_eq!(state.commit(1, &[], &[create(2)]), Outcome::Done);
    let before = state.tables();
    for (number, ops) in [
        (3, vec![create(3)]),
        (2, vec![create(3), remove(4)]),
        (2, vec![create(9999)]),
        (2, vec![write(2, Extent::whole_stripe(0, STRIPE, 9))]),
    ] {
        assert!(matches!(state.commit(number, &[], &ops), Outcome::Refused(MetaError::Refused(_))), "{ops:?}");
    }
    assert_eq!((state.totals().inodes, state.tables()), (2, before));
    state.run(Command::EndSession(SESSION));
    assert_eq!(state.commit(2, &[], &[create(3)]), Outcome::Refused(MetaError::SessionExpired));
}

#[test]
fn a_repeated_opening_gets_the_same_session_and_a_repeated_format_does_nothing() {
    let state = State::new();
    state.run(format(2, "2+1"));
    let open = |nonce| state.run(Command::OpenSession { owner: "me".into(), nonce, rights: Rights::ALL });
    assert!(matches!(open(1), Outcome::Session(SESSION, _)));
    assert!(matches!(open(2), Outcome::Session(SessionId { generation: 1, number: 2 }, _)));
}

#[test]
fn a_stripe_dies_with_its_last_use_and_nothing_is_left_behind() {
    let state = State::new();
    state.run(Command::Set { key: "trash-keep".into(), value: "off".into() });
    let empty = state.tables();
    let layout = Layout { stripe: STRIPE, code: "1+0".parse().unwrap(), len: 1000, servers: vec![SERVER] };
    let copy = Op::CopyRange { from: InodeId(2), range: 0..10, to: InodeId(3), offset: 0 };
    state.commit(1, &[layout], &[create(2), create(3), write(2, Extent::whole_stripe(0, STRIPE, 1000)), copy]);
    // More extents than one purge may drop.
    let holes: Vec<_> = (0..1500).map(|at| write(2, Extent::inline(500 + 2 * at, vec![1].into()))).collect();
    assert_eq!(state.commit(2, &[], &holes), Outcome::Done);
    state.commit(3, &[], &[remove(2)]);
    state.run(Command::Purge(vec![InodeId(2), InodeId(3)]));
    assert_eq!((state.totals().inodes, state.totals().orphans), (2, 1));
    state.run(Command::Purge(vec![InodeId(2)]));
    assert_eq!(Txn::new(&state.0).stripe(STRIPE).unwrap().unwrap().used_bytes, 10);
    assert_eq!((state.totals().dead_shards, state.totals().inline_bytes), (0, 0));

    state.commit(4, &[], &[remove(3)]);
    state.run(Command::Purge(vec![InodeId(3)]));
    assert_eq!((state.totals().stripes, state.totals().dead_shards), (0, 1));
    state.run(Command::Erased { server: SERVER, below: 1 });
    state.run(Command::ForgetEvents { before: state.totals().events.map(|kept| kept.end) });
    assert_eq!(state.tables(), empty);
}

#[test]
fn a_repack_moves_only_what_is_unchanged_and_joins_neighbours() {
    let state = State::new();
    let inline = |offset, byte| Extent::inline(offset, vec![byte; 3000].into());
    state.commit(
        1,
        &[layout(STRIPE, 9000, SERVER)],
        &[
            create(2),
            write(2, Extent::whole_stripe(0, STRIPE, 9000)),
            write(2, inline(9000, 1)),
            write(2, inline(12_000, 2)),
        ],
    );
    let new = StripeId { session: job_session(1, 7), number: 0 };
    let one = |extent: &Extent| Move {
        inode: InodeId(2),
        from: vec![Origin::of(extent)],
        to: Vec::from_iter(Extent::whole_stripe(0, new, 15_000).clip(extent.offset..extent.end())),
    };
    let moves: Vec<_> = state.extents(2).iter().map(one).collect();
    state.commit(2, &[], &[write(2, inline(1000, 3)), write(2, inline(12_000, 4))]);
    let before = Txn::new(&state.0).find_inode(InodeId(2)).unwrap();
    let packed = layout(new, 15_000, SERVER);
    let repack = || Command::Repack { term: 7, new: Some((packed.clone(), Default::default())), moves: moves.clone() };
    assert_eq!(state.run(repack()), Outcome::Refused(MetaError::NotLeader));
    state.run(Command::Lead { term: 7 });
    assert_eq!(state.run(repack()), Outcome::Done);
    let part = |range| Extent::whole_stripe(0, packed.stripe, 15_000).clip(range).unwrap();
    assert_eq!(state.extents(2), [part(0..1000), inline(1000, 3), part(4000..12_000), inline(12_000, 4)]);
    assert_eq!(Txn::new(&state.0).find_inode(InodeId(2)).unwrap(), before);
    let totals = state.totals();
    assert_eq!((totals.stripes, totals.live_bytes, totals.packable_bytes, totals.dead_shards), (1, 9000, 6000, 1));
}

#[test]
fn a_backup_pins_just_the_stripes_that_files_used_while_it_was_taken() {
    let state = State::new();
    let replace = |number| {
        let stripe = StripeId { number, ..STRIPE };
        state.commit(
            number + 1,
            &[layout(stripe, 1 << number, SERVER)],
            &[write(2, Extent::whole_stripe(0, stripe, 1 << number))],
        )
    };
    state.commit(1, &[], &[create(2)]);
    replace(1);
    replace(2);
    let Outcome::Backup(id) =
        state.run(Command::BeginBackup { taken: Default::default(), scheduled: false, place: String::new() })
    else {
        panic!()
    };
    replace(3);
    state.run(Command::SealBackup(id));
    replace(4);
    replace(5);
    let unpin = || state.run(Command::Unpin((1..=5).map(|number| StripeId { number, ..STRIPE }).collect()));
    unpin();
    assert_eq!((state.totals().pinned_bytes, state.totals().dead_shards), (4 + 8, 2));
    state.run(Command::ForgetBackup(id));
    unpin();
    assert_eq!((state.totals().pinned_bytes, state.totals().stripes, state.totals().dead_shards), (0, 1, 4));
}

#[test]
fn a_shard_is_garbage_only_once_its_writer_can_no_longer_commit_it_and_never_unasked_after_a_restore() {
    let state = State::new();
    let (kept, unsent) = (layout(STRIPE, 9, SERVER), |number| layout(StripeId { number, ..STRIPE }, 9, SERVER));
    let changes = [create(2), write(2, Extent::whole_stripe(0, STRIPE, 9))]
        .map(|op| Change { time: Default::default(), by: Default::default(), op })
        .into();
    state.run(Command::Commit(Batch {
        session: SESSION,
        number: 1,
        stripes: vec![kept.clone()],
        settled_below: 3,
        also_settled: Vec::new(),
        changes,
    }));
    let garbage =
        || [kept.clone(), layout(STRIPE, 9, ServerId(6)), unsent(2), unsent(3)].map(|layout| state.is_garbage(&layout));
    assert_eq!(garbage(), [false, true, true, false]);
    assert!(matches!(state.commit(2, &[unsent(2)], &[]), Outcome::Refused(_)));
    state.run(Command::EndSession(SESSION));
    assert_eq!(garbage(), [false, true, true, true]);
    state.run(Command::Restored { generation: 2 });
    assert_eq!(garbage(), [false; 4]);
    state.run(Command::SetRestore(Restore::None));
    assert_eq!(garbage(), [false, true, true, true]);
}

#[test]
fn a_loan_ends_with_its_write_though_an_earlier_stripe_is_still_open() {
    let state = State::new();
    state.commit(1, &[layout(STRIPE, 9, SERVER)], &[create(2), write(2, Extent::whole_stripe(0, STRIPE, 9))]);
    for number in [7, 8] {
        state.run(Command::Lend { until: StripeId { number, ..STRIPE }, parts: vec![(STRIPE, 0..9)] });
    }
    let op = write(2, Extent::whole_stripe(9, STRIPE, 9));
    let changes = vec![Change { time: Default::default(), by: Default::default(), op }];
    let batch =
        Batch { session: SESSION, number: 2, stripes: vec![], settled_below: 7, also_settled: vec![8], changes };
    state.run(Command::Commit(batch));
    assert_eq!((state.extents(2).len(), state.totals().loans), (2, 1));
    state.run(Command::EndSession(SESSION));
    assert_eq!(state.totals().loans, 0);
}

#[test]
fn a_namesake_replaces_a_server_at_its_own_address_but_none_behind_the_same_relays() {
    for (address, is_replaced) in [("192.0.2.1:7401", true), ("via 3@192.0.2.1:7401", false)] {
        let state = State::new();
        let registration =
            Registration { name: "pi".into(), address: address.into(), zone: "".into(), host: "pi".into() };
        for server in [ServerId(8), ServerId(9)] {
            state.run(Command::Register { server, registration: registration.clone() });
        }
        assert_eq!(Txn::new(&state.0).block_server(ServerId(8)).unwrap().unwrap().replaced, is_replaced);
    }
}

#[test]
fn bytes_that_many_files_share_count_once_as_live() {
    let state = State::new();
    state.commit(1, &[layout(STRIPE, 1600, SERVER)], &[create(2), write(2, Extent::whole_stripe(0, STRIPE, 1600))]);
    let copy =
        |inode| [create(inode), Op::CopyRange { from: InodeId(2), range: 100..200, to: InodeId(inode), offset: 0 }];
    state.commit(2, &[], &(3..40).flat_map(copy).collect::<Vec<_>>());
    assert_eq!(state.totals().live_bytes, 1600);
    state.commit(3, &[], &[Op::Allocate { inode: InodeId(2), range: 0..1600, zero: true, extend: false }]);
    let record = Txn::new(&state.0).stripe(STRIPE).unwrap().unwrap();
    assert_eq!((state.totals().live_bytes, record.sparseness()), (100, Some(1)));
}

#[test]
fn a_file_inherits_though_its_name_has_moved_to_where_the_job_has_been() {
    let (state, root) = (State::new(), InodeId::ROOT);
    let patch = Some(PolicyPatch { encrypt: Some(true), ..PolicyPatch::default() });
    assert_eq!(state.commit(1, &[], &[create(2), create(3), Op::SetPolicy { dir: root, patch }]), Outcome::Done);
    let mut heirs = Vec::new();
    let note = |_, heir| {
        heirs.extend(heir);
        true
    };
    Txn::new(&state.0).scan_heirs(root, 0, note).unwrap();
    let [first, second]: [InodeId; 2] = heirs.try_into().unwrap();
    let pass_on_to = |heirs: &[InodeId]| {
        state.run(Command::Policies(PolicyCommand::Inherit(heirs.into())));
        state.run(Command::Policies(PolicyCommand::Advance(vec![root])));
        state.totals().unpassed
    };
    assert_eq!(pass_on_to(&[first]), 1);
    let link = Op::Link { dir: root, name: name(first.0), inode: second };
    assert_eq!(state.commit(2, &[], &[remove(first.0), link, remove(second.0)]), Outcome::Done);
    assert_eq!([pass_on_to(&[]), pass_on_to(&[second])], [1, 0]);
}

#[test]
fn a_filesystem_made_anew_leaves_an_earlier_ones_shards_alone() {
    let state = State::new();
    state.run(Command::SetRestore(Restore::None));
    let session = SessionId { generation: 9, ..SESSION };
    assert!(!state.is_garbage(&layout(StripeId { session, number: 1 }, 9, SERVER)));
}

#[test]
fn keys_and_commands_keep_their_bytes() {
    let name = Name::new(b"abc").unwrap();
    assert_eq!(keys::entry(InodeId(2), &name).0, b"d\0\0\0\0\0\0\0\x02\x19\x0d\xec\xeb\x0e\x11\x94\x4cabc");
    assert_eq!(codec::encode(&Command::Erased { server: SERVER, below: 9 }), [1, 8, 5, 9]);
    let root = State::new().0.get(&keys::inode(InodeId::ROOT).0).unwrap().unwrap();
    assert_eq!(root[..8], [1, 0, 1, 0xfb, 0xed, 0x01, 0, 0]);
}
