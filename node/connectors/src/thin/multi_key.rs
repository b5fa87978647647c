//! The operations on a list of keys. Each key is atomic by itself. So is a list of puts or removals on a transactional
//! cache, which therefore goes to the grid in one piece; any other goes a slice at a time.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use firesteel_binary::Reader;
use firesteel_grid::{Cache, KeyOp, Outcome};

use super::caches;
use super::failure::Failure;
use super::header::CacheHeader;
use super::key_list::{KeyList, OP_BYTES, Verb};
use super::lock_waits::is_transactional;
use super::reply::{ENVELOPE_BYTES, Parts, Reply};
use super::session::{Answer, Session};
use super::transactions::Turn;
use crate::budget::{Budget, Room};
use crate::encode::set_i32;

/// Enough to spread a round trip thinly over its keys.
const KEYS_PER_SLICE: usize = 4096;
/// A get learns how large its reply is only as the values arrive, so it takes fewer at a time.
const KEYS_PER_GET_SLICE: usize = 256;
/// What a slice is meant to take at most. A node with little memory takes less.
const MAX_SLICE_BYTES: usize = 4 << 20;
/// About what a get takes for each key that it remembers.
const REMEMBERED_KEY_BYTES: usize = 64;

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

/// The length of slices that bring no values back.
fn keys_per_slice(room: &Room) -> usize {
    (slice_bytes(room.largest()) / OP_BYTES).clamp(1, KEYS_PER_SLICE)
}

/// A cache, and the request's turn in its transaction if it has one.
struct Target<'a> {
    cache: Cache,
    turn: Option<Turn<'a>>,
}

impl Target<'_> {
    async fn execute_all(&mut self, ops: Vec<KeyOp<Bytes>>) -> Result<Vec<Outcome<Bytes>>, Failure> {
        match &mut self.turn {
            Some(turn) => turn.execute_all(&self.cache, ops).await,
            None => Ok(self.cache.execute_all(ops).await?),
        }
    }
}

async fn open<'a, 'r>(
    session: &'a Session<'_>,
    request: &'r Bytes,
    verb: Verb,
) -> Result<(Target<'a>, KeyList<'r>), Failure> {
    let mut body = Reader::new(request);
    let CacheHeader { cache_id, expiry, transaction } = CacheHeader::read(&mut body)?;
    let list = KeyList::check(request, body, verb, expiry)?;
    let turn = match transaction {
        Some(_) if verb == Verb::Clear => return Err(caches::clear_in_transaction()),
        Some(id) => Some(session.transactions.turn(id).await?),
        None => None,
    };
    Ok((Target { cache: caches::find(session.grid(), cache_id).await?, turn }, list))
}

pub(super) async fn get_all(session: &Session<'_>, request: &Bytes, room: &mut Room<'_>, size: &ValueSize) -> Answer {
    let (mut target, list) = open(session, request, Verb::Get).await?;
    // The locks come first, so that no room is held during the wait for them. The transaction remembers the values.
    if let Some(turn) = target.turn.as_mut().filter(|turn| turn.locks_reads()) {
        let mut list = list.clone();
        while list.left() > 0 {
            turn.reserve(list.left().min(KEYS_PER_GET_SLICE) * OP_BYTES).await?;
            turn.execute_all(&target.cache, list.next_slice(KEYS_PER_GET_SLICE).await?).await?;
        }
    }
    loop {
        match gather(&mut target, list.clone(), room, size).await? {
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
    target: &mut Target<'_>,
    mut list: KeyList<'_>,
    room: &mut Room<'_>,
    size: &ValueSize,
) -> Result<Gathered, Failure> {
    let (keys, slice_bytes) = (list.left(), slice_bytes(room.largest()));
    let remembered = keys * REMEMBERED_KEY_BYTES;
    room.check(remembered)?;
    let outgrown = |bytes: usize, keys_done: usize| {
        let guess = bytes.div_ceil(keys_done).saturating_mul(keys).saturating_add(remembered + slice_bytes);
        Ok(Gathered::Outgrown { guess })
    };
    let mut asked = HashSet::new();
    let (mut payload, mut found) = (Parts::starting_with(vec![0; 4]), 0);
    while list.left() > 0 {
        let value_bytes = size.0.load(Relaxed);
        let slice = (slice_bytes / (value_bytes + OP_BYTES)).clamp(1, KEYS_PER_GET_SLICE).min(list.left());
        // A guess must not make a reply fail that would fit.
        let expected = remembered + payload.bytes() + slice * (value_bytes + OP_BYTES);
        if !room.fits(expected.min(room.largest())) {
            return match keys - list.left() {
                0 => Ok(Gathered::Outgrown { guess: expected }),
                keys_done => outgrown(payload.bytes(), keys_done),
            };
        }
        let mut ops = list.next_slice(slice).await?;
        ops.retain(|op| asked.insert(op.key.clone()));
        let slice_keys: Vec<Bytes> = ops.iter().map(|op| op.key.clone()).collect();
        let outcomes = slice_keys.into_iter().zip(target.execute_all(ops).await?);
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
            return outgrown(bytes, keys - list.left());
        }
        found += entries.len();
        entries.into_iter().for_each(|(key, value)| payload.push_entry(&key, &value));
    }
    set_i32(payload.first(), 0, found);
    Ok(Gathered::All(payload.into_reply()))
}

pub(super) async fn contains_keys(session: &Session<'_>, request: &Bytes, room: &mut Room<'_>) -> Answer {
    let (mut target, mut list) = open(session, request, Verb::Contains).await?;
    let slice = keys_per_slice(room);
    while list.left() > 0 {
        let bytes = slice.min(list.left()) * OP_BYTES;
        match &mut target.turn {
            Some(turn) => turn.reserve(bytes).await?,
            None => room.wait_for(bytes).await?,
        }
        let outcomes = target.execute_all(list.next_slice(slice).await?).await?;
        if !outcomes.iter().all(|outcome| matches!(outcome, Outcome::Flag(true))) {
            return Ok(Reply::Flag(false));
        }
    }
    Ok(Reply::Flag(true))
}

pub(super) async fn write_all(session: &Session<'_>, request: &Bytes, room: &mut Room<'_>, verb: Verb) -> Answer {
    let (Target { cache, turn }, mut list) = open(session, request, verb).await?;
    let keys = list.left();
    if let Some(mut turn) = turn {
        turn.reserve(keys * OP_BYTES + request.len()).await?;
        turn.execute_all(&cache, list.next_slice(keys).await?).await?;
    } else if is_transactional(&cache) && verb != Verb::Clear {
        let _grant = session.transactions.reserve_for_list(keys * OP_BYTES).await?;
        cache.execute_all(list.next_slice(keys).await?).await?;
    } else {
        write_each(session, &cache, list, room).await?;
    }
    Ok(Reply::Nothing)
}

/// Never atomic, so the list may be of any length.
pub(super) async fn write_each(
    session: &Session<'_>,
    cache: &Cache,
    mut list: KeyList<'_>,
    room: &mut Room<'_>,
) -> Result<(), Failure> {
    let slice = keys_per_slice(room);
    let bytes = slice.min(list.left()) * OP_BYTES;
    // A room must not be held during a wait for a lock.
    let _grant = match is_transactional(cache) {
        true => Some(session.transactions.reserve_for_list(bytes).await?),
        false => room.wait_for(bytes).await.map(|()| None)?,
    };
    while list.left() > 0 {
        cache.execute_each(list.next_slice(slice).await?).await?;
    }
    Ok(())
}
