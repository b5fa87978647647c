//! Which copy of its partition an indexed row belongs to.

use std::sync::Arc;

use firesteel_grid::PartitionSet;
use firesteel_metadata::{PARTITIONS, PartitionId};

/// How often each partition has been forgotten. Rows carry the number, so that forgetting them all takes one step.
#[derive(Clone)]
pub(crate) struct Generations(Arc<[u32; PARTITIONS]>);

impl Default for Generations {
    fn default() -> Self {
        Self(Arc::new([0; PARTITIONS]))
    }
}

impl Generations {
    #[inline]
    pub fn of(&self, partition: PartitionId) -> u32 {
        self.0[partition.index()]
    }

    pub fn advance(&mut self, partition: PartitionId) {
        let generation = &mut Arc::make_mut(&mut self.0)[partition.index()];
        *generation = generation.wrapping_add(1);
    }

    /// Those of the partitions that have not been forgotten since.
    pub fn unchanged_since(&self, earlier: &Self, partitions: PartitionSet) -> PartitionSet {
        if Arc::ptr_eq(&self.0, &earlier.0) {
            return partitions;
        }
        partitions.iter().filter(|id| self.of(*id) == earlier.of(*id)).collect()
    }
}
