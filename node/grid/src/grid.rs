//! Starting and stopping a node's grid.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use firesteel_cluster::Cluster;
use firesteel_metadata::{Command, MemberStatus, Metadata};
use firesteel_storage::Timestamp;
use tokio::time::Instant;
use tracing::warn;
use uuid::Uuid;

use crate::node::{Link, Node};
use crate::{housekeeping, mover};

#[derive(Clone, Debug)]
pub struct GridConfig {
    /// Once this node's entries take that much, its partitions refuse to store values, and no more move to it.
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
    /// serving meanwhile. Returns when nothing that can move is left, and keeps trying until then: the caller bounds it.
    pub async fn hand_over(&self) {
        let (cluster, me) = (&self.node.cluster, self.node.id);
        let mut versions = cluster.watch();
        loop {
            let metadata = versions.borrow_and_update().clone();
            let roster = metadata.roster();
            let mut held = metadata.tables.values().flat_map(|table| {
                table.assignments().filter(|(_, now)| now.in_sync.contains(&me)).map(|(id, now)| (table.shape, id, now))
            });
            match roster.status(me) {
                // Also after coming back: a node that was taken for silent meanwhile is readmitted as online.
                MemberStatus::Online => {
                    match cluster.propose(Command::MarkStopping { node: me }).await {
                        Err(_) if held.next().is_none() => return,
                        Err(error) => warn!(%error, "cannot begin the handover yet"),
                        Ok(_) => {}
                    }
                    continue;
                }
                MemberStatus::Stopping => {
                    if !held
                        .any(|(shape, id, now)| now.primary == Some(me) && roster.next_move(shape, id, now).is_some())
                    {
                        return;
                    }
                }
                MemberStatus::Offline | MemberStatus::Gone if held.next().is_none() => return,
                MemberStatus::Offline | MemberStatus::Gone => {}
            }
            // The sender lives as long as the cluster that we hold.
            let _ = versions.changed().await;
        }
    }
}
