//! Whether a cache has a write-ahead log. A persistent one always has, and no other can.

use firesteel_binary::Reader;
use firesteel_grid::Grid;
use firesteel_metadata::cache_id;

use super::caches;
use super::failure::{Failure, Status, shortened};
use super::reply::Reply;
use super::session::Answer;

/// Op 5003.
pub(super) async fn state(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    let name = body.string()?;
    let is_persistent = is_persistent(grid, name).await?;
    is_persistent.map(Reply::Flag).ok_or_else(|| Failure::invalid(format!("Cache not found: {}", shortened(name))))
}

/// Op 5002, which answers whether anything changed.
pub(super) async fn set_state(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    let (name, enables) = (body.string()?, body.bool()?);
    match is_persistent(grid, name).await? {
        Some(true) if enables => Ok(Reply::Flag(false)),
        Some(true) => Err(Failure::unsupported("turning off the write-ahead log of a cache")),
        Some(false) => Err(Failure::invalid(format!(
            "Cannot change WAL mode because persistence is not enabled for the cache {name}"
        ))),
        None => Err(Failure::invalid(format!("Cache doesn't exist: {}", shortened(name)))),
    }
}

/// `None` if there is no such cache.
async fn is_persistent(grid: &Grid, name: &str) -> Result<Option<bool>, Failure> {
    let id = cache_id(name);
    if let Err(failure) = caches::find(grid, id).await {
        return if failure.status == Status::NoSuchCache { Ok(None) } else { Err(failure) };
    }
    let metadata = grid.metadata();
    let cache = metadata.caches.get(&id).filter(|cache| cache.config.name == name);
    Ok(cache.map(|cache| metadata.table_of(cache).shape.persistent))
}
