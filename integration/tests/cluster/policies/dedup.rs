//! What is stored once, and what a digest does not give.

use super::check;
use crate::people::{mounted, run};
use crate::rights::raw::Raw;
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::namespace::{Extent, Op};
use dfs_common::policy::Policy;
use dfs_common::reduction::{CHUNK_BYTES, Chunks, Owner};
use dfs_common::wire::meta::{FindChunks, MetaError, MetaReply, MetaRequest};
use dfs_integration::*;
use std::fs;
use std::os::unix::fs::MetadataExt;

crate::in_both_modes!(
    a_second_copy_adds_and_sends_next_to_nothing,
    a_file_that_was_stored_in_scraps_is_recognised,
    a_chunk_that_changes_while_it_is_half_written_keeps_the_change
);

fn a_second_copy_adds_and_sends_next_to_nothing(options: &str) {
    let script = r#"
        head -c $((${DEDUP_MIB:-40} * 1048576 + 12345)) /dev/urandom > noise; size=$(stat -c %s noise)
        for policy in '' '--compress zstd --encrypt on'; do
            mkdir a/once; dfs policy set a/once --dedup on $policy >/dev/null; cp noise a/once/first; sync a/once/first
            sent=$(sent) used=$(total used_bytes)
            dd if=noise of=b/once/second bs=1M conv=fsync status=none; dfs put noise dfs:/once/third >/dev/null
            sent=$(($(sent) - sent)) used=$(($(total used_bytes) - used)); echo "two more copies sent $sent and added $used of $size"
            ((50 * sent < size && 50 * used < size))
            rm a/once/first; cmp noise a/once/second; cmp noise b/once/third
            rm -r a/once; soon '[[ $(total used_bytes) == 0 ]]'
        done"#;
    check(&mounted(options), script);
}

