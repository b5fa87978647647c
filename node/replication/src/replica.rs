//! One node's part in one partition, through all the roles that assignments give it.

use crate::log::Log;
use crate::planted::Bug;
use crate::primary::Primary;
use crate::{Assignment, Content, Envelope, Goal, Message, NodeId, Outbox, Position, Refusal, RequestId, backup};

enum Role<C: Content> {
    /// Holds nothing but what an earlier role, or an earlier run, left on disk.
    Absent,
    /// Holds part of a snapshot.
    Filling {
        /// The last chunk that was loaded.
        index: u64,
        receipt: C::Receipt,
    },
    /// Holds a prefix of the history: as an in-sync copy, or as one that is about to be.
    Backup,
    Primary(Primary<C>),
}

/// A message from an epoch that this node has not seen yet. Deliver it again after the next assignment.
pub struct Early<C: Content>(pub Envelope<C>);

/// What an assignment meant for this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transition {
    /// A new term began with this node as primary.
    Promoted,
    Other,
}

pub struct Replica<C: Content> {
    me: NodeId,
    assignment: Assignment,
    role: Role<C>,
    log: Log<C>,
}

impl<C: Content> Replica<C> {
    /// A replica with no role yet.
    pub fn new(me: NodeId, content: C) -> Self {
        Self { me, assignment: Assignment::default(), role: Role::Absent, log: Log::new(content) }
    }

    pub fn assignment(&self) -> &Assignment {
        &self.assignment
    }

    /// On a primary that is [serving](Self::serving): every committed write and no other.
    pub fn content(&self) -> &C {
        &self.log.content
    }

    /// For changes that every copy makes by itself, outside the history.
    pub fn content_mut(&mut self) -> &mut C {
        &mut self.log.content
    }

    /// Acts on what the metadata group decided. Assignments may be skipped, but come in order.
    pub fn configure(&mut self, new: &Assignment, out: &mut impl Outbox<C>) -> Transition {
        if new.epoch <= self.assignment.epoch {
            return Transition::Other;
        }
        let old = std::mem::replace(&mut self.assignment, new.clone());
        if let Role::Primary(primary) = &mut self.role {
            if new.term == old.term {
                primary.reconfigure(new, &mut self.log, out);
                return Transition::Other;
            }
            // Like a backup, it now holds records that may or may not turn out to be committed.
            self.log
                .apply_through(self.log.last(), |record| record.request.into_iter().for_each(|id| out.redirect(id)));
            self.role = Role::Backup;
        }
        let in_sync = new.in_sync.contains(&self.me);
        if !in_sync {
            self.log.set_aside(new.born);
            self.role = Role::Absent;
        } else if (new.born, new.recovered) != (old.born, old.recovered) {
            self.log.take_up(new);
            self.role = Role::Backup;
        }
        assert!(!in_sync || matches!(self.role, Role::Backup), "in sync without a whole copy");
        if new.primary != Some(self.me) {
            return Transition::Other;
        }
        self.role = Role::Primary(Primary::new(self.me, new, &mut self.log, out));
        Transition::Promoted
    }

    pub fn receive(&mut self, from: NodeId, envelope: Envelope<C>, out: &mut impl Outbox<C>) -> Result<(), Early<C>> {
        let (term, epoch) = (self.assignment.term, self.assignment.epoch);
        let chunk_epoch = if let Message::Chunk(chunk) = &envelope.message { chunk.epoch } else { epoch };
        if envelope.term > term || chunk_epoch > epoch {
            return Err(Early(envelope));
        }
        let term = if Bug::IgnoreEpoch.is_planted() { envelope.term } else { term };
        if envelope.term < term || chunk_epoch < epoch || self.log.content.is_damaged() {
            return Ok(());
        }
        let next_chunk = if let Role::Filling { index, .. } = self.role { index + 1 } else { 0 };
        match (&mut self.role, envelope.message) {
            (Role::Primary(primary), message) => primary.receive(from, message, &mut self.log, out),
            (Role::Backup, message) => {
                backup::follow(&mut self.log, message, |message| out.send(from, Envelope { term, message }));
            }
            (Role::Filling { index, receipt }, Message::Chunk(chunk)) if chunk.index == *index => {
                let message = Message::ChunkLoaded { epoch, index: *index, receipt: receipt.clone() };
                out.send(from, Envelope { term, message });
            }
            (Role::Absent | Role::Filling { .. }, Message::Chunk(chunk)) if chunk.index == next_chunk => {
                let (index, is_last) = (chunk.index, chunk.through.is_some());
                let Some(receipt) = self.log.load(*chunk) else { return Ok(()) };
                self.role = if is_last { Role::Backup } else { Role::Filling { index, receipt: receipt.clone() } };
                out.send(from, Envelope { term, message: Message::ChunkLoaded { epoch, index, receipt } });
            }
            (Role::Absent | Role::Filling { .. }, _) => {}
        }
        Ok(())
    }

