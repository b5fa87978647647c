//! Replies, encoded one after another into the buffer that goes to the socket.
//!
//! A reply that the buffer cannot hold is not copied into it. It follows the buffer as its *tail*, with the grant that
//! it came with, and the outbox takes nothing more until that is sent.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use firesteel_metadata::TopologyVersion;
use tokio::io::AsyncWrite;

use super::failure::Failure;
use super::protocol::Version;
use super::reply::{Charged, ENVELOPE_BYTES, Reply, SMALL_REPLY_BYTES};
use crate::budget::Grant;
use crate::encode::{Encode, set_i32};
use crate::server::Port;

/// All that an idle connection holds.
const MIN_CAPACITY: usize = 1 << 10;
/// More than what comes before a payload, and an envelope.
const FRAME_BYTES: usize = 32 + ENVELOPE_BYTES;
/// The buffer does not grow for a larger reply, which gains nothing from sharing a write.
const MAX_COPIED_BYTES: usize = 256 << 10;
const PARTS_PER_WRITE: usize = 16;

const FLAG_ERROR: i16 = 1;
const FLAG_TOPOLOGY_CHANGED: i16 = 2;
const FLAG_NOTIFICATION: i16 = 4;

/// What a frame is about.
#[derive(Clone, Copy)]
enum Subject {
    Request(i64),
    Resource {
        id: i64,
        op: i16,
    },
    /// The payload says all, and gets only a length.
    Bare,
}

pub(crate) struct Outbox {
    buffer: Vec<u8>,
    /// How much of the buffer the socket has taken.
    sent: usize,
    /// For the buffer's capacity beyond the minimum.
    grant: Grant,
    tail: Option<Box<Tail>>,
    max_unsent_bytes: usize,
    /// As `max_unsent_bytes`, but 0 from when the buffer could not grow until all is sent.
    full_at: usize,
    version: Version,
    /// The newest topology that the client knows of or is about to be told.
    topology: Option<TopologyVersion>,
    /// What the next reply has to announce, so that the client fetches the partition map again.
    announcement: Option<TopologyVersion>,
    /// The most bytes held since the last [`trim`](Self::trim).
    peak: usize,
}

struct Tail {
    parts: VecDeque<Vec<u8>>,
    /// How much of the first part the socket has taken.
    sent: usize,
    unsent: usize,
    /// For the parts that are left.
    grant: Grant,
}

impl Outbox {
    pub fn new(port: &Port, version: Version) -> Self {
        let batches = &port.budget.batches;
        // The buffer doubles, and may hold as much that is sent as is not.
        let max_unsent_bytes = port.config.max_unsent_bytes.min(batches.largest / 4).max(1);
        Self {
            buffer: Vec::new(),
            sent: 0,
            grant: batches.nothing(),
            tail: None,
            max_unsent_bytes,
            full_at: max_unsent_bytes,
            version,
            topology: None,
            announcement: None,
            peak: 0,
        }
    }

    pub fn observe_topology(&mut self, topology: TopologyVersion) {
        if Some(topology) > self.topology {
            (self.topology, self.announcement) = (Some(topology), Some(topology));
        }
    }

