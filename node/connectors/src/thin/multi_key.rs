//! The operations on a list of keys. Each key is atomic by itself; the list is not.
//!
//! The whole list is checked before any of it runs, so that a malformed request changes nothing. It then goes to the
//! grid a slice at a time, because an operation takes far more memory than its few bytes on the wire.

use std::collections::HashSet;

use bytes::Bytes;
use firesteel_binary::{Reader, canonical_key, write_wrapped};
use firesteel_grid::{Action, Cache, Condition, Grid, KeyOp, Outcome, Want};
use firesteel_metadata::ExpiryPolicy;

use super::failure::Failure;
use super::header::{CacheHeader, read_key, read_value, share};
use super::outbox::{Reply, check_reply_size};
use super::session::Answer;
use crate::encode::set_i32;

/// Enough to spread a round trip thinly over its keys.
const KEYS_PER_SLICE: usize = 4096;
/// A get learns how large its reply is only as the values arrive, so it takes fewer at a time.
const KEYS_PER_GET_SLICE: usize = 256;
/// A get has to remember its keys, to answer each only once.
const MAX_KEYS_PER_GET: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verb {
    Get,
    Contains,
    Put,
    Remove,
}

/// The part of a checked list that has not run yet.
struct KeyList<'a> {
    request: &'a Bytes,
    body: Reader<'a>,
    left: usize,
    verb: Verb,
    expiry: Option<ExpiryPolicy>,
}

impl<'a> KeyList<'a> {
    async fn open(grid: &Grid, request: &'a Bytes, verb: Verb) -> Result<(Cache, Self), Failure> {
        let mut body = Reader::new(request);
        let CacheHeader { cache_id, expiry } = CacheHeader::read(&mut body)?;
        let left = body.count()?;
        if verb == Verb::Get && left > MAX_KEYS_PER_GET {
            return Err(Failure::invalid(format!("One request may get {MAX_KEYS_PER_GET} keys, not {left}")));
        }
        let mut ahead = body.clone();
        for _ in 0..left {
            canonical_key(read_key(&mut ahead)?)?;
            if verb == Verb::Put {
                read_value(&mut ahead)?;
            }
        }
        Ok((grid.find_cache(cache_id).await?, Self { request, body, left, verb, expiry }))
    }

    async fn next_slice(&mut self) -> Result<Option<Vec<KeyOp<Bytes>>>, Failure> {
        if self.left == 0 {
            return Ok(None);
        }
        let slice = if self.verb == Verb::Get { KEYS_PER_GET_SLICE } else { KEYS_PER_SLICE };
        if self.left > slice {
            // Slices that this node can finish alone would otherwise follow one another without a pause.
            tokio::task::yield_now().await;
        }
        let count = self.left.min(slice);
        self.left -= count;
        (0..count).map(|_| self.next_op()).collect::<Result<_, _>>().map(Some)
    }

    fn next_op(&mut self) -> Result<KeyOp<Bytes>, Failure> {
        let key = share(self.request, canonical_key(read_key(&mut self.body)?)?);
        let action = match self.verb {
            Verb::Get => Action::Get,
            Verb::Contains => Action::Contains,
            Verb::Put => {
                let value = share(self.request, read_value(&mut self.body)?);
                Action::Write { when: Condition::Always, value: Some(value), want: Want::Applied }
            }
            Verb::Remove => Action::Write { when: Condition::Present, value: None, want: Want::Applied },
        };
        Ok(KeyOp { key, action, expiry: self.expiry })
    }
}

pub(super) async fn get_all(grid: &Grid, request: &Bytes) -> Answer {
    let (cache, mut list) = KeyList::open(grid, request, Verb::Get).await?;
    let mut asked = HashSet::new();
    let (mut payload, mut found) = (vec![0; 4], 0);
    while let Some(mut ops) = list.next_slice().await? {
        ops.retain(|op| asked.insert(op.key.clone()));
        let keys: Vec<Bytes> = ops.iter().map(|op| op.key.clone()).collect();
        for (key, outcome) in keys.iter().zip(cache.execute_all(ops).await?) {
            if let Outcome::Value(Some(value)) = outcome {
                check_reply_size(payload.len() + key.len() + value.len())?;
                write_wrapped(&mut payload, key);
                write_wrapped(&mut payload, &value);
                found += 1;
            }
        }
    }
    set_i32(&mut payload, 0, found);
    Ok(Reply::Encoded(payload))
}

pub(super) async fn contains_keys(grid: &Grid, request: &Bytes) -> Answer {
    let (cache, mut list) = KeyList::open(grid, request, Verb::Contains).await?;
    while let Some(ops) = list.next_slice().await? {
        if !cache.execute_all(ops).await?.iter().all(|outcome| matches!(outcome, Outcome::Flag(true))) {
            return Ok(Reply::Flag(false));
        }
    }
    Ok(Reply::Flag(true))
}

pub(super) async fn put_all(grid: &Grid, request: &Bytes) -> Answer {
    write_all(grid, request, Verb::Put).await
}

pub(super) async fn remove_keys(grid: &Grid, request: &Bytes) -> Answer {
    write_all(grid, request, Verb::Remove).await
}

async fn write_all(grid: &Grid, request: &Bytes, verb: Verb) -> Answer {
    let (cache, mut list) = KeyList::open(grid, request, verb).await?;
    while let Some(ops) = list.next_slice().await? {
        cache.execute_all(ops).await?;
    }
    Ok(Reply::Nothing)
}
