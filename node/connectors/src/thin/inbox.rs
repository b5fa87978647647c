//! The bytes read from a client, cut into requests where they lie.
//!
//! A request that the buffer cannot hold waits for a grant of its whole size, and gets a buffer of just that size.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::failure::Failure;
use crate::ThinConfig;
use crate::budget::{Budget, Grant, Pool};

/// A frame's length, which does not count itself.
const LENGTH_BYTES: usize = 4;
/// The op code and the request id.
const HEAD_BYTES: usize = 10;
/// All that an idle connection holds.
const MIN_CAPACITY: usize = 1 << 10;
/// The buffer doubles up to this while reads fill it. A larger batch saves no more, and keeps other clients waiting.
const BATCH_CAPACITY: usize = 128 << 10;

pub(super) struct Request<'a> {
    pub code: i16,
    pub id: i64,
    pub body: Result<&'a [u8], TooLarge>,
    /// For a request that had a buffer of its own. It goes on paying for the copy that is made of it.
    pub grant: Option<Grant>,
}

/// A request of any protocol, with a head that is kept even if the request is too large.
pub(crate) struct Frame<'a, const HEAD: usize> {
    pub head: [u8; HEAD],
    pub body: Result<&'a [u8], TooLarge>,
    pub grant: Option<Grant>,
}

/// A request whose body is being thrown away.
#[derive(Clone, Copy)]
pub(crate) struct TooLarge {
    pub bytes: usize,
    pub limit: usize,
}

impl TooLarge {
    pub fn refusal(self, config: &ThinConfig) -> Failure {
        let Self { bytes, limit } = self;
        let cause = if limit < config.max_request_bytes { ", as this node has little memory" } else { "" };
        Failure::invalid(format!("The request has {bytes} bytes; the limit is {limit}{cause}"))
    }
}

/// A frame length that leaves no room for a head. There is nobody to answer, and no next frame to trust.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct BrokenFraming(pub i32);

pub(crate) struct Inbox {
    buffer: Vec<u8>,
    /// Where the next request starts.
    start: usize,
    /// How many of the bytes that are yet to come belong to a request that was too large.
    to_discard: usize,
    max_request_bytes: usize,
    /// The most bytes held since the last [`trim`](Self::trim).
    peak: usize,
    /// Twice the capacity of a grown buffer, since a request is copied out of it before anything else pays for it.
    grant: Grant,
    large_requests: Arc<Pool>,
    batches: Arc<Pool>,
    large: Large,
}

/// Where the request at the front stands, if it needs a buffer of its own.
enum Large {
    None,
    Waiting(BoxFuture<'static, Grant>),
    Arriving(Grant),
    /// The buffer is still there.
    Taken,
}

impl Inbox {
    pub fn new(budget: &Budget, max_request_bytes: usize) -> Self {
        Self {
            buffer: Vec::new(),
            start: 0,
            to_discard: 0,
            max_request_bytes: max_request_bytes.min(budget.requests.largest.saturating_sub(LENGTH_BYTES)),
            peak: 0,
            grant: budget.batches.nothing(),
            large_requests: budget.requests.clone(),
            batches: budget.batches.clone(),
            large: Large::None,
        }
    }

    /// Reads once, and returns how many bytes came: 0 at the end of the stream.
    pub fn poll_fill(&mut self, cx: &mut Context, stream: &mut (impl AsyncRead + Unpin)) -> Poll<io::Result<usize>> {
        if matches!(self.large, Large::None) {
            self.make_room();
        }
        if let Large::Waiting(wait) = &mut self.large {
            let grant = ready!(wait.poll_unpin(cx));
            self.buffer.reserve_exact(grant.bytes() - self.buffer.len());
            self.large = Large::Arriving(grant);
        }
        let read = ready!(pin!(stream.read_buf(&mut self.buffer)).poll(cx))?;
        self.peak = self.peak.max(self.buffer.len());
        self.discard();
        Poll::Ready(Ok(read))
    }

