//! What a replica is given: the content that it keeps in step, and a place to put its effects.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Envelope, Epoch, Goal, NodeId, RequestId};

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

    fn apply(&mut self, change: &Self::Change);
    fn clear(&mut self);
    fn snapshot(&self) -> Self::Snapshot;
    /// Takes the next piece off a snapshot, and tells whether more are left.
    fn cut(snapshot: &mut Self::Snapshot) -> (Self::Piece, bool);
    fn load(&mut self, piece: Self::Piece);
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
