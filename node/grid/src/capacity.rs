//! Refusing planned changes that would give a node more data than it may hold.
//!
//! These look at the data that the cluster holds now. What is written later can still fill a node; then the moves to
//! it wait.

use std::collections::BTreeMap;
use std::sync::Arc;

use firesteel_metadata::{
    Assignment, BaselineChange, Command, Metadata, NodeId, PARTITIONS, PartitionId, Table, TableId,
};
use firesteel_storage::{Backing, DiskStats, Region};
use futures::future::join_all;

use crate::node::Node;
use crate::wire::{Address, Reply, Request, Task};
use crate::{Error, Grid};

impl Grid {
    /// Changes the baseline, unless the data would not fit it.
    pub async fn change_baseline(&self, change: BaselineChange, ids: Vec<String>) -> Result<(), Error> {
        let command = Command::ChangeBaseline { change, ids };
        let (now, then) = self.foresee(&command).await?;
        if then.baseline != now.baseline {
            let weights = Weights::gather(&self.node, &now).await?;
            let seated: Vec<NodeId> =
                then.baseline.seats().iter().map(|seat| then.members[&seat.consistent_id].node_id()).collect();
            let mut needs = BTreeMap::new();
            for (table, id, _, bytes) in weights.of(&then) {
                let owners = then.baseline.order(id).take(table.shape.copies);
                owners.for_each(|seat| *needs.entry((seated[seat], pool_of(table))).or_default() += bytes);
            }
            weights.check(&then, needs)?;
        }
        self.node.cluster.propose_everywhere(command).await?;
        Ok(())
    }

    /// Fails if the other nodes have no room for what this one would [hand over](Self::hand_over).
    pub async fn check_stop(&self) -> Result<(), Error> {
        let me = self.node.id;
        let (now, then) = self.foresee(&Command::MarkStopping { node: me }).await?;
        let (weights, roster) = (Weights::gather(&self.node, &now).await?, then.roster());
        let mut needs: BTreeMap<Place, u64> = weights.places.iter().map(|(at, room)| (at.clone(), room.held)).collect();
        let moves = |table: &Table, now: &Assignment| !table.shape.persistent && now.in_sync[..] == [me];
        for (table, id, assignment, bytes) in weights.of(&then).filter(|(table, _, now, _)| moves(table, now)) {
            match roster.next_move(table.shape, id, assignment) {
                Some(goal) => *needs.entry((goal.primary, pool_of(table))).or_default() += bytes,
                None if bytes > 0 => return Err(Error::NoHeir),
                None => {}
            }
        }
        weights.check(&then, needs)
    }

    /// The metadata as it is, and as the command would leave it.
    async fn foresee(&self, command: &Command) -> Result<(Metadata, Metadata), Error> {
        self.node.cluster.catch_up().await?;
        let now = (*self.metadata()).clone();
        let mut then = now.clone();
        then.apply(command).map_err(Error::Rejected)?;
        Ok((now, then))
    }
}

/// The most data that this node can hold in the region, or in all its persistent ones.
pub(crate) fn room_in(region: &Region) -> u64 {
    let on_disk = |stats: DiskStats| stats.data_bytes.saturating_add(stats.free_bytes);
    match region.backing() {
        Backing::Refuse => region.limit(),
        Backing::Evict => u64::MAX,
        Backing::Swap(disk) => on_disk(disk.stats()).saturating_add(region.limit()),
        Backing::Persistent(disk) => on_disk(disk.stats()),
    }
}

/// A node, and there a memory-only region, or None for the disk that the persistent ones share.
type Place = (NodeId, Option<Arc<str>>);

fn pool_of(table: &Table) -> Option<Arc<str>> {
    (!table.shape.persistent).then(|| table.region.clone())
}

/// In bytes.
#[derive(Default)]
struct Weights {
    partitions: BTreeMap<TableId, Vec<u64>>,
    /// On each live node.
    places: BTreeMap<Place, Room>,
}

struct Room {
    held: u64,
    limit: u64,
}

impl Weights {
    async fn gather(node: &Node, metadata: &Metadata) -> Result<Self, Error> {
        let mut weights = Self::default();
        let members: Vec<NodeId> = metadata.live_members().map(|member| member.node_id()).collect();
        for (&table, pool) in metadata.tables.iter().map(|(id, table)| (id, pool_of(table))) {
            let address = Address { table, partition: PartitionId::of_hash(0) };
            let request = Request { address, task: Task::Weigh };
            let replies = join_all(members.iter().map(|&member| node.call_node_surely(member, &request))).await;
            let largest = weights.partitions.entry(table).or_insert_with(|| vec![0; PARTITIONS]);
            for (&member, reply) in members.iter().zip(replies) {
                let Some(Reply::Weights { partitions, limit }) = reply else {
                    return Err(Error::NoAnswer(metadata.name_of(member)));
                };
                let room = weights.places.entry((member, pool.clone())).or_insert(Room { held: 0, limit });
                room.held += partitions.iter().sum::<u64>();
                largest.iter_mut().zip(partitions).for_each(|(largest, bytes)| *largest = bytes.max(*largest));
            }
        }
        Ok(weights)
    }

    /// Every partition of metadata that has the tables which were weighed.
    fn of<'a>(&'a self, metadata: &'a Metadata) -> impl Iterator<Item = (&'a Table, PartitionId, &'a Assignment, u64)> {
        metadata.tables.values().zip(self.partitions.values()).flat_map(|(table, weights)| {
            table.assignments().zip(weights).map(|((id, assignment), bytes)| (&**table, id, assignment, *bytes))
        })
    }

    fn check(&self, metadata: &Metadata, needs: BTreeMap<Place, u64>) -> Result<(), Error> {
        for (place, needed) in needs {
            // A node that is past its limit already must not stand in the way of a change that relieves it.
            if let Some(&Room { limit, .. }) = self.places.get(&place).filter(|room| needed > room.limit.max(room.held))
            {
                return Err(Error::WouldNotFit { node: metadata.name_of(place.0), needed, limit });
            }
        }
        Ok(())
    }
}
