//! Offering what this node's disk holds of the partitions that have no primary.
//!
//! The metadata group picks among the offers. This node's part is to be truthful about how far each copy can be
//! trusted: fully only if its disk was that of a run which the assignment names, and has lost nothing since, or
//! if it equals the copy that was last in sync.

use std::sync::Arc;

use firesteel_metadata::{Assignment, Command, Offer, PartitionAt, Position, Trust};
use firesteel_replication::{Content, Mark};
use firesteel_storage::{Disk, Standing};
use tokio::time::sleep;
use tracing::warn;

use crate::housekeeping::TICK;
use crate::mover::MAX_PROPOSAL;
use crate::node::Node;
use crate::shard::Shard;

pub(crate) async fn offer_copies(node: Arc<Node>) {
    let mut versions = node.cluster.watch();
    node.cluster.joined().await;
    while let Some(disk) = node.config.disk() {
        versions.mark_unchanged();
        let offers = gather(&node, disk);
        if offers.is_empty() {
            node.recovered.send_replace(true);
            if versions.changed().await.is_err() {
                return;
            }
        } else if let Err(error) = node.cluster.propose(Command::Offer(offers)).await {
            warn!(%error, "cannot offer the partitions on this node's disk yet");
            sleep(TICK).await;
        }
    }
    node.recovered.send_replace(true);
}

/// The offers that are due. Their last changes need not be durable yet: none of those was acknowledged, and a copy
/// that is taken up tells of them only once they are.
fn gather(node: &Node, disk: &Disk) -> Vec<(PartitionAt, Offer)> {
    let (view, mut offers) = (node.view.load(), Vec::new());
    let roster = view.metadata.roster();
    let tables = view.metadata.tables.values().zip(view.tables.values());
    for (table, local) in tables.filter(|(table, _)| table.shape.persistent && roster.status(node.id).is_live()) {
        for (id, now) in table.assignments().filter(|(id, now)| now.primary.is_none() && !table.has_offer(*id, node.id))
        {
            let replica = &mut local.lock(id).replica;
            if replica.is_absent() {
                replica.content_mut().salvage();
            }
            let copy = judge(disk, replica.content(), now);
            let is_awaited = now.holders().any(|run| roster.successor(run) == Some(node.id));
            if (copy.is_some() || is_awaited) && offers.len() < MAX_PROPOSAL {
                offers.push((
                    PartitionAt { table: local.id, partition: id, epoch: now.epoch },
                    Offer { node: node.id, copy },
                ));
            }
        }
    }
    offers
}

fn judge(disk: &Disk, shard: &Shard, unserved: &Assignment) -> Option<(Trust, Position)> {
    let trust_in = |standing| match standing {
        Standing::Whole => Trust::Complete,
        Standing::MayLackTail => Trust::MayLackTail,
    };
    let trust = unserved.holders().filter_map(|run| disk.standing(run.0)).map(trust_in).max();
    match shard.mark() {
        _ if shard.is_damaged() => None,
        Some(Mark { born, position }) if born == unserved.born => match position {
            Some(position) if unserved.reached == Some(position) => Some((Trust::Complete, position)),
            Some(position) => Some((trust.unwrap_or(Trust::Stale), position)),
            None => shard.holds_anything().then_some((Trust::Partial, Position::default())),
        },
        Some(Mark { born, .. }) if born > unserved.born => None,
        // A holder has sealed nothing in this history if nothing was ever written in it.
        Some(_) | None => Some((trust?, Position::default())),
    }
}
