//! The bytes on the wire and on disks. A change that breaks one of these needs a new format version.

use bytes::Bytes;
use dfs_common::clock::Timestamp;
use dfs_common::codec::{self, CodecError};
use dfs_common::grant::{Grant, GrantSigner, Scope, Stamp};
use dfs_common::ids::{InodeId, ServerId, SessionId, StripeId};
use dfs_common::namespace::{Actor, Change, Extent, Inode, Kind, Name, Op, Rights};
use dfs_common::stripe::{Code, Layout, ShardId, checksum_pieces, encode};
use dfs_common::trust::{Pin, Role, Token};
use dfs_common::wire::block::{BlockCall, BlockError, BlockRequest, BlockResult, Build, BuildPart};
use dfs_common::wire::enrolment::{Applicant, Enrolled, Enrolment, Invitation, Invited};
use dfs_common::wire::meta::{Batch, MetaError, MetaReply, MetaRequest, MetaResult, Orders, Whois};
use dfs_common::wire::session::{Down, Hold, Part, Up, Want};
use proptest::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

const SESSION: SessionId = SessionId { generation: 7, number: 8 };
const STRIPE: StripeId = StripeId { session: SESSION, number: 300 };
const SHARD: ShardId = ShardId { stripe: STRIPE, code: Code::DEFAULT, index: 5 };

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[track_caller]
fn is_encoded_as<T: Serialize + DeserializeOwned + PartialEq + std::fmt::Debug>(value: T, expected: &str) {
    let bytes = codec::encode(&value);
    assert_eq!(hex(&bytes), expected.replace(' ', ""));
    assert_eq!(codec::decode(&bytes), Ok(value));
}

fn layout() -> Layout {
    Layout { stripe: STRIPE, code: "1+1".parse().unwrap(), len: 64, servers: vec![ServerId(3), ServerId(4)] }
}

fn commit() -> MetaRequest {
    let time = Timestamp { seconds: -1, nanos: 2 };
    let remove = Op::Remove { dir: InodeId(1), name: Name::new(b"ab").unwrap(), inode: InodeId(9), directory: true };
    let write = Op::Write { inode: InodeId(9), extent: Extent::whole_stripe(16, STRIPE, 64) };
    let changes = [remove, write].map(|op| Change { time, by: Actor { uid: 5, process: 6 }, op }).into();
    MetaRequest::Commit(Batch {
        session: SESSION,
        number: 1,
        stripes: vec![layout()],
        settled_below: 3,
        also_settled: vec![5],
        changes,
    })
}

#[test]
fn messages_keep_their_bytes() {
    let changes = "02  0102 0506 02 01 026162 09 01  0102 0506 07 09 10 40 00 01 0708fb2c01 00 40 00";
    is_encoded_as(commit(), &format!("01 06 0708 01  01 0708fb2c01 0101 40 020304  03 0105  {changes}"));
    is_encoded_as(BlockRequest::Get { shard: SHARD, range: 1..2 }, "01 02 0708fb2c01 0402 05 0102");
    let want = Want { inode: InodeId(9), hold: Hold::Exclusive, part: Part::Listing { from: 4 } };
    is_encoded_as(Up::Fetch { id: 5, wants: vec![want], extras: vec![] }, "01 01 05 01 09030204 00");
    is_encoded_as(Down::Recall(vec![(InodeId(9), Hold::Reference)]), "01 03 01 0901");
}

#[test]
fn enrolment_keeps_its_bytes() {
    let invited = Invited::Host(Rights { top: InodeId(9), read_only: true, squash_root: false, person: None });
    let invitation = Invitation { secret_hash: [0xaa; 32], invited, life_seconds: 60 };
    is_encoded_as(MetaRequest::Invite(invitation), &format!("01 0f {} 03 09010000 3c", "aa".repeat(32)));
    let applicants = vec![Applicant { role: Role::Host, name: "a".into(), public_key: Bytes::from_static(b"k") }];
    let enrol = MetaRequest::Enrol(Enrolment { secret: [0xbb; 16], applicants });
    is_encoded_as(enrol, &format!("01 10 {} 01 03 0161 016b", "bb".repeat(16)));
    let enrolled = Enrolled { authority: "a".into(), certificates: vec!["c".into()], metas: vec!["m".into()] };
    is_encoded_as::<MetaResult>(Ok(MetaReply::Enrolled(enrolled)), "01 00 08 0161 010163 01016d");
    is_encoded_as(MetaRequest::Renew, "01 11");
    is_encoded_as(MetaRequest::Revoke { name: "a".into() }, "01 13 0161");
    is_encoded_as(MetaRequest::FinishRestore, "01 1c");
    is_encoded_as::<MetaResult>(Err(MetaError::NotLeader), "01 01 00");
    let whois =
        Whois { leading: Some(2), members: vec![], version: "1".into(), wall: Timestamp { seconds: 5, nanos: 6 } };
    is_encoded_as::<MetaResult>(Ok(MetaReply::Whois(whois)), "01 00 01 0102 00 0131 0a06");

    let token = Token { invited: Invited::Disk, metas: vec!["m".into()], pin: Pin([0; 16]), secret: [0xff; 16] };
    is_encoded_as(token.clone(), &format!("01 02 01016d {}{}", "00".repeat(16), "ff".repeat(16)));
    assert_eq!(token.to_string(), "dfs1aebacalnaaaaaaaaaaaaaaaaaaaaaaaaad7777777777777777777777777xgefata");
}

