//! The bytes read from a client, cut into requests where they lie.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt};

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
}

/// The size of a request whose body is being thrown away.
pub(super) struct TooLarge(pub usize);

/// A frame length that leaves no room for a request id. There is nobody to answer, and no next frame to trust.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct BrokenFraming(pub i32);

pub(super) struct Inbox {
    buffer: Vec<u8>,
    /// Where the next request starts.
    start: usize,
    /// How many of the bytes that are yet to come belong to a request that was too large.
    to_discard: usize,
    max_request_bytes: usize,
    /// The most bytes held since the last [`trim`](Self::trim).
    peak: usize,
}

impl Inbox {
    pub fn new(max_request_bytes: usize) -> Self {
        Self { buffer: Vec::new(), start: 0, to_discard: 0, max_request_bytes, peak: 0 }
    }

    /// Reads once, and returns how many bytes came: 0 at the end of the stream.
    pub fn poll_fill(&mut self, cx: &mut Context, stream: &mut (impl AsyncRead + Unpin)) -> Poll<io::Result<usize>> {
        self.make_room();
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
        if was_full && (capacity < BATCH_CAPACITY || self.buffer.len() == capacity) {
            let largest = self.max_request_bytes.saturating_add(LENGTH_BYTES).max(BATCH_CAPACITY);
            let wanted = (2 * capacity).clamp(MIN_CAPACITY, largest);
            self.buffer.reserve_exact(wanted.saturating_sub(self.buffer.len()));
        }
    }

    fn discard(&mut self) {
        let discarded = self.to_discard.min(self.buffer.len() - self.start);
        self.start += discarded;
        self.to_discard -= discarded;
    }

    /// The next request, if all of it has arrived.
    #[inline]
    pub fn next(&mut self) -> Result<Option<Request<'_>>, BrokenFraming> {
        let Some((length, frame)) = self.buffer[self.start..].split_first_chunk() else { return Ok(None) };
        let claimed = i32::from_le_bytes(*length);
        let length = usize::try_from(claimed).ok().filter(|&length| length >= HEAD_BYTES);
        let length = length.ok_or(BrokenFraming(claimed))?;
        let Some(&[low, high, ref id @ ..]) = frame.first_chunk::<HEAD_BYTES>() else { return Ok(None) };
        let (code, id) = (i16::from_le_bytes([low, high]), i64::from_le_bytes(*id));
        if length > self.max_request_bytes {
            self.to_discard = LENGTH_BYTES + length;
            self.discard();
            return Ok(Some(Request { code, id, body: Err(TooLarge(length)) }));
        }
        if frame.len() < length {
            return Ok(None);
        }
        let body = self.start + LENGTH_BYTES + HEAD_BYTES;
        self.start += LENGTH_BYTES + length;
        Ok(Some(Request { code, id, body: Ok(&self.buffer[body..self.start]) }))
    }

    /// Whether a request has begun to arrive and has not been taken.
    pub fn is_mid_request(&self) -> bool {
        self.start < self.buffer.len() || self.to_discard > 0
    }

    /// Whether the buffer is larger than an idle connection's.
    pub fn has_grown(&self) -> bool {
        self.buffer.capacity() > MIN_CAPACITY
    }

    /// Gives back what has not been needed since the last call.
    pub fn trim(&mut self) {
        self.buffer.drain(..std::mem::take(&mut self.start));
        let needed = std::mem::take(&mut self.peak).max(self.buffer.len());
        self.buffer.shrink_to((2 * needed).max(MIN_CAPACITY));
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
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn requests_survive_any_fragmentation(sizes in vec(0..6000_usize, 1..20), fragment in 1..5000_usize) {
            let limit = 4000;
            let bodies: Vec<_> = (0..).zip(sizes).map(|(id, size)| (id, vec![id as u8; size])).collect();
            let stream: Vec<u8> = bodies.iter().flat_map(|(id, body)| frame(*id, body)).collect();
            let (mut inbox, mut seen) = (Inbox::new(limit), Vec::new());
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
        }
    }

    #[test]
    fn a_claimed_length_allocates_nothing() {
        let mut inbox = Inbox::new(1 << 30);
        let claim = [&(1_i32 << 29).to_le_bytes()[..], &[0; 100]].concat();
        feed(&mut inbox, &claim, &mut Vec::new());
        feed(&mut inbox, &[0; 100], &mut Vec::new());
        assert!(inbox.is_mid_request());
        assert!(!inbox.has_grown());
    }

    #[test]
    fn the_buffer_shrinks_once_idle() {
        let mut inbox = Inbox::new(1 << 30);
        feed(&mut inbox, &frame(1, &vec![0; 1 << 20]), &mut Vec::new());
        inbox.trim();
        assert!(inbox.has_grown(), "it was in use during the period that just ended");
        inbox.trim();
        assert!(!inbox.has_grown());
    }
}
