//! Transfers between a browser and the block servers, and downloads that wait for their servers. The cases are in
//! `gateway/web/tests/direct` and `integration/gateway`.

use crate::gateway::{python, with_gateway_of};
use dfs_common::ids::{SessionId, StripeId};
use dfs_common::reduction::{CHUNK_BYTES, Chunks, Owner};
use dfs_common::stripe::{Code, MAX_STRIPE_BYTES, ShardId, checksum_pieces, encode, parity_matrix};
use dfs_integration::*;
use serde_json::json;
use std::fs;

fn playwright(file: &str) -> String {
    format!(
        r#"export SCRATCH=$PWD PATH=$REPOSITORY/target/tools/node/bin:$PATH; cd "$REPOSITORY/gateway/web"
        npm test -- --config tests/direct {file}"#
    )
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn the_browsers_coder_makes_the_native_bytes() {
    let (scratch, bytes) = (scratch(), bytes::Bytes::from(noise(1, MAX_STRIPE_BYTES)));
    let stripe = StripeId { session: SessionId { generation: 0xfedc_ba98, number: 1 << 40 }, number: u64::MAX - 7 };
    // The native coder works in one way where k is the larger, and in another where m is.
    let codes = ["1+0", "1+1", "1+2", "2+1", "3+2", "4+2", "3+5", "5+5", "6+5", "10+4", "2+20", "17+3", "40+20"];
    let mut cases: Vec<_> = codes.into_iter().flat_map(|code| [1, 65, 5000, 200_001].map(|len| (code, len))).collect();
    cases.extend(["4+2", "1+2", "7+3"].map(|code| (code, MAX_STRIPE_BYTES)));
    let describe = |(number, (code, len)): (usize, (&str, usize))| {
        let code: Code = code.parse().unwrap();
        let shards = encode(code, &bytes.slice(..len)).unwrap();
        fs::write(scratch.path().join(number.to_string()), shards.concat()).unwrap();
        let pieces =
            shards.iter().zip(0..).flat_map(|(bytes, index)| checksum_pieces(ShardId { stripe, code, index }, bytes));
        json!({
            "stripe": hex(&stripe.to_bytes()), "len": len, "data": code.data(), "parity": parity_matrix(code).unwrap(),
            "checksums": hex(&pieces.flat_map(|piece| piece.checksum.0).collect::<Vec<_>>()),
        })
    };
    let stripes: Vec<_> = cases.into_iter().enumerate().map(describe).collect();
    let lens = (0..=128).flat_map(|kib| [kib << 10, (kib << 10) + 1 + kib * 7]).chain(1..130);
    let digest = |len| Chunks::cut(Owner { uid: 0, top: Default::default() }, 0, &bytes[..len]).list[0].digest;
    let digests: Vec<_> =
        lens.filter(|&len| len <= CHUNK_BYTES as usize).map(|len| (len, hex(&digest(len).0))).collect();
    fs::write(scratch.path().join("bytes"), &bytes).unwrap();
    fs::write(scratch.path().join("native.json"), json!({ "stripes": stripes, "digests": digests }).to_string())
        .unwrap();
    succeed(bash(&playwright("coding.ts"), scratch.path()).env("REPOSITORY", repository()));
}

#[test]
fn a_browser_moves_shards_itself_and_falls_back_to_the_gateway() {
    with_gateway_of(&[], &(playwright("transfers.ts") + r#" && "$DFS" fsck --deep"#));
}

#[test]
fn the_api_trusts_no_browser_and_keeps_each_users_gatherings_apart() {
    python("direct");
}
