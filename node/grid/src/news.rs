//! What the log says of a change of the metadata.

use firesteel_metadata::Metadata;
use tokio::time::Instant;
use tracing::{error, info};

use crate::route::RESTART_PATIENCE;

pub(crate) fn log(old: &Metadata, new: &Metadata) {
    if new.baseline.seats() != old.baseline.seats() {
        let nodes: Vec<&str> = new.baseline.seats().iter().map(|seat| seat.consistent_id.as_str()).collect();
        info!(?nodes, version = new.version, "the baseline changed");
    }
    if new.state != old.state {
        info!(state = %new.state, version = new.version, "the cluster's state changed");
    }
    let restarted = new.restarted_partitions.saturating_sub(old.restarted_partitions);
    let lost = |metadata: &Metadata| metadata.tables.values().map(|table| table.lost).sum::<usize>();
    if restarted > 0 {
        error!(
            partitions = restarted,
            "data was lost: partitions whose last copy is gone have restarted, empty or from a stale copy"
        );
    } else if lost(new) < lost(old) && new.caches.len() >= old.caches.len() {
        info!(partitions = lost(old) - lost(new), "lost partitions are back");
    }
    if lost_in_memory(new) > lost_in_memory(old) {
        error!(partitions = lost_in_memory(new), "partitions are lost: every node that held them is gone");
    }
}

fn lost_in_memory(metadata: &Metadata) -> usize {
    metadata.tables.values().filter(|table| !table.shape.persistent).map(|table| table.lost).sum()
}

/// Persistent partitions are lost for a moment in any restart, so they are an error only once that has lasted.
#[derive(Default)]
pub(crate) struct LastingLoss {
    since: Option<Instant>,
    logged: usize,
}

impl LastingLoss {
    pub fn watch(&mut self, metadata: &Metadata) {
        let partitions = metadata.tables.values().map(|table| table.lost).sum::<usize>() - lost_in_memory(metadata);
        if partitions == 0 {
            *self = Self::default();
        } else if self.since.get_or_insert_with(Instant::now).elapsed() >= RESTART_PATIENCE && partitions > self.logged
        {
            let awaited = metadata.awaited_nodes();
            error!(partitions, ?awaited, "partitions are lost: no node that is online has a complete copy");
            self.logged = partitions;
        }
    }
}
