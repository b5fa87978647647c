//! Frames on a stream: a little-endian `u32` length, then that many bytes.
//!
//! Senders encode into one shared buffer, and the writer hands all of it to the kernel at once. The reader cuts
//! frames out of its buffer without copying. So under load a system call carries many frames in each direction.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::{Buf, Bytes, BytesMut};
use parking_lot::{Mutex, MutexGuard};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;

/// The largest frame between two nodes.
pub const MAX_FRAME_BYTES: usize = 256 << 20;
/// A peer that lets this much pile up is not reading, and loses its connection.
const MAX_QUEUED_BYTES: usize = 256 << 20;
/// The usual size of a read buffer, and what a write buffer shrinks to after a burst.
const BUFFER_BYTES: usize = 64 << 10;
/// A write buffer up to this size is kept, so that ordinary swings in load cost no allocation.
const MAX_KEPT_BYTES: usize = 256 << 10;
/// A read with less room than this would waste the system call.
const MIN_READ_BYTES: usize = 4 << 10;
const HEADER_BYTES: usize = 4;
/// In place of a length: no frame, only a sign of life.
const KEEPALIVE: u32 = u32::MAX;

/// Frames that wait to be written.
#[derive(Default)]
pub struct Outbox {
    queue: Mutex<Queue>,
    /// The length of the queue, for those who only look.
    queued: AtomicUsize,
    filled: Notify,
    overflowed: Notify,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    /// A frame was dropped. None may follow it on this connection, or the reader would see a gap.
    broken: bool,
}

impl Outbox {
    /// Queues what `encode` appends to the buffer as one frame.
    pub fn push(&self, encode: impl FnOnce(&mut Vec<u8>)) {
        let mut queue = self.queue.lock();
        if queue.broken {
            return;
        }
        let start = queue.bytes.len();
        queue.bytes.extend_from_slice(&[0; HEADER_BYTES]);
        encode(&mut queue.bytes);
        let length = queue.bytes.len() - start - HEADER_BYTES;
        if length > MAX_FRAME_BYTES || start > MAX_QUEUED_BYTES {
            *queue = Queue { bytes: Vec::new(), broken: true };
            drop(queue);
            self.overflowed.notify_one();
            return;
        }
        queue.bytes[start..start + HEADER_BYTES].copy_from_slice(&(length as u32).to_le_bytes());
        self.queued.store(queue.bytes.len(), Ordering::Relaxed);
        drop(queue);
        if start == 0 {
            self.filled.notify_one();
        }
    }

    /// What waits behind the batch that is being written.
    pub fn queued_bytes(&self) -> usize {
        self.queued.load(Ordering::Relaxed)
    }

    /// Locks the queue in order to empty it.
    fn emptying(&self) -> MutexGuard<'_, Queue> {
        let queue = self.queue.lock();
        self.queued.store(0, Ordering::Relaxed);
        queue
    }

    pub fn push_keepalive(&self) {
        self.queue.lock().bytes.extend_from_slice(&KEEPALIVE.to_le_bytes());
        self.filled.notify_one();
    }

    /// Drops what is queued, to begin a new connection. Returns whether any frame was lost.
    pub fn clear(&self) -> bool {
        let queue = std::mem::take(&mut *self.emptying());
        queue.broken || !queue.bytes.is_empty()
    }

    /// Writes frames as they come, until the stream fails or a limit is passed.
    pub async fn write_to(&self, stream: impl AsyncWrite + Unpin) -> io::Error {
        let overflow = async {
            while !self.queue.lock().broken {
                self.overflowed.notified().await;
            }
        };
        tokio::select! {
            biased;
            error = self.write_batches(stream) => error,
            () = overflow => io::Error::other("a frame or the send queue passed its limit"),
        }
    }

    async fn write_batches(&self, mut stream: impl AsyncWrite + Unpin) -> io::Error {
        let mut batch = Vec::new();
        loop {
            std::mem::swap(&mut batch, &mut self.emptying().bytes);
            let written = batch.len();
            if let Err(error) = stream.write_all(&batch).await {
                return error;
            }
            batch.clear();
            if written > 0 && batch.capacity() > MAX_KEPT_BYTES.max(4 * written) {
                batch.shrink_to(BUFFER_BYTES);
            }
            self.filled.notified().await;
        }
    }
}

/// The receiving end of an [`Outbox`].
pub struct FrameReader<R> {
    stream: R,
    buffer: BytesMut,
    /// What was asked for when the buffer last grew. Its capacity cannot tell, since cutting frames off lowers it.
    allocated: usize,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub fn new(stream: R) -> Self {
        Self { stream, buffer: BytesMut::new(), allocated: 0 }
    }

    /// Waits for the next frame. Safe to cancel.
    pub async fn next(&mut self) -> io::Result<Bytes> {
        loop {
            match self.buffered()? {
                Some(frame) => return Ok(frame),
                None => self.fill().await?,
            }
        }
    }

