//! How a starting node finds the others, and who decides that there are none.
//!
//! A [`Discovery`] only lists addresses. The node asks each of them what it is, and joins if one holds a running
//! member. Otherwise it shows the answers to [`Discovery::may_found`], which must say yes to at most one node.

use std::net::SocketAddr;

use firesteel_metadata::NodeId;
use futures::future::BoxFuture;
use uuid::Uuid;

/// A source of peer addresses, and the judge of who founds the cluster.
pub trait Discovery: Send + Sync + 'static {
    /// Peer addresses as known now, in order; may include our own. Never blocks for long.
    fn addresses(&self) -> BoxFuture<'_, Result<Vec<SocketAddr>, DiscoveryError>>;

    /// Asked, again and again, while no address holds a running member of a cluster with our name.
    fn may_found<'a>(
        &'a self,
        candidate: &'a Candidate,
        survey: &'a Survey,
    ) -> BoxFuture<'a, Result<Founding, DiscoveryError>>;

    /// Whether every running node is among [`Self::addresses`]. If not, a restarted node also asks the peers that
    /// its folder records, and their answers follow the others in the [`Survey`].
    fn lists_every_node(&self) -> bool {
        true
    }
}

/// The node that would found the cluster. It stays the same for the life of the process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub node_id: NodeId,
    pub consistent_id: String,
    /// The id that the new cluster would get.
    pub cluster_id: Uuid,
}

/// What each of [`Discovery::addresses`] did when asked, in the same order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Survey {
    pub answers: Vec<(SocketAddr, Answer)>,
}

/// What was found at one address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The asking process itself.
    Myself,
    /// Nothing listens there, or a node of a cluster with another name does.
    Refused,
    /// No answer came in time, or the node there is just joining or leaving, so a cluster may exist.
    Silent,
    /// A node that is looking for the cluster too.
    NoCluster { node_id: NodeId, consistent_id: String },
}

/// The verdict of [`Discovery::may_found`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Founding {
    Found,
    /// Keep looking. The reason is logged and shown in the node's status.
    Wait(String),
}

/// Discovery failed for now. The node reports the cause and asks again.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DiscoveryError(pub String);

impl DiscoveryError {
    pub fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}