    /// The buffer grows only when bytes that did arrive have filled it, so a claimed length costs us nothing.
    fn make_room(&mut self) {
        let capacity = self.buffer.capacity();
        let was_full = self.buffer.len() == capacity;
        self.buffer.drain(..std::mem::take(&mut self.start));
        if !was_full {
            return;
        }
        let wanted = (2 * capacity).clamp(MIN_CAPACITY, BATCH_CAPACITY);
        if wanted > capacity && (wanted == MIN_CAPACITY || self.grant.try_grow(2 * wanted)) {
            self.buffer.reserve_exact(wanted - self.buffer.len());
        } else if self.buffer.len() == capacity {
            // Whole requests were taken before this read, and `next` has checked the length of this one.
            let bytes = self.buffer.len() + self.missing_bytes();
            self.large = Large::Waiting(self.grant_for(bytes));
        }
    }

    /// A request of moderate size does not queue behind a huge one that is half sent, if the other pool has the room.
    fn grant_for(&self, bytes: usize) -> BoxFuture<'static, Grant> {
        let (mut own, mut borrowed) = (self.large_requests.nothing(), self.batches.nothing());
        if !own.is_awaited() && own.try_set(bytes) {
            std::future::ready(own).boxed()
        } else if borrowed.try_grow(bytes) {
            std::future::ready(borrowed).boxed()
        } else {
            self.large_requests.clone().take(bytes).boxed()
        }
    }

    /// How much of the request at the front has yet to arrive, as far as is known.
    pub fn missing_bytes(&self) -> usize {
        let Some((length, frame)) = self.buffer[self.start..].split_first_chunk() else { return 0 };
        (u32::from_le_bytes(*length) as usize).saturating_sub(frame.len())
    }

    /// Frees the buffer of a large request that has been taken. Call it after the last [`next`](Self::next) of a turn.
    pub fn end_batch(&mut self) {
        if matches!(self.large, Large::Taken) {
            let capacity = MIN_CAPACITY.max(self.grant.bytes() / 2);
            (self.buffer, self.start, self.large) = (Vec::with_capacity(capacity), 0, Large::None);
        }
    }

    fn discard(&mut self) {
        let discarded = self.to_discard.min(self.buffer.len() - self.start);
        self.start += discarded;
        self.to_discard -= discarded;
    }

