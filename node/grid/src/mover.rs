//! Rebalancing: each node moves the partitions that it leads to where the baseline wants them.
//!
//! The replica does a move; this decides when each begins, and takes the finished ones to the metadata group.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use firesteel_metadata::{Command, Goal, MemberStatus, Reassignment};
use foldhash::HashMap;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use crate::condition::Strain;
use crate::housekeeping::TICK;
use crate::node::Node;
use crate::partition::Partition;
use crate::refill::PIECE_BYTES;

/// What a node has under way to one peer. Each partition has one piece in flight, and requests queue behind those. A
/// peer that does not answer holds up only its own.
const BYTES_PER_PEER: usize = 4 * PIECE_BYTES;
/// A partition counts for at least this much, which bounds how many go at once.
const LEAST_WEIGHT: usize = 4 << 10;
/// The most partitions in one command, which keeps an entry of the group's log small.
pub(crate) const MAX_PROPOSAL: usize = 2048;
/// How far the rate may run ahead. Timers are too coarse to pace small partitions one by one.
const BURST: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(crate) struct Mover {
    woken: Notify,
    proposals: Mutex<Vec<Reassignment>>,
    proposed: Notify,
}

impl Mover {
    /// The metadata has changed, or a copy may have finished.
    pub fn wake(&self) {
        self.woken.notify_one();
    }

    pub fn propose(&self, change: Reassignment) {
        self.proposals.lock().push(change);
        self.proposed.notify_one();
    }
}

/// Keeps the rate by what was really sent, which to a copy on disk may be a small part of a partition.
struct Pace {
    paid_until: Instant,
    paid_bytes: u64,
}

impl Pace {
    /// How long it is until another copy may begin.
    fn pause(&mut self, node: &Node) -> Duration {
        let (now, sent) = (Instant::now(), node.counters.sent.bytes.load(Relaxed));
        let unpaid = sent - std::mem::replace(&mut self.paid_bytes, sent);
        let rate = node.config.rebalance_bytes_per_second.max(1);
        self.paid_until = now.max(self.paid_until) + Duration::from_secs_f64(unpaid as f64 / rate as f64);
        self.paid_until.saturating_duration_since(now + BURST)
    }
}

pub(crate) async fn move_partitions(node: Arc<Node>) {
    let (mut pace, mut moving_since) = (Pace { paid_until: Instant::now(), paid_bytes: 0 }, None);
    loop {
        if start_moves(&node, &mut pace) {
            moving_since.get_or_insert_with(|| {
                info!("rebalancing the partitions that this node leads");
                Instant::now()
            });
            let pause = pace.pause(&node);
            let _ = timeout(if pause.is_zero() { TICK } else { pause.min(TICK) }, node.mover.woken.notified()).await;
        } else {
            if let Some(start) = moving_since.take() {
                info!(took = ?start.elapsed(), "this node has no partitions left to move");
            }
            node.mover.woken.notified().await;
        }
    }
}

/// Starts the moves that there is room for, and gives up those that are no longer wanted. Returns whether any is left.
///
/// The rate is kept between partitions, not within one: while a partition is copied its writes pile up for the new copy.
fn start_moves(node: &Node, pace: &mut Pace) -> bool {
    let view = node.view.load_full();
    let (roster, now) = (view.metadata.roster(), Instant::now());
    let (mut waiting, mut copying, mut any) = (Vec::new(), HashMap::<_, usize>::default(), false);
    let mut doubtful = Vec::new();
    for (table, local) in view.metadata.tables.values().zip(view.tables.values()) {
        for (id, assignment) in table.assignments().filter(|(_, assignment)| assignment.primary == Some(node.id)) {
            let wanted = roster.next_move(table.shape, id, assignment);
            any |= wanted.is_some();
            let mut partition = local.lock(id);
            if partition.replica.assignment().epoch != assignment.epoch
                || partition.awaits_old_lease(node, now)
                || !partition.is_sound()
            {
                continue;
            }
            let replica = &partition.replica;
            let newcomer = |goal: &Goal| goal.in_sync.iter().copied().find(|node| !assignment.in_sync.contains(node));
            let strain_on = |to| node.conditions.strain_on(to, local.region.name());
            match (replica.goal(), wanted) {
                (Some(goal), wanted) if Some(goal) != wanted.as_ref() => {
                    partition.act(node, |replica, out| replica.abandon(out))
                }
                (Some(goal), _) => *copying.entry(newcomer(goal)).or_default() += weight_in_flight(&partition),
                (None, Some(goal)) => match (newcomer(&goal), replica.content().store().usage().entries) {
                    (Some(to), _) if strain_on(to) == Some(Strain::DiskStuck) => {}
                    (Some(to), 1..) => match strain_on(to) {
                        None | Some(Strain::Crowded) => waiting.push((local, id, assignment.epoch, goal, to)),
                        // What it has on disk may be current, or need only removes.
                        Some(Strain::DiskFull) if local.is_persistent() => {
                            doubtful.push((local, id, assignment.epoch, goal, to));
                        }
                        Some(_) => {}
                    },
                    _ => partition.act(node, |replica, out| replica.pursue(goal, out)),
                },
                (None, None) => {}
            }
        }
    }
    // Those that do not fit must not keep the others from being tried.
    doubtful.shuffle(&mut rand::rng());
    waiting.append(&mut doubtful);
    // What a stopping node has not handed over when its time is up is lost.
    let unpaced = roster.status(node.id) == MemberStatus::Stopping;
    for (local, id, epoch, goal, to) in waiting {
        if !pace.pause(node).is_zero() && !unpaced {
            break;
        }
        let copying = copying.entry(Some(to)).or_default();
        if *copying >= BYTES_PER_PEER {
            continue;
        }
        let mut partition = local.lock(id);
        if partition.replica.assignment().epoch == epoch {
            partition.act(node, |replica, out| replica.pursue(goal, out));
        }
        *copying += weight_in_flight(&partition);
    }
    any
}

fn weight_in_flight(partition: &Partition) -> usize {
    let bytes = partition.replica.content().store().usage().bytes.min(PIECE_BYTES as u64) as usize;
    if partition.replica.is_copying() { bytes.max(LEAST_WEIGHT) } else { 0 }
}

/// Proposes finished moves, as many at once as have gathered during the last proposal.
pub(crate) async fn propose_moves(node: Arc<Node>) {
    loop {
        let changes: Vec<Reassignment> = {
            let mut proposals = node.mover.proposals.lock();
            let count = proposals.len().min(MAX_PROPOSAL);
            proposals.drain(..count).collect()
        };
        if changes.is_empty() {
            node.mover.proposals.lock().shrink_to_fit();
            node.mover.proposed.notified().await;
            continue;
        }
        let command = Command::Reassign { proposer: node.id, changes };
        while let Err(error) = node.cluster.propose(command.clone()).await {
            warn!(%error, "cannot record moved partitions yet");
            sleep(TICK).await;
        }
    }
}
