//! Starting a node's grid.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use firesteel_cluster::Cluster;
use firesteel_metadata::{DEFAULT_REGION, Metadata, RegionKind, Regions};
use firesteel_storage::{Backing, Disk, DiskError, Region, Timestamp};
use tokio::time::Instant;
use uuid::Uuid;

use crate::node::{Link, Node};
use crate::{barrier, condition, evict, feed, housekeeping, mover, recovery};

#[derive(Clone, Debug)]
pub struct GridConfig {
    /// One is named [`DEFAULT_REGION`]. Those that are persistent share one disk.
    pub regions: Vec<Arc<Region>>,
    /// How much may wait to be sent to one peer, or for the disk's log, before writes wait their turn.
    pub queue_bytes: usize,
    /// How fast this node sends partitions to new copies.
    pub rebalance_bytes_per_second: u64,
    /// How much this node keeps of events that listeners have not taken, before it ends the listener that lags.
    pub event_bytes: usize,
}

impl Default for GridConfig {
    fn default() -> Self {
        let regions = vec![Region::new(DEFAULT_REGION, u64::MAX, Backing::Refuse)];
        Self { regions, queue_bytes: 16 << 20, rebalance_bytes_per_second: 256 << 20, event_bytes: 64 << 20 }
    }
}

impl GridConfig {
    /// What the node tells the cluster of its regions.
    pub fn region_kinds(&self) -> Regions {
        let kind = |region: &Region| if region.is_persistent() { RegionKind::Persistent } else { RegionKind::Memory };
        self.regions.iter().map(|region| (region.name().to_owned(), kind(region))).collect()
    }

    /// The cluster whose data the persistent regions hold, if they have been in one.
    pub fn data_of(&self) -> Option<Uuid> {
        self.disk()?.cluster().map(Uuid::from_u128)
    }

    pub(crate) fn disk(&self) -> Option<&Arc<Disk>> {
        self.regions.iter().find(|region| region.is_persistent())?.disk()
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
    /// Starts the cluster and the grid's own tasks, which run as long as the runtime does. The caller starts the disks,
    /// and closes them.
    pub fn start(cluster: Cluster, config: GridConfig) -> Result<Self, DiskError> {
        // Before the cluster can give this run a copy.
        config.disk().map_or(Ok(()), |disk| disk.begin_run(cluster.node_id().0))?;
        let node = Arc::new_cyclic(|itself| Node::new(itself.clone(), cluster, config));
        node.cluster.start(Arc::new(Link(Arc::downgrade(&node))));
        tokio::spawn(housekeeping::keep_house(node.clone()));
        tokio::spawn(housekeeping::renew_leases(node.clone()));
        tokio::spawn(housekeeping::outwait_old_primaries(node.clone()));
        tokio::spawn(mover::move_partitions(node.clone()));
        tokio::spawn(mover::propose_moves(node.clone()));
        tokio::spawn(barrier::release(node.clone()));
        tokio::spawn(barrier::sync_on_request(node.clone()));
        tokio::spawn(condition::report(node.clone()));
        tokio::spawn(evict::evict(node.clone()));
        tokio::spawn(recovery::offer_copies(node.clone()));
        tokio::spawn(feed::supervise(node.clone()));
        Ok(Self { node })
    }

    /// Returns once this node has joined, and the cluster knows what its disk holds.
    pub async fn recovered(&self) {
        // The sender lives as long as the node that we hold.
        let _ = self.node.recovered.subscribe().wait_for(|recovered| *recovered).await;
    }

    /// Returns when the process must end because its disk cannot be used.
    pub async fn failed(&self) -> DiskError {
        loop {
            self.node.failed.notified().await;
            if let Some(error) = self.node.failure.lock().take() {
                return error;
            }
        }
    }

    pub fn regions(&self) -> &[Arc<Region>] {
        &self.node.config.regions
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
}
