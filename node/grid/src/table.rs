//! This node's part in the partitions of one table.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

use arc_swap::ArcSwap;
use firesteel_metadata::{Assignment, Epoch, NodeId, PartitionId, Table, TableId};
use firesteel_replication::Content;
use firesteel_storage::{Backing, Disk, Region, SlotName};
use parking_lot::{Mutex, MutexGuard};

use crate::PartitionSet;
use crate::condition::Strain;
use crate::node::Node;
use crate::partition::Partition;
use crate::refill::Piece;
use crate::shard::Shard;
use crate::steady::Steady;
use crate::wire::Address;

pub(crate) struct LocalTable {
    pub id: TableId,
    pub region: Arc<Region>,
    /// Whether any partition is lost.
    pub has_lost: AtomicBool,
    /// The region's strain when last looked at, counted from 1.
    last_strain: AtomicU8,
    pub steady: Arc<Steady>,
    /// The partitions by their primaries, with those that have none under this node.
    pub sites: ArcSwap<Vec<(NodeId, PartitionSet)>>,
    partitions: Box<[Mutex<Partition>]>,
}

pub(crate) type SharedTable = Arc<LocalTable>;

impl LocalTable {
    pub fn new(node: &Node, id: TableId, table: &Table) -> Self {
        // A node learns of a table whose region it lacks only while it is marked down, and is not admitted again.
        let region = node.config.regions.iter().find(|region| region.name() == &*table.region).cloned();
        let region = region.unwrap_or_else(|| Region::new(&table.region, 0, Backing::Refuse));
        let steady = Arc::<Steady>::default();
        let open = |partition: PartitionId| {
            let slot = SlotName { table: id.0, partition: partition.into() };
            let shard = Shard::open(&region, slot, node.keyspaces.clone(), node.board.clone());
            Mutex::new(Partition::new(node.id, Address { table: id, partition }, shard, steady.clone()))
        };
        let partitions = PartitionId::all().map(open).collect();
        let sites = ArcSwap::from_pointee(sites_of(node, table));
        Self { id, region, has_lost: AtomicBool::new(false), last_strain: AtomicU8::new(0), steady, sites, partitions }
    }

    #[inline]
    pub fn lock(&self, partition: PartitionId) -> MutexGuard<'_, Partition> {
        self.partitions[partition.index()].lock()
    }

    pub fn address(&self, partition: PartitionId) -> Address {
        Address { table: self.id, partition }
    }

    pub fn is_persistent(&self) -> bool {
        self.region.is_persistent()
    }

    pub fn is_on_disk(&self) -> bool {
        self.disk().is_some()
    }

    pub fn disk(&self) -> Option<&Disk> {
        self.region.disk().map(Arc::as_ref)
    }

    /// The region's strain on this node. If it has changed, the peers are told.
    #[inline]
    pub fn watch_strain(&self, node: &Node) -> Option<Strain> {
        let strain = Strain::of(&self.region);
        let code = strain.map_or(0, |strain| strain as u8 + 1);
        if self.last_strain.load(Ordering::Relaxed) != code {
            self.last_strain.store(code, Ordering::Relaxed);
            node.conditions.report();
        }
        strain
    }

    /// The worst strain on any copy of a partition that this node leads, and whose it is.
    pub fn worst_strain(&self, node: &Node, partition: &Partition) -> Option<(Strain, NodeId)> {
        let on = |backup| Some((node.conditions.strain_on(backup, self.region.name())?, backup));
        let here = self.watch_strain(node).map(|strain| (strain, node.id));
        partition.replica.backups().filter_map(on).chain(here).max()
    }

    /// Whether there is room for a piece of that partition. One that is refused is sent again for a few seconds.
    pub fn admits(&self, partition: PartitionId, piece: &Piece) -> bool {
        match Strain::of(&self.region) {
            Some(Strain::DiskStuck) => false,
            None | Some(Strain::Crowded) => true,
            _ if !piece.has_entries() => true,
            // A busy log slows a transfer by itself, since each piece is answered only once it is durable.
            Some(Strain::DiskBusy) => self.is_persistent(),
            Some(Strain::DiskFull) => {
                self.lock(partition).starved = true;
                false
            }
            Some(Strain::Overcrowded | Strain::MemoryFull) => false,
        }
    }

    /// Gives each partition whose assignment has changed since `old` its new one.
    pub fn configure(&self, node: &Node, old: Option<&Table>, new: &Table) {
        let leases_end = node.cluster.deposed_leases_end();
        for (id, assignment) in new.assignments() {
            if old.is_none_or(|old| old.assignment(id).epoch != assignment.epoch) {
                self.lock(id).configure(node, assignment, leases_end, new.restarted);
            }
        }
        self.sites.store(Arc::new(sites_of(node, new)));
        self.has_lost.store(new.lost > 0, Ordering::Relaxed);
    }

    /// Lets go of everything, once the table's last cache is destroyed. Connections may hold on to the table itself.
    pub fn retire(&self, node: &Node) {
        let end = Epoch(u64::MAX);
        let nobody = Assignment { epoch: end, term: end, born: end, ..Assignment::default() };
        for id in PartitionId::all() {
            self.lock(id).act(node, |replica, out| {
                replica.configure(&nobody, out);
                replica.content_mut().clear();
            });
        }
    }
}

fn sites_of(node: &Node, table: &Table) -> Vec<(NodeId, PartitionSet)> {
    let mut sites = std::collections::BTreeMap::<NodeId, PartitionSet>::new();
    table.assignments().for_each(|(id, it)| sites.entry(it.primary.unwrap_or(node.id)).or_default().insert(id));
    sites.into_iter().collect()
}
