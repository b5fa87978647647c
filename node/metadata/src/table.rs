//! Partition tables: who holds each partition of a group of caches.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Assignment, Epoch, NodeId, Offer};

/// Partitions in every cache. Clients compute a key's partition themselves, and pyignite needs a power of two.
pub const PARTITIONS: usize = if cfg!(feature = "simulation") { 8 } else { 1024 };

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u16", into = "u16")]
pub struct PartitionId(u16);

impl PartitionId {
    pub fn new(index: usize) -> Option<Self> {
        (index < PARTITIONS).then_some(Self(index as u16))
    }

    /// The partition of a key with this Java hash code, as clients compute it.
    pub fn of_hash(hash: i32) -> Self {
        let hash = hash as u32;
        Self(((hash ^ (hash >> 16)) as usize % PARTITIONS) as u16)
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Self> + ExactSizeIterator {
        (0..PARTITIONS as u16).map(Self)
    }

    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl TryFrom<u16> for PartitionId {
    type Error = String;

    fn try_from(index: u16) -> Result<Self, String> {
        Self::new(index.into()).ok_or_else(|| format!("there is no partition {index}"))
    }
}

impl From<PartitionId> for u16 {
    fn from(partition: PartitionId) -> Self {
        partition.0
    }
}

impl fmt::Display for PartitionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The metadata version that created a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct TableId(pub u64);

/// Caches of one shape and region share a table, so that a thousand caches cost the metadata little more than one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableShape {
    /// Copies of each partition, where the baseline has that many seats.
    pub copies: usize,
    /// Whether a partition that loses its last copy begins again, empty.
    pub restarts_empty: bool,
    /// Whether its copies outlive their processes.
    pub persistent: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub shape: TableShape,
    /// The data region that holds its copies.
    pub region: Arc<str>,
    /// One for each partition, in order.
    pub partitions: Vec<Assignment>,
    /// How many partitions have no copy on a node that is live or may soon be.
    pub lost: usize,
    /// The last time that a partition of this table restarted, empty or from a stale copy.
    pub restarted: Epoch,
    /// For persistent partitions that have no primary: what live nodes have of them.
    pub offers: BTreeMap<PartitionId, Vec<Offer>>,
}

impl Table {
    pub fn assignment(&self, partition: PartitionId) -> &Assignment {
        &self.partitions[partition.index()]
    }

    pub fn has_offer(&self, partition: PartitionId, node: NodeId) -> bool {
        self.offers.get(&partition).is_some_and(|offers| offers.iter().any(|offer| offer.node == node))
    }

    pub fn assignments(&self) -> impl Iterator<Item = (PartitionId, &Assignment)> {
        PartitionId::all().zip(&self.partitions)
    }
}
