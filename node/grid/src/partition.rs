//! This node's part in one partition: its replica, and when that may serve.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use firesteel_metadata::{Assignment, Epoch, Goal, NodeId, Reassignment};
use firesteel_replication::planted::Bug;
use firesteel_replication::{Content, Envelope, Message, Outbox, Payload, Refusal, Replica, RequestId, Transition};
use firesteel_storage::{Entry, Keyspace, LogPosition, Timestamp};
use tokio::time::Instant;

use crate::barrier::Outgoing;
use crate::change::{Change, Verdict};
use crate::node::Node;
use crate::shard::Shard;
use crate::steady::Steady;
use crate::tx::Stage;
use crate::wire::{Address, Frame, Reply};
use crate::{Moment, Obstacle};

/// A wall clock that goes back by less than this is waited for.
const CLOCK_STEP_MILLIS: u64 = 1000;

pub(crate) struct Partition {
    pub replica: Replica<Shard>,
    pub address: Address,
    /// When the leases end that this node granted to the primaries before it.
    pub serve_after: Instant,
    /// When this node last learnt of a new term. With no primary, that is since when the partition has had none.
    pub term_began: Instant,
    /// When the partition restarted without its data, or 0. The primary before that may have had no backup, and a lease
    /// from a majority of voters instead.
    restarted: Epoch,
    clock: Timestamp,
    /// This node has asked to be taken out of the in-sync set in this epoch, so another may be promoted at any time.
    forfeited: bool,
    pub known_damaged: bool,
    /// The disk had no room for what would bring this copy up to date.
    pub starved: bool,
    steady: Arc<Steady>,
    /// Whether `steady` may hold it.
    is_steady: bool,
}

impl Partition {
    pub fn new(me: NodeId, address: Address, shard: Shard, steady: Arc<Steady>) -> Self {
        let now = Instant::now();
        Self {
            replica: Replica::new(me, shard),
            address,
            serve_after: now,
            term_began: now,
            restarted: Epoch::default(),
            clock: Timestamp(0),
            forfeited: false,
            known_damaged: false,
            starved: false,
            steady,
            is_steady: false,
        }
    }

    /// `restarted` is when any partition of the table last did.
    pub fn configure(&mut self, node: &Node, assignment: &Assignment, leases_end: Instant, restarted: Epoch) {
        if assignment.term != self.replica.assignment().term {
            self.term_began = Instant::now();
            self.replica.content_mut().locks.abdicate();
        }
        self.forfeited = false;
        let created = Epoch(self.address.table.0);
        let transition = self.act(node, |replica, out| replica.configure(assignment, out));
        if transition == Transition::Promoted {
            crate::tx::inherit(self.replica.content_mut());
        }
        if transition == Transition::Promoted && assignment.term != created {
            let began = assignment.born.max(assignment.recovered);
            self.serve_after = leases_end;
            self.restarted = if began == created { Epoch::default() } else { began.min(restarted) };
        }
    }

    /// Has the replica do something, and carries out what it asks for.
    #[inline]
    pub fn act<R>(&mut self, node: &Node, action: impl FnOnce(&mut Replica<Shard>, &mut Effects) -> R) -> R {
        self.unsteady();
        let held = self.replica.content().is_persistent().then(Vec::new);
        let mut effects = Effects { node, address: self.address, held, proposal: None, ends_a_copy: false };
        let result = action(&mut self.replica, &mut effects);
        // A copy that is about to be given up must not push out a sound one. Giving it up ends the epoch anyway.
        if let Some((epoch, goal)) = effects.proposal.filter(|_| self.is_sound()) {
            let Address { table, partition } = self.address;
            node.mover.propose(Reassignment { table, partition, epoch, goal });
        }
        // A store that failed meanwhile has not logged the change, and may come back from a crash without its fault.
        let held = effects.held.filter(|held| !held.is_empty() && !self.replica.content().is_damaged());
        if let (Some(held), Some(barrier)) = (held, &node.barrier) {
            let logged = self.logged();
            for outgoing in held {
                if effects.ends_a_copy {
                    barrier.send_after_sync(logged, outgoing);
                } else {
                    barrier.send_after(node, logged, outgoing);
                }
            }
        }
        self.spread_news(node);
        result
    }

    #[inline]
    fn unsteady(&mut self) {
        if std::mem::take(&mut self.is_steady) {
            self.steady.remove(self.address.partition);
        }
    }

    pub fn forfeit(&mut self) {
        self.unsteady();
        self.forfeited = true;
    }

    pub fn is_forfeited(&self) -> bool {
        self.forfeited
    }

    /// Wakes those who wait for a lock that has passed to them, and for events.
    #[inline]
    pub fn spread_news(&mut self, node: &Node) {
        let leads = self.replica.assignment().primary == Some(node.id);
        let shard = self.replica.content_mut();
        while let Some(waiter) = shard.locks.next_woken() {
            node.wake(waiter);
        }
        if shard.feed.take_fresh() && leads {
            shard.feed.announce(self.address.partition);
        }
    }

    /// Where the disk's log has to be before anything tells of the content as it is now.
    pub fn logged(&self) -> LogPosition {
        self.replica.content().store().logged()
    }

    pub fn is_sound(&self) -> bool {
        !self.forfeited && !self.replica.content().is_damaged()
    }

