//! What a replica is given: the content that it keeps in step, and a place to put its effects.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Envelope, Epoch, Goal, Mark, NodeId, RequestId};

/// Something that travels between copies.
pub trait Payload: Clone + Serialize + DeserializeOwned {
    /// About how much memory it holds, for the bounds on queues.
    fn bytes(&self) -> usize;
}

/// What is replicated. Copies that apply the same changes in the same order must end up the same.
pub trait Content: Sized {
    type Change: Payload;
    /// What the client is told of a change.
    type Answer: Payload;
    /// The content at one moment, whatever is applied later.
    type Snapshot;
    /// A piece of a snapshot, small enough for one message.
    type Piece: Payload;
    /// A new copy's answer to a piece, which may tell what it holds already.
    type Receipt: Payload + Default;

    fn apply(&mut self, change: &Self::Change);
    /// Ends what must survive a crash as a whole or not at all.
    fn seal(&mut self, mark: Mark);
    /// As last sealed. None if the content is blank, or is not kept on disk.
    fn mark(&self) -> Option<Mark>;
    /// Whether some of it cannot be read. That lasts until it is cleared.
    fn is_damaged(&self) -> bool;
    /// The copy is no longer in sync or being filled. It keeps what is on disk, and nothing else.
    fn set_aside(&mut self);
    fn clear(&mut self);

    fn snapshot(&self) -> Self::Snapshot;
    /// Takes the next piece off a snapshot, given the receipt for the one before, and tells whether more are left. None
    /// if the snapshot cannot be read.
    fn cut(snapshot: &mut Self::Snapshot, receipt: Self::Receipt) -> Option<(Self::Piece, bool)>;
    /// After all of a snapshot's pieces the content equals it, whatever it held before. None if it cannot be read.
    fn load(&mut self, piece: Self::Piece) -> Option<Self::Receipt>;
}

/// Where a replica's effects go. None of these may block or call the replica back.
pub trait Outbox<C: Content> {
    fn send(&mut self, to: NodeId, envelope: Envelope<C>);
    /// The request is on every in-sync copy.
    fn answer(&mut self, request: RequestId, answer: &C::Answer);
    /// This node is no longer the primary. The request may or may not have survived; a retry finds out.
    fn redirect(&mut self, request: RequestId);
    /// Asks the metadata group for the goal, if the partition's epoch is still `epoch`. The replica says this once, so
    /// the driver keeps asking until the group has answered.
    fn propose(&mut self, epoch: Epoch, goal: Goal);
}
