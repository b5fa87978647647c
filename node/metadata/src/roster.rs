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
    /// The latest incarnation of the member that each run belongs to.
    successors: BTreeMap<NodeId, NodeId>,
}

impl Roster {
    pub(crate) fn new(metadata: &Metadata) -> Self {
        let occupant = |id: &str| metadata.members.get(id).map(|member| (member.node_id(), member.status));
        Self {
            baseline: metadata.baseline.clone(),
            seated: metadata.baseline.seats().iter().map(|seat| occupant(&seat.consistent_id)).collect(),
            statuses: metadata.members.values().map(|member| (member.node_id(), member.status)).collect(),
            successors: (metadata.members.values())
                .flat_map(|member| member.runs().map(|run| (run, member.node_id())))
                .collect(),
        }
    }

    /// The incarnation that now has the consistent id which this one had.
    pub fn successor(&self, run: NodeId) -> Option<NodeId> {
        self.successors.get(&run).copied()
    }

    /// Whether the baseline gives the node a copy of the partition.
    pub fn owns(&self, node: NodeId, shape: TableShape, partition: PartitionId) -> bool {
        let mut owners = self.baseline.order(partition).take(shape.copies);
        owners.any(|seat| self.seated[seat].is_some_and(|(id, _)| id == node))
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
    /// An absent owner gets no stand-in, or every restart would move data. Only a partition in memory, with no owner at
    /// all online, goes to the next node in its order.
    pub(crate) fn wanted(&self, shape: TableShape, partition: PartitionId) -> Nodes {
        if shape.persistent { self.online_owners(shape, partition) } else { self.hosts(shape, partition) }
    }

    /// The owners that are online, or if there are none the next node in the order that is.
    pub(crate) fn hosts(&self, shape: TableShape, partition: PartitionId) -> Nodes {
        let mut hosts = self.online_owners(shape, partition);
        if hosts.is_empty() {
            hosts.extend(self.baseline.order(partition).find_map(|seat| self.online(seat)));
        }
        hosts
    }

    fn online_owners(&self, shape: TableShape, partition: PartitionId) -> Nodes {
        self.baseline.order(partition).take(shape.copies).filter_map(|seat| self.online(seat)).collect()
    }

    fn online(&self, seat: usize) -> Option<NodeId> {
        self.seated[seat].filter(|(_, status)| *status == MemberStatus::Online).map(|(node, _)| node)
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
