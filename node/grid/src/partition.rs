//! This node's part in the partitions of one table.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use firesteel_metadata::{Assignment, Epoch, Goal, NodeId, PartitionId, Reassignment, Table, TableId};
use firesteel_replication::{Envelope, Message, Outbox, Payload, Replica, RequestId, Transition};
use firesteel_storage::{Entry, Keyspace, Timestamp};
use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use crate::node::Node;
use crate::shard::{Shard, Verdict};
use crate::wire::{Address, Frame, Reply};
use crate::{Moment, Obstacle};

/// A wall clock that goes back by less than this is waited for.
const CLOCK_STEP_MILLIS: u64 = 1000;

pub(crate) struct LocalTable {
    pub id: TableId,
    /// Whether any partition is lost.
    pub has_lost: AtomicBool,
    partitions: Box<[Mutex<Partition>]>,
}

pub(crate) struct Partition {
    pub replica: Replica<Shard>,
    /// When the leases end that this node granted to the primaries before it.
    pub serve_after: Instant,
    /// When the partition restarted empty, or 0. The primary before that may have had no backup, and a lease from a
    /// majority of voters instead.
    restarted: Epoch,
    clock: Timestamp,
}

impl LocalTable {
    pub fn new(node: &Node, id: TableId) -> Self {
        let serve_after = Instant::now();
        let partition = |_| {
            let replica = Replica::new(node.id, Shard::new(node.keyspaces.clone()));
            Mutex::new(Partition { replica, serve_after, restarted: Epoch::default(), clock: Timestamp(0) })
        };
        Self { id, has_lost: AtomicBool::new(false), partitions: PartitionId::all().map(partition).collect() }
    }

    #[inline]
    pub fn lock(&self, partition: PartitionId) -> MutexGuard<'_, Partition> {
        self.partitions[partition.index()].lock()
    }

    pub fn address(&self, partition: PartitionId) -> Address {
        Address { table: self.id, partition }
    }

    pub fn effects<'a>(&self, node: &'a Node, partition: PartitionId) -> Effects<'a> {
        Effects { node, address: self.address(partition) }
    }

    /// Gives each partition whose assignment has changed since `old` its new one.
    pub fn configure(&self, node: &Node, old: Option<&Table>, new: &Table) {
        let serve_after = node.cluster.deposed_leases_end();
        let created = Epoch(self.id.0);
        for (id, assignment) in new.assignments() {
            if old.is_some_and(|old| old.assignment(id).epoch == assignment.epoch) {
                continue;
            }
            let mut partition = self.lock(id);
            let transition = partition.replica.configure(assignment, &mut self.effects(node, id));
            if transition == Transition::Promoted && assignment.term != created {
                partition.serve_after = serve_after;
                partition.restarted =
                    if assignment.born == created { Epoch::default() } else { assignment.born.min(new.restarted) };
            }
        }
        self.has_lost.store(new.lost > 0, Ordering::Relaxed);
    }

    /// Lets go of everything, once the table's last cache is destroyed. Connections may hold on to the table itself.
    pub fn retire(&self, node: &Node) {
        let end = Epoch(u64::MAX);
        let nobody = Assignment { epoch: end, term: end, born: end, ..Assignment::default() };
        for id in PartitionId::all() {
            self.lock(id).replica.configure(&nobody, &mut self.effects(node, id));
        }
    }
}

impl Partition {
    /// The time by which to judge deadlines. Requests read the clock before they queue for the lock, and one must not
    /// find an entry alive that the one before it found expired.
    #[inline]
    pub fn advance_clock(&mut self, now: Timestamp) -> Timestamp {
        self.clock = self.clock.max(now);
        self.clock
    }

    /// Follows a wall clock that was set back, or nothing would expire until it had caught up again.
    pub fn rewind_clock(&mut self, now: Timestamp) {
        if self.clock.0.saturating_sub(now.0) > CLOCK_STEP_MILLIS {
            // The caller's reading may merely be old.
            self.clock = Moment::now().wall;
        }
    }

    /// Whether an earlier primary may still be serving reads. Until that is over this one neither serves nor hands
    /// over: its successor would know nothing of the leases that this node granted.
    #[inline]
    pub fn awaits_old_lease(&self, node: &Node, now: Instant) -> bool {
        now < self.serve_after || self.restarted.0 > node.outwaited.load(Ordering::Acquire)
    }

    /// Whether this node may order writes. Backups refuse those of a deposed primary themselves, but a partition can
    /// also restart empty elsewhere, by its loss policy or by command. The majority's lease rules that out.
    #[inline]
    pub fn may_write(&self, node: &Node, now: Instant) -> Result<(), Obstacle> {
        self.replica.serving()?;
        if self.awaits_old_lease(node, now) {
            return Err(Obstacle::OldLease);
        }
        if node.cluster.has_majority_lease(now) { Ok(()) } else { Err(Obstacle::NoMajority) }
    }

    /// Whether the content was current at `now`, which must be after the request arrived.
    #[inline]
    pub fn may_read(&self, node: &Node, now: Instant) -> Result<(), Obstacle> {
        self.may_write(node, now)?;
        let leased = self.replica.backups().all(|backup| node.cluster.has_lease_from(backup, now));
        if leased { Ok(()) } else { Err(Obstacle::NoLease) }
    }

    /// What a read finds, or None if it has to be ordered like a write: the entry has expired, and an uncommitted
    /// write may have found it alive and renewed it.
    #[inline]
    pub fn read(&mut self, keyspace: Keyspace, key: &[u8], now: Timestamp) -> Option<Option<Cow<'_, Entry>>> {
        let now = self.advance_clock(now);
        match self.replica.content().store().get(keyspace, key) {
            Some(entry) if entry.is_expired(now) => (!self.replica.has_uncommitted()).then_some(None),
            found => Some(found),
        }
    }
}

/// Carries out what one replica asks for.
pub(crate) struct Effects<'a> {
    node: &'a Node,
    address: Address,
}

impl Outbox<Shard> for Effects<'_> {
    fn send(&mut self, to: NodeId, envelope: Envelope<Shard>) {
        match &envelope.message {
            Message::Append { .. } | Message::Recover(_) | Message::Chunk(_) if self.node.is_jammed(to) => return,
            Message::Chunk(chunk) => self.node.counters.sent.count(chunk.piece.bytes(), chunk.through.is_some()),
            _ => {}
        }
        self.node.send(to, &Frame::Replicate { address: self.address, envelope });
    }

    fn answer(&mut self, request: RequestId, verdict: &Verdict) {
        self.node.reply(request, Reply::Verdict(verdict.clone()));
    }

    fn redirect(&mut self, request: RequestId) {
        self.node.reply(request, Reply::Interrupted);
    }

    fn propose(&mut self, epoch: Epoch, goal: Goal) {
        let Address { table, partition } = self.address;
        self.node.mover.propose(Reassignment { table, partition, epoch, goal });
    }
}

pub(crate) type SharedTable = Arc<LocalTable>;
