//! The primary's side of sending a snapshot to a new copy: one chunk at a time, each sent until it is answered.

use crate::log::Log;
use crate::{Chunk, Content, Epoch, Message, NodeId, Payload, Position, RequestId};

/// The answers in one chunk, beyond the first, take at most this much.
const ANSWER_BYTES_PER_CHUNK: usize = 256 << 10;

pub(crate) struct Transfer<C: Content> {
    pub to: NodeId,
    rest: Rest<C>,
    in_flight: Chunk<C>,
    /// Since the chunk in flight was first sent.
    pub idle_ticks: u32,
}

/// What has not been sent yet.
struct Rest<C: Content> {
    through: Position,
    snapshot: C::Snapshot,
    answers: Vec<(RequestId, C::Answer)>,
}

/// What follows a chunk that was loaded.
pub(crate) enum Step {
    NextChunk,
    Finished,
    Unreadable,
}

impl<C: Content> Transfer<C> {
    /// None if the content cannot be read.
    pub fn new(to: NodeId, epoch: Epoch, log: &Log<C>) -> Option<Self> {
        let through = log.position();
        let mut rest = Rest { through, snapshot: log.content.snapshot(), answers: log.answers.through(through.seq) };
        let in_flight = rest.cut(epoch, 0, Default::default())?;
        Some(Self { to, rest, in_flight, idle_ticks: 0 })
    }

    /// The last record that the snapshot holds.
    pub fn through(&self) -> Position {
        self.rest.through
    }

    pub fn message(&self) -> Message<C> {
        Message::Chunk(Box::new(self.in_flight.clone()))
    }

    pub fn awaits(&self, from: NodeId, epoch: Epoch, index: u64) -> bool {
        (from, epoch, index) == (self.to, self.in_flight.epoch, self.in_flight.index)
    }

    pub fn advance(&mut self, receipt: C::Receipt) -> Step {
        let Chunk { epoch, index, through: None, .. } = self.in_flight else { return Step::Finished };
        let Some(next) = self.rest.cut(epoch, index + 1, receipt) else { return Step::Unreadable };
        (self.in_flight, self.idle_ticks) = (next, 0);
        Step::NextChunk
    }

    /// Returns whether to send the chunk again. The waits double, so repeats do not pile up on a slow link.
    pub fn tick(&mut self) -> bool {
        self.idle_ticks += 1;
        self.idle_ticks >= 4 && self.idle_ticks.is_power_of_two()
    }
}

impl<C: Content> Rest<C> {
    fn cut(&mut self, epoch: Epoch, index: u64, receipt: C::Receipt) -> Option<Chunk<C>> {
        let (piece, more) = C::cut(&mut self.snapshot, receipt)?;
        let (mut answers, mut bytes) = (Vec::new(), 0);
        while let Some(next) = self.answers.pop_if(|_| bytes < ANSWER_BYTES_PER_CHUNK) {
            bytes += size_of::<RequestId>() + next.1.bytes();
            answers.push(next);
        }
        let through = (!more && self.answers.is_empty()).then_some(self.through);
        Some(Chunk { epoch, index, piece, answers, through })
    }
}
