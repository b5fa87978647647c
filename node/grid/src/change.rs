//! What a partition's history is made of. These types are part of the peer protocol.

use bytes::Bytes;
use firesteel_metadata::ListenerId;
use firesteel_replication::Payload;
use firesteel_storage::{Entry, Keyspace, Timestamp};
use serde::{Deserialize, Serialize};

use crate::Outcome;
use crate::operation::Effect;
use crate::tx::{TxChange, TxVerdict};

/// One step in a partition's history.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Change {
    /// A write whose condition failed. It is ordered like any other, since its answer depends on those before it.
    Nothing,
    Put(Keyspace, Entry),
    Remove(Keyspace, #[serde(with = "serde_bytes")] Vec<u8>),
    Clear(Keyspace),
    /// Removes the entries that are due at this time, by the primary's clock.
    Expire(Timestamp),
    /// Each copy takes a digest of itself here, so that copies can be compared while writes go on.
    Checkpoint(u64),
    /// Removes entries that the primary found cold.
    Evict(Vec<(Keyspace, Bytes)>),
    /// Only these three give events: a write to a cache that has listeners, a transaction's step, and an expiry.
    Edit(Batch, Hearers),
    Tx(Box<TxChange>, Hearers),
    ExpireAloud(Timestamp, Hearers),
}

/// Each cache with listeners that a change may touch, and its newest listener. The primary says which those are, so
/// that all copies begin to record at the same point of the history.
pub(crate) type Hearers = Box<[(Keyspace, ListenerId)]>;

/// Edits that are applied together. As part of a prepared transaction it is also a disk format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Batch {
    /// The primary's time. An entry that was due by then has expired, and is not what the edit replaces.
    pub at: Timestamp,
    pub edits: Vec<(Keyspace, Edit)>,
}

/// An [`Effect`], with its key.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Edit {
    Put(Entry),
    Touch(Entry),
    Remove(Bytes),
    Drop(Bytes),
}

impl Edit {
    pub fn new(key: &[u8], effect: Effect) -> Option<Self> {
        match effect {
            Effect::Nothing => None,
            Effect::Put(entry) => Some(Self::Put(entry)),
            Effect::Touch(entry) => Some(Self::Touch(entry)),
            Effect::Remove => Some(Self::Remove(Bytes::copy_from_slice(key))),
            Effect::Drop => Some(Self::Drop(Bytes::copy_from_slice(key))),
        }
    }

    pub fn key(&self) -> &[u8] {
        match self {
            Self::Put(entry) | Self::Touch(entry) => entry.key(),
            Self::Remove(key) | Self::Drop(key) => key,
        }
    }

    /// What it leaves under its key.
    pub fn entry(&self) -> Option<&Entry> {
        match self {
            Self::Put(entry) | Self::Touch(entry) => Some(entry),
            Self::Remove(_) | Self::Drop(_) => None,
        }
    }
}

impl Batch {
    pub fn bytes(&self) -> usize {
        self.edits.iter().map(|(_, edit)| edit.entry().map_or(edit.key().len(), Entry::bytes)).sum()
    }
}

impl Change {
    pub fn new(keyspace: Keyspace, key: &[u8], effect: Effect) -> Self {
        match effect {
            Effect::Nothing => Self::Nothing,
            Effect::Put(entry) | Effect::Touch(entry) => Self::Put(keyspace, entry),
            Effect::Remove | Effect::Drop => Self::Remove(keyspace, key.to_vec()),
        }
    }

    /// What it leaves under the key, if it names the key or clears its cache. A transaction's changes do not count:
    /// their keys stay locked until they are applied.
    pub fn leaves(&self, keyspace: Keyspace, key: &[u8]) -> Option<Option<&Entry>> {
        match self {
            Self::Put(of, entry) if *of == keyspace && entry.key() == key => Some(Some(entry)),
            Self::Remove(of, removed) if *of == keyspace && removed == key => Some(None),
            Self::Evict(keys) if keys.iter().any(|(of, gone)| *of == keyspace && gone == key) => Some(None),
            Self::Clear(of) if *of == keyspace => Some(None),
            Self::Edit(batch, _) => {
                batch.edits.iter().find(|(of, edit)| *of == keyspace && edit.key() == key).map(|(_, edit)| edit.entry())
            }
            _ => None,
        }
    }
}

impl Payload for Change {
    fn bytes(&self) -> usize {
        match self {
            Self::Put(_, entry) => entry.bytes(),
            Self::Remove(_, key) => key.len(),
            Self::Evict(keys) => keys.iter().map(|(_, key)| key.len()).sum(),
            Self::Edit(batch, _) => batch.bytes(),
            Self::Tx(change, _) => change.bytes(),
            Self::Nothing | Self::Clear(_) | Self::Expire(_) | Self::ExpireAloud(..) | Self::Checkpoint(_) => 0,
        }
    }
}

/// The answer to a write.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Verdict {
    Done,
    Key(Outcome<Entry>),
    Tx(TxVerdict),
}

impl Payload for Verdict {
    fn bytes(&self) -> usize {
        if let Self::Key(Outcome::Value(Some(entry))) = self { entry.bytes() } else { 0 }
    }
}
