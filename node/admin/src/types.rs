//! The bodies of requests and answers. Ids are strings, since JSON readers round 64-bit numbers.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The whole cluster as one node sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub cluster_id: String,
    /// Raised each time the metadata group is re-formed from a survivor.
    pub generation: u64,
    /// The version of the metadata that this answer was made from.
    pub version: u64,
    pub state: State,
    /// Whether the leader confirmed this view. If not, it is the node's last one and may be stale.
    pub quorum: bool,
    /// The consistent id of the metadata group's leader.
    pub leader: Option<String>,
    pub baseline_auto_adjust: bool,
    /// Members and absent baseline nodes, ordered by consistent id.
    pub nodes: Vec<NodeStatus>,
    pub rebalancing: bool,
    pub partitions_to_move: u64,
    pub under_replicated_partitions: u64,
    pub lost_partitions: u64,
    /// How many partitions have restarted empty since the cluster was founded.
    pub restarted_partitions: u64,
    /// The number of caches.
    pub caches: u64,
}

impl Status {
    pub fn node(&self, consistent_id: &str) -> Option<&NodeStatus> {
        self.nodes.iter().find(|node| node.consistent_id == consistent_id)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeStatus {
    pub consistent_id: String,
    pub online: bool,
    /// It was told to stop and is handing over its partitions.
    pub stopping: bool,
    pub in_baseline: bool,
    pub voter: bool,
    pub zone: Option<String>,
    pub primary_partitions: u64,
    /// The partition copies that it holds, primaries included.
    pub copies: u64,
    /// It is out of the baseline, holds no copy and has no vote.
    pub safe_to_remove: bool,
    pub client_address: Option<String>,
}

/// Which operations the cluster allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    #[default]
    Active,
    ReadOnly,
    Inactive,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Active => "active",
            Self::ReadOnly => "read-only",
            Self::Inactive => "inactive",
        })
    }
}

/// One node's own account of itself, given with or without a cluster or a quorum.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeInfo {
    pub consistent_id: String,
    /// This run of the process.
    pub node_id: String,
    /// Its data folder, which is what holds a vote.
    pub folder_id: String,
    pub joined: bool,
    pub cluster_id: Option<String>,
    pub generation: u64,
    pub version: u64,
    pub quorum: bool,
    pub voters: Vec<Voter>,
    /// Why it has not joined yet.
    pub waiting_for: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Voter {
    pub folder_id: String,
    pub consistent_id: String,
    pub reachable: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BaselineRequest {
    pub change: BaselineChange,
    /// Consistent ids.
    pub ids: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum BaselineChange {
    Add,
    Remove,
    Set,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StateRequest {
    pub state: State,
}

/// The result of comparing the copies of every partition.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Verification {
    pub partitions_checked: u64,
    pub entries: u64,
    pub mismatches: Vec<Mismatch>,
    /// The number of partitions whose copies could not be compared.
    pub unavailable: u64,
}

impl Verification {
    /// Whether all copies were compared, and agree.
    pub fn passed(&self) -> bool {
        self.mismatches.is_empty() && self.unavailable == 0
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mismatch {
    pub cache: String,
    pub partition: u32,
    pub copies: Vec<CopyDigest>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CopyDigest {
    pub consistent_id: String,
    pub entries: u64,
    pub hash: String,
}

/// The body of every answer of the API with a 4xx or 5xx status.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: String,
}
