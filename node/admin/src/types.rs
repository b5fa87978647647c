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
    /// How many partitions have restarted, empty or from a stale copy, since the cluster was founded.
    pub restarted_partitions: u64,
    /// The number of caches.
    pub caches: u64,
    /// Whether the cluster has a persistent data region, and so outlives its nodes.
    #[serde(default)]
    pub persistent: bool,
    /// The consistent ids of the nodes whose return would bring lost partitions back.
    #[serde(default)]
    pub awaited_nodes: Vec<String>,
    /// The consistent id of the node that gave this answer.
    #[serde(default)]
    pub answered_by: String,
    /// Of that node alone.
    #[serde(default)]
    pub storage: Storage,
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
    /// Before it has joined, this and `version` are of the persistent cluster that its folder holds, if any.
    pub cluster_id: Option<String>,
    pub generation: u64,
    pub version: u64,
    pub quorum: bool,
    pub voters: Vec<Voter>,
    /// Why it has not joined yet.
    pub waiting_for: Option<String>,
    #[serde(default)]
    pub storage: Storage,
}

/// Where one node keeps its entries.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Storage {
    /// The default region comes first.
    pub regions: Vec<RegionStatus>,
    /// The one that all persistent regions share, and one for each swap folder.
    pub disks: Vec<DiskStatus>,
    /// How many copies of partitions were found damaged since the process began.
    pub damaged_partitions: u64,
}

impl Storage {
    pub fn is_persistent(&self) -> bool {
        self.regions.iter().any(|region| region.kind == RegionKind::Persistent)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RegionStatus {
    pub name: String,
    pub kind: RegionKind,
    /// Memory, whatever else lies on disk.
    pub used_bytes: u64,
    pub limit_bytes: u64,
    /// It refuses values, for want of memory or of disk space.
    pub full: bool,
}

/// What a data region does with entries that its memory cannot hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RegionKind {
    /// It refuses them.
    Memory,
    Evicting,
    Swapping,
    Persistent,
    /// One that a later release added.
    #[serde(other)]
    Unknown,
}

impl fmt::Display for RegionKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Memory => "memory",
            Self::Evicting => "evicting",
            Self::Swapping => "swapping",
            Self::Persistent => "persistent",
            Self::Unknown => "unknown",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DiskStatus {
    /// `data` for the persistent regions' disk, else `swap:` and the first region that spills to it.
    pub name: String,
    pub folder: String,
    pub state: DiskState,
    pub data_bytes: u64,
    pub log_bytes: u64,
    pub free_bytes: u64,
}

/// Which writes a disk takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DiskState {
    Ok,
    /// Writes wait for it to catch up.
    Busy,
    /// Values are refused, and removals go on.
    Full,
    /// The log cannot be written, so all writes are refused.
    Stuck,
    /// One that a later release added.
    #[serde(other)]
    Unknown,
}

impl DiskState {
    pub fn refuses_values(self) -> bool {
        matches!(self, Self::Full | Self::Stuck)
    }
}

impl fmt::Display for DiskState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ok => "ok",
            Self::Busy => "busy",
            Self::Full => "full",
            Self::Stuck => "stuck",
            Self::Unknown => "unknown",
        })
    }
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