    /// Repeats what seems lost, gives up on silent copies, and forgets the answers that no retry can ask for any more.
    pub fn tick(&mut self, is_finished: impl Fn(RequestId) -> bool, out: &mut impl Outbox<C>) {
        if let Role::Primary(primary) = &mut self.role {
            primary.tick(&mut self.log, out);
        }
        self.log.answers.tick(is_finished);
        self.log.shrink();
    }

    /// Whether it has no part in the partition now, so that its content is a mere leftover.
    pub fn is_absent(&self) -> bool {
        matches!(self.role, Role::Absent)
    }

    fn primary(&self) -> Option<&Primary<C>> {
        if let Role::Primary(primary) = &self.role { Some(primary) } else { None }
    }

    /// Whether this replica may answer clients, leases aside.
    pub fn serving(&self) -> Result<(), Refusal> {
        self.primary().ok_or(Refusal::NotPrimary)?.serving()
    }

    /// The nodes that could be promoted in this primary's place.
    pub fn backups(&self) -> impl Iterator<Item = NodeId> {
        self.primary().into_iter().flat_map(Primary::backups)
    }

    /// Whether a write is waiting for a backup.
    pub fn has_uncommitted(&self) -> bool {
        self.log.applied() < self.log.last()
    }

    /// The changes that wait for a backup.
    pub fn uncommitted(&self) -> impl Iterator<Item = &C::Change> {
        self.log.after(self.log.applied()).map(|record| &record.change)
    }

    /// Orders a write. `decide` sees the committed content and the uncommitted changes, the newest first. What it returns
    /// is ordered for certain, so it may note that in whatever part of the content is not replicated. The answer comes
    /// through the outbox; for a request that was seen before, it is the first answer and `decide` is not called.
    pub fn write<O: Outbox<C>, E: From<Refusal>>(
        &mut self,
        request: Option<RequestId>,
        decide: impl FnOnce(&mut C, &mut dyn Iterator<Item = &C::Change>) -> Result<(C::Change, C::Answer), E>,
        out: &mut O,
    ) -> Result<(), E> {
        let Role::Primary(primary) = &mut self.role else { return Err(Refusal::NotPrimary.into()) };
        primary.serving()?;
        if let Some(request) = request
            && let Some((seq, answer)) = self.log.answers.get(request)
        {
            if seq <= self.log.applied() {
                out.answer(request, answer);
            }
            return Ok(());
        }
        primary.has_room(&self.log)?;
        let decision = {
            let (content, mut uncommitted) = self.log.split();
            decide(content, &mut uncommitted)?
        };
        primary.append(request, decision, &mut self.log, out);
        Ok(())
    }

    /// The content, to make one write to it directly, if this is the only copy and it is not being copied. The write
    /// leaves no record and no mark, so it must be one that is never retried, to content that is not persistent.
    pub fn write_alone(&mut self) -> Option<&mut C> {
        self.primary().filter(|primary| primary.is_alone())?;
        self.log.skip_to(Position { term: self.assignment.term, seq: self.log.last().next() });
        Some(&mut self.log.content)
    }

    /// Starts a move towards the goal, which may add one copy, if this is a serving primary with no move under way.
    pub fn pursue(&mut self, goal: Goal, out: &mut impl Outbox<C>) {
        if let Role::Primary(primary) = &mut self.role {
            primary.pursue(goal, &mut self.log, out);
        }
    }

    /// Gives up the move under way, unless it has been proposed already.
    pub fn abandon(&mut self, out: &mut impl Outbox<C>) {
        if let Role::Primary(primary) = &mut self.role {
            primary.abandon(&mut self.log, out);
        }
    }

    /// The goal of the move under way.
    pub fn goal(&self) -> Option<&Goal> {
        self.primary()?.goal()
    }

    /// Whether this is a primary that is sending a snapshot.
    pub fn is_copying(&self) -> bool {
        self.primary().is_some_and(Primary::is_copying)
    }
}
