//! How entries become the sorted records that buffers, the log and table files hold.
//!
//! Each keyspace of each slot has a [`Space`], whose id leads its keys and is never used again. To clear a keyspace is
//! to forget its id. An entry is one record under the id. If it has a deadline, a second record under the id plus one
//! files it by that.

use std::borrow::Borrow;
use std::io::Read;
use std::ops::Deref;

use lsm_tree::Slice;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::order::filed;
use crate::{Entry, Timestamp};

const HAS_DEADLINE: u8 = 1;
/// The key is too long to be read back from the record's key.
const HAS_KEY: u8 = 2;
/// About what a table file spends on a record beside its key and value.
const FRAMING_BYTES: usize = 8;

/// Shared bytes, held inline if there are few.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub Slice);

impl Bytes {
    pub fn join(parts: &[&[u8]]) -> Self {
        let len = parts.iter().map(|part| part.len()).sum();
        let mut reader = Parts { current: &[], rest: parts };
        Self(Slice::from_reader(&mut reader, len).expect("the parts are as long as their sum"))
    }

    /// The least key that is greater.
    pub fn successor(&self) -> Self {
        Self::join(&[self, &[0]])
    }
}

struct Parts<'a> {
    current: &'a [u8],
    rest: &'a [&'a [u8]],
}

impl Read for Parts<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        while let ([], [next, rest @ ..]) = (self.current, self.rest) {
            (self.current, self.rest) = (next, rest);
        }
        self.current.read(buffer)
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for Bytes {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(|bytes| Self(Slice::new(bytes)))
    }
}

/// A key with its value, or with `None` for a tombstone, which hides older records of that key.
pub type Record = (Bytes, Option<Bytes>);

/// About what a record takes in a table file. All accounts of live data and of garbage are kept in this measure.
pub fn size(key: &[u8], value: Option<&[u8]>) -> u64 {
    (key.len() + value.map_or(0, <[u8]>::len) + FRAMING_BYTES) as u64
}

/// The keys from `from` up to, but without, `to`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub from: Bytes,
    pub to: Bytes,
}

impl Span {
    pub fn contains(&self, key: &[u8]) -> bool {
        &*self.from <= key && key < &*self.to
    }

    pub fn overlap(&self, other: &Self) -> Option<Self> {
        let (from, to) = ((&self.from).max(&other.from), (&self.to).min(&other.to));
        (from < to).then(|| Self { from: from.clone(), to: to.clone() })
    }
}

/// An even number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SpaceId(pub u64);

/// One keyspace of one slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub id: SpaceId,
    pub entries: u64,
    /// The [`size`] of its live records.
    pub bytes: u64,
    /// No deadline is earlier. Searches start here, past the tombstones of what has expired.
    pub due_from: Option<Timestamp>,
}

fn prefix(number: u64) -> Bytes {
    Bytes(Slice::new(&number.to_be_bytes()))
}

impl SpaceId {
    pub const STEP: u64 = 2;

    /// The space that a key lies in.
    pub fn of(key: &[u8]) -> Self {
        Self(key.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes)) & !1)
    }

    /// Every key of every space.
    pub fn everything() -> Span {
        Span { from: prefix(0), to: prefix(u64::MAX) }
    }

    pub fn records(self) -> Span {
        Span { from: prefix(self.0), to: prefix(self.0 + Self::STEP) }
    }

    pub fn entries_after(self, key: Option<&[u8]>) -> Span {
        Span { from: key.map_or_else(|| prefix(self.0), |key| self.key(key).successor()), to: prefix(self.0 + 1) }
    }

    pub fn deadlines_from(self, from: Timestamp) -> Span {
        let from = Bytes::join(&[&(self.0 + 1).to_be_bytes(), &from.0.to_be_bytes()]);
        Span { from, to: prefix(self.0 + Self::STEP) }
    }

    /// The key of an entry's record.
    pub fn key(self, key: &[u8]) -> Bytes {
        let (head, digest) = filed(key);
        Bytes::join(&[&self.0.to_be_bytes(), head, digest.as_ref().map_or(&[], |digest| digest)])
    }
}

/// The key under which the record with this key is filed by its deadline.
pub fn deadline_key(key: &[u8], deadline: Timestamp) -> Bytes {
    Bytes::join(&[&(SpaceId::of(key).0 + 1).to_be_bytes(), &deadline.0.to_be_bytes(), &key[8..]])
}

/// The deadline in a [`deadline_key`].
pub fn deadline_of(key: &[u8]) -> Timestamp {
    Timestamp(u64::from_be_bytes(*key[8..].first_chunk().expect("a deadline's key holds the deadline")))
}

/// What has to be known of an entry to replace it.
#[derive(Clone, Copy)]
pub struct Footprint {
    /// The [`size`] of its own record.
    pub size: u64,
    pub deadline: Option<Timestamp>,
}

impl Footprint {
    pub fn of_entry(key: &[u8], entry: &Entry) -> Self {
        let value = with_parts(entry, |parts| parts.iter().map(|part| part.len() as u64).sum::<u64>());
        Self { size: size(key, None) + value, deadline: entry.deadline() }
    }

    pub fn of_record(key: &[u8], value: &[u8]) -> Self {
        Self { size: size(key, Some(value)), deadline: split_deadline(value).0 }
    }

    /// The value of the record that files the entry by its deadline. With it, expiry need not read the entry.
    pub fn deadline_value(self) -> [u8; 4] {
        u32::try_from(self.size).expect("entries have a size limit").to_le_bytes()
    }

    /// The key and the footprint of the entry that a deadline's record stands for.
    pub fn of_deadline(key: &[u8], value: &[u8]) -> (Bytes, Self) {
        let size = u32::from_le_bytes(value.try_into().expect("a deadline's value is a size")).into();
        (Bytes::join(&[&SpaceId::of(key).0.to_be_bytes(), &key[16..]]), Self { size, deadline: Some(deadline_of(key)) })
    }
}

fn with_parts<T>(entry: &Entry, take: impl FnOnce(&[&[u8]]) -> T) -> T {
    let deadline = entry.deadline().map(|deadline| deadline.0.to_le_bytes());
    let is_long = entry.key().len() > crate::order::PLAIN_KEY_BYTES;
    let flags = deadline.map_or(0, |_| HAS_DEADLINE) | if is_long { HAS_KEY } else { 0 };
    let key_len = (entry.key().len() as u32).to_le_bytes();
    let (key_len, key) = if is_long { (&key_len[..], entry.key()) } else { (&[][..], &[][..]) };
    take(&[&[flags], deadline.as_ref().map_or(&[], |bytes| bytes), key_len, key, entry.value()])
}

/// The value of an entry's record.
pub fn encode(entry: &Entry) -> Bytes {
    with_parts(entry, Bytes::join)
}

fn split_deadline(value: &[u8]) -> (Option<Timestamp>, &[u8]) {
    match value[1..].split_first_chunk() {
        Some((deadline, rest)) if value[0] & HAS_DEADLINE != 0 => {
            (Some(Timestamp(u64::from_le_bytes(*deadline))), rest)
        }
        _ => (None, &value[1..]),
    }
}

/// Takes a record that [`encode`] made, as a checksum has shown.
pub fn decode(key: &[u8], value: &[u8]) -> Entry {
    let (deadline, rest) = split_deadline(value);
    let (key, value) = match rest.split_first_chunk() {
        Some((key_len, rest)) if value[0] & HAS_KEY != 0 => rest.split_at(u32::from_le_bytes(*key_len) as usize),
        _ => (&key[8..], rest),
    };
    Entry::new(key, value, deadline)
}
