//! `append` and `prepend`: a read, and a write that holds only if nothing came between.

use std::time::Duration;

use tokio::time::sleep;

use super::convert::Purpose;
use super::{Call, entries, unhurried};
use crate::failure::Fallible;
use crate::values::{End, join};

/// Rivals for a key pause for a random time up to this, so that they do not all collide again.
const MAX_PAUSE_MILLIS: u64 = 32;

pub(super) async fn add(call: &mut Call<'_>, end: End) -> Fallible {
    let cache = call.cache().await?;
    let key = call.single_key(&cache, Purpose::Find).await?;
    let addition = call.value(&cache, entries::new_value(call.params)?).await?;
    let mut pause = 1;
    loop {
        let Some(old) = entries::read(&cache, &key).await? else { return call.reply.json(&false) };
        let (hold, metadata) = (&mut call.reply.hold, call.port.grid.metadata());
        let before = hold.bytes();
        hold.grow(old.len())?;
        let new = unhurried(old.len() + addition.len(), || join(&old, &addition, end, &metadata.types, hold))?;
        let applied = entries::exchange(&cache, &key, old, Some(new.into())).await?;
        call.reply.hold.shrink_to(before);
        if applied {
            call.count_writes(&cache, 1);
            return call.reply.json(&true);
        }
        sleep(Duration::from_millis(rand::random_range(0..pause))).await;
        pause = MAX_PAUSE_MILLIS.min(pause * 2);
    }
}
