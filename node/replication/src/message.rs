//! What the copies of a partition say to each other. These types are part of the peer protocol.

use serde::{Deserialize, Serialize};

use crate::{Content, Epoch, Payload, Position, RequestId, Seq};

/// One write in a partition's history.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Record<C: Content> {
    /// The term in which it was ordered, which a later primary leaves as it is.
    pub term: Epoch,
    pub seq: Seq,
    /// None for the primary's own housekeeping, which nobody waits for.
    pub request: Option<RequestId>,
    pub change: C::Change,
    pub answer: C::Answer,
}

impl<C: Content> Record<C> {
    pub(crate) fn bytes(&self) -> usize {
        self.change.bytes() + self.answer.bytes()
    }
}

impl<C: Content> Clone for Record<C> {
    fn clone(&self) -> Self {
        Self { change: self.change.clone(), answer: self.answer.clone(), ..*self }
    }
}

/// One step of the transfer of a partition to a new copy.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Chunk<C: Content> {
    /// A primary makes at most one transfer in an epoch, so this names it.
    pub epoch: Epoch,
    pub index: u64,
    pub piece: C::Piece,
    /// Answers that retries may still ask for.
    pub answers: Vec<(RequestId, C::Answer)>,
    /// In the last chunk: the last write that the snapshot holds.
    pub through: Option<Position>,
}

impl<C: Content> Clone for Chunk<C> {
    fn clone(&self) -> Self {
        Self { piece: self.piece.clone(), answers: self.answers.clone(), ..*self }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub enum Message<C: Content> {
    /// To a backup. Every other copy has the records through `stable`, so it need not keep them.
    Append { record: Record<C>, stable: Seq },
    /// To a backup, when no further `Append` came to say so.
    Stable(Seq),
    /// To the primary: the sender has every record through this one.
    Ack(Seq),
    /// To a backup: how far are you, and what do you have beyond `last`?
    Probe { last: Seq, round: u64 },
    /// To a new primary, in answer to a `Probe`: a record that it lacks.
    Recover(Record<C>),
    /// To the primary, ending the answer to a `Probe`, whose fields it repeats as `asked` and `round`.
    Position { last: Seq, asked: Seq, round: u64 },
    /// To a new copy.
    Chunk(Box<Chunk<C>>),
    /// To the primary.
    ChunkLoaded { epoch: Epoch, index: u64, receipt: C::Receipt },
}

impl<C: Content> Message<C> {
    /// Whether it tells the primary what the sender holds, which must be durable first.
    pub fn vouches(&self) -> bool {
        matches!(self, Self::Ack(_) | Self::Position { .. } | Self::ChunkLoaded { .. })
    }
}

/// A message, and the term of the primary that sent it or is meant to get it.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Envelope<C: Content> {
    pub term: Epoch,
    pub message: Message<C>,
}
