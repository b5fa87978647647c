//! What the rest of the node gives to this crate.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use firesteel_metadata::{Addresses, Metadata, NodeId, Regions, Settings};
use uuid::Uuid;

use crate::discovery::Discovery;

/// Everything that [`Cluster::new`](crate::Cluster::new) needs.
pub struct ClusterConfig {
    /// Names this node's seat in the baseline.
    pub consistent_id: String,
    pub zone: Option<String>,
    /// With `None` the group's log is kept in memory, and every start is a new voter.
    pub data_dir: Option<PathBuf>,
    /// The bound peer port.
    pub listener: std::net::TcpListener,
    /// As advertised to peers and clients.
    pub addresses: Addresses,
    /// Handshakes refuse any other name, because pod addresses get reused.
    pub cluster_name: String,
    pub discovery: Arc<dyn Discovery>,
    /// Used only if this node founds the cluster.
    pub founding: Settings,
    /// This node's data regions. A cluster admits only nodes whose regions agree with its own.
    pub regions: Regions,
    /// The cluster whose data this node's disk holds. The node joins no other, and founds none.
    pub data_of: Option<Uuid>,
}

/// The receiver of metadata and of data frames. Every call must be quick and must never block.
pub trait DataPlane: Send + Sync + 'static {
    /// Called in version order, one call at a time; versions may be skipped. The first call admits this node.
    fn metadata_changed(&self, metadata: &Arc<Metadata>);

    /// Called on the link's reader task, in the order sent. `frame` shares the link's read buffer, so copy what is
    /// kept for long.
    fn receive(&self, from: NodeId, frame: Bytes);

    /// Frames to or from this peer may have been lost.
    fn link_reset(&self, peer: NodeId);
}
