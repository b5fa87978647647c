//! The partitions of a table that were fit to be read whole, and to which nothing has happened since.
//!
//! A look-up in an index concerns every partition, and would otherwise spend most of its time on their locks.

use firesteel_metadata::{NodeId, PartitionId};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::PartitionSet;
use crate::node::Node;

/// A partition is added and removed only under its own lock.
#[derive(Default)]
pub(crate) struct Steady(Mutex<(PartitionSet, Vec<NodeId>)>);

impl Steady {
    pub fn add(&self, partition: PartitionId, backups: impl Iterator<Item = NodeId>) {
        let (partitions, known) = &mut *self.0.lock();
        partitions.insert(partition);
        for backup in backups {
            if !known.contains(&backup) {
                known.push(backup);
            }
        }
    }

    pub fn remove(&self, partition: PartitionId) {
        self.0.lock().0.remove(partition);
    }

    /// Those that may be read at `now`: all of them if every lease holds that any relies on.
    pub fn at(&self, node: &Node, now: Instant) -> PartitionSet {
        let mut steady = self.0.lock();
        let is_leased = |backup: &NodeId| node.cluster.has_lease_from(*backup, now);
        if !node.cluster.has_majority_lease(now) || !steady.1.iter().all(is_leased) {
            *steady = Default::default();
        }
        steady.0
    }
}
