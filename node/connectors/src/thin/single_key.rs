//! The thirteen operations on one key: the hot path.

use bytes::Bytes;
use firesteel_binary::Reader;
use firesteel_grid::{Action, Cache, Condition, KeyOp, Moment, Outcome, Want};
use futures::future::BoxFuture;

use super::caches;
use super::failure::Failure;
use super::header::{CacheHeader, read_key, read_value};
use super::key_list::OP_BYTES;
use super::op::Op;
use super::outbox::Outbox;
use super::reply::{Charged, Reply, SMALL_REPLY_BYTES};
use super::session::{ChargedAnswer, Session};
use crate::budget::Room;

/// The cache that a connection used last, with its id, so that the next request need not look it up.
pub(super) type RecentCache = Option<(i32, Cache)>;

/// What an operation does, and so which values follow its key.
#[derive(Clone, Copy)]
pub(super) enum Shape {
    Get,
    Contains,
    Write(When, Change, Tell),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum When {
    Always,
    Absent,
    Present,
    Equal,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    Put,
    Remove,
    /// Removes, and tells no listener.
    Clear,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tell {
    Nothing,
    Applied,
    Previous,
}

impl Shape {
    #[inline]
    pub fn of(op: Op) -> Option<Self> {
        use Change::{Clear, Put, Remove};
        Some(match op {
            Op::Get => Self::Get,
            Op::ContainsKey => Self::Contains,
            Op::Put => Self::Write(When::Always, Put, Tell::Nothing),
            Op::GetAndPut => Self::Write(When::Always, Put, Tell::Previous),
            Op::PutIfAbsent => Self::Write(When::Absent, Put, Tell::Applied),
            Op::GetAndPutIfAbsent => Self::Write(When::Absent, Put, Tell::Previous),
            Op::Replace => Self::Write(When::Present, Put, Tell::Applied),
            Op::GetAndReplace => Self::Write(When::Present, Put, Tell::Previous),
            Op::ReplaceIfEquals => Self::Write(When::Equal, Put, Tell::Applied),
            Op::ClearKey => Self::Write(When::Present, Clear, Tell::Nothing),
            Op::RemoveKey => Self::Write(When::Present, Remove, Tell::Applied),
            Op::GetAndRemove => Self::Write(When::Present, Remove, Tell::Previous),
            Op::RemoveIfEquals => Self::Write(When::Equal, Remove, Tell::Applied),
            _ => return None,
        })
    }

    /// Either finishes the operation here and now, replies to `id` and returns `None`, or returns the future that will.
    #[inline]
    pub fn start<'a>(
        self,
        session: &'a Session<'a>,
        recent: &mut RecentCache,
        now: Moment,
        body: &[u8],
        outbox: &mut Outbox,
        id: i64,
    ) -> Result<Option<BoxFuture<'a, ChargedAnswer>>, Failure> {
        let body = &mut Reader::new(body);
        let CacheHeader { cache_id, expiry, transaction } = CacheHeader::read(body)?;
        let key = read_key(body)?;
        let (expected, value);
        let action = match self {
            Self::Get => Action::Get,
            Self::Contains => Action::Contains,
            Self::Write(when, change, tell) => {
                let when = match when {
                    When::Always => Condition::Always,
                    When::Absent => Condition::Absent,
                    When::Present => Condition::Present,
                    When::Equal => {
                        expected = read_value(body)?;
                        Condition::Equals(&*expected)
                    }
                };
                value = if change == Change::Put { Some(read_value(body)?) } else { None };
                let want = match (change, tell) {
                    (Change::Clear, _) => Want::Quiet,
                    (_, Tell::Previous) => Want::Previous,
                    _ => Want::Applied,
                };
                Action::Write { when, value: value.as_deref(), want }
            }
        };
        let op = KeyOp { key, action, expiry };
        if let Some(transaction) = transaction {
            return self.start_in_transaction(session, transaction, cache_id, &op).map(Some);
        }

        if recent.as_ref().is_none_or(|(id, _)| *id != cache_id) {
            *recent = caches::known(session.grid(), cache_id).map(|cache| (cache_id, cache));
        }
        // A get that the outbox has no room for is done again the slow way, which can wait.
        let send = |outcome: Outcome<&[u8]>| {
            let reply = self.reply(outcome);
            let is_sent = outbox.fits(reply.bytes()) || !matches!(self, Self::Get);
            if is_sent {
                outbox.reply(id, reply);
            }
            is_sent
        };
        if let Some((_, cache)) = recent
            && !(self.takes_value() && session.port.budget.batches.is_overdrawn())
            && cache.try_execute(now, &op, send) == Some(true)
        {
            return Ok(None);
        }
        Ok(Some(self.start_slowly(session, recent, cache_id, &op)))
    }

