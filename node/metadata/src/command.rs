//! The changes that can be made to the metadata. Each is safe to repeat.

use firesteel_binary::BinaryType;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    Alteration, CacheConfig, CacheUid, ClusterState, Epoch, Goal, Identity, ListenerId, NodeId, Offer, PartitionId,
    Position, Settings, Subscription, TableId,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    /// The first command of a cluster. The founder is its only member, and its baseline.
    Found {
        cluster_id: Uuid,
        settings: Settings,
        founder: Identity,
    },
    /// Lets a node in, or back in.
    ///
    /// A new incarnation fences the one that held its consistent id, and `replaces` has to name that one if it is
    /// live, so that a delayed repeat cannot fence a successor. An incarnation that was marked down has to have
    /// applied that (`seen` is the version that it has): others stop waiting out its leases once it is live again.
    Admit {
        identity: Identity,
        replaces: Option<NodeId>,
        seen: u64,
    },
    /// The node hands over what it can and takes on nothing new.
    MarkStopping {
        node: NodeId,
    },
    /// Takes the node out of every in-sync set of which it is not the last, and fails its primaries over.
    MarkDown {
        node: NodeId,
        departure: Departure,
    },
    /// Begins a new generation, in which every node but the survivors is gone.
    Reform {
        generation: u64,
        survivors: Vec<NodeId>,
    },
    ChangeBaseline {
        change: BaselineChange,
        ids: Vec<String>,
    },
    /// Takes away the seat of a node that has been absent since that version, unless it has come back meanwhile.
    /// Like any change of the baseline, it is rejected if the node holds the last copy of a persistent partition.
    ExpireSeat {
        consistent_id: String,
        since: u64,
    },
    SetState(ClusterState),
    /// `token` is random, and the same in every repeat.
    CreateCache {
        config: Box<CacheConfig>,
        if_exists: IfExists,
        token: u64,
        /// Always set, but in logs from before there was SQL. What those accepted has to be accepted at every replay, or
        /// all later caches would get other versions, by which their entries are found.
        #[serde(default)]
        checks_tables: bool,
    },
    DestroyCache(CacheUid),
    RegisterType(BinaryType),
    RegisterClassName {
        platform: u8,
        type_id: i32,
        name: String,
    },
    /// A primary's finished moves.
    Reassign {
        proposer: NodeId,
        changes: Vec<Reassignment>,
    },
    /// Restarts every lost partition: from the best copy that a live node has offered, however stale, or else empty.
    ResetLost,
    /// What a node has on disk of persistent partitions that have no primary.
    Offer(Vec<(PartitionAt, Offer)>),
    /// Takes a node's damaged copies out of their in-sync sets. It must have stopped serving them.
    Forfeit {
        node: NodeId,
        /// Each with the last write that it had sealed.
        copies: Vec<(PartitionAt, Option<Position>)>,
    },
    /// Does nothing if the cache is gone or the node is not live.
    Listen(Subscription),
    Unlisten(Vec<ListenerId>),
    AlterCache(Box<Alteration>),
}

/// A partition, for as long as its epoch is this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartitionAt {
    pub table: TableId,
    pub partition: PartitionId,
    pub epoch: Epoch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Departure {
    /// The node is silent, and may be back with its data.
    Offline,
    /// The node is dead, or has been silent for too long to wait.
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BaselineChange {
    Add,
    Remove,
    Set,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfExists {
    Fail,
    Keep,
    /// As `Keep`, for a cache in a node's configuration: it is created even while the cluster is inactive or read-only.
    Declare,
}

/// One partition's part of [`Command::Reassign`]. If `epoch` is still the partition's, the epoch rises, even where the
/// goal can no longer be granted. So a primary always learns the fate of its proposal from the next epoch that it sees.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reassignment {
    pub table: TableId,
    pub partition: PartitionId,
    pub epoch: Epoch,
    pub goal: Goal,
}

/// A command took effect, or had nothing left to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Applied {
    /// The first version that is known to show its effect.
    pub version: u64,
}

/// Why a command changed nothing. Every node comes to the same verdict.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Rejection {
    #[error("the cluster has not been founded yet")]
    NotFounded,
    #[error("the cluster was founded already, as {0}")]
    AlreadyFounded(Uuid),
    #[error("the consistent id {0:?} is in use by a live node")]
    IdInUse(String),
    #[error("the node has not yet learnt that it was marked down, at version {0}")]
    UnawareOfDeparture(u64),
    #[error("{0}")]
    InvalidNode(String),
    #[error("the cluster is in generation {0} already")]
    StaleGeneration(u64),
    #[error("the baseline cannot be changed: {0}")]
    InvalidBaseline(String),
    #[error("the cluster is inactive")]
    Inactive,
    #[error("the cluster is read-only")]
    ReadOnly,
    #[error("the cache {0:?} exists already")]
    CacheExists(String),
    #[error("invalid cache configuration: {0}")]
    InvalidCache(String),
    #[error("{0}")]
    InvalidType(String),
    #[error("the cluster holds {limit} {what} already, which is the limit")]
    TooMany { what: String, limit: usize },
    #[error("the change takes {bytes} bytes, and the limit is {limit}")]
    TooLarge { bytes: usize, limit: usize },
    #[error("the cache was changed or destroyed meanwhile")]
    Outdated,
    #[error("Table already exists: {0}")]
    TableExists(String),
    #[error("Index already exists: {0}")]
    IndexExists(String),
}