fn a_file_that_was_stored_in_scraps_is_recognised(options: &str) {
    let script = r#"
        mkdir a/once; dfs policy set a/once --dedup on >/dev/null; dfs set pack-after off >/dev/null
        head -c 16M /dev/zero > a/keeps-compaction-idle; sync a/keeps-compaction-idle
        for piece in 30000 100000 700000; do
            head -c 2M /dev/urandom > noise; dd if=noise of=a/once/slow bs=$piece oflag=dsync status=none
            sent=$(sent); cp noise b/once/quick; sync b/once/quick; is $(sent) $sent
            cmp noise b/once/slow; cmp noise a/once/quick; rm a/once/*
        done"#;
    check(&mounted(options), script);
}

fn a_chunk_that_changes_while_it_is_half_written_keeps_the_change(options: &str) {
    let script = r#"
        mkdir a/once; dfs policy set a/once --dedup on >/dev/null; head -c 100000 /dev/urandom > piece; number=0
        for change in 'echo new | dd of=$file conv=notrunc status=none' 'fallocate -p -o 4096 -l 4096 $file' \
            'truncate -s 9 $file; truncate -s 100000 $file' 'truncate -s 0 $file; truncate -s 100000 $file'; do
            for mount in a b; do
                name=once/$((++number)); exec 3> a/$name 4> model
                cat piece >&3; cat piece >&4; sync a/$name
                for file in $mount/$name model; do eval "$change"; done
                cat piece >&3; cat piece >&4; exec 3>&- 4>&-; cmp model b/$name
            done
        done"#;
    check(&mounted(options), script);
}

#[test]
fn a_write_does_not_lean_on_a_stripe_that_has_lost_redundancy() {
    let cluster = Cluster::start(&[]);
    let script = r#"
        head -c 1M /dev/urandom > noise; dfs set repair-after off; dfs policy set dfs:/ --dedup on; dfs put noise dfs:/first
        kill -9 $(cat data/block-{1,2}/pid); soon '[[ $(dfs status --json | json "sum(b[\"up\"] for b in it[\"blocks\"])") == 4 ]]'
        dfs put noise dfs:/second; kill -9 $(cat data/block-{3,4}/pid); dfs cat dfs:/second | cmp - noise"#;
    run(&cluster, script);
}

#[test]
fn what_is_dead_around_much_shared_chunks_is_given_back() {
    let script = r#"
        mkdir a/once; dfs policy set a/once --dedup on >/dev/null; head -c 2M /dev/urandom > noise; cp noise a/once/whole
        shard_bytes() { dfs status --json | json "sum(b['shard_bytes'] for b in it['blocks'])"; }
        part() { dd if=noise bs=128K skip=$(($1 % 3)) count=2 status=none; }
        for copy in {1..12}; do part $copy > a/once/$copy; done; is $(total used_bytes) 2097152
        rm a/once/whole; soon '[[ $(shard_bytes) == 786432 ]]'
        for copy in {1..12}; do part $copy | cmp - b/once/$copy; done"#;
    check(&mounted(""), script);
}

#[test]
fn copies_that_were_there_before_are_merged() {
    let script = r#"
        head -c 9000000 /dev/urandom > noise; mkdir a/old; for copy in 1 2 3; do cp noise a/old/$copy; done
        dfs policy set a/old --dedup on --wait >/dev/null
        soon '(($(total used_bytes) < 10000000))'; for copy in b/old/*; do cmp noise $copy; done
        dfs policy set a/old --ec 1+1 --wait >/dev/null; soon '(($(total used_bytes) < 10000000))'

        # A guess in a file that another may write is not confirmed.
        install -m 666 /dev/null a/old/guess
        setpriv --reuid 20000 --regid 20000 --clear-groups tee a/old/guess < noise >/dev/null
        dfs policy show a/old --wait >/dev/null; (($(total used_bytes) >= 18000000)); cmp noise b/old/guess"#;
    check(&mounted(""), script);
}

fn owner(uid: u32) -> Owner {
    Owner { uid, top: InodeId::ROOT }
}

async fn find(raw: &Raw, uid: u32, chunk: &[u8]) -> Result<Option<Extent>, MetaError> {
    let (stripe, policy) = (StripeId { session: raw.session, number: 1 }, Policy { dedup: true, ..Policy::default() });
    let request =
        FindChunks { stripe, owner: owner(uid), policy, digests: Chunks::cut(owner(uid), 0, chunk).digests() };
    let MetaReply::Chunks { mut known, .. } = raw.call(MetaRequest::FindChunks(request)).await? else {
        panic!("another reply")
    };
    Ok(known.remove(0))
}

#[tokio::test]
async fn a_digest_gives_another_user_nothing_and_a_false_one_harms_nobody_else() {
    const ALICE: u32 = 20_000;
    const BOB: u32 = 20_001;
    let cluster = mounted("");
    let [secret, junk, later] = [("secret", 1), ("junk", 2), ("later", 3)].map(|(name, seed)| {
        let bytes = noise(seed, CHUNK_BYTES as usize);
        fs::write(cluster.root().join(name), &bytes).map(|()| bytes).unwrap()
    });
    check(
        &cluster,
        "user alice; user bob; dfs policy set dfs:/home --dedup on; as alice put secret dfs:/home/alice; as bob put junk dfs:/home/bob",
    );
    let (login, id) = (
        |name| cluster.root().join(format!("{name}.toml")),
        |path| InodeId(cluster.root().join(path).metadata().unwrap().ino()),
    );
    let (inode, alice, bob) = (id("a/home/bob/junk"), Raw::open(&login("alice")).await, Raw::open(&login("bob")).await);
    let hers = find(&alice, ALICE, &secret).await.unwrap().unwrap();
    assert_eq!(find(&bob, BOB, &secret).await, Ok(None));
    assert!(find(&bob, ALICE, &secret).await.is_err());
    bob.close().await;

    // Her stripe, or his own under a false digest in her name, is refused; a false digest in his own name is taken.
    for (is_hers, uid, is_taken) in [(true, BOB, false), (false, ALICE, false), (false, BOB, true)] {
        let mut bob = Raw::open(&login("bob")).await;
        let his = find(&bob, BOB, &junk).await.unwrap().unwrap();
        let extent = Extent {
            chunks: Some(Chunks::cut(owner(uid), 0, &later).into()),
            ..if is_hers { hers.clone() } else { his }
        };
        assert_eq!(bob.try_change(Op::Write { inode, extent }).await.is_ok(), is_taken);
        bob.close().await;
    }

    // What is lent outlasts its file, and goes with the session.
    check(
        &cluster,
        "as alice rm dfs:/home/alice/secret; soon '[[ $(total orphans) == 0 ]]'; is $(total used_bytes) 262144",
    );
    alice.close().await;
    let script = r#"
        is $(total used_bytes) 131072
        as alice put later dfs:/home/alice; cmp later b/home/alice/later
        sent=$(sent); as bob put later dfs:/home/bob/again; cmp junk b/home/bob/again; is $(sent) $sent
        as alice put secret dfs:/home/alice; sent=$(sent); as bob put secret dfs:/home/bob; (($(sent) - sent >= 131072))"#;
    check(&cluster, script);
}
