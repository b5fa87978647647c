//! One node's copies of partitions.
//!
//! A [`Store`] holds one copy of one partition, for all the caches that share it, each in a [`Keyspace`]. Keys and
//! values are opaque bytes. A store does as it is told and reads no clock: an entry past its deadline stays until
//! [`Store::expire`] is called, so that copies which are told the same things hold the same entries.
//!
//! [`MemoryStore`] is the memory tier.

mod entry;
mod memory;

use std::borrow::Cow;

pub use entry::Entry;
pub use memory::MemoryStore;
use serde::{Deserialize, Serialize};

/// One cache's part of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Keyspace(pub u64);

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Timestamp(pub u64);

/// What a keyspace holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub entries: u64,
    /// Memory that the entries take, with their share of the tables that find them.
    pub bytes: u64,
}

/// Entries as they were at one moment, in no particular order. Later writes do not show in it.
pub type Snapshot = Box<dyn Iterator<Item = Entry> + Send>;

pub trait Store: Send {
    fn get(&self, keyspace: Keyspace, key: &[u8]) -> Option<Cow<'_, Entry>>;
    fn put(&mut self, keyspace: Keyspace, entry: Entry);
    fn remove(&mut self, keyspace: Keyspace, key: &[u8]);
    /// Removes a keyspace with all its entries.
    fn clear(&mut self, keyspace: Keyspace);

    /// The earliest deadline of any entry.
    fn next_deadline(&self) -> Option<Timestamp>;
    /// Removes every entry whose deadline is `now` or earlier.
    fn expire(&mut self, now: Timestamp);
    /// How many entries are not past their deadline.
    fn count(&self, keyspace: Keyspace, now: Timestamp) -> u64;

    fn snapshot(&self, keyspace: Keyspace) -> Snapshot;
    /// The keyspaces that have been written to and not cleared since, in order.
    fn keyspaces(&self) -> Vec<(Keyspace, Usage)>;
    fn has_keyspace(&self, keyspace: Keyspace) -> bool;
    /// The sum over all keyspaces.
    fn usage(&self) -> Usage;
}
