//! Taking the events of the partitions that this node leads to one listener's node, one delivery at a time.

use std::sync::Arc;

use firesteel_metadata::PartitionId;
use firesteel_storage::LogPosition;
use tokio::task::coop::consume_budget;
use tokio::time::sleep;

use super::Delivery;
use super::board::Line;
use crate::housekeeping::TICK;
use crate::node::Node;
use crate::route::FIRST_PAUSE;
use crate::wire::{Reply, Request, Task};

/// A delivery ends with the event that takes it past this. Requests to that peer queue behind it.
const DELIVERY_BYTES: usize = 128 << 10;

/// Runs until it is aborted.
pub(super) async fn run(node: Arc<Node>, line: Arc<Line>) {
    let (mut first, mut limit) = (PartitionId::of_hash(0), DELIVERY_BYTES);
    loop {
        let (delivery, logged) = gather(&node, &line, &mut first, limit);
        if delivery.events.is_empty() {
            line.woken.notified().await;
            continue;
        }
        while node.barrier.as_ref().is_some_and(|barrier| !barrier.has_passed(logged)) {
            sleep(FIRST_PAUSE).await;
        }
        let mut cursors: Vec<_> = delivery.events.iter().map(|(partition, cursor, _)| (*partition, *cursor)).collect();
        let (probe, taken) = (Delivery { events: Vec::new(), ..delivery }, deliver(&node, &line, delivery).await);
        let refused = cursors.split_off(taken.unwrap_or(0).min(cursors.len()));
        line.hear(cursors);
        // A node that is short of memory takes one event at a time, and is then not sent many more.
        limit = if taken.is_some() && !refused.is_empty() { 1 } else { (limit * 4).min(DELIVERY_BYTES) };
        line.pending.lock().extend(refused.into_iter().map(|(partition, _)| partition));
        if taken.is_none() {
            await_room(&node, &line, probe).await;
        }
        consume_budget().await;
    }
}

/// Returns how many of the first events were taken, or None if the listener takes none just now.
async fn deliver(node: &Node, line: &Line, delivery: Delivery) -> Option<usize> {
    match node.call_node(line.subscription.node, &Request::to_node(Task::Deliver(delivery))).await? {
        Reply::Delivered(taken) => Some(taken as usize),
        _ => None,
    }
}

/// Asks with no events, so that a listener that stalls costs its link next to nothing.
async fn await_room(node: &Node, line: &Line, probe: Delivery) {
    let mut pause = FIRST_PAUSE;
    loop {
        sleep(pause).await;
        if deliver(node, line, Delivery { events: Vec::new(), ..probe }).await.is_some() {
            return;
        }
        pause = (pause * 2).min(TICK);
    }
}

/// Goes round the partitions from `first`, which it moves on so that each gets its turn. Also returns where the disk's
/// log has to be before the events may leave.
fn gather(node: &Node, line: &Line, first: &mut PartitionId, limit: usize) -> (Delivery, LogPosition) {
    let (mut events, mut bytes, mut logged) = (Vec::new(), 0, LogPosition::default());
    let mut version = 0;
    let (view, mut earlier) = (node.view.load(), std::mem::take(&mut *line.pending.lock()));
    let mut round = earlier.split_off(first).into_iter().chain(earlier);
    while bytes < limit
        && let Some((id, table)) = round.next().zip(view.tables.get(&line.table))
    {
        let partition = table.lock(id);
        // Any other copy may hold changes that are not committed. Housekeeping announces the events again.
        if partition.replica.serving().is_err() || !partition.is_sound() {
            continue;
        }
        if table.is_persistent() {
            logged = logged.max(partition.logged());
            version = version.max(partition.replica.assignment().recovered.0);
        }
        for recorded in partition.replica.content().feed.unheard(line, id) {
            if bytes >= limit {
                line.pending.lock().insert(id);
                break;
            }
            bytes += recorded.bytes();
            events.push((id, recorded.place, recorded.event.clone()));
        }
        *first = PartitionId::new(id.index() + 1).unwrap_or(PartitionId::of_hash(0));
    }
    line.pending.lock().extend(round);
    (Delivery { token: line.subscription.token, listener: line.id, version, events }, logged)
}
