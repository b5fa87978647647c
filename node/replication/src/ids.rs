//! The names and counters that the protocol is written in.

use std::fmt;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// One run of one node's process. It is drawn at random, so a restarted node is never mistaken for its former self.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NodeId(pub u64);

impl NodeId {
    /// Stands in an in-sync set for a copy that was found damaged. No node has this id.
    pub const NOBODY: Self = Self(0);
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A short list of nodes, such as the copies of a partition.
pub type Nodes = SmallVec<[NodeId; 2]>;

/// The version of the metadata at which something about a partition changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Epoch(pub u64);

/// A write's place in its partition's history. The first is 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Seq(pub u64);

impl Seq {
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// The last write that a copy holds. Only one primary writes in a term, so this names the whole history before it too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    /// The term in which it was ordered.
    pub term: Epoch,
    pub seq: Seq,
}

/// What a copy on disk says of itself. Whole copies with equal marks have equal content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// As in the [`Assignment`].
    pub born: Epoch,
    /// None while the copy is being filled, and so is no state that the partition ever had.
    pub position: Option<Position>,
}

/// Names a write across its retries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RequestId {
    /// The node that the client is connected to.
    pub origin: NodeId,
    pub number: u64,
}

/// Who holds a partition, as the metadata group decided.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    /// The last change of any kind. A primary's proposals are conditional on it.
    pub epoch: Epoch,
    /// The last change of primary. Copies refuse messages of an older term.
    pub term: Epoch,
    /// When the partition last began empty. A copy from before that belongs to another history.
    pub born: Epoch,
    /// When it was last brought back from disks, if it has been since. The answers to earlier writes are lost.
    #[serde(default)]
    pub recovered: Epoch,
    /// None while no in-sync copy is on a live node.
    pub primary: Option<NodeId>,
    /// The copies that hold every acknowledged write, the primary among them.
    pub in_sync: Nodes,
    /// Copies on disk that left the in-sync set because their node went down, and still hold every acknowledged write.
    /// The primary must have this emptied before it serves.
    #[serde(default, skip_serializing_if = "Nodes::is_empty")]
    pub eligible: Nodes,
    /// How far the last in-sync copy had come when it was given up as damaged. Any copy that is as far is complete.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reached: Option<Position>,
}

impl Assignment {
    /// The runs of nodes whose copies hold every acknowledged write.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> {
        self.in_sync.iter().chain(&self.eligible).copied().filter(|&node| node != NodeId::NOBODY)
    }
}

/// The assignment that a primary asks for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Goal {
    pub primary: NodeId,
    pub in_sync: Nodes,
}
