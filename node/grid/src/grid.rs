//! Starting and stopping a node's grid.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use firesteel_cluster::Cluster;
use firesteel_metadata::{Command, Metadata};
use firesteel_storage::Timestamp;
use tokio::time::Instant;
use uuid::Uuid;

use crate::node::{Link, Node};
use crate::{Error, housekeeping, mover};

#[derive(Clone, Debug)]
pub struct GridConfig {
    /// Once this node's entries take that much, its primaries refuse to store values.
    pub data_limit_bytes: Option<u64>,
    /// How fast this node sends partitions to new copies.
    pub rebalance_bytes_per_second: u64,
}

impl Default for GridConfig {
    fn default() -> Self {
        Self { data_limit_bytes: None, rebalance_bytes_per_second: 256 << 20 }
    }
}

/// A reading of both clocks. One serves all the requests that had arrived when it was taken, and no later one: a
/// lease that held at that moment says nothing about a request that came after it.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub(crate) instant: Instant,
    pub(crate) wall: Timestamp,
}

impl Moment {
    pub(crate) fn now() -> Self {
        let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { instant: Instant::now(), wall: Timestamp(since_epoch.as_millis() as u64) }
    }
}

/// One node's way into the grid.
#[derive(Clone)]
pub struct Grid {
    pub(crate) node: Arc<Node>,
}

impl Grid {
    /// Starts the cluster and the grid's own tasks, which run as long as the runtime does.
    pub fn start(cluster: Cluster, config: GridConfig) -> Self {
        let node = Arc::new(Node::new(cluster, config));
        node.cluster.start(Arc::new(Link(Arc::downgrade(&node))));
        tokio::spawn(housekeeping::keep_house(node.clone()));
        tokio::spawn(housekeeping::renew_leases(node.clone()));
        tokio::spawn(housekeeping::outwait_old_primaries(node.clone()));
        tokio::spawn(mover::move_partitions(node.clone()));
        tokio::spawn(mover::propose_moves(node.clone()));
        Self { node }
    }

    pub fn cluster(&self) -> &Cluster {
        &self.node.cluster
    }

    pub fn metadata(&self) -> Arc<Metadata> {
        self.node.view.load().metadata.clone()
    }

    /// What thin clients know this node by; nil until it has joined.
    pub fn node_uuid(&self) -> Uuid {
        self.metadata().member(self.node.id).map(|member| member.identity.uuid).unwrap_or_default()
    }

    pub fn now(&self) -> Moment {
        Moment::now()
    }

    /// Gives this node's primaries, and the partitions of which it holds the only copy, to other nodes. It goes on
    /// serving meanwhile. Returns when nothing that can move is left.
    pub async fn hand_over(&self) -> Result<(), Error> {
        let (cluster, me) = (&self.node.cluster, self.node.id);
        Box::pin(cluster.propose(Command::MarkStopping { node: me })).await?;
        let has_moves = |metadata: &Metadata| {
            let roster = metadata.roster();
            metadata.tables.values().any(|table| {
                let mut led = table.assignments().filter(|(_, assignment)| assignment.primary == Some(me));
                led.any(|(id, assignment)| roster.next_move(table.shape, id, assignment).is_some())
            })
        };
        // The sender lives as long as the cluster that we hold.
        let _ = cluster.watch().wait_for(|metadata| !has_moves(metadata)).await;
        Ok(())
    }
}