    fn start_slowly<'a>(
        self,
        session: &'a Session<'a>,
        recent: &mut RecentCache,
        cache_id: i32,
        op: &KeyOp<&[u8]>,
    ) -> BoxFuture<'a, ChargedAnswer> {
        // The handle may have been refused because its cache was destroyed, and another of that name may exist by now.
        let (grid, budget) = (session.grid(), &*session.port.budget);
        let cache = caches::known(grid, cache_id);
        *recent = cache.clone().map(|cache| (cache_id, cache));
        let op = to_owned(op);
        Box::pin(async move {
            let cache = match cache {
                Some(cache) => cache,
                // Boxed, so that the rare way does not make every forwarded request's future larger.
                None => Box::pin(caches::find(grid, cache_id)).await?,
            };
            if self.takes_value() && budget.replies.is_overdrawn() {
                Box::pin(budget.replies.clone().take(0)).await;
            }
            let again = matches!(self, Self::Get).then(|| op.clone());
            let reply = self.reply(cache.execute(op).await?);
            let bytes = reply.bytes();
            if bytes <= SMALL_REPLY_BYTES {
                return Ok(Charged::small(reply));
            }
            let mut room = budget.room(&session.waiters);
            match again {
                Some(op) if !room.fits(bytes) => {
                    drop(reply);
                    Box::pin(get_with_room(cache, op, room, bytes)).await
                }
                _ => Ok(Charged::new(reply, room)),
            }
        })
    }

    #[inline(never)]
    fn start_in_transaction<'a>(
        self,
        session: &'a Session<'a>,
        transaction: i32,
        cache_id: i32,
        op: &KeyOp<&[u8]>,
    ) -> Result<BoxFuture<'a, ChargedAnswer>, Failure> {
        if matches!(self, Self::Write(_, Change::Clear, _)) {
            return Err(caches::clear_in_transaction());
        }
        let value_bytes = if let Action::Write { value: Some(value), .. } = op.action { value.len() } else { 0 };
        let (bytes, op, budget) = (OP_BYTES + op.key.len() + value_bytes, to_owned(op), &session.port.budget);
        Ok(Box::pin(async move {
            let mut turn = session.transactions.turn(transaction).await?;
            let cache = caches::find(session.grid(), cache_id).await?;
            // As for a write that takes a value: the read is not done again if its reply finds no room.
            if (self.takes_value() || matches!(self, Self::Get)) && budget.replies.is_overdrawn() {
                budget.replies.clone().take(0).await;
            }
            turn.reserve(bytes).await?;
            Ok(Charged::new(self.reply(turn.execute(&cache, op).await?), budget.room(&session.waiters)))
        }))
    }

    /// Whether it is a write that answers with a value. That cannot be read again, so it may overdraw the budget, and
    /// the next such write waits until that is made good.
    #[inline]
    fn takes_value(self) -> bool {
        matches!(self, Self::Write(_, _, Tell::Previous))
    }

    #[inline]
    fn reply<B>(self, outcome: Outcome<B>) -> Reply<B> {
        match (self, outcome) {
            (Self::Write(_, _, Tell::Nothing), _) => Reply::Nothing,
            (_, Outcome::Flag(flag)) => Reply::Flag(flag),
            (_, Outcome::Value(value)) => Reply::Value(value),
        }
    }
}

/// Gets a value that had `bytes` when it found no room. It may have grown since.
async fn get_with_room(cache: Cache, op: KeyOp<Bytes>, mut room: Room<'_>, mut bytes: usize) -> ChargedAnswer {
    loop {
        room.wait_for(bytes).await?;
        let reply = Shape::Get.reply(cache.execute(op.clone()).await?);
        bytes = reply.bytes();
        if room.fits(bytes) {
            return Ok(Charged::new(reply, room));
        }
    }
}

/// Copies, because a share in the read buffer would pin all of it for as long as the grid keeps any part.
fn to_owned(op: &KeyOp<&[u8]>) -> KeyOp<Bytes> {
    let action = match &op.action {
        Action::Get => Action::Get,
        Action::Contains => Action::Contains,
        Action::Add(amount) => Action::Add(*amount),
        Action::Write { when, value, want } => {
            let when = match when {
                Condition::Always => Condition::Always,
                Condition::Absent => Condition::Absent,
                Condition::Present => Condition::Present,
                Condition::Equals(expected) => Condition::Equals(Bytes::copy_from_slice(expected)),
            };
            Action::Write { when, value: value.map(Bytes::copy_from_slice), want: *want }
        }
    };
    KeyOp { key: Bytes::copy_from_slice(op.key), action, expiry: op.expiry }
}
