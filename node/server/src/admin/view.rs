//! The node's own types, as the admin API's. The two stay apart so that a refactoring cannot change the API.

use firesteel_admin::{
    CopyDigest, DiskState, DiskStatus, Mismatch, NodeInfo, NodeStatus, RegionKind, RegionStatus, State, Status,
    Storage, Verification, Voter,
};
use firesteel_cluster::GroupStatus;
use firesteel_grid::{Backing, Pressure, Stats};
use firesteel_metadata::{BaselinePolicy, ClusterState, Member, MemberStatus, Metadata, Summary};

use super::Node;

/// Whether the leader has vouched for a view of the metadata.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Freshness {
    Confirmed,
    LastKnown,
}

pub fn status(node: &Node, freshness: Freshness) -> Status {
    let cluster = node.grid.cluster();
    let (metadata, group) = (&cluster.metadata(), &cluster.group());
    let summary = metadata.summary();
    let quorum = freshness == Freshness::Confirmed;
    Status {
        cluster_id: metadata.cluster_id.to_string(),
        generation: metadata.generation,
        version: metadata.version,
        state: match metadata.state {
            ClusterState::Active => State::Active,
            ClusterState::ReadOnly => State::ReadOnly,
            ClusterState::Inactive => State::Inactive,
        },
        quorum,
        leader: group.leader.as_ref().filter(|_| quorum).map(|leader| leader.consistent_id.clone()),
        baseline_auto_adjust: matches!(metadata.baseline_policy, BaselinePolicy::Auto { .. }),
        nodes: metadata.members.values().map(|member| node_status(member, metadata, group, &summary)).collect(),
        rebalancing: summary.partitions_to_move > 0,
        partitions_to_move: summary.partitions_to_move as u64,
        under_replicated_partitions: summary.under_replicated_partitions as u64,
        lost_partitions: summary.lost_partitions as u64,
        restarted_partitions: metadata.restarted_partitions,
        caches: metadata.caches.len() as u64,
        persistent: metadata.is_persistent(),
        awaited_nodes: summary.awaited_nodes,
        answered_by: node.consistent_id.clone(),
        storage: storage(node, &node.grid.stats()),
    }
}

pub fn storage(node: &Node, stats: &Stats) -> Storage {
    let regions = node.storage.regions.iter().map(|region| RegionStatus {
        name: region.name().into(),
        kind: match region.backing() {
            Backing::Refuse => RegionKind::Memory,
            Backing::Evict => RegionKind::Evicting,
            Backing::Swap(_) => RegionKind::Swapping,
            Backing::Persistent(_) => RegionKind::Persistent,
        },
        used_bytes: region.used(),
        limit_bytes: region.limit(),
        full: stats.full_regions.iter().any(|name| name == region.name()),
    });
    let disks = node.storage.disks.iter().map(|open| {
        let stats = open.disk.stats();
        DiskStatus {
            name: open.name.clone(),
            folder: open.folder.display().to_string(),
            state: match open.disk.pressure() {
                Pressure::None => DiskState::Ok,
                Pressure::Busy => DiskState::Busy,
                Pressure::Full => DiskState::Full,
                Pressure::Stuck => DiskState::Stuck,
            },
            data_bytes: stats.data_bytes,
            log_bytes: stats.log_bytes,
            free_bytes: stats.free_bytes,
        }
    });
    Storage { regions: regions.collect(), disks: disks.collect(), damaged_partitions: stats.damaged_partitions }
}

fn node_status(member: &Member, metadata: &Metadata, group: &GroupStatus, summary: &Summary) -> NodeStatus {
    let identity = &member.identity;
    let id = &identity.consistent_id;
    let held = summary.nodes.get(id).copied().unwrap_or_default();
    let in_baseline = metadata.baseline.contains(id);
    // A folder that the node has lost may still hold a vote in its name. That is not this process's vote, but the
    // group is not done with the node until it has moved.
    let vote_in_its_name = group.voters.iter().any(|voter| voter.consistent_id == *id);
    // Without a majority nobody can be marked down, so the metadata would show the very voters that are missing as online.
    let is_missed = |voter: &firesteel_cluster::Voter| voter.folder_id == identity.folder_id && !voter.reachable;
    NodeStatus {
        consistent_id: id.clone(),
        online: member.is_live() && (group.has_quorum || !group.voters.iter().any(is_missed)),
        stopping: member.status == MemberStatus::Stopping,
        in_baseline,
        voter: group.voters.iter().any(|voter| voter.folder_id == identity.folder_id),
        zone: identity.zone.clone(),
        primary_partitions: held.primary_partitions as u64,
        copies: held.copies as u64,
        safe_to_remove: !in_baseline && held.copies == 0 && !vote_in_its_name,
        client_address: member.is_live().then(|| identity.addresses.client.to_string()),
    }
}

pub fn node_info(node: &Node) -> NodeInfo {
    let cluster = node.grid.cluster();
    let (metadata, group) = (cluster.metadata(), cluster.group());
    let kept = group.kept.map(|kept| (kept.cluster_id, kept.version));
    let known = metadata.is_founded().then(|| (metadata.cluster_id, metadata.version)).or(kept);
    let voters = group.voters.into_iter().map(|voter| Voter {
        folder_id: voter.folder_id.to_string(),
        consistent_id: voter.consistent_id,
        reachable: voter.reachable,
    });
    NodeInfo {
        consistent_id: node.consistent_id.clone(),
        node_id: cluster.node_id().to_string(),
        folder_id: group.folder_id.to_string(),
        joined: metadata.is_founded(),
        cluster_id: known.map(|(cluster_id, _)| cluster_id.to_string()),
        generation: group.generation,
        version: known.map_or(0, |(_, version)| version),
        quorum: group.has_quorum,
        voters: voters.collect(),
        waiting_for: group.waiting_for,
        storage: storage(node, &node.grid.stats()),
    }
}

pub fn verification(found: firesteel_grid::Verification) -> Verification {
    let mismatches = found.mismatches.into_iter().map(|mismatch| {
        let copies = mismatch.copies.into_iter();
        let copies = copies.map(|(consistent_id, entries, hash)| CopyDigest {
            consistent_id,
            entries,
            hash: format!("{hash:016x}"),
        });
        Mismatch { cache: mismatch.cache, partition: mismatch.partition.index() as u32, copies: copies.collect() }
    });
    Verification {
        partitions_checked: found.partitions_checked,
        entries: found.entries,
        mismatches: mismatches.collect(),
        unavailable: found.unavailable,
    }
}
