//! One node's copies of partitions.
//!
//! A [`Store`] holds one copy of one partition, for all the caches that share it, each in a [`Keyspace`]. Keys and
//! values are opaque bytes. A store does as it is told and reads no clock: an entry past its deadline stays until
//! [`Store::expire`] is called, so that copies which are told the same things hold the same entries.
//!
//! Stores are opened in a [`Region`], which counts their memory and whose [`Backing`] says where entries lie: in
//! memory, in memory and then on a [`Disk`], or on a disk with the hot ones cached. A persistent store logs what is
//! applied to it and never makes a writer wait. Whoever promises durability compares [`Store::logged`] with
//! [`Disk::durable`].

mod cache;
mod disk;
mod entry;
mod memory;
mod order;
mod region;
mod swap;

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[doc(hidden)]
pub use disk::fuzz;
pub use disk::{Disk, DiskConfig, DiskError, DiskStats, Durability, Pressure, Standing};
pub use entry::Entry;
pub use order::key_order;
pub use region::{Backing, Region};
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
    /// What the entries take in memory, with the tables that find them, or about what they would take there.
    pub bytes: u64,
}

/// Which history a persistent copy belongs to, and how far it has come. Storage keeps it and does not look into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Mark {
    pub born: u64,
    /// `None` while the copy is not whole.
    pub position: Option<(u64, u64)>,
}

/// A place in a disk's log. Positions of different runs cannot be compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LogPosition(pub u64);

/// The name under which a store finds its data again after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SlotName {
    pub table: u64,
    pub partition: u16,
}

/// Why a copy cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {}", .0.0.display(), .0.1)]
pub struct Fault(Arc<(PathBuf, String)>);

impl Fault {
    pub fn new(file: impl Into<PathBuf>, cause: impl ToString) -> Self {
        Self(Arc::new((file.into(), cause.to_string())))
    }

    pub fn file(&self) -> &Path {
        &self.0.0
    }

    pub fn cause(&self) -> &str {
        &self.0.1
    }
}

/// Entries as they were at one moment. Nothing that is written, cleared or reset later shows in it. It ends after its
/// first error.
pub type Snapshot = Box<dyn Iterator<Item = Result<Entry, Fault>> + Send>;

/// About the most entries that [`Store::due_through`] has one [`Store::expire`] remove, which bounds its pause.
const EXPIRY_BATCH: usize = 4096;

/// One copy of one partition. Writes do not wait for the disk and return nothing: one that fails sets the
/// [`fault`](Store::fault).
pub trait Store: Send {
    /// Counts as a use of the entry, for eviction and caching.
    fn get(&self, keyspace: Keyspace, key: &[u8]) -> Result<Option<Cow<'_, Entry>>, Fault>;
    fn put(&mut self, keyspace: Keyspace, entry: Entry);
    fn remove(&mut self, keyspace: Keyspace, key: &[u8]);
    /// Removes a keyspace with all its entries. Their disk space returns in the background.
    fn clear(&mut self, keyspace: Keyspace);
    /// Removes every entry whose deadline is `now` or earlier.
    fn expire(&mut self, now: Timestamp);

    /// Ends a batch: after a crash the writes since the last seal are all there, with this mark, or none is. A
    /// persistent store must be sealed soon after every write, since what is not sealed stays in memory.
    fn seal(&mut self, _mark: Mark) {}
    /// Leaves the store as new, with no entries, mark or fault. It needs no seal.
    fn reset(&mut self);
    /// Ends the fault of a persistent store whose records were corrupt. The keyspaces that were hit are then empty, the
    /// others as last sealed, and the mark has no position. Any other fault stays.
    fn salvage(&mut self) {}
    /// As last sealed, in this run or an earlier one. `None` if the store is blank or not persistent.
    fn mark(&self) -> Option<Mark> {
        None
    }
    /// Where its last batch ends in the log.
    fn logged(&self) -> LogPosition {
        LogPosition(0)
    }
    /// Why this copy cannot be used: every read fails and every write is ignored until it is reset or salvaged. Corruption
    /// outlasts a restart. If a file was only out of reach, a restart that finds it brings the copy back as last
    /// sealed.
    fn fault(&self) -> Option<Fault> {
        None
    }

    /// `None` if nothing is due. Otherwise a time, `now` at the latest, by which at least one entry is due, and no more
    /// than about 4,096 unless they share a deadline.
    fn due_through(&self, now: Timestamp) -> Option<Timestamp>;
    /// The entries of a keyspace that [`Self::expire`] would remove, in no order.
    fn due(&self, keyspace: Keyspace, now: Timestamp) -> Result<Vec<Entry>, Fault>;
    /// How many entries are not past their deadline.
    fn count(&self, keyspace: Keyspace, now: Timestamp) -> Result<u64, Fault>;

    /// Those in memory come first, and the lower bound of the size hint is their number. Beyond that there is no order.
    fn snapshot(&self, keyspace: Keyspace) -> Snapshot;
    /// In [`key_order`], and only the keys that come after `after`.
    fn sorted(&self, keyspace: Keyspace, after: Option<&[u8]>) -> Snapshot;
    /// Where the region evicts: an entry picked by `random`, and its last use on the region's clock (lower is colder).
    fn sample(&self, _random: u64) -> Option<(u64, Keyspace, Entry)> {
        None
    }

    /// The keyspaces that have been written to and not cleared since, in order.
    fn keyspaces(&self) -> Vec<(Keyspace, Usage)>;
    fn has_keyspace(&self, keyspace: Keyspace) -> bool;
    fn usage_of(&self, keyspace: Keyspace) -> Usage;
    /// The sum over all keyspaces.
    fn usage(&self) -> Usage;
}
