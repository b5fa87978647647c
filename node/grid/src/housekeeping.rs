//! What a node does on its own: resends, expiry, memory accounting, and keeping leases.

use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock, mpsc};
use std::time::Duration;

use firesteel_metadata::PartitionId;
use tokio::time::{MissedTickBehavior, interval};

use crate::Moment;
use crate::node::Node;
use crate::partition::LocalTable;
use crate::shard::{Change, Shard, Verdict};
use crate::wire::{Frame, Report};

/// Patience is counted in these rather than in time, so that a process which was paused does not blame its peers.
pub(crate) const TICK: Duration = Duration::from_millis(100);
/// A node's report is repeated this often even if it is the same, as it may have been lost.
const REPORT_EVERY_TICKS: u64 = 50;
/// Requests get their turn after this many partitions.
const PARTITIONS_PER_TURN: usize = 256;

pub(crate) async fn keep_house(node: Arc<Node>) {
    let mut ticks = interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut reported = Report::default();
    for count in 0u64.. {
        ticks.tick().await;
        let view = node.view.load_full();
        let report = Report { finished: node.calls.tick(), full: node.memory.is_full() };
        if report != reported || count.is_multiple_of(REPORT_EVERY_TICKS) {
            let frame = Frame::Report(report.clone());
            let peers = view.metadata.live_members().map(|member| member.node_id()).filter(|&peer| peer != node.id);
            peers.for_each(|peer| node.send(peer, &frame));
            node.origins.hear(node.id, report.finished.clone());
            reported = report;
        }
        node.remainders.drop_unused();

        let (purge, mut bytes) = (node.holds_destroyed.swap(false, Ordering::AcqRel), 0);
        let partitions: Vec<PartitionId> = PartitionId::all().collect();
        for table in view.tables.values() {
            for turn in partitions.chunks(if purge { 1 } else { PARTITIONS_PER_TURN }) {
                if purge {
                    turn.iter().for_each(|&id| table.lock(id).replica.content_mut().drop_destroyed_caches());
                }
                bytes += tick_partitions(&node, table, turn);
                tokio::task::yield_now().await;
            }
        }
        node.memory.measured(bytes);
    }
}

/// Returns the memory that their entries take.
fn tick_partitions(node: &Node, table: &LocalTable, partitions: &[PartitionId]) -> u64 {
    let (sweep, now) = (node.origins.sweep(), Moment::now());
    let tick = |&id| {
        let (mut partition, mut effects) = (table.lock(id), table.effects(node, id));
        partition.replica.tick(|request| sweep.may_forget(request), &mut effects);
        partition.rewind_clock(now.wall);
        let wall = partition.advance_clock(now.wall);
        let due = partition.replica.content().store().next_deadline().is_some_and(|deadline| deadline <= wall);
        if due && partition.may_write(node, now.instant).is_ok() {
            // A refusal leaves it to the next tick; reads skip expired entries meanwhile.
            let _ = partition.replica.write(None, |_, _| (Change::Expire(wall), Verdict::Done), &mut effects);
        }
        partition.replica.content().store().usage().bytes
    };
    partitions.iter().map(tick).sum()
}

/// Renews leases at once when a request has found one lapsed.
pub(crate) async fn renew_leases(node: Arc<Node>) {
    loop {
        node.lease_wanted.notified().await;
        node.cluster.renew_leases().await;
    }
}

/// Whenever partitions restart empty, makes sure that their old primaries can no longer serve.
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

/// Frees a copy on a thread of its own. A node that loses all its copies at once would otherwise fall silent.
pub(crate) fn free_elsewhere(shard: Shard) {
    static DISCARDED: LazyLock<mpsc::Sender<Shard>> = LazyLock::new(|| {
        let (sender, receiver) = mpsc::channel();
        // Without the thread, sending fails and the copy is freed in place.
        let _ = std::thread::Builder::new().name("free".into()).spawn(move || receiver.into_iter().for_each(drop));
        sender
    });
    let _ = DISCARDED.send(shard);
}
