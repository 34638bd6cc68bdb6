//! One call from a browser, laid out as `docs/direct.md` says. Its grant is all that is known of it.

use crate::access::{Sight, check_errand, clip, refused};
use crate::measures::MEASURES;
use crate::service::BlockService;
use crate::store::{Excerpt, Shard};
use crate::writer::Job;
use bytes::{BufMut, Bytes};
use dfs_common::grant::{Errand, GRANT_LIFE, MAX_GRANT_BYTES, Scope};
use dfs_common::stripe::{PIECE_BYTES, ShardId};
use dfs_common::wire::block::BlockError;
use dfs_common::{MIB, codec};
use parking_lot::Mutex;
use quinn::{RecvStream, SendStream};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub const CALL_LIMIT: Duration = GRANT_LIFE;
/// Of shards on their way to and from browsers. Past these, pages use the gateway.
const MAX_BYTES: usize = 64 * MIB;
const MAX_BYTES_PER_USER: usize = 24 * MIB;
const CHECKSUM_BYTES: usize = 16;
const DONE: u8 = 0;
const FAILED: u8 = 1;

/// The bytes that each user's calls hold.
#[derive(Default)]
pub struct Load(Mutex<BTreeMap<u32, usize>>);

struct Share<'a> {
    load: &'a Load,
    user: u32,
    bytes: usize,
}

impl Load {
    fn take(&self, user: u32, bytes: usize) -> Result<Share<'_>, BlockError> {
        let mut held = self.0.lock();
        let theirs = held.get(&user).unwrap_or(&0) + bytes;
        if theirs > MAX_BYTES_PER_USER || held.values().sum::<usize>() + bytes > MAX_BYTES {
            return Err(refused("the server is too busy"));
        }
        held.insert(user, theirs);
        Ok(Share { load: self, user, bytes })
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        let mut held = self.load.0.lock();
        let left = held.remove(&self.user).unwrap_or(0).saturating_sub(self.bytes);
        held.extend((left > 0).then_some((self.user, left)));
    }
}

async fn read(stream: &mut RecvStream, len: usize) -> Result<Vec<u8>, BlockError> {
    let mut bytes = vec![0; len];
    stream.read_exact(&mut bytes).await.map_err(|_| refused("the call was cut short"))?;
    Ok(bytes)
}

/// Calls `trust` once the grant has proved good.
pub async fn serve(
    service: &BlockService,
    mut send: SendStream,
    mut receive: RecvStream,
    trust: impl FnOnce(),
) -> anyhow::Result<()> {
    let (mut reply, _share) = match answer(service, &mut receive, trust).await {
        Ok((reply, share)) => (reply, Some(share)),
        Err(error) => {
            MEASURES.refused_calls.inc_by(matches!(error, BlockError::Refused(_) | BlockError::GrantExpired).into());
            ([vec![FAILED].into(), error.to_string().into()], None)
        }
    };
    let send = Unfinished(&mut send);
    send.0.write_all_chunks(&mut reply).await?;
    send.0.finish()?;
    send.0.stopped().await?;
    Ok(())
}

/// Drops what the browser has not taken, which would otherwise stay in memory after its share has ended.
struct Unfinished<'a>(&'a mut SendStream);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        let _ = self.0.reset(0u32.into());
    }
}

async fn answer<'a>(
    service: &'a BlockService,
    stream: &mut RecvStream,
    trust: impl FnOnce(),
) -> Result<([Bytes; 2], Share<'a>), BlockError> {
    let (peers, head) = (&service.peers, read(stream, 16).await?);
    let [index, start, end, grant_len] =
        [0, 4, 8, 12].map(|at| u32::from_le_bytes(std::array::from_fn(|i| head[at + i])));
    if grant_len as usize > MAX_GRANT_BYTES {
        return Err(refused("the grant is too long"));
    }
    let signed = codec::decode(&read(stream, grant_len as usize).await?).map_err(|error| refused(error.to_string()))?;
    let grant = peers.gate.open(&signed).await?;
    let Scope::Bearer { user, errand } = &grant.scope else { return Err(refused("the grant is not for a browser")) };
    if peers.gate.is_revoked(&grant.holder) {
        return Err(refused(format!("the certificate of {} has been revoked", grant.holder)));
    }
    let (shard, sight) = check_errand(peers.me, errand, index as usize, &(start..end))?;
    let share = service.browsers.load.take(*user, (end - start) as usize + 2 * PIECE_BYTES)?;
    trust();
    service.user_calls.fetch_add(1, Relaxed);
    let reply = match errand {
        Errand::Fetch { .. } => fetch(service, shard, start..end, sight).await?,
        Errand::Store(_) => store(service, shard, end as usize, stream).await?,
    };
    // A stream that is dropped before its end counts as refused.
    let _ = stream.read_chunk(1, true).await;
    Ok((reply, share))
}

async fn fetch(
    service: &BlockService,
    shard: ShardId,
    range: Range<u32>,
    sight: Sight,
) -> Result<[Bytes; 2], BlockError> {
    let found = service.peers.shelf.get(shard, range).await?;
    let Excerpt { start, pieces, bytes } = match sight {
        Sight::All => found,
        Sight::Only(seen) => clip(shard, found, &seen).ok_or(BlockError::Missing)?,
    };
    let mut head = vec![DONE];
    head.put_u32_le(start);
    head.put_u32_le(pieces.len() as u32);
    for piece in pieces {
        head.put_u32_le(piece.end);
        head.put_slice(&piece.checksum.0);
    }
    Ok([head.into(), bytes])
}

/// Unlike a mount's, a browser's checksums are checked here, or it could have the cluster mend its shards for ever.
async fn store(
    service: &BlockService,
    id: ShardId,
    len: usize,
    stream: &mut RecvStream,
) -> Result<[Bytes; 2], BlockError> {
    let stated = read(stream, len.div_ceil(PIECE_BYTES) * CHECKSUM_BYTES).await?;
    let (bytes, shelf) = (read(stream, len).await?.into(), &service.peers.shelf);
    let shard = shelf.threads.run(move || Ok(Shard::checksummed(id, bytes))).await;
    let shard = shard.map_err(|error| refused(error.to_string()))?;
    if !shard.pieces.iter().flat_map(|piece| piece.checksum.0).eq(stated) {
        return Err(refused("the checksums do not match the bytes"));
    }
    shelf.writer.submit(Job::Put(shard, None)).await?;
    Ok([vec![DONE].into(), Bytes::new()])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_user_cannot_take_all_the_room_and_gives_back_what_it_took() {
        let load = Load::default();
        let first = load.take(1, MAX_BYTES_PER_USER).unwrap();
        assert!(load.take(1, 1).is_err());
        let second = load.take(2, MAX_BYTES_PER_USER).unwrap();
        assert!(load.take(3, MAX_BYTES_PER_USER).is_err());
        drop((first, second));
        assert!(load.0.lock().is_empty());
    }
}
