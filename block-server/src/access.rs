//! What a genuine grant lets a caller do.

use crate::store::Excerpt;
use dfs_common::codec;
use dfs_common::grant::{Errand, Grant, Scope, stripe_tag};
use dfs_common::ids::ServerId;
use dfs_common::stripe::{Layout, Piece, ShardId, verify_pieces};
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::block::{BlockError, BlockRequest, RelayRequest};
use std::ops::Range;

/// How much of a shard the caller may see.
#[derive(Clone, Debug, PartialEq)]
pub enum Sight {
    All,
    Only(Range<u32>),
}

pub fn refused(why: impl Into<String>) -> BlockError {
    BlockError::Refused(why.into())
}

/// What the role alone settles, before any grant is looked at.
pub fn check_role(role: Role, request: &BlockRequest) -> Result<(), BlockError> {
    let fits = match request {
        BlockRequest::Ping | BlockRequest::Relay(RelayRequest::Reach(_)) => true,
        BlockRequest::Relay(_) => role == Role::Block,
        BlockRequest::Put { .. } | BlockRequest::Get { .. } => role.may_mount() || role == Role::Block,
        BlockRequest::OpenPortal | BlockRequest::Holds(_) => matches!(role, Role::Admin | Role::Host),
        BlockRequest::Decode { .. } => role.may_mount() || role == Role::Meta,
        BlockRequest::Delete { .. }
        | BlockRequest::List { .. }
        | BlockRequest::Verify(_)
        | BlockRequest::Build(_)
        | BlockRequest::Orders(_) => role == Role::Meta,
    };
    if fits { Ok(()) } else { Err(refused(format!("the role `{}` may not ask that", role.label()))) }
}

pub fn check_grant(me: ServerId, peer: &Identity, grant: &Grant, request: &BlockRequest) -> Result<Sight, BlockError> {
    let passed_on = peer.role == Role::Block && matches!(grant.scope, Scope::Range { .. });
    let holder = match request {
        BlockRequest::Build(_) => Identity::server(Role::Block, me).to_string(),
        _ => peer.to_string(),
    };
    if grant.holder != holder && !passed_on {
        return Err(refused(format!("the grant is for {}, not for {holder}", grant.holder)));
    }
    let all_if = |allowed: bool| allowed.then_some(Sight::All);
    let sight = match (&grant.scope, request) {
        (Scope::Session { session, read_all, .. }, BlockRequest::Get { shard, .. }) => {
            all_if(*read_all || shard.stripe.session == *session)
        }
        (Scope::Session { session, write, .. }, BlockRequest::Put { shard, .. } | BlockRequest::Holds(shard)) => {
            all_if(*write && shard.stripe.session == *session)
        }
        (
            Scope::Range { layout, range: granted },
            BlockRequest::Get { shard, range } | BlockRequest::Decode { shard, range },
        ) if shard.stripe == layout.stripe => all_if(passed_on || (granted.start == 0 && granted.end >= layout.len))
            .or_else(|| part_of(layout, granted, *shard, range)),
        (Scope::Build { build: hash, target, .. }, BlockRequest::Build(build)) => {
            all_if(blake3::hash(&codec::encode(build)) == *hash && build.target == *target)
        }
        (Scope::Build { sources, .. }, BlockRequest::Get { shard, .. }) => {
            all_if(sources.contains(&stripe_tag(shard.stripe)))
        }
        (Scope::Build { target, .. }, BlockRequest::Put { shard, .. }) => {
            let index = usize::from(shard.index);
            all_if(target.shard(index) == *shard && target.servers.get(index) == Some(&me))
        }
        (Scope::Upkeep, BlockRequest::Delete { .. } | BlockRequest::List { .. } | BlockRequest::Verify(_)) => {
            Some(Sight::All)
        }
        _ => None,
    };
    sight.ok_or_else(|| refused("the grant does not cover that"))
}

/// For a browser's call about a range of the shard with this index. A shard is stored whole.
pub fn check_errand(
    me: ServerId,
    errand: &Errand,
    index: usize,
    asked: &Range<u32>,
) -> Result<(ShardId, Sight), BlockError> {
    let layout = errand.layout();
    let (shard, whole) = (layout.shard(index), 0..layout.shard_bytes());
    let sight = match errand {
        _ if layout.servers.get(index) != Some(&me) || asked.is_empty() || asked.end > whole.end => None,
        Errand::Store(_) => (*asked == whole).then_some(Sight::All),
        Errand::Fetch { range, .. } if *range == (0..layout.len) => Some(Sight::All),
        Errand::Fetch { range, .. } => part_of(layout, range, shard, asked),
    };
    Ok((shard, sight.ok_or_else(|| refused("the grant does not cover that"))?))
}

/// The granted part of a data shard, if `asked` lies in it. The shard's own code counts, as a stripe has the same bytes
/// under every code.
fn part_of(layout: &Layout, granted: &Range<u32>, shard: ShardId, asked: &Range<u32>) -> Option<Sight> {
    let layout = Layout { code: shard.code, ..layout.clone() };
    let granted = granted.start..granted.end.min(layout.len);
    let mut parts = (!granted.is_empty()).then(|| layout.locate(granted))?;
    let (_, part) = parts.find(|(index, _)| *index == usize::from(shard.index))?;
    (part.start <= asked.start && asked.start < asked.end && asked.end <= part.end).then_some(Sight::Only(part))
}

/// Cuts off what lies outside `seen`. A piece that is cut is checked here and gets a new checksum; `None` if it is bad.
pub fn clip(shard: ShardId, found: Excerpt, seen: &Range<u32>) -> Option<Excerpt> {
    let bytes =
        |range: Range<u32>| found.bytes.slice((range.start - found.start) as usize..(range.end - found.start) as usize);
    let (mut pieces, mut start) = (Vec::new(), found.start);
    for &piece in &found.pieces {
        let (whole, kept) = (start..piece.end, start.max(seen.start)..piece.end.min(seen.end));
        if kept == whole {
            pieces.push(piece);
        } else if !kept.is_empty() {
            verify_pieces(shard, start, &[piece], &bytes(whole)).then_some(())?;
            pieces.push(Piece::of(shard, kept.start, &bytes(kept)));
        }
        start = piece.end;
    }
    let start = found.start.max(seen.start);
    Some(Excerpt { start, bytes: bytes(start..pieces.last()?.end), pieces })
}
