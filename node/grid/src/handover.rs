//! What a node does with its partitions before it stops.

use std::future::pending;

use firesteel_metadata::{Command, MemberStatus};
use tokio::time::sleep;
use tracing::warn;

use crate::Grid;
use crate::housekeeping::TICK;

impl Grid {
    /// Gives this node's primaries, and the memory-only partitions of which it holds the only copy, to other nodes. It
    /// goes on serving meanwhile. Returns when nothing that can move is left, and keeps trying until then: the caller
    /// bounds it.
    pub async fn hand_over(&self) {
        // The last nodes of a full stop have nobody left to agree with.
        let gave_up = async {
            if self.metadata().is_persistent() { self.node.cluster.majority_lost().await } else { pending().await }
        };
        let agreed = tokio::select! {
            () = self.move_everything() => true,
            () = gave_up => false,
        };
        // Writes that are under way when this process ends cannot be retried, since their answers end with it.
        self.node.conditions.close();
        let metadata = self.metadata();
        let mut persistent = metadata.tables.values().filter(|table| table.shape.persistent);
        let stays = persistent.any(|table| table.partitions.iter().any(|now| now.primary == Some(self.node.id)));
        if agreed && stays && metadata.live_members().count() > 1 {
            sleep(2 * TICK).await;
        }
    }

    async fn move_everything(&self) {
        let (cluster, me) = (&self.node.cluster, self.node.id);
        let mut versions = cluster.watch();
        loop {
            let metadata = versions.borrow_and_update().clone();
            let roster = metadata.roster();
            let held = || {
                metadata.tables.values().flat_map(|table| {
                    table
                        .assignments()
                        .filter(|(_, now)| now.in_sync.contains(&me))
                        .map(|(id, now)| (table.shape, id, now))
                })
            };
            let has_nothing_to_lose = held().all(|(shape, ..)| shape.persistent);
            match roster.status(me) {
                // Also after coming back: a node that was taken for silent meanwhile is readmitted as online.
                MemberStatus::Online => {
                    match cluster.propose(Command::MarkStopping { node: me }).await {
                        Err(_) if has_nothing_to_lose => return,
                        Err(error) => warn!(%error, "cannot begin the handover yet"),
                        Ok(_) => {}
                    }
                    continue;
                }
                MemberStatus::Stopping => {
                    if !held()
                        .any(|(shape, id, now)| now.primary == Some(me) && roster.next_move(shape, id, now).is_some())
                    {
                        return;
                    }
                }
                MemberStatus::Offline | MemberStatus::Gone if has_nothing_to_lose => return,
                MemberStatus::Offline | MemberStatus::Gone => {}
            }
            // The sender lives as long as the cluster that we hold.
            let _ = versions.changed().await;
        }
    }
}
