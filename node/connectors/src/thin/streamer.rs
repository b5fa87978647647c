//! The data streamer: a bulk load, in batches.
//!
//! A batch is written before it is answered. So nothing is buffered, there is never anything to flush, and a client that
//! goes away loses no batch that was acknowledged.

use bytes::Bytes;
use firesteel_binary::{Reader, code};
use firesteel_grid::Cache;

use super::failure::Failure;
use super::key_list::{KeyList, Verb};
use super::reply::Reply;
use super::resources::Resource;
use super::session::{Answer, Session};
use super::{caches, multi_key};
use crate::budget::Room;

/// Without it an entry that exists is left alone, even by a removal.
const OVERWRITE: u8 = 1;
const CLOSE: u8 = 16;
/// The three between them have no effect here: skip the store, keep binary, and flush.
const KNOWN_FLAGS: u8 = 31;

struct Streamer {
    cache: Cache,
    verb: Verb,
    /// Held while a batch is written, so that batches sent together take effect in their order.
    turn: tokio::sync::Mutex<()>,
}

impl Resource for Streamer {}

/// Op 8000, which carries the first batch.
pub(super) async fn start(session: &Session<'_>, request: &Bytes, room: &mut Room<'_>) -> Answer {
    let mut body = Reader::new(request);
    let (cache_id, flags) = (body.i32()?, read_flags(&mut body)?);
    let _buffer_sizes = (body.i32()?, body.i32()?);
    if body.value()? != [code::NULL] {
        return Err(Failure::needs_classes("stream receivers"));
    }
    let verb = if flags & OVERWRITE != 0 { Verb::Overwrite } else { Verb::Add };
    let list = KeyList::check(request, body, verb, None)?;
    let cache = caches::find(session.grid(), cache_id).await?;
    let id = match flags & CLOSE {
        0 => session.resources.add(Streamer { cache: cache.clone(), verb, turn: Default::default() })?,
        _ => 0,
    };
    // After a failure the client never learns the id, so it could not close the streamer.
    multi_key::write_each(session, &cache, list, room).await.inspect_err(|_| session.resources.remove(id))?;
    Ok(Reply::Resource(id))
}

/// Op 8001.
pub(super) async fn add(session: &Session<'_>, request: &Bytes, room: &mut Room<'_>) -> Answer {
    let mut body = Reader::new(request);
    let (id, flags) = (body.i64()?, read_flags(&mut body)?);
    let streamer = session.resources.get::<Streamer>(id)?;
    if flags & CLOSE != 0 {
        session.resources.remove(id);
    }
    let list = KeyList::check(request, body, streamer.verb, None)?;
    let _turn = streamer.turn.lock().await;
    multi_key::write_each(session, &streamer.cache, list, room).await?;
    Ok(Reply::Nothing)
}

/// The cache that a request for op 8001 writes to.
pub(super) fn cache(session: &Session, body: &mut Reader) -> Option<Cache> {
    Some(session.resources.get::<Streamer>(body.i64().ok()?).ok()?.cache.clone())
}

fn read_flags(body: &mut Reader) -> Result<u8, Failure> {
    match body.u8()? {
        flags if flags & !KNOWN_FLAGS == 0 => Ok(flags),
        flags => Err(Failure::invalid(format!("Unknown flags for a data streamer: {flags:#04x}"))),
    }
}