    /// The next frame, if all of it has been read.
    pub fn buffered(&mut self) -> io::Result<Option<Bytes>> {
        while self.header() == Some(KEEPALIVE) {
            self.buffer.advance(HEADER_BYTES);
        }
        let Some(length) = self.header().map(|length| length as usize) else { return Ok(None) };
        if length > MAX_FRAME_BYTES {
            let message = format!("a frame claims {length} bytes, and the limit is {MAX_FRAME_BYTES}");
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        if self.buffer.len() < HEADER_BYTES + length {
            return Ok(None);
        }
        self.buffer.advance(HEADER_BYTES);
        Ok(Some(self.buffer.split_to(length).freeze()))
    }

    /// Reads once. Call it only after [`Self::buffered`] gave `None`.
    pub async fn fill(&mut self) -> io::Result<()> {
        let held = self.buffer.len();
        if held == 0 && self.allocated > 2 * BUFFER_BYTES {
            (self.buffer, self.allocated) = (BytesMut::new(), 0);
        }
        let missing = self.header().map_or(0, |length| (HEADER_BYTES + length as usize).saturating_sub(held));
        if self.buffer.capacity() - held < MIN_READ_BYTES {
            // Memory follows the bytes that have arrived, not those that the header promises.
            let more = missing.min(held).max(BUFFER_BYTES / 2);
            if !self.buffer.try_reclaim(more) {
                self.allocated = BUFFER_BYTES.max(held + more + MIN_READ_BYTES);
                let mut larger = BytesMut::with_capacity(self.allocated);
                larger.extend_from_slice(&self.buffer);
                self.buffer = larger;
            }
        }
        match self.stream.read_buf(&mut self.buffer).await? {
            0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the peer closed the connection")),
            _ => Ok(()),
        }
    }

    fn header(&self) -> Option<u32> {
        self.buffer.first_chunk().copied().map(u32::from_le_bytes)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};
    use tokio::io::duplex;

    use super::*;

    #[tokio::test]
    async fn frames_arrive_whole_and_in_order_however_the_stream_is_cut() {
        for seed in 0..20 {
            let mut rng = StdRng::seed_from_u64(seed);
            let (near, far) = duplex(rng.random_range(50..100_000));
            let lengths: Vec<usize> =
                (0..60).map(|_| rng.random_range(0..400_000) >> rng.random_range(0..20)).collect();
            let outbox = Outbox::default();
            let mut reader = FrameReader::new(far);
            let exchange = async {
                for burst in lengths.chunks(7) {
                    for &length in burst {
                        outbox.push(|out| out.extend(vec![length as u8; length]));
                        outbox.push_keepalive();
                    }
                    for &length in burst {
                        assert!(reader.next().await.unwrap() == vec![length as u8; length], "seed {seed}");
                    }
                }
            };
            tokio::select! {
                error = outbox.write_to(near) => panic!("{error}"),
                () = exchange => {}
            }
        }
    }

    #[tokio::test]
    async fn a_claimed_length_allocates_nothing() {
        let mut claim = (MAX_FRAME_BYTES as u32).to_le_bytes().to_vec();
        claim.extend([0; 100_000]);
        let mut reader = FrameReader::new(&claim[..]);
        assert_eq!(reader.next().await.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
        assert!(reader.buffer.capacity() < 3 * claim.len());

        let too_long = (MAX_FRAME_BYTES as u32 + 1).to_le_bytes();
        assert_eq!(FrameReader::new(&too_long[..]).next().await.unwrap_err().kind(), io::ErrorKind::InvalidData);
    }

    #[tokio::test]
    async fn buffers_shrink_after_a_burst() {
        let (near, far) = duplex(1 << 20);
        let outbox = Outbox::default();
        let mut reader = FrameReader::new(far);
        let exchange = async {
            for length in [8 << 20, 8 << 20, 1, 1, 1] {
                outbox.push(|out| out.extend(vec![0; length]));
                assert_eq!(reader.next().await.unwrap().len(), length);
                assert!(length > 1 || reader.allocated <= BUFFER_BYTES);
            }
            assert!(outbox.queue.lock().bytes.capacity() <= MAX_KEPT_BYTES);
        };
        tokio::select! {
            error = outbox.write_to(near) => panic!("{error}"),
            () = exchange => {}
        }
    }

    #[tokio::test]
    async fn no_frame_follows_one_that_was_too_large() {
        let (outbox, mut written) = (Outbox::default(), Vec::new());
        outbox.push(|out| *out = vec![0; HEADER_BYTES + MAX_FRAME_BYTES + 1]);
        outbox.push(|out| out.push(1));
        assert!(outbox.write_to(&mut written).await.to_string().contains("limit"));
        assert!(written.is_empty());
    }

    #[tokio::test]
    async fn a_peer_that_does_not_read_loses_its_connection() {
        let (near, _far) = duplex(16);
        let outbox = Outbox::default();
        let chunk = vec![0; 16 << 20];
        let flood = async {
            for _ in 0..MAX_QUEUED_BYTES / chunk.len() + 4 {
                outbox.push(|out| out.extend_from_slice(&chunk));
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            error = outbox.write_to(near) => assert!(error.to_string().contains("limit")),
            () = flood => panic!("the queue took it all"),
        }
        assert!(outbox.clear());
        assert!(!outbox.clear());
    }
}
