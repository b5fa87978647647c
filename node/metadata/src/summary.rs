//! The health of the partition tables, in figures.

use std::collections::BTreeMap;

use crate::{Metadata, NodeId, PartitionId, TableShape};

/// Each count is over all partition tables.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// By consistent id, for every member.
    pub nodes: BTreeMap<String, NodeSummary>,
    /// Partitions that have a move ahead of them. The cluster is rebalancing while there are any.
    pub partitions_to_move: usize,
    /// Partitions that are not lost, and have fewer live copies than they should.
    pub under_replicated_partitions: usize,
    pub lost_partitions: usize,
    /// The consistent ids of the absent nodes whose disks may bring lost partitions back.
    pub awaited_nodes: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodeSummary {
    /// Of the 1,024 partitions, how many the node is primary for in some cache; or would be, if there is no cache yet.
    pub primary_partitions: usize,
    /// How many in-sync copies it holds.
    pub copies: usize,
}

impl Metadata {
    pub fn summary(&self) -> Summary {
        let roster = self.roster();
        let mut summary = Summary::default();
        let mut nodes: BTreeMap<NodeId, NodeSummary> = BTreeMap::new();
        let mut primaries = Vec::new();
        for partition in PartitionId::all() {
            for table in self.tables.values() {
                let assignment = table.assignment(partition);
                let live = if assignment.primary.is_some() { assignment.in_sync.len() } else { 0 };
                if roster.is_lost(assignment) {
                    summary.lost_partitions += 1;
                } else if live < roster.copies(table.shape) {
                    summary.under_replicated_partitions += 1;
                }
                summary.partitions_to_move +=
                    usize::from(roster.next_move(table.shape, partition, assignment).is_some());
                assignment.in_sync.iter().for_each(|&node| nodes.entry(node).or_default().copies += 1);
                primaries.extend(assignment.primary);
            }
            if self.tables.is_empty() {
                let shape = TableShape { copies: 1, restarts_empty: true, persistent: false };
                primaries.extend(roster.wanted(shape, partition));
            }
            primaries.sort_unstable();
            primaries.dedup();
            primaries.drain(..).for_each(|node| nodes.entry(node).or_default().primary_partitions += 1);
        }
        let of = |node| nodes.get(&node).copied().unwrap_or_default();
        summary.nodes = self.members.iter().map(|(id, member)| (id.clone(), of(member.node_id()))).collect();
        summary.awaited_nodes = self.awaited_nodes().into_iter().map(String::from).collect();
        summary
    }
}