    /// Whether it takes another reply.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.buffer.len() - self.sent < self.full_at
    }

    /// Whether the buffer holds a payload of this size, once it has grown if it may.
    #[inline]
    pub fn fits(&mut self, bytes: usize) -> bool {
        bytes + FRAME_BYTES <= self.buffer.capacity() - self.buffer.len() || self.grow(bytes)
    }

    #[cold]
    fn grow(&mut self, bytes: usize) -> bool {
        let wanted = (self.buffer.len() + bytes + FRAME_BYTES).next_power_of_two().max(MIN_CAPACITY);
        let granted = bytes <= MAX_COPIED_BYTES && self.grant.try_grow(wanted - MIN_CAPACITY);
        if granted {
            self.buffer.reserve_exact(wanted - self.buffer.len());
        } else if !self.buffer.is_empty() {
            self.full_at = 0;
        }
        granted || bytes <= SMALL_REPLY_BYTES
    }

    /// Encodes a reply that is small, or [fits](Self::fits), or cannot be put off. The grant follows in any case.
    #[inline]
    pub fn reply(&mut self, id: i64, reply: Reply<impl AsRef<[u8]>>) {
        self.frame(Subject::Request(id), None, |out| reply.write(out));
    }

    pub fn deliver(&mut self, id: i64, reply: Charged) {
        self.send(Subject::Request(id), reply);
    }

    pub fn deliver_bare(&mut self, reply: Charged) {
        self.send(Subject::Bare, reply);
    }

    /// Only for a client whose replies have flags.
    pub fn notify(&mut self, id: i64, op: i16, payload: Charged) {
        self.send(Subject::Resource { id, op }, payload);
    }

    fn send(&mut self, subject: Subject, Charged { reply, grant }: Charged) {
        let fits = self.fits(reply.bytes());
        let Some(mut grant) = grant.filter(|_| !fits) else { return self.frame(subject, None, |out| reply.write(out)) };
        let (start, parts) = (self.buffer.len(), reply.into_queue());
        let unsent = parts.iter().map(Vec::len).sum();
        self.frame(subject, None, |_| {});
        let length = self.buffer.len() - start - 4 + unsent;
        set_i32(&mut self.buffer, start, length);
        grant.set(unsent);
        (self.tail, self.full_at) = (Some(Box::new(Tail { parts, sent: 0, unsent, grant })), 0);
    }

    pub fn fail(&mut self, id: i64, failure: &Failure) {
        self.send_failure(Subject::Request(id), failure);
    }

    pub fn notify_of_failure(&mut self, id: i64, op: i16, failure: &Failure) {
        self.send_failure(Subject::Resource { id, op }, failure);
    }

    fn send_failure(&mut self, subject: Subject, failure: &Failure) {
        self.fits(failure.message.len());
        self.frame(subject, Some(failure.status as i32), |out| out.string(&failure.message));
    }

    #[inline]
    fn frame(&mut self, subject: Subject, error_status: Option<i32>, payload: impl FnOnce(&mut Vec<u8>)) {
        let head = match subject {
            Subject::Request(id) => Some((id, self.announcement.take(), None)),
            Subject::Resource { id, op } => Some((id, None, Some(op))),
            Subject::Bare => None,
        };
        let version = self.version;
        self.buffer.sized(|out| {
            let Some((id, announcement, op)) = head else { return payload(out) };
            out.i64(id);
            if version < Version::PARTITION_AWARENESS {
                out.i32(error_status.unwrap_or(0));
            } else {
                out.i16(
                    error_status.map_or(0, |_| FLAG_ERROR)
                        | announcement.map_or(0, |_| FLAG_TOPOLOGY_CHANGED)
                        | op.map_or(0, |_| FLAG_NOTIFICATION),
                );
                if let Some(topology) = announcement {
                    out.i64(topology.major);
                    out.i32(topology.minor);
                }
                if let Some(op) = op {
                    out.i16(op);
                }
                if let Some(status) = error_status {
                    out.i32(status);
                }
            }
            payload(out);
        });
        if self.buffer.capacity() > self.grant.bytes() + MIN_CAPACITY {
            self.overdraw();
        }
    }

    /// The buffer has grown without leave. It takes no more than it needs, and no further reply.
    #[cold]
    fn overdraw(&mut self) {
        self.shrink_to(self.grant.bytes() + MIN_CAPACITY);
        self.full_at = 0;
    }

    fn shrink_to(&mut self, capacity: usize) {
        self.buffer.shrink_to(capacity.max(MIN_CAPACITY));
        self.grant.set(self.buffer.capacity().saturating_sub(MIN_CAPACITY));
    }

    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.buffer.len() - self.sent + self.tail.as_ref().map_or(0, |tail| tail.unsent)
    }

    /// Writes once, and returns how many bytes the socket took.
    pub fn poll_send(&mut self, cx: &mut Context, stream: &mut (impl AsyncWrite + Unpin)) -> Poll<io::Result<usize>> {
        self.peak = self.peak.max(self.buffer.len());
        let buffered = &self.buffer[self.sent..];
        let written = ready!(match &self.tail {
            None => Pin::new(stream).poll_write(cx, buffered),
            Some(tail) => Pin::new(stream).poll_write_vectored(cx, &tail.slices_after(buffered)),
        })?;
        if written == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        let of_buffer = written.min(buffered.len());
        self.sent += of_buffer;
        // Moving the rest only once it is the smaller part keeps the cost linear for a client that reads in sips.
        if self.sent >= self.buffer.len() - self.sent {
            self.buffer.drain(..std::mem::take(&mut self.sent));
        }
        self.tail.take_if(|tail| tail.advance(written - of_buffer));
        if self.full_at == 0 && self.unsent_bytes() == 0 {
            self.full_at = self.max_unsent_bytes;
            if self.grant.is_wanted() {
                self.shrink_to(0);
            }
        }
        Poll::Ready(Ok(written))
    }

    /// Whether the buffer is larger than an idle connection's.
    pub fn has_grown(&self) -> bool {
        self.buffer.capacity() > MIN_CAPACITY
    }

    pub fn grants(&self) -> impl Iterator<Item = &Grant> {
        self.tail.iter().map(|tail| &tail.grant).chain([&self.grant])
    }

    /// Gives back what has not been needed since the last call or, if others want it, all that is not needed now.
    pub fn trim(&mut self) {
        let peak = std::mem::take(&mut self.peak);
        self.shrink_to(if self.grant.is_wanted() { 0 } else { 2 * peak });
    }
}

impl Tail {
    fn slices_after<'a>(&'a self, buffered: &'a [u8]) -> [IoSlice<'a>; PARTS_PER_WRITE] {
        let parts = self.parts.iter().enumerate().map(|(index, part)| &part[if index == 0 { self.sent } else { 0 }..]);
        let mut slices = std::iter::once(buffered).chain(parts);
        std::array::from_fn(|_| IoSlice::new(slices.next().unwrap_or_default()))
    }

    /// Frees the parts that are sent, and returns whether all are.
    fn advance(&mut self, bytes: usize) -> bool {
        self.sent += bytes;
        self.unsent -= bytes;
        while let Some(part) = self.parts.pop_front_if(|part| part.len() <= self.sent) {
            self.sent -= part.len();
        }
        self.grant.set(self.sent + self.unsent);
        self.unsent == 0
    }
}
