//! Replies, encoded one after another into the buffer that goes to the socket.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use firesteel_binary::{code, write_wrapped};
use firesteel_metadata::TopologyVersion;
use tokio::io::AsyncWrite;

use super::failure::Failure;
use super::protocol::Version;
use crate::encode::Encode;

/// The most that one request may ask for. It keeps a reply's length within the protocol's 31 bits, and bounds what a
/// small request can make a node assemble.
pub(super) const MAX_REPLY_BYTES: usize = 256 << 20;
/// All that an idle connection holds.
const MIN_CAPACITY: usize = 1 << 10;

const FLAG_ERROR: i16 = 1;
const FLAG_TOPOLOGY_CHANGED: i16 = 2;

/// The payload of a successful reply.
pub(super) enum Reply<B = Bytes> {
    Nothing,
    Flag(bool),
    /// A stored value, or null.
    Value(Option<B>),
    Encoded(Vec<u8>),
}

impl Reply {
    pub fn encode(write: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut payload = Vec::new();
        write(&mut payload);
        Self::Encoded(payload)
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Value(Some(value)) => value.len(),
            Self::Encoded(payload) => payload.len(),
            Self::Nothing | Self::Flag(_) | Self::Value(None) => 0,
        }
    }
}

/// Fails if a reply of this size is over [`MAX_REPLY_BYTES`].
pub(super) fn check_reply_size(bytes: usize) -> Result<(), Failure> {
    if bytes > MAX_REPLY_BYTES {
        return Err(Failure::invalid(format!(
            "The reply would exceed {MAX_REPLY_BYTES} bytes; ask for less at a time"
        )));
    }
    Ok(())
}

pub(super) struct Outbox {
    buffer: Vec<u8>,
    /// How much of the buffer the socket has taken.
    sent: usize,
    version: Version,
    /// The newest topology that the client knows of or is about to be told.
    topology: Option<TopologyVersion>,
    /// What the next reply has to announce, so that the client fetches the partition map again.
    announcement: Option<TopologyVersion>,
    /// The most bytes held since the last [`trim`](Self::trim).
    peak: usize,
}

impl Outbox {
    pub fn new(version: Version) -> Self {
        Self { buffer: Vec::new(), sent: 0, version, topology: None, announcement: None, peak: 0 }
    }

    pub fn observe_topology(&mut self, topology: TopologyVersion) {
        if Some(topology) > self.topology {
            (self.topology, self.announcement) = (Some(topology), Some(topology));
        }
    }

    #[inline]
    pub fn reply(&mut self, id: i64, reply: Reply<impl AsRef<[u8]>>) {
        self.frame(id, None, |out| match reply {
            Reply::Nothing => {}
            Reply::Flag(flag) => out.bool(flag),
            Reply::Value(None) => out.push(code::NULL),
            Reply::Value(Some(value)) => write_wrapped(out, value.as_ref()),
            Reply::Encoded(payload) => out.extend_from_slice(&payload),
        });
    }

    pub fn fail(&mut self, id: i64, failure: &Failure) {
        self.frame(id, Some(failure.status as i32), |out| out.string(&failure.message));
    }

    #[inline]
    fn frame(&mut self, id: i64, error_status: Option<i32>, payload: impl FnOnce(&mut Vec<u8>)) {
        let (version, announcement) = (self.version, self.announcement.take());
        self.buffer.sized(|out| {
            out.i64(id);
            if version < Version::PARTITION_AWARENESS {
                out.i32(error_status.unwrap_or(0));
            } else {
                out.i16(error_status.map_or(0, |_| FLAG_ERROR) | announcement.map_or(0, |_| FLAG_TOPOLOGY_CHANGED));
                if let Some(topology) = announcement {
                    out.i64(topology.major);
                    out.i32(topology.minor);
                }
                if let Some(status) = error_status {
                    out.i32(status);
                }
            }
            payload(out);
        });
    }

    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.buffer.len() - self.sent
    }

    /// Writes once, and returns how many bytes the socket took.
    pub fn poll_send(&mut self, cx: &mut Context, stream: &mut (impl AsyncWrite + Unpin)) -> Poll<io::Result<usize>> {
        self.peak = self.peak.max(self.buffer.len());
        let written = ready!(Pin::new(stream).poll_write(cx, &self.buffer[self.sent..]))?;
        if written == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        self.sent += written;
        // Moving the rest only once it is the smaller part keeps the cost linear for a client that reads in sips.
        if self.sent >= self.unsent_bytes() {
            self.buffer.drain(..std::mem::take(&mut self.sent));
        }
        Poll::Ready(Ok(written))
    }

    /// Whether the buffer is larger than an idle connection's.
    pub fn has_grown(&self) -> bool {
        self.buffer.capacity() > MIN_CAPACITY
    }

    /// Gives back what has not been needed since the last call.
    pub fn trim(&mut self) {
        self.buffer.shrink_to((2 * std::mem::take(&mut self.peak)).max(MIN_CAPACITY));
    }
}
