//! Looking after copies on disk: giving up those that are damaged, and deleting those that nobody needs.
//!
//! A damaged copy serves nothing. It leaves the in-sync set, keeps the caches that the damage did not touch, and is then
//! filled like any copy that is out of date. If it was the last, the partition is lost, and a reset takes what is left.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use firesteel_metadata::{Command, PartitionAt, Position, Roster};
use firesteel_replication::Content;
use tokio::time::{Instant, sleep};
use tracing::{error, warn};

use crate::housekeeping::TICK;
use crate::mover::MAX_PROPOSAL;
use crate::node::Node;
use crate::partition::Partition;
use crate::view::View;

/// A node whose log has been stuck for this many ticks leaves its partitions to the other copies, where there are any.
const STUCK_TICKS: u32 = 50;

/// One pass over this node's partitions.
pub(crate) struct Inspection<'a> {
    node: &'a Arc<Node>,
    view: &'a View,
    roster: OnceCell<Roster>,
    is_stuck: bool,
    forfeits: Vec<(PartitionAt, Option<Position>)>,
}

impl<'a> Inspection<'a> {
    /// `stuck_ticks` is for how long the log could not be written.
    pub fn new(node: &'a Arc<Node>, view: &'a View, stuck_ticks: u32) -> Self {
        Self { node, view, roster: OnceCell::new(), is_stuck: stuck_ticks >= STUCK_TICKS, forfeits: Vec::new() }
    }

    pub fn inspect(&mut self, partition: &mut Partition, now: Instant) {
        let (node, address) = (&**self.node, partition.address);
        let fault = partition.replica.content().store().fault();
        if !std::mem::replace(&mut partition.known_damaged, fault.is_some())
            && let Some(fault) = &fault
        {
            node.counters.damaged.fetch_add(1, Relaxed);
            error!(partition = %address.partition, %fault, "a copy is damaged, and is replaced if there is another");
        }
        if fault.is_some() && partition.replica.is_absent() {
            partition.replica.content_mut().salvage();
        }
        let (assignment, shard) = (partition.replica.assignment(), partition.replica.content());
        if assignment.primary.is_none() {
            return;
        }
        if assignment.in_sync.contains(&node.id) {
            let stuck = self.is_stuck && shard.is_persistent() && assignment.in_sync.len() > 1;
            // As in a handover, the next primary would know nothing of the leases that this node granted.
            if (fault.is_some() || stuck) && !partition.is_forfeited() && !partition.awaits_old_lease(node, now) {
                let at = PartitionAt { table: address.table, partition: address.partition, epoch: assignment.epoch };
                self.forfeits.push((
                    at,
                    shard.mark().filter(|mark| mark.born == assignment.born).and_then(|mark| mark.position),
                ));
                partition.forfeit();
            }
        } else if partition.replica.is_absent() && assignment.eligible.is_empty() {
            let is_owner = || {
                let roster = self.roster.get_or_init(|| self.view.metadata.roster());
                roster.owns(node.id, self.view.metadata.tables[&address.table].shape, address.partition)
            };
            // Removes do not reach a copy that is out of sync, so on a full disk it would never make room by itself.
            let is_in_the_way = std::mem::take(&mut partition.starved);
            if shard.is_damaged() || (shard.holds_anything() && (is_in_the_way || !is_owner())) {
                let born = assignment.born;
                partition.replica.content_mut().discard(born);
            }
        }
    }

    pub fn finish(self) {
        for copies in self.forfeits.chunks(MAX_PROPOSAL) {
            let (node, command) = (self.node.clone(), Command::Forfeit { node: self.node.id, copies: copies.to_vec() });
            tokio::spawn(async move {
                while let Err(error) = node.cluster.propose(command.clone()).await {
                    warn!(%error, "cannot give up unusable copies yet");
                    sleep(TICK).await;
                }
            });
        }
    }
}
