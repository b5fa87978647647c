//! What the log says of a change of the metadata.

use firesteel_metadata::Metadata;
use tracing::{error, info};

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
    if lost(new) > lost(old) {
        error!(partitions = lost(new), "partitions are lost: every node that held them is gone");
    }
}
