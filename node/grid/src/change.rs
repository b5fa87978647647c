//! What a partition's history is made of. These types are part of the peer protocol.

use bytes::Bytes;
use firesteel_replication::Payload;
use firesteel_storage::{Entry, Keyspace, Timestamp};
use serde::{Deserialize, Serialize};

use crate::Outcome;
use crate::operation::Effect;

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
}

impl Change {
    pub fn new(keyspace: Keyspace, key: &[u8], effect: Effect) -> Self {
        match effect {
            Effect::Nothing => Self::Nothing,
            Effect::Put(entry) => Self::Put(keyspace, entry),
            Effect::Remove => Self::Remove(keyspace, key.to_vec()),
        }
    }
}

impl Payload for Change {
    fn bytes(&self) -> usize {
        match self {
            Self::Put(_, entry) => entry.bytes(),
            Self::Remove(_, key) => key.len(),
            Self::Evict(keys) => keys.iter().map(|(_, key)| key.len()).sum(),
            Self::Nothing | Self::Clear(_) | Self::Expire(_) | Self::Checkpoint(_) => 0,
        }
    }
}

/// The answer to a write.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Verdict {
    Done,
    Key(Outcome<Entry>),
}

impl Payload for Verdict {
    fn bytes(&self) -> usize {
        if let Self::Key(Outcome::Value(Some(entry))) = self { entry.bytes() } else { 0 }
    }
}
