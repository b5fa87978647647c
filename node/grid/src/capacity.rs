//! Refusing a change of the baseline that would give a node more data than it may hold.

use std::collections::BTreeMap;

use firesteel_metadata::{BaselineChange, Command, Metadata, NodeId, PARTITIONS, PartitionId, TableId};
use futures::future::join_all;

use crate::node::Node;
use crate::wire::{Address, Reply, Request, Task};
use crate::{Error, Grid};

impl Grid {
    /// Changes the baseline, unless the data that the cluster holds now would not fit it. Data that is written later
    /// can still fill a node; then the moves to it wait.
    pub async fn change_baseline(&self, change: BaselineChange, ids: Vec<String>) -> Result<(), Error> {
        let (cluster, command) = (&self.node.cluster, Command::ChangeBaseline { change, ids });
        cluster.catch_up().await?;
        let now = self.metadata();
        let mut then = (*now).clone();
        then.apply(&command).map_err(Error::Rejected)?;
        if then.baseline != now.baseline {
            Weights::gather(&self.node, &now).await.check(&then)?;
        }
        cluster.propose_everywhere(command).await?;
        Ok(())
    }
}

#[derive(Default)]
struct Weights {
    partitions: BTreeMap<TableId, Vec<u64>>,
    /// What each node that answered holds, and may hold.
    nodes: BTreeMap<NodeId, (u64, u64)>,
}

impl Weights {
    async fn gather(node: &Node, metadata: &Metadata) -> Self {
        let mut weights = Self::default();
        for &table in metadata.tables.keys() {
            let request = Request { address: Address { table, partition: PartitionId::of_hash(0) }, task: Task::Weigh };
            let members: Vec<NodeId> = metadata.live_members().map(|member| member.node_id()).collect();
            let replies = join_all(members.iter().map(|&member| node.call_node(member, &request))).await;
            let largest = weights.partitions.entry(table).or_insert_with(|| vec![0; PARTITIONS]);
            for (member, reply) in members.into_iter().zip(replies) {
                let Some(Reply::Weights { partitions, limit }) = reply else { continue };
                weights.nodes.entry(member).or_insert((0, limit)).0 += partitions.iter().sum::<u64>();
                largest.iter_mut().zip(partitions).for_each(|(largest, bytes)| *largest = bytes.max(*largest));
            }
        }
        weights
    }

    fn check(&self, then: &Metadata) -> Result<(), Error> {
        let mut needs = vec![0; then.baseline.seats().len()];
        for (table, partitions) in then.tables.values().zip(self.partitions.values()) {
            for (id, bytes) in PartitionId::all().zip(partitions) {
                then.baseline.order(id).take(table.shape.copies).for_each(|seat| needs[seat] += bytes);
            }
        }
        for (seat, needed) in then.baseline.seats().iter().zip(needs) {
            let Some(&(held, limit)) = self.nodes.get(&then.members[&seat.consistent_id].node_id()) else { continue };
            // A node that is past its limit already must not stand in the way of a change that relieves it.
            if needed > limit.max(held) {
                return Err(Error::WouldNotFit { node: seat.consistent_id.clone(), needed, limit });
            }
        }
        Ok(())
    }
}
