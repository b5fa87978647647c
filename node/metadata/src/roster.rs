//! Where each partition should be, given which nodes are there now.

use std::collections::BTreeMap;
use std::sync::Arc;

use firesteel_replication::Nodes;

use crate::{Assignment, Baseline, Goal, MemberStatus, Metadata, NodeId, PartitionId, TableShape};

/// The members and the baseline of one version of the metadata, arranged for questions about partitions.
pub struct Roster {
    baseline: Arc<Baseline>,
    /// The incarnation in each seat.
    seated: Vec<Option<(NodeId, MemberStatus)>>,
    statuses: BTreeMap<NodeId, MemberStatus>,
}

impl Roster {
    pub(crate) fn new(metadata: &Metadata) -> Self {
        let occupant = |id: &str| metadata.members.get(id).map(|member| (member.node_id(), member.status));
        Self {
            baseline: metadata.baseline.clone(),
            seated: metadata.baseline.seats().iter().map(|seat| occupant(&seat.consistent_id)).collect(),
            statuses: metadata.members.values().map(|member| (member.node_id(), member.status)).collect(),
        }
    }

    pub fn status(&self, node: NodeId) -> MemberStatus {
        self.statuses.get(&node).copied().unwrap_or(MemberStatus::Gone)
    }

    /// How many copies each partition of such a table should have.
    pub fn copies(&self, shape: TableShape) -> usize {
        shape.copies.min(self.seated.len())
    }

    /// Whether every node that held the partition is gone.
    pub fn is_lost(&self, assignment: &Assignment) -> bool {
        assignment.primary.is_none() && assignment.in_sync.iter().all(|&node| self.status(node) == MemberStatus::Gone)
    }

    /// The nodes that should hold the partition now, its best primary first: those of its owners that are online.
    /// An absent owner gets no stand-in, or every restart would move data. Only when no owner at all is online does
    /// the next node in the order keep the partition.
    pub(crate) fn wanted(&self, shape: TableShape, partition: PartitionId) -> Nodes {
        let online =
            |seat: usize| self.seated[seat].filter(|(_, status)| *status == MemberStatus::Online).map(|(node, _)| node);
        let mut wanted: Nodes = self.baseline.order(partition).take(shape.copies).filter_map(online).collect();
        if wanted.is_empty() {
            wanted.extend(self.baseline.order(partition).find_map(online));
        }
        wanted
    }

    /// Sorts nodes by how well each suits the partition: stopping nodes last, and before them those with no seat.
    pub(crate) fn sort_by_fitness(&self, partition: PartitionId, nodes: &mut [NodeId]) {
        nodes.sort_by_key(|&node| {
            let place =
                self.baseline.order(partition).position(|seat| self.seated[seat].is_some_and(|(id, _)| id == node));
            (self.status(node) != MemberStatus::Online, place.unwrap_or(usize::MAX))
        });
    }

    /// The next assignment on the way to where the partition should be, or None if it is there or cannot move.
    ///
    /// A step adds at most one copy, and drops a copy only where the partition would otherwise have too many.
    pub fn next_move(&self, shape: TableShape, partition: PartitionId, now: &Assignment) -> Option<Goal> {
        let primary = now.primary?;
        let wanted = self.wanted(shape, partition);
        let best = *wanted.first()?;
        let missing = wanted.iter().find(|node| !now.in_sync.contains(node));
        if missing.is_none() && best == primary && now.in_sync.len() <= self.copies(shape) {
            return None;
        }
        let mut in_sync = now.in_sync.clone();
        in_sync.extend(missing.copied());
        self.sort_by_fitness(partition, &mut in_sync);
        in_sync.truncate(self.copies(shape));
        Some(Goal { primary: best, in_sync })
    }
}