    /// The next request, if all of it has arrived.
    #[inline]
    pub(super) fn next(&mut self) -> Result<Option<Request<'_>>, BrokenFraming> {
        Ok(self.next_frame::<HEAD_BYTES>()?.map(|Frame { head: [low, high, id @ ..], body, grant }| Request {
            code: i16::from_le_bytes([low, high]),
            id: i64::from_le_bytes(id),
            body,
            grant,
        }))
    }

    #[inline]
    pub fn next_frame<const HEAD: usize>(&mut self) -> Result<Option<Frame<'_, HEAD>>, BrokenFraming> {
        let Some((length, frame)) = self.buffer[self.start..].split_first_chunk() else { return Ok(None) };
        let claimed = i32::from_le_bytes(*length);
        let length = usize::try_from(claimed).ok().filter(|&length| length >= HEAD);
        let length = length.ok_or(BrokenFraming(claimed))?;
        let Some(&head) = frame.first_chunk() else { return Ok(None) };
        if length > self.max_request_bytes {
            self.to_discard = LENGTH_BYTES + length;
            self.discard();
            let body = Err(TooLarge { bytes: length, limit: self.max_request_bytes });
            return Ok(Some(Frame { head, body, grant: None }));
        }
        if frame.len() < length {
            return Ok(None);
        }
        let body = self.start + LENGTH_BYTES + HEAD;
        self.start += LENGTH_BYTES + length;
        let grant = if matches!(self.large, Large::None) { None } else { self.take_large() };
        Ok(Some(Frame { head, body: Ok(&self.buffer[body..self.start]), grant }))
    }

    #[cold]
    fn take_large(&mut self) -> Option<Grant> {
        assert_eq!(self.start, self.buffer.len(), "a large request shared its buffer");
        let Large::Arriving(grant) = std::mem::replace(&mut self.large, Large::Taken) else { return None };
        Some(grant)
    }

    /// Whether a request has begun to arrive, has not been taken, and does not wait for memory.
    pub fn is_mid_request(&self) -> bool {
        (self.start < self.buffer.len() || self.to_discard > 0) && !self.awaits_memory()
    }

    pub fn awaits_memory(&self) -> bool {
        matches!(self.large, Large::Waiting(_))
    }

    pub fn grants(&self) -> impl Iterator<Item = &Grant> {
        let large = if let Large::Arriving(grant) = &self.large { Some(grant) } else { None };
        large.into_iter().chain([&self.grant])
    }

    /// Whether the buffer is larger than an idle connection's.
    pub fn has_grown(&self) -> bool {
        self.buffer.capacity() > MIN_CAPACITY
    }

    /// Gives back what has not been needed since the last call or, if others want it, all that is not needed now.
    pub fn trim(&mut self) {
        if !matches!(self.large, Large::None) {
            return;
        }
        self.buffer.drain(..std::mem::take(&mut self.start));
        let needed = std::mem::take(&mut self.peak).max(self.buffer.len());
        self.buffer.shrink_to(if self.grant.is_wanted() { MIN_CAPACITY } else { MIN_CAPACITY.max(2 * needed) });
        self.grant.set(if self.has_grown() { 2 * self.buffer.capacity() } else { 0 });
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn frame(id: i64, body: &[u8]) -> Vec<u8> {
        [&((HEAD_BYTES + body.len()) as i32).to_le_bytes()[..], &[7, 0], &id.to_le_bytes(), body].concat()
    }

    /// Feeds `bytes`, and collects each request's id with its body, or `None` if it was too large.
    fn feed(inbox: &mut Inbox, mut bytes: &[u8], seen: &mut Vec<(i64, Option<Vec<u8>>)>) {
        while !bytes.is_empty() {
            let filled = inbox.poll_fill(&mut Context::from_waker(Waker::noop()), &mut bytes);
            assert!(matches!(filled, Poll::Ready(Ok(1..))));
            while let Some(request) = inbox.next().unwrap() {
                seen.push((request.id, request.body.ok().map(<[u8]>::to_vec)));
            }
            inbox.end_batch();
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn requests_survive_any_fragmentation(sizes in vec(0..6000_usize, 1..20), fragment in 1..5000_usize, budget in 20_000..600_000_usize) {
            let limit = 4000;
            let bodies: Vec<_> = (0..).zip(sizes).map(|(id, size)| (id, vec![id as u8; size])).collect();
            let stream: Vec<u8> = bodies.iter().flat_map(|(id, body)| frame(*id, body)).collect();
            let budget = Budget::new(budget, 0);
            let (mut inbox, mut seen) = (Inbox::new(&budget, limit), Vec::new());
            for (index, chunk) in stream.chunks(fragment).enumerate() {
                feed(&mut inbox, chunk, &mut seen);
                if index % 3 == 0 {
                    inbox.trim();
                }
            }
            let within_limit = |body: &Vec<u8>| HEAD_BYTES + body.len() <= limit;
            let expected: Vec<_> = bodies.into_iter().map(|(id, body)| (id, Some(body).filter(within_limit))).collect();
            prop_assert_eq!(seen, expected);
            prop_assert!(!inbox.is_mid_request());
            inbox.trim();
            inbox.trim();
            prop_assert_eq!(budget.used(), 0);
        }
    }

    #[test]
    fn a_claimed_length_allocates_nothing() {
        let mut inbox = Inbox::new(&Budget::new(usize::MAX / 2, 0), 1 << 30);
        let claim = [&(1_i32 << 29).to_le_bytes()[..], &[0; 100]].concat();
        feed(&mut inbox, &claim, &mut Vec::new());
        feed(&mut inbox, &[0; 100], &mut Vec::new());
        assert!(inbox.is_mid_request());
        assert!(!inbox.has_grown());
    }

    #[test]
    fn the_buffer_shrinks_once_idle() {
        let mut inbox = Inbox::new(&Budget::new(1 << 30, 0), 1 << 30);
        feed(&mut inbox, &frame(1, &vec![0; 1 << 20]), &mut Vec::new());
        inbox.trim();
        assert!(inbox.has_grown(), "it was in use during the period that just ended");
        inbox.trim();
        assert!(!inbox.has_grown());
    }
}
