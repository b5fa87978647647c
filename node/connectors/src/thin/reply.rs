//! A successful reply, from when it is known until it is in the outbox.

use std::collections::VecDeque;

use bytes::Bytes;
use firesteel_binary::{code, write_wrapped};

use crate::budget::{Grant, Room};
use crate::encode::Encode;

/// A reply of up to this size is paid for with its request, and needs no grant.
pub(crate) const SMALL_REPLY_BYTES: usize = 512;
/// More than the envelope that a value may get.
pub(super) const ENVELOPE_BYTES: usize = 16;
/// Large enough for one write to fill a socket's buffer with a few parts.
const PART_BYTES: usize = 64 << 10;

/// The payload of a successful reply.
pub(crate) enum Reply<B = Bytes> {
    Nothing,
    Flag(bool),
    /// The id of what has been opened.
    Resource(i64),
    /// A stored value, or null.
    Value(Option<B>),
    Encoded(Vec<u8>),
    Parts(Box<Parts>),
}

impl<B: AsRef<[u8]>> Reply<B> {
    /// Exact, but for the envelopes of a value.
    #[inline]
    pub fn bytes(&self) -> usize {
        match self {
            Self::Value(Some(value)) => value.as_ref().len(),
            Self::Encoded(payload) => payload.len(),
            Self::Parts(parts) => parts.bytes(),
            Self::Nothing | Self::Flag(_) | Self::Resource(_) | Self::Value(None) => 0,
        }
    }

    #[inline]
    pub fn write(self, out: &mut Vec<u8>) {
        match self {
            Self::Nothing => {}
            Self::Flag(flag) => out.bool(flag),
            Self::Resource(id) => out.i64(id),
            Self::Value(None) => out.push(code::NULL),
            Self::Value(Some(value)) => write_wrapped(out, value.as_ref()),
            Self::Encoded(payload) => out.extend_from_slice(&payload),
            Self::Parts(parts) => parts.into_queue().iter().for_each(|part| out.extend_from_slice(part)),
        }
    }
}

impl Reply {
    pub fn encode(write: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut payload = Vec::new();
        write(&mut payload);
        Self::Encoded(payload)
    }

    /// The payload as it goes to the socket. No part is empty.
    pub fn into_queue(self) -> VecDeque<Vec<u8>> {
        let parts = match self {
            Self::Parts(parts) => *parts,
            Self::Encoded(payload) => Parts::starting_with(payload),
            other => {
                let mut payload = Vec::with_capacity(other.bytes() + ENVELOPE_BYTES);
                other.write(&mut payload);
                Parts::starting_with(payload)
            }
        };
        parts.into_queue()
    }
}

/// A reply, and the memory that it stands in.
pub(crate) struct Charged {
    pub reply: Reply,
    /// `None` for a small reply.
    pub grant: Option<Grant>,
}

impl Charged {
    pub fn small(reply: Reply) -> Self {
        Self { reply, grant: None }
    }

    pub fn new(reply: Reply, room: Room) -> Self {
        let bytes = reply.bytes();
        Self { reply, grant: (bytes > SMALL_REPLY_BYTES).then(|| room.into_grant(bytes)) }
    }
}

/// A payload that grows a part at a time. One buffer would need twice the memory whenever it had to move.
pub(crate) struct Parts {
    full: VecDeque<Vec<u8>>,
    full_bytes: usize,
    last: Vec<u8>,
}

impl Parts {
    pub fn starting_with(head: Vec<u8>) -> Self {
        Self { full: VecDeque::new(), full_bytes: 0, last: head }
    }

    pub fn bytes(&self) -> usize {
        self.full_bytes + self.last.len()
    }

    /// The part that begins with the head.
    pub fn first(&mut self) -> &mut Vec<u8> {
        self.full.front_mut().unwrap_or(&mut self.last)
    }

    pub fn last(&mut self) -> &mut Vec<u8> {
        &mut self.last
    }

    pub fn push_entry(&mut self, key: &[u8], value: &[u8]) {
        self.push_values(&[key, value]);
    }

    pub fn push_values(&mut self, values: &[&[u8]]) {
        let bytes: usize = values.iter().map(|value| value.len() + ENVELOPE_BYTES).sum();
        if self.last.len() + bytes > PART_BYTES {
            self.end_part();
            self.last.reserve_exact(bytes.max(PART_BYTES));
        }
        values.iter().for_each(|value| write_wrapped(&mut self.last, value));
    }

    fn end_part(&mut self) {
        let mut part = std::mem::take(&mut self.last);
        if !part.is_empty() {
            part.shrink_to_fit();
            self.full_bytes += part.len();
            self.full.push_back(part);
        }
    }

    pub fn into_reply(mut self) -> Reply {
        if self.full.is_empty() {
            return Reply::Encoded(self.last);
        }
        self.end_part();
        Reply::Parts(Box::new(self))
    }

    fn into_queue(mut self) -> VecDeque<Vec<u8>> {
        self.end_part();
        self.full
    }
}
