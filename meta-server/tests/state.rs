//! The replicated state, command by command.

use dfs_common::codec;
use dfs_common::ids::{InodeId, ServerId, SessionId, StripeId};
use dfs_common::kv::{Kv, MemoryKv};
use dfs_common::namespace::{Change, Extent, Kind, Name, NewInode, Op};
use dfs_common::stripe::Layout;
use dfs_common::wire::meta::{Batch, MetaError, Registration};
use dfs_meta_server::state::{Command, Outcome, Totals, Txn, apply, keys};

const SESSION: SessionId = SessionId { generation: 1, number: 1 };
const STRIPE: StripeId = StripeId { session: SESSION, number: 1 };
const SERVER: ServerId = ServerId(5);

struct State(MemoryKv);

impl State {
    fn new() -> Self {
        let state = Self(MemoryKv::default());
        state.run(Command::Format {
            generation: 1,
            code: "1+0".parse().unwrap(),
            uid: 0,
            gid: 0,
            time: Default::default(),
        });
        let registration = Registration { name: "b".into(), address: "a".into(), zone: "".into(), host: "h".into() };
        state.run(Command::Register { server: SERVER, registration });
        state.run(Command::OpenSession { owner: "me".into(), nonce: 1 });
        state
    }

    fn run(&self, command: Command) -> Outcome {
        let (outcome, edits) = apply(&self.0, &command).unwrap();
        self.0.write(edits).unwrap();
        outcome
    }

    fn commit(&self, number: u64, stripes: &[Layout], ops: &[Op]) -> Outcome {
        let changes = ops.iter().map(|op| Change { time: Default::default(), op: op.clone() }).collect();
        self.run(Command::Commit(Batch { session: SESSION, number, stripes: stripes.into(), changes }))
    }

    fn totals(&self) -> Totals {
        Txn::new(&self.0).totals().unwrap()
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
    state.run(Command::Format {
        generation: 2,
        code: "2+1".parse().unwrap(),
        uid: 0,
        gid: 0,
        time: Default::default(),
    });
    let open = |nonce| state.run(Command::OpenSession { owner: "me".into(), nonce });
    assert!(matches!(open(1), Outcome::Session(SESSION, _)));
    assert!(matches!(open(2), Outcome::Session(SessionId { generation: 1, number: 2 }, _)));
}

#[test]
fn a_stripe_dies_with_its_last_use_and_nothing_is_left_behind() {
    let state = State::new();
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
    assert_eq!(state.tables(), empty);
}

#[test]
fn keys_and_commands_keep_their_bytes() {
    let name = Name::new(b"abc").unwrap();
    assert_eq!(keys::entry(InodeId(2), &name).0, b"d\0\0\0\0\0\0\0\x02\x19\x0d\xec\xeb\x0e\x11\x94\x4cabc");
    assert_eq!(codec::encode(&Command::Erased { server: SERVER, below: 9 }), [1, 8, 5, 9]);
    let root = State::new().0.get(&keys::inode(InodeId::ROOT).0).unwrap().unwrap();
    assert_eq!(root[..8], [1, 0, 1, 0xfb, 0xed, 0x01, 0, 0]);
}