#[test]
fn grants_and_the_calls_that_carry_them_keep_their_bytes() {
    let issued = Stamp { generation: 7, term: 2, micros: 3 };
    let grant = |scope| Grant { holder: "h".into(), issued, scope };
    is_encoded_as(
        grant(Scope::Session { session: SESSION, write: true, read_all: false }),
        "01 0168 070203 00 0708 0100",
    );
    let place = "0708fb2c01 0101 40 020304";
    is_encoded_as(grant(Scope::Range { layout: layout(), range: 1..2 }), &format!("01 0168 070203 01 {place} 0102"));

    let signer = GrantSigner::from_seed(&[1; 32]);
    let call =
        BlockCall { grant: Some(signer.sign(&grant(Scope::Upkeep))), request: BlockRequest::Delete { shards: vec![] } };
    let bytes = codec::encode(&call);
    assert_eq!([hex(&bytes[..11]), hex(&bytes[11 + 64..])], ["0101070101680702030340", "0300"]);

    let parts = vec![BuildPart::Inline { len: 5 }, BuildPart::Stored { source: 0, range: 1..2 }];
    let build = Build { sources: vec![layout()], parts, target: layout(), indexes: vec![1] };
    is_encoded_as(BlockRequest::Build(build), &format!("01 05 01 {place} 02 0005 01000102 {place} 0101"));
    let (revoked, peers) = (Some(vec!["r".into()]), vec![(ServerId(3), "p".into())]);
    let orders =
        Orders { now: issued, grant_key: signer.key(), revocations: 1, revoked, peers, metas: vec!["m".into()] };
    let key = "8a88e3dd7409f195fd52db2d3cba5d72ca6709bf1d94121bf3748801b40f6f5c";
    is_encoded_as(BlockRequest::Orders(orders), &format!("01 07 070203 {key} 01 01010172 01030170 01016d"));
    is_encoded_as::<BlockResult>(Err(BlockError::GrantExpired), "01 01 04");
}

#[test]
fn an_inode_keeps_its_bytes() {
    let inode = Inode::new(Kind::Directory, 0o755, 3, 4, Timestamp { seconds: 5, nanos: 6 });
    is_encoded_as(inode, "01 01 fbed01 03 04 02 00 00 0a06 0a06 0a06 0a06 00 01 00 00 00 00 00 00 00 0000000000 00 00");
}

#[test]
fn positions_checksums_and_parity_keep_their_values() {
    // BLAKE3 of "abc" begins 6437b3ac38465133.
    assert_eq!(Name::new(b"abc").unwrap().position(), 0x6437_b3ac_3846_5133 >> 2);
    assert_eq!(hex(&SHARD.to_bytes()), "00000007 0000000000000008 000000000000012c 040205".replace(' ', ""));
    let key: [u8; 32] = [&SHARD.to_bytes()[..], &[0; 9]].concat().try_into().unwrap();
    assert_eq!(checksum_pieces(SHARD, b"abc")[0].checksum.0, blake3::keyed_hash(&key, b"abc").as_bytes()[..16]);
    // Stored parity must decode under every later version of the coding library.
    let mut data = vec![0; 256];
    blake3::Hasher::new().finalize_xof().fill(&mut data);
    let shards = encode(Code::DEFAULT, &Bytes::from(data)).unwrap();
    assert_eq!([hex(&shards[4][..8]), hex(&shards[5][..8])], ["9ed49e8dce89a343", "525c3486a297bcff"]);
}

#[test]
fn a_newer_version_is_refused_by_name_and_bad_values_do_not_decode() {
    assert_eq!(codec::decode::<u8>(&[2, 0]), Err(CodecError::NewerVersion(2)));
    assert!(codec::decode::<u8>(&[1, 0, 0]).is_err());
    assert!(codec::decode::<Code>(&[1, 0, 2]).is_err());
    assert!(codec::decode::<Name>(b"\x01\x03a/b").is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), cases: 5000, ..Default::default() })]

    #[test]
    fn a_damaged_message_is_refused_or_is_another_message(at: prop::sample::Index, byte: u8) {
        let mut bytes = codec::encode(&commit());
        let changed = std::mem::replace(at.get_mut(&mut bytes), byte) != byte;
        prop_assert_eq!(codec::decode(&bytes) != Ok(commit()), changed);
    }
}
