//! The primary's side of sending a snapshot to a new copy: one chunk at a time, each sent until it is answered.

use crate::log::Log;
use crate::{Chunk, Content, Epoch, Message, NodeId, Payload, RequestId, Seq};

/// The answers in one chunk, beyond the first, take at most this much.
const ANSWER_BYTES_PER_CHUNK: usize = 256 << 10;

pub(crate) struct Transfer<C: Content> {
    pub to: NodeId,
    /// The last record that the snapshot holds.
    pub through: Seq,
    snapshot: C::Snapshot,
    answers: Vec<(RequestId, C::Answer)>,
    in_flight: Chunk<C>,
    /// Since the chunk in flight was first sent.
    pub idle_ticks: u32,
}

impl<C: Content> Transfer<C> {
    pub fn new(to: NodeId, epoch: Epoch, log: &Log<C>) -> Self {
        let through = log.applied();
        let (mut snapshot, mut answers) = (log.content.snapshot(), log.answers.through(through));
        let in_flight = cut(&mut snapshot, &mut answers, epoch, 0, through);
        Self { to, through, snapshot, answers, in_flight, idle_ticks: 0 }
    }

    pub fn message(&self) -> Message<C> {
        Message::Chunk(Box::new(self.in_flight.clone()))
    }

    pub fn awaits(&self, from: NodeId, epoch: Epoch, index: u64) -> bool {
        (from, epoch, index) == (self.to, self.in_flight.epoch, self.in_flight.index)
    }

    /// Moves on from a chunk that was loaded. Returns false if that was the last.
    pub fn advance(&mut self) -> bool {
        let Chunk { epoch, index, through: None, .. } = self.in_flight else { return false };
        self.in_flight = cut(&mut self.snapshot, &mut self.answers, epoch, index + 1, self.through);
        self.idle_ticks = 0;
        true
    }

    /// Returns whether to send the chunk again. The waits double, so repeats do not pile up on a slow link.
    pub fn tick(&mut self) -> bool {
        self.idle_ticks += 1;
        self.idle_ticks >= 4 && self.idle_ticks.is_power_of_two()
    }
}

fn cut<C: Content>(
    snapshot: &mut C::Snapshot,
    all_answers: &mut Vec<(RequestId, C::Answer)>,
    epoch: Epoch,
    index: u64,
    through: Seq,
) -> Chunk<C> {
    let (piece, more) = C::cut(snapshot);
    let (mut answers, mut bytes) = (Vec::new(), 0);
    while let Some(next) = all_answers.pop_if(|_| bytes < ANSWER_BYTES_PER_CHUNK) {
        bytes += size_of::<RequestId>() + next.1.bytes();
        answers.push(next);
    }
    Chunk { epoch, index, piece, answers, through: (!more && all_answers.is_empty()).then_some(through) }
}
