//! What a node does on its own: resends, expiry, a look at its copies, and keeping leases.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use firesteel_metadata::PartitionId;
use firesteel_storage::{Disk, Pressure};
use tokio::time::{MissedTickBehavior, interval};

use crate::Moment;
use crate::change::Change;
use crate::condition::Strain;
use crate::finished::Finished;
use crate::news::LastingLoss;
use crate::node::Node;
use crate::partition::Partition;
use crate::repair::Inspection;
use crate::table::LocalTable;
use crate::wire::Frame;

/// Patience is counted in these rather than in time, so that a process which was paused does not blame its peers.
pub(crate) const TICK: Duration = Duration::from_millis(100);
/// A node's reports are repeated this often even if they are the same, as they may have been lost.
pub(crate) const REPORT_EVERY_TICKS: u64 = 50;
/// Requests get their turn after this many partitions.
const PARTITIONS_PER_TURN: usize = 256;

pub(crate) async fn keep_house(node: Arc<Node>) {
    let mut ticks = interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut reported, mut stuck_ticks) = (Finished::default(), 0u32);
    let mut loss = LastingLoss::default();
    for count in 0u64.. {
        ticks.tick().await;
        let (finished, repeat) = (node.calls.tick(), count.is_multiple_of(REPORT_EVERY_TICKS));
        if finished != reported || repeat {
            node.broadcast(&Frame::Finished(finished.clone()));
            node.origins.hear(node.id, finished.clone());
            reported = finished;
        }
        if repeat {
            node.conditions.report();
        }
        node.remainders.drop_unused();
        node.captures.tick();
        loss.watch(&node.view.load().metadata);
        let is_stuck = node.barrier.as_ref().is_some_and(|barrier| barrier.disk.pressure() == Pressure::Stuck);
        stuck_ticks = if is_stuck { stuck_ticks.saturating_add(1) } else { 0 };
        visit_partitions(&node, stuck_ticks).await;
    }
}

async fn visit_partitions(node: &Arc<Node>, stuck_ticks: u32) {
    let view = node.view.load_full();
    let purge = node.holds_destroyed.swap(false, Ordering::AcqRel);
    let (mut inspection, mut now) = (Inspection::new(node, &view, stuck_ticks), Moment::now());
    for table in view.tables.values() {
        table.watch_strain(node);
        for id in PartitionId::all() {
            let worked = {
                let mut partition = table.lock(id);
                if purge {
                    partition.replica.content_mut().drop_destroyed_caches();
                }
                if table.is_on_disk() {
                    inspection.inspect(&mut partition, now.instant);
                }
                crate::tx::tend(node, &view.metadata, &mut partition, now.instant);
                let leads = partition.replica.serving().is_ok();
                partition.replica.content_mut().feed.tend(id, view.metadata.version, leads);
                tick(node, table, &mut partition, now)
            };
            if worked || purge || (id.index() + 1).is_multiple_of(PARTITIONS_PER_TURN) {
                tokio::task::yield_now().await;
                now = Moment::now();
            }
        }
    }
    inspection.finish();
}

/// Returns whether entries expired.
fn tick(node: &Node, table: &LocalTable, partition: &mut Partition, now: Moment) -> bool {
    partition.act(node, |replica, out| replica.tick(|request| node.origins.has_finished(request), out));
    partition.replica.content_mut().checkpoints.tick();
    partition.rewind_clock(now.wall);
    let wall = partition.advance_clock(now.wall);
    // A refusal leaves it to the next tick; reads skip expired entries meanwhile.
    if partition.replica.serving().is_ok()
        && let Some(due) = partition.replica.content().store().due_through(wall)
        && partition.may_change(node, now.instant).is_ok()
        && !table.disk().is_some_and(Disk::is_behind)
        && !matches!(table.worst_strain(node, partition), Some((Strain::DiskBusy | Strain::DiskStuck, _)))
    {
        let change = match node.board.hearers_in(table.id) {
            hearers if hearers.is_empty() => Change::Expire(due),
            _ if node.board.is_full() => return false,
            hearers => Change::ExpireAloud(due, hearers),
        };
        partition.order_own(node, change);
        return true;
    }
    false
}

/// Renews leases at once when a request has found one lapsed.
pub(crate) async fn renew_leases(node: Arc<Node>) {
    loop {
        node.lease_wanted.notified().await;
        node.cluster.renew_leases().await;
    }
}

/// Whenever partitions restart without their data, makes sure that their old primaries can no longer serve.
pub(crate) async fn outwait_old_primaries(node: Arc<Node>) {
    let mut metadata = node.cluster.watch();
    loop {
        let restarted = metadata.borrow_and_update().tables.values().map(|table| table.restarted.0).max().unwrap_or(0);
        if restarted > node.outwaited.load(Ordering::Acquire) {
            node.cluster.outwait_deposed(restarted).await;
            node.outwaited.store(restarted, Ordering::Release);
        } else if metadata.changed().await.is_err() {
            return;
        }
    }
}
