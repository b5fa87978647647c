//! The operations on a list of keys. Each key is atomic by itself; the list is not.
//!
//! The whole list is checked before any of it runs, so that a malformed request changes nothing. It then goes to the
//! grid a slice at a time, because an operation takes far more memory than its few bytes on the wire.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use firesteel_binary::{Reader, canonical_key};
use firesteel_grid::{Action, Cache, Condition, Grid, KeyOp, Outcome, Want};
use firesteel_metadata::ExpiryPolicy;

use super::failure::Failure;
use super::header::{CacheHeader, read_key, read_value, share};
use super::reply::{ENVELOPE_BYTES, Parts, Reply};
use super::session::Answer;
use crate::budget::{Budget, Room};
use crate::encode::set_i32;

/// Enough to spread a round trip thinly over its keys.
const KEYS_PER_SLICE: usize = 4096;
/// A get learns how large its reply is only as the values arrive, so it takes fewer at a time.
const KEYS_PER_GET_SLICE: usize = 256;
/// What a slice is meant to take at most. A node with little memory takes less.
const MAX_SLICE_BYTES: usize = 4 << 20;
/// About what the grid takes for each operation of a slice.
const OP_BYTES: usize = 512;
/// The same for each key that a get remembers.
const REMEMBERED_KEY_BYTES: usize = 64;
/// A get has to remember its keys, to answer each only once.
const MAX_KEYS_PER_GET: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verb {
    Get,
    Contains,
    Put,
    Remove,
}

/// How large the values are that a connection gets, which sizes its next slice. It begins at a slice of one key, and
/// falls by at most three quarters with each.
pub(super) struct ValueSize(AtomicUsize);

impl ValueSize {
    pub fn new(budget: &Budget) -> Self {
        Self(slice_bytes(budget.largest_reply()).into())
    }
}

/// Small enough to come from the pool for batches.
fn slice_bytes(largest_reply: usize) -> usize {
    MAX_SLICE_BYTES.min(largest_reply / 32)
}

