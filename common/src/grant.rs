//! Grants: the leader's signed, short-lived word that one party may do one kind of thing at the block servers.
//!
//! A grant's age is measured on the leader's steady clock, so no wall clock has a say in it.

use crate::codec;
use crate::ids::SessionId;
use crate::stripe::Layout;
use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::time::Duration;

pub const GRANT_LIFE: Duration = Duration::from_secs(60);
/// A holder gets a new grant once its own is this old.
pub const GRANT_REFRESH: Duration = Duration::from_secs(15);
pub const MAX_GRANT_BYTES: usize = 4096;

/// A reading of a leader's clock. No two grants of one leader carry the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    /// Generations are random, so only stamps of the same one compare.
    pub generation: u32,
    pub term: u64,
    /// Since that leader took over.
    pub micros: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// The name in the certificate that may use it.
    pub holder: String,
    pub issued: Stamp,
    pub scope: Scope,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Scope {
    /// To read the session's own stripes; if `write`, to store them; if `read_all`, to read every stripe.
    Session { session: SessionId, write: bool, read_all: bool },
    /// To read this range of the stripe's bytes. If it is all of them, the parity too. A block server that decodes
    /// for the holder passes the grant on, and may then read the whole stripe.
    Range { layout: Layout, range: Range<u32> },
    /// For the block server that is sent a `Build`, from the leader, and for its own calls to its peers: to read the
    /// sources, and to store the target. The hash is that of the encoded `Build`; the stripes are named by
    /// [`stripe_tag`].
    Build { build: [u8; 32], sources: Vec<[u8; 8]>, target: Layout },
    /// For the leader: to list and to delete.
    Upkeep,
    /// For whoever has it: a browser, which has no certificate. The holder is the gateway that asked for it.
    Bearer { user: u32, errand: Errand },
}

/// All that a bearer may do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Errand {
    /// To read this range of the stripe's bytes. If it is all of them, the parity too.
    Fetch { layout: Layout, range: Range<u32> },
    /// To store each of the stripe's shards on its server.
    Store(Layout),
}

impl Errand {
    pub fn layout(&self) -> &Layout {
        let (Self::Fetch { layout, .. } | Self::Store(layout)) = self;
        layout
    }
}

/// A short name for a stripe, so that a grant for many stays small.
pub fn stripe_tag(stripe: crate::ids::StripeId) -> [u8; 8] {
    let hash = blake3::hash(&stripe.to_bytes());
    std::array::from_fn(|i| hash.as_bytes()[i])
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SignedGrant {
    grant: Bytes,
    signature: Bytes,
}

/// The public half of the key that signs grants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GrantKey([u8; 32]);

impl GrantKey {
    /// `None` unless this key signed it.
    pub fn open(&self, signed: &SignedGrant) -> Option<Grant> {
        let genuine = signed.grant.len() <= MAX_GRANT_BYTES
            && UnparsedPublicKey::new(&ED25519, self.0).verify(&signed.grant, &signed.signature).is_ok();
        genuine.then(|| codec::decode(&signed.grant).ok())?
    }
}

pub struct GrantSigner(Ed25519KeyPair);

impl GrantSigner {
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are an Ed25519 seed"))
    }

    pub fn key(&self) -> GrantKey {
        GrantKey(std::array::from_fn(|i| self.0.public_key().as_ref()[i]))
    }

    pub fn sign(&self, grant: &Grant) -> SignedGrant {
        let grant = Bytes::from(codec::encode(grant));
        SignedGrant { signature: Bytes::copy_from_slice(self.0.sign(&grant).as_ref()), grant }
    }
}
