//! Fencing tokens.
//!
//! Each partition of the locks' cache keeps the last token that any of its locks was given. The next is higher than
//! that, so tokens rise whatever the clocks do. It is also no lower than the time in microseconds, so they go on rising
//! when that entry is lost or restored from a snapshot, unless the clock is behind the last token.

use std::time::{SystemTime, UNIX_EPOCH};

use firesteel_binary::string_hash;
use firesteel_grid::Cache;
use firesteel_metadata::{Lifetime, PartitionId};

use crate::Error;
use crate::stored::{Cell, int, long, read_long};

pub(super) async fn draw(cache: &Cache, lock: &str) -> Result<u64, Error> {
    // A partition's number is a key of that partition, so a lock depends on no other.
    let partition = PartitionId::of_hash(string_hash(lock));
    let counter = Cell { cache: cache.clone(), key: int(u16::from(partition).into()) };
    let mut last = counter.get().await?;
    loop {
        let above_last = last.as_deref().map_or(Ok(0), read_long)?.checked_add(1).ok_or(Error::Unreadable)?;
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros();
        let token = above_last.max(now as i64);
        match counter.swap(last.as_ref(), Some(long(token)), Lifetime::Eternal).await? {
            found if found == last => return Ok(token.cast_unsigned()),
            found => last = found,
        }
    }
}
