//! The role that orders a partition's writes, and moves it.

use smallvec::SmallVec;

use crate::log::Log;
use crate::planted::Bug;
use crate::transfer::{Step, Transfer};
use crate::{Assignment, Content, Envelope, Epoch, Goal, Message, NodeId, Outbox, Record, RequestId, Seq};

/// Uncommitted writes in one partition. Each new write looks through them, so this also bounds its cost.
const MAX_UNCOMMITTED: u64 = 1024;
/// Records kept for copies that lack them, those written during a transfer included. Past either, writes wait.
const MAX_KEPT_RECORDS: usize = 1 << 17;
const MAX_KEPT_BYTES: usize = 64 << 20;
/// A copy that owes an answer and gives none for this many ticks is dropped. The metadata group notices a silent node
/// long before; this is for a link that is down between two nodes that the group can both reach.
pub(crate) const PATIENCE_TICKS: u32 = 50;

/// Why a write was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("this node is not its primary")]
    NotPrimary,
    #[error("its new primary is still comparing histories with the backups")]
    Settling,
    #[error("its primary is confirming that it goes on without a copy")]
    Confirming,
    #[error("it is being handed over to another node")]
    HandingOver,
    #[error("too many of its writes are waiting for a backup")]
    Backlogged,
}

/// A copy that writes wait for.
struct Follower {
    node: NodeId,
    /// None until a new primary has heard from it.
    acked: Option<Seq>,
    told_stable: Seq,
    /// Rises with each resend, so that the answers to earlier probes do not cause another.
    round: u64,
    /// Since it last made progress, while it owes an answer.
    idle_ticks: u32,
}

impl Follower {
    fn new(node: NodeId, acked: Option<Seq>) -> Self {
        Self { node, acked, told_stable: Seq(0), round: 0, idle_ticks: 0 }
    }

    fn raise(&mut self, acked: Seq) {
        if self.acked < Some(acked) {
            (self.acked, self.idle_ticks) = (Some(acked), 0);
        }
    }
}

/// The stages of a move, in order. Each lasts at most until the next epoch.
enum Stage<C: Content> {
    Steady,
    Copying(Goal, Box<Transfer<C>>),
    /// The new copy is a follower. Records through this one were sent without regard for it, so it needs them before
    /// it can be in sync.
    CatchingUp(Goal, Seq),
    /// The goal names another primary. No write is taken, and those under way finish.
    Draining(Goal),
    Proposed(Goal),
}

pub(crate) struct Primary<C: Content> {
    me: NodeId,
    term: Epoch,
    epoch: Epoch,
    followers: SmallVec<[Follower; 1]>,
    /// Whether all copies have been seen to hold the same history in this term.
    settled: bool,
    /// Whether the metadata takes some copy to be complete that is no follower. Nothing may commit meanwhile.
    confirming: bool,
    stage: Stage<C>,
    /// The goal that changes nothing.
    as_is: Goal,
}

impl<C: Content> Primary<C> {
    pub fn new(me: NodeId, assignment: &Assignment, log: &mut Log<C>, out: &mut impl Outbox<C>) -> Self {
        // The first primary of a history knows that every copy is empty.
        let acked = (assignment.term == assignment.born).then_some(Seq(0));
        let backups = assignment.in_sync.iter().filter(|&&node| node != me);
        let mut primary = Self {
            me,
            term: assignment.term,
            epoch: assignment.epoch,
            followers: backups.map(|&node| Follower::new(node, acked)).collect(),
            settled: false,
            confirming: false,
            stage: Stage::Steady,
            as_is: Goal { primary: me, in_sync: assignment.in_sync.clone() },
        };
        for follower in primary.followers.iter().filter(|follower| follower.acked.is_none()) {
            primary.send(follower.node, Message::Probe { last: log.last(), round: follower.round }, out);
        }
        primary.begin_epoch(assignment, log, out);
        primary
    }

    /// Takes on a new epoch of the same term.
    pub fn reconfigure(&mut self, assignment: &Assignment, log: &mut Log<C>, out: &mut impl Outbox<C>) {
        self.followers.retain(|follower| assignment.in_sync.contains(&follower.node));
        assert_eq!(self.followers.len() + 1, assignment.in_sync.len(), "an in-sync copy that the primary never filled");
        (self.epoch, self.stage) = (assignment.epoch, Stage::Steady);
        self.as_is.in_sync.clone_from(&assignment.in_sync);
        self.begin_epoch(assignment, log, out);
    }

    fn begin_epoch(&mut self, assignment: &Assignment, log: &mut Log<C>, out: &mut impl Outbox<C>) {
        self.confirming = !assignment.eligible.is_empty();
        if self.confirming {
            self.propose_instead(self.as_is.clone(), log, out);
        }
        self.progress(log, out);
    }

