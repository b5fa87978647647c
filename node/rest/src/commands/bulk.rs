//! The commands on the keys `k1`, `k2` and so on.

use std::collections::HashSet;

use bytes::Bytes;
use firesteel_grid::{Action, Cache, Condition, KeyOp, Outcome, Want};
use tokio::task::coop::consume_budget;

use super::Call;
use super::convert::Purpose;
use super::entries::op;
use crate::failure::{Failure, Fallible};
use crate::values::write_key;

/// Values come before we know their size, so only this many are asked for at once.
const KEYS_PER_ROUND: usize = 64;
/// What the grid keeps for an operation that is under way, beside its key and its value.
const OPERATION_BYTES: usize = 3 * size_of::<KeyOp<Bytes>>();

async fn keys(call: &mut Call<'_>, cache: &Cache, purpose: Purpose) -> Fallible<Vec<Bytes>> {
    let texts = call.params.numbered("k");
    if texts.is_empty() {
        return Err(Failure::missing("keys (k1, k2, ...)"));
    }
    call.reply.affinity_node = Some(None);
    call.reply.hold.grow(texts.len() * OPERATION_BYTES)?;
    let mut keys = Vec::with_capacity(texts.len());
    for text in texts {
        keys.push(call.key(cache, text, purpose).await?);
        consume_budget().await;
    }
    Ok(keys)
}

/// A key that has no entry is left out.
pub(super) async fn get(call: &mut Call<'_>) -> Fallible {
    let cache = call.cache().await?;
    let keys = keys(call, &cache, Purpose::Find).await?;
    let mut seen = HashSet::new();
    let wanted: Vec<_> = keys.iter().zip(call.params.numbered("k")).filter(|(key, _)| seen.insert(*key)).collect();
    let mut hits = 0;
    call.reply.raw("{")?;
    for round in wanted.chunks(KEYS_PER_ROUND) {
        let ops = round.iter().map(|&(key, _)| op(key.clone(), Action::Get)).collect();
        for (outcome, (key, text)) in cache.execute_all(ops).await?.into_iter().zip(round) {
            let Outcome::Value(Some(value)) = outcome else { continue };
            hits += 1;
            call.reply.separate()?;
            // An object's text has many spellings, and the client knows the one that it sent.
            match firesteel_binary::object_type_id(key) {
                Some(_) => call.reply.json(text)?,
                None => call.write(key, write_key).await?,
            }
            call.reply.raw(":")?;
            call.write_value(&value).await?;
        }
    }
    call.count_reads(&cache, hits, wanted.len() as u64);
    call.reply.raw("}")
}

pub(super) async fn contains(call: &mut Call<'_>) -> Fallible {
    let cache = call.cache().await?;
    let ops = keys(call, &cache, Purpose::Find).await?.into_iter().map(|key| op(key, Action::Contains)).collect();
    call.reply.json(&cache.execute_all(ops).await?.iter().all(|outcome| *outcome == Outcome::Flag(true)))
}

pub(super) async fn put(call: &mut Call<'_>) -> Fallible {
    let cache = call.cache().await?;
    let (count, texts) = (call.params.numbered("k").len(), call.params.numbered("v"));
    if count != texts.len() {
        return Err(Failure::new(format!("putall needs a value for each key, and got {} for {count}", texts.len())));
    }
    let mut ops = Vec::new();
    for (key, text) in keys(call, &cache, Purpose::Store).await?.into_iter().zip(texts) {
        let value = Some(call.value(&cache, text).await?);
        ops.push(op(key, Action::Write { when: Condition::Always, value, want: Want::Applied }));
        consume_budget().await;
    }
    write(call, &cache, ops).await
}

/// Without keys it empties the cache.
pub(super) async fn remove(call: &mut Call<'_>) -> Fallible {
    let cache = call.cache().await?;
    // Ignite empties it for `key=a` or `k0=a` too, which nobody means.
    if !call.params.mentions_keys() {
        cache.remove_all().await?;
        call.reply.affinity_node = Some(None);
        return call.reply.json(&true);
    }
    let remove = |key| op(key, Action::Write { when: Condition::Present, value: None, want: Want::Applied });
    let ops = keys(call, &cache, Purpose::Find).await?.into_iter().map(remove).collect();
    write(call, &cache, ops).await
}

async fn write(call: &mut Call<'_>, cache: &Cache, ops: Vec<KeyOp<Bytes>>) -> Fallible {
    let outcomes = cache.execute_all(ops).await?;
    call.count_writes(cache, outcomes.iter().filter(|outcome| **outcome == Outcome::Flag(true)).count() as u64);
    call.reply.json(&true)
}
