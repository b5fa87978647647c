//! The operations on a cache as a whole, and those that choose between its copies.

use firesteel_binary::Reader;
use firesteel_grid::{Cache, Copies, Error, Grid};
use firesteel_metadata::{CacheConfig, ClusterState, IfExists, cache_id};

use super::cache_config;
use super::failure::Failure;
use super::header::{CacheHeader, read_key};
use super::protocol::Version;
use super::reply::Reply;
use super::session::{Answer, Session};
use crate::encode::Encode;

/// The cache, if this node knows it. To clients, one that backs a data structure does not exist.
pub(super) fn known(grid: &Grid, id: i32) -> Option<Cache> {
    grid.cache(id).filter(|cache| !cache.config().internal)
}

/// The same, with a miss confirmed.
pub(super) async fn find(grid: &Grid, id: i32) -> Result<Cache, Failure> {
    match grid.find_cache(id).await? {
        cache if cache.config().internal => Err(Error::NoSuchCache(id).into()),
        cache => Ok(cache),
    }
}

/// The cache that the header at the start of `body` names.
pub(super) async fn named_in(grid: &Grid, body: &mut Reader<'_>) -> Result<Cache, Failure> {
    find(grid, CacheHeader::read(body)?.cache_id).await
}

/// For what this node could tell from its metadata, and Ignite does not.
fn require_active(grid: &Grid) -> Result<(), Error> {
    if grid.metadata().state == ClusterState::Inactive { Err(Error::Inactive) } else { Ok(()) }
}

pub(super) fn names(grid: &Grid) -> Answer {
    require_active(grid)?;
    let metadata = grid.metadata();
    let visible = metadata.caches.values().filter(|cache| !cache.config.internal);
    let mut names: Vec<&str> = visible.map(|cache| &*cache.config.name).collect();
    names.sort_unstable();
    Ok(Reply::encode(|out| out.list(names, Encode::string)))
}

pub(super) async fn create_named(grid: &Grid, body: &mut Reader<'_>, if_exists: IfExists) -> Answer {
    let config = CacheConfig::named(body.optional_string()?.unwrap_or_default());
    create_checked(grid, config, if_exists).await
}

pub(super) async fn create(grid: &Grid, version: Version, body: &mut Reader<'_>, if_exists: IfExists) -> Answer {
    create_checked(grid, cache_config::read(body, version)?, if_exists).await
}

/// The metadata group would refuse a bad configuration too, but only after writing it to every node's log.
async fn create_checked(grid: &Grid, config: CacheConfig, if_exists: IfExists) -> Answer {
    config.validate().map_err(|rejection| Failure::new(super::Status::InvalidCache, rejection.to_string()))?;
    if grid.cache(cache_id(&config.name)).is_some_and(|cache| cache.config().internal) {
        return Err(Failure::invalid_cache(format_args!("the name {:?} is taken by data structures", config.name)));
    }
    grid.create_cache(config, if_exists).await?;
    Ok(Reply::Nothing)
}

pub(super) async fn configuration(grid: &Grid, version: Version, body: &mut Reader<'_>) -> Answer {
    let id = CacheHeader::read(body)?.cache_id;
    find(grid, id).await?;
    require_active(grid)?;
    // A handle may have the entities of before an ALTER TABLE.
    let metadata = grid.metadata();
    let cache = metadata.caches.get(&id).ok_or(Error::NoSuchCache(id))?;
    Ok(Reply::encode(|out| cache_config::write(out, &cache.config, version)))
}

/// The only request whose cache id comes without flags.
pub(super) async fn destroy(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    let id = body.i32()?;
    find(grid, id).await?;
    grid.destroy_cache(id).await?;
    Ok(Reply::Nothing)
}

pub(super) async fn clear(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    named_in(grid, body).await?.clear().await?;
    Ok(Reply::Nothing)
}

/// Like [`clear`], it is no part of the transaction that it may name.
pub(super) async fn remove_all(session: &Session<'_>, body: &mut Reader<'_>) -> Answer {
    let CacheHeader { cache_id, transaction, .. } = CacheHeader::read(body)?;
    if transaction.is_some_and(|id| session.transactions.may_hold_locks(id)) {
        return Err(Failure::invalid(
            "Removing all entries is no part of a transaction, and would wait for this one's locks; name the keys, or \
             end the transaction first",
        ));
    }
    find(session.grid(), cache_id).await?.remove_all().await?;
    Ok(Reply::Nothing)
}

/// The answer to clearing keys in a transaction.
pub(super) fn clear_in_transaction() -> Failure {
    Failure::invalid(
        "Failed to invoke a non-transactional clear operation within a transaction; remove the keys instead",
    )
}

pub(super) async fn size(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    let cache = named_in(grid, body).await?;
    let size = match read_peek_modes(body, Copies::Primary)? {
        Some(copies) => cache.size(copies).await?,
        None => 0,
    };
    Ok(Reply::encode(|out| out.i64(size.cast_signed())))
}

pub(super) async fn local_peek(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    let cache = named_in(grid, body).await?;
    let key = read_key(body)?;
    // Only pyignite sends modes here.
    let copies = if body.rest().is_empty() { Some(Copies::All) } else { read_peek_modes(body, Copies::All)? };
    Ok(Reply::Value(match copies {
        Some(copies) => cache.peek(key, copies)?,
        None => None,
    }))
}

/// The copies that a list of peek modes selects; `None` for near copies alone, of which a server has none.
fn read_peek_modes(body: &mut Reader, default: Copies) -> Result<Option<Copies>, Failure> {
    const ALL: u8 = 0;
    const NEAR: u8 = 1;
    const PRIMARY: u8 = 2;
    const BACKUP: u8 = 3;
    // This and the one before it, on-heap, name tiers. There is one tier, which answers to both.
    const OFF_HEAP: u8 = 5;

    let count = body.count()?;
    let modes = body.take(count)?;
    if let Some(unknown) = modes.iter().find(|&&mode| mode > OFF_HEAP) {
        return Err(Failure::invalid(format!("Unknown peek mode {unknown}")));
    }
    let has = |mode| modes.contains(&mode) || modes.contains(&ALL);
    Ok(match (has(PRIMARY), has(BACKUP)) {
        (true, true) => Some(Copies::All),
        (true, false) => Some(Copies::Primary),
        (false, true) => Some(Copies::Backup),
        (false, false) if has(NEAR) => None,
        (false, false) => Some(default),
    })
}