/// The part of a checked list that has not run yet.
#[derive(Clone)]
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

    /// Makes room for slices that bring no values back, and returns their length.
    async fn make_room(&self, room: &mut Room<'_>) -> Result<usize, Failure> {
        let slice = (slice_bytes(room.largest()) / OP_BYTES).clamp(1, KEYS_PER_SLICE);
        room.wait_for(slice.min(self.left) * OP_BYTES).await?;
        Ok(slice)
    }

    async fn next_slice(&mut self, slice: usize) -> Result<Option<Vec<KeyOp<Bytes>>>, Failure> {
        if self.left == 0 {
            return Ok(None);
        }
        if self.left > slice {
            // Slices that this node can finish alone would otherwise follow one another without a pause.
            tokio::task::yield_now().await;
        }
        let count = self.left.min(slice);
        self.left -= count;
        (0..count).map(|_| self.next_op()).collect::<Result<_, _>>().map(Some)
    }

    fn next_op(&mut self) -> Result<KeyOp<Bytes>, Failure> {
        let key = read_key(&mut self.body)?;
        // The grid makes every key canonical. A get also compares its keys, and answers with them.
        let key = share(self.request, if self.verb == Verb::Get { canonical_key(key)? } else { key.into() });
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

pub(super) async fn get_all(grid: &Grid, request: &Bytes, room: &mut Room<'_>, size: &ValueSize) -> Answer {
    let (cache, list) = KeyList::open(grid, request, Verb::Get).await?;
    loop {
        match gather(&cache, list.clone(), room, size).await? {
            Gathered::All(reply) => return Ok(reply),
            // Doubling bounds the attempts, however wrong the guesses are.
            Gathered::Outgrown { guess } => room.wait_for(guess.max(2 * room.bytes()).min(room.largest())).await?,
        }
    }
}

enum Gathered {
    All(Reply),
    /// The room could not grow without waiting. This is about what all of the reply will need.
    Outgrown {
        guess: usize,
    },
}

async fn gather(
    cache: &Cache,
    mut list: KeyList<'_>,
    room: &mut Room<'_>,
    size: &ValueSize,
) -> Result<Gathered, Failure> {
    let (keys, slice_bytes) = (list.left, slice_bytes(room.largest()));
    let remembered = keys * REMEMBERED_KEY_BYTES;
    room.check(remembered)?;
    let outgrown = |bytes: usize, keys_done: usize| {
        let guess = bytes.div_ceil(keys_done).saturating_mul(keys).saturating_add(remembered + slice_bytes);
        Ok(Gathered::Outgrown { guess })
    };
    let mut asked = HashSet::new();
    let (mut payload, mut found) = (Parts::starting_with(vec![0; 4]), 0);
    while list.left > 0 {
        let value_bytes = size.0.load(Relaxed);
        let slice = (slice_bytes / (value_bytes + OP_BYTES)).clamp(1, KEYS_PER_GET_SLICE).min(list.left);
        // A guess must not make a reply fail that would fit.
        let expected = remembered + payload.bytes() + slice * (value_bytes + OP_BYTES);
        if !room.fits(expected.min(room.largest())) {
            return match keys - list.left {
                0 => Ok(Gathered::Outgrown { guess: expected }),
                keys_done => outgrown(payload.bytes(), keys_done),
            };
        }
        let mut ops = list.next_slice(slice).await?.unwrap_or_default();
        ops.retain(|op| asked.insert(op.key.clone()));
        let slice_keys: Vec<Bytes> = ops.iter().map(|op| op.key.clone()).collect();
        let outcomes = slice_keys.into_iter().zip(cache.execute_all(ops).await?);
        let entries: Vec<(Bytes, Bytes)> = outcomes
            .filter_map(
                |(key, outcome)| if let Outcome::Value(Some(value)) = outcome { Some((key, value)) } else { None },
            )
            .collect();

        let sizes = entries.iter().map(|(key, value)| key.len() + value.len() + ENVELOPE_BYTES);
        size.0.store(sizes.clone().fold(value_bytes / 4, usize::max), Relaxed);
        let bytes = payload.bytes() + sizes.sum::<usize>();
        room.check(remembered + bytes)?;
        if !room.fits(remembered + bytes) {
            return outgrown(bytes, keys - list.left);
        }
        found += entries.len();
        entries.into_iter().for_each(|(key, value)| payload.push_entry(&key, &value));
    }
    set_i32(payload.first(), 0, found);
    Ok(Gathered::All(payload.into_reply()))
}

pub(super) async fn contains_keys(grid: &Grid, request: &Bytes, room: &mut Room<'_>) -> Answer {
    let (cache, mut list) = KeyList::open(grid, request, Verb::Contains).await?;
    let slice = list.make_room(room).await?;
    while let Some(ops) = list.next_slice(slice).await? {
        if !cache.execute_all(ops).await?.iter().all(|outcome| matches!(outcome, Outcome::Flag(true))) {
            return Ok(Reply::Flag(false));
        }
    }
    Ok(Reply::Flag(true))
}

pub(super) async fn put_all(grid: &Grid, request: &Bytes, room: &mut Room<'_>) -> Answer {
    write_all(grid, request, room, Verb::Put).await
}

pub(super) async fn remove_keys(grid: &Grid, request: &Bytes, room: &mut Room<'_>) -> Answer {
    write_all(grid, request, room, Verb::Remove).await
}

async fn write_all(grid: &Grid, request: &Bytes, room: &mut Room<'_>, verb: Verb) -> Answer {
    let (cache, mut list) = KeyList::open(grid, request, verb).await?;
    let slice = list.make_room(room).await?;
    while let Some(ops) = list.next_slice(slice).await? {
        cache.execute_all(ops).await?;
    }
    Ok(Reply::Nothing)
}
