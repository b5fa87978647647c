//! Ignite's envelope, and the JSON that a command writes into it.

use std::io;

use bytes::Bytes;
use http::StatusCode;
use serde::Serialize;
use serde_json::json;
use uuid::Uuid;

use crate::budget::Hold;
use crate::failure::{Failure, Fallible};

const FAILED: u16 = 1;
/// Each escapes the text of those inside it again, which doubles its backslashes.
const MAX_ASIDES: usize = 8;
const OPENING: &str = r#"{"successStatus":0,"error":null,"sessionToken":null,"response":"#;

/// A command's answer, as far as it has been written.
pub(crate) struct Reply {
    bytes: Vec<u8>,
    /// What may still be written [`within`](Self::within) a limit. `None` once that has been passed.
    room: Option<usize>,
    asides: usize,
    /// Pays for the answer, and for whatever else the request holds.
    pub hold: Hold,
    /// Only cache commands have this field, and only those with a single key a value in it.
    pub affinity_node: Option<Option<Uuid>>,
}

impl Reply {
    pub fn new(hold: Hold) -> Self {
        // A write's short answer cannot fail for want of memory.
        let mut bytes = Vec::with_capacity(512);
        bytes.extend_from_slice(OPENING.as_bytes());
        Self { bytes, room: Some(usize::MAX), asides: 0, hold, affinity_node: None }
    }

    /// Writes text that is JSON already, or part of it.
    pub fn raw(&mut self, json: &str) -> Fallible {
        self.append(json.as_bytes())
    }

    fn append(&mut self, json: &[u8]) -> Fallible {
        self.room = self.room.and_then(|room| room.checked_sub(json.len()));
        self.room.ok_or_else(|| Failure::new("the answer is too long"))?;
        self.hold.append(&mut self.bytes, json)
    }

    /// `None`, with nothing written, if `write` has more than `limit` bytes to write.
    pub fn within<T>(&mut self, limit: usize, write: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let start = self.bytes.len();
        self.room = Some(limit);
        let outcome = write(self);
        if self.room.replace(usize::MAX).is_none() {
            self.bytes.truncate(start);
            return None;
        }
        Some(outcome)
    }

    pub fn json(&mut self, value: &(impl Serialize + ?Sized)) -> Fallible {
        let mut sink = Sink { reply: self, failure: None };
        serde_json::to_writer(&mut sink, value).map_err(|error| sink.failure.unwrap_or_else(|| Failure::new(error)))
    }

    /// Writes the items with commas between them.
    pub fn each<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> Fallible,
    ) -> Fallible {
        items.into_iter().try_for_each(|item| self.separate().and_then(|()| write(self, item)))
    }

    /// Writes a comma, unless an array or an object has just begun.
    pub fn separate(&mut self) -> Fallible {
        if matches!(self.bytes.last(), Some(b'[' | b'{')) { Ok(()) } else { self.raw(",") }
    }

    /// Returns what `write` would have written.
    pub fn aside(&mut self, write: impl FnOnce(&mut Self) -> Fallible) -> Fallible<Vec<u8>> {
        if self.asides == MAX_ASIDES {
            return Err(Failure::new(format!("the keys of maps may be nested at most {MAX_ASIDES} deep")));
        }
        let start = self.bytes.len();
        self.asides += 1;
        let written = write(self);
        self.asides -= 1;
        let json = self.bytes.split_off(start);
        written.map(|()| json)
    }

    /// Writes a few last bytes, when it is too late to fail for want of memory.
    pub fn conclude(&mut self, json: &str) {
        self.bytes.reserve_exact(json.len());
        self.bytes.extend_from_slice(json.as_bytes());
    }

    /// The memory stays held until the client has taken the last byte.
    pub fn finish(mut self) -> Bytes {
        if self.bytes.len() == OPENING.len() {
            self.conclude("null");
        }
        let closing = self.affinity_node.map_or("}".into(), |node| format!(r#","affinityNodeId":{}}}"#, json!(node)));
        self.conclude(&closing);
        self.hold.shrink_to(self.bytes.capacity());
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Reply {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

struct Sink<'a> {
    reply: &'a mut Reply,
    failure: Option<Failure>,
}

impl io::Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.failure = self.reply.append(bytes).err();
        if self.failure.is_some() { Err(io::ErrorKind::OutOfMemory.into()) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn failed(Failure { status, message }: &Failure) -> Bytes {
    // Ignite's probe repeats this one status in the envelope.
    let status = if *status == StatusCode::SERVICE_UNAVAILABLE { status.as_u16() } else { FAILED };
    format!(r#"{{"successStatus":{status},"error":{},"sessionToken":null,"response":null}}"#, json!(message)).into()
}