    pub fn backups(&self) -> impl Iterator<Item = NodeId> {
        self.followers.iter().map(|follower| follower.node)
    }

    pub fn serving(&self) -> Result<(), Refusal> {
        match &self.stage {
            // Reads too: that copy could recover the partition, and this primary no longer asks it for a lease.
            _ if self.confirming => Err(Refusal::Confirming),
            _ if !self.settled => Err(Refusal::Settling),
            Stage::Draining(goal) | Stage::Proposed(goal) if goal.primary != self.me => Err(Refusal::HandingOver),
            _ => Ok(()),
        }
    }

    /// Whether no other node needs to hear of a write.
    pub fn is_alone(&self) -> bool {
        self.followers.is_empty() && matches!(self.stage, Stage::Steady)
    }

    /// The goal of the move under way.
    pub fn goal(&self) -> Option<&Goal> {
        match &self.stage {
            Stage::Steady => None,
            Stage::Copying(goal, _) | Stage::CatchingUp(goal, _) | Stage::Draining(goal) | Stage::Proposed(goal) => {
                Some(goal)
            }
        }
    }

    pub fn is_copying(&self) -> bool {
        matches!(self.stage, Stage::Copying(..))
    }

    pub fn has_room(&self, log: &Log<C>) -> Result<(), Refusal> {
        let (records, bytes) = log.kept();
        let full =
            log.last().0 - log.applied().0 >= MAX_UNCOMMITTED || records >= MAX_KEPT_RECORDS || bytes >= MAX_KEPT_BYTES;
        if full { Err(Refusal::Backlogged) } else { Ok(()) }
    }

    pub fn append(
        &mut self,
        request: Option<RequestId>,
        (change, answer): (C::Change, C::Answer),
        log: &mut Log<C>,
        out: &mut impl Outbox<C>,
    ) {
        let record = Record { term: self.term, seq: log.last().next(), request, change, answer };
        if let Some(request) = request.filter(|_| Bug::AnswerEarly.is_planted()) {
            out.answer(request, &record.answer);
        }
        for index in 0..self.followers.len() {
            self.send_record(index, &record, out);
        }
        log.push(record);
        self.progress(log, out);
    }

    pub fn receive(&mut self, from: NodeId, message: Message<C>, log: &mut Log<C>, out: &mut impl Outbox<C>) {
        match (message, self.followers.iter().position(|follower| follower.node == from)) {
            (Message::ChunkLoaded { epoch, index, receipt }, None) => {
                if matches!(&self.stage, Stage::Copying(_, transfer) if transfer.awaits(from, epoch, index)) {
                    self.chunk_loaded(receipt, log, out);
                }
            }
            (Message::Recover(record), Some(_)) if !self.settled => {
                let before = log.last();
                log.extend(record);
                // Followers that have been heard from are sent everything, as they would be a new write.
                for index in 0..self.followers.len() {
                    if self.followers[index].acked.is_some() {
                        self.resend(index, before, log, out);
                    }
                }
            }
            (Message::Ack(seq), Some(index)) if seq <= log.last() && self.followers[index].acked.is_some() => {
                self.followers[index].raise(seq);
            }
            // A follower that is still ahead has records that were lost on the way here: the next tick asks again.
            (Message::Position { last, asked, round }, Some(index)) if last <= log.last() => {
                let follower = &mut self.followers[index];
                // Links keep order, so what it lacked when it got the probe was lost, or never sent.
                let lacks = follower.acked.is_none() || (last < asked && round == follower.round);
                follower.raise(last);
                if lacks {
                    follower.round += 1;
                    self.resend(index, last, log, out);
                }
            }
            _ => {}
        }
        self.progress(log, out);
    }

    /// Starts a move, unless one is under way or the term has only just begun.
    pub fn pursue(&mut self, goal: Goal, log: &mut Log<C>, out: &mut impl Outbox<C>) {
        if !self.settled || !matches!(self.stage, Stage::Steady) {
            return;
        }
        let mut newcomers = goal.in_sync.iter().copied().filter(|node| !self.as_is.in_sync.contains(node));
        let newcomer = newcomers.next();
        assert!(newcomers.next().is_none(), "a move adds one copy at a time");
        self.stage = match newcomer {
            Some(node) => {
                let Some(transfer) = Transfer::new(node, self.epoch, log) else { return };
                self.send(node, transfer.message(), out);
                Stage::Copying(goal, Box::new(transfer))
            }
            None => Stage::CatchingUp(goal, Seq(0)),
        };
        self.progress(log, out);
    }

    /// Gives up the move under way, if it has not been proposed.
    pub fn abandon(&mut self, log: &mut Log<C>, out: &mut impl Outbox<C>) {
        if !matches!(self.stage, Stage::Steady) {
            self.propose_instead(self.as_is.clone(), log, out);
        }
    }