    /// Orders a change that nobody waits for. A refusal leaves it undone.
    pub fn order_own(&mut self, node: &Node, change: Change) {
        let _: Result<(), Refusal> =
            self.act(node, |replica, out| replica.write(None, |_, _| Ok((change, Verdict::Done)), out));
    }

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
        (now < self.serve_after || self.restarted.0 > node.outwaited.load(Ordering::Acquire))
            && !Bug::SkipLeaseWait.is_planted()
    }

    /// Whether this node may order writes. Backups refuse those of a deposed primary themselves, but a partition can
    /// also restart empty elsewhere, by its loss policy or by command. The majority's lease rules that out.
    #[inline]
    pub fn may_write(&self, node: &Node, now: Instant) -> Result<(), Obstacle> {
        self.replica.serving()?;
        if self.forfeited {
            return Err(Obstacle::Damaged);
        }
        if self.awaits_old_lease(node, now) {
            return Err(Obstacle::OldLease);
        }
        if node.cluster.has_majority_lease(now) { Ok(()) } else { Err(Obstacle::NoMajority) }
    }

    /// Whether it may order writes that change entries.
    #[inline]
    pub fn may_change(&self, node: &Node, now: Instant) -> Result<(), Obstacle> {
        self.may_write(node, now)?;
        if node.captures.holds_writes() { Err(Obstacle::Capturing) } else { Ok(()) }
    }

    /// Whether a crash now would leave the content as it is.
    #[inline]
    pub fn is_durable(&self, node: &Node) -> bool {
        let shard = self.replica.content();
        !shard.is_persistent() || node.barrier.as_ref().is_some_and(|it| it.has_passed(shard.store().logged()))
    }

    /// Whether the content was current at `now`, which must be after the request arrived.
    #[inline]
    pub fn may_read(&self, node: &Node, now: Instant) -> Result<(), Obstacle> {
        self.may_write(node, now)?;
        let leased = self.replica.backups().all(|backup| node.cluster.has_lease_from(backup, now));
        if leased { Ok(()) } else { Err(Obstacle::NoLease) }
    }

    /// As [`Self::may_read`], and sees to it that a missing lease is renewed or no longer needed.
    pub fn demand_read(&mut self, node: &Node, now: Instant) -> Result<(), Obstacle> {
        let allowed = self.may_read(node, now);
        if matches!(allowed, Err(Obstacle::NoLease | Obstacle::NoMajority)) {
            node.lease_wanted.notify_one();
        }
        if allowed == Err(Obstacle::NoLease) && !self.replica.has_uncommitted() {
            // A backup that owes the primary nothing is never found unreachable, and so never dropped.
            self.order_own(node, Change::Nothing);
        }
        allowed
    }

    /// For a count or a scan, which must not miss a transaction whose commit has been acknowledged.
    pub fn demand_read_all(&mut self, node: &Node, now: Instant) -> Result<(), Obstacle> {
        self.demand_read(node, now)?;
        if self.replica.content().locks.has_overdue(now) { Err(Obstacle::Committing) } else { Ok(()) }
    }

    /// As [`Self::demand_read_all`], and notes that until something happens here, only the leases need checking.
    pub fn vouch(&mut self, node: &Node, now: Instant) -> bool {
        let is_current = self.demand_read_all(node, now).is_ok();
        if is_current && self.replica.content().locks.unsettled().next().is_none() {
            self.is_steady = true;
            self.steady.add(self.address.partition, self.replica.backups());
        }
        is_current
    }

    /// What a read finds, or None if it has to be ordered like a write: the entry has expired, and an uncommitted
    /// write may have found it alive and renewed it.
    #[inline]
    pub fn read(&mut self, keyspace: Keyspace, key: &[u8], now: Timestamp) -> Result<Found<'_>, Obstacle> {
        if self.replica.content().locks.stage_of(keyspace, key) == Some(Stage::Prepared) {
            return Err(Obstacle::Committing);
        }
        let now = self.advance_clock(now);
        Ok(match self.replica.content().store().get(keyspace, key)? {
            Some(entry) if entry.is_expired(now) => (!self.replica.has_uncommitted()).then_some(None),
            found => Some(found),
        })
    }
}

type Found<'a> = Option<Option<Cow<'a, Entry>>>;

/// Carries out what one replica asks for.
pub(crate) struct Effects<'a> {
    node: &'a Node,
    address: Address,
    /// Where the content is persistent: what has to wait until that is durable.
    held: Option<Vec<Outgoing>>,
    proposal: Option<(Epoch, Goal)>,
    /// Whether the replica is loading the last piece of a transfer.
    pub ends_a_copy: bool,
}

impl Outbox<Shard> for Effects<'_> {
    fn send(&mut self, to: NodeId, envelope: Envelope<Shard>) {
        match &envelope.message {
            Message::Append { .. } | Message::Recover(_) | Message::Chunk(_) if self.node.is_jammed(to) => return,
            Message::Chunk(chunk) => self.node.counters.sent.count(chunk.piece.bytes(), chunk.through.is_some()),
            _ => {}
        }
        match self.held.as_mut().filter(|_| envelope.message.vouches()) {
            Some(held) => held.push(Outgoing::Replicate(to, self.address, Box::new(envelope))),
            None => self.node.send(to, &Frame::Replicate { address: self.address, envelope }),
        }
    }

    fn answer(&mut self, request: RequestId, verdict: &Verdict) {
        let reply = Reply::Verdict(verdict.clone());
        match &mut self.held {
            Some(held) => held.push(Outgoing::Reply(request, reply)),
            None => self.node.reply(request, reply),
        }
    }

    fn redirect(&mut self, request: RequestId) {
        self.node.reply(request, Reply::Interrupted);
    }

    fn propose(&mut self, epoch: Epoch, goal: Goal) {
        self.proposal = Some((epoch, goal));
    }
}