    pub fn tick(&mut self, log: &mut Log<C>, out: &mut impl Outbox<C>) {
        for index in 0..self.followers.len() {
            let stable = self.stable_for(index).min(log.last());
            let follower = &mut self.followers[index];
            let (node, round) = (follower.node, follower.round);
            follower.idle_ticks = if follower.acked == Some(log.last()) { 0 } else { follower.idle_ticks + 1 };
            let overdue = follower.idle_ticks > 1;
            if follower.told_stable < stable {
                follower.told_stable = stable;
                self.send(node, Message::Stable(stable), out);
            }
            if overdue {
                self.send(node, Message::Probe { last: log.last(), round }, out);
            }
        }
        let silent = |node: NodeId| self.followers.iter().any(|it| it.node == node && it.idle_ticks >= PATIENCE_TICKS);
        if self.backups().any(silent) {
            let in_sync = self.as_is.in_sync.iter().copied().filter(|&node| !silent(node)).collect();
            self.propose_instead(Goal { primary: self.me, in_sync }, log, out);
        }
        if let Stage::Copying(_, transfer) = &mut self.stage {
            if transfer.tick() {
                out.send(transfer.to, Envelope { term: self.term, message: transfer.message() });
            }
            if transfer.idle_ticks >= PATIENCE_TICKS {
                self.abandon(log, out);
            }
        }
    }

    /// Replaces the move under way by a goal that adds no copy. Even one that changes nothing is proposed: the new epoch
    /// tells a half-filled copy to let go.
    fn propose_instead(&mut self, goal: Goal, log: &mut Log<C>, out: &mut impl Outbox<C>) {
        if !matches!(self.stage, Stage::Proposed(_)) {
            self.followers.retain(|follower| self.as_is.in_sync.contains(&follower.node));
            out.propose(self.epoch, goal.clone());
            self.stage = Stage::Proposed(goal);
            self.progress(log, out);
        }
    }

    fn chunk_loaded(&mut self, receipt: C::Receipt, log: &mut Log<C>, out: &mut impl Outbox<C>) {
        let Stage::Copying(goal, transfer) = &mut self.stage else { return };
        let (newcomer, through) = (transfer.to, transfer.through().seq);
        match transfer.advance(receipt) {
            Step::NextChunk => out.send(newcomer, Envelope { term: self.term, message: transfer.message() }),
            Step::Unreadable => self.abandon(log, out),
            Step::Finished => {
                self.stage = Stage::CatchingUp(goal.clone(), log.last());
                self.followers.push(Follower::new(newcomer, Some(through)));
                self.resend(self.followers.len() - 1, through, log, out);
            }
        }
    }

    /// Commits what every follower has, and takes the move as far as that allows.
    fn progress(&mut self, log: &mut Log<C>, out: &mut impl Outbox<C>) {
        if self.confirming {
            return;
        }
        // None is less than any number, so one follower that has not been heard from holds everything back.
        let Some(everywhere) = self.followers.iter().map(|follower| follower.acked).min().unwrap_or(Some(log.last()))
        else {
            return;
        };
        log.apply_through(everywhere, |record| {
            if let Some(request) = record.request {
                out.answer(request, &record.answer);
            }
        });
        log.trim(match &self.stage {
            Stage::Copying(_, transfer) => everywhere.min(transfer.through().seq),
            _ => everywhere,
        });
        let drained = everywhere == log.last();
        self.settled |= drained;

        let (Stage::CatchingUp(goal, _) | Stage::Draining(goal)) = &self.stage else { return };
        if matches!(self.stage, Stage::CatchingUp(_, needed) if everywhere < needed) {
            return;
        }
        self.stage = if goal.primary == self.me || drained {
            out.propose(self.epoch, goal.clone());
            Stage::Proposed(goal.clone())
        } else {
            Stage::Draining(goal.clone())
        };
    }

    /// The records that the follower need not keep, because every other follower has them.
    fn stable_for(&self, index: usize) -> Seq {
        let others = self.followers.iter().enumerate().filter(|(other, _)| *other != index);
        others.map(|(_, follower)| follower.acked.unwrap_or_default()).min().unwrap_or(Seq(u64::MAX))
    }

    fn resend(&mut self, index: usize, after: Seq, log: &Log<C>, out: &mut impl Outbox<C>) {
        log.after(after).for_each(|record| self.send_record(index, record, out));
    }

    fn send_record(&mut self, index: usize, record: &Record<C>, out: &mut impl Outbox<C>) {
        let stable = self.stable_for(index).min(record.seq);
        self.followers[index].told_stable = stable;
        self.send(self.followers[index].node, Message::Append { record: record.clone(), stable }, out);
    }

    fn send(&self, to: NodeId, message: Message<C>, out: &mut impl Outbox<C>) {
        out.send(to, Envelope { term: self.term, message });
    }
}
