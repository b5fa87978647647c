//! One partition's replication protocol, as a state machine with no I/O.
//!
//! The scheme is primary-backup under an outside authority, as in PacificA: the metadata group names a partition's
//! primary and its in-sync copies in an [`Assignment`], and a [`Replica`] on each node acts on it.
//!
//! # A write
//!
//! The primary decides the write against everything before it, numbers it and sends it to each in-sync backup. A backup
//! applies it and answers. When all have, the primary applies it too and answers the client. So the primary's content
//! holds only writes that every in-sync copy has, and any of those may be promoted.
//!
//! # A failover
//!
//! The old primary's last writes may have reached only some backups. Each backup keeps the records that another might
//! lack, so the new primary asks all for theirs, and serves once every copy is as long as the longest. The histories of
//! in-sync copies are thus always prefixes of one another, and nothing is ever undone. Records carry their request's id
//! and answer, so the client's retry gets the first answer instead of being applied again.
//!
//! # A move
//!
//! The primary sends the new copy a snapshot, then the writes made meanwhile, and from then on waits for it like any
//! backup. Only then does it propose the new assignment. If that names another primary, it first stops serving. Any new
//! epoch ends a move, finished or not.
//!
//! # A restart
//!
//! Content that is kept on disk is sealed with a [`Mark`] after every change. A copy that leaves the in-sync set keeps
//! such content: a later move then has less to send, and if every other copy is gone the metadata group can recover
//! the partition from it. Until the primary has confirmed that it goes on without a copy, it commits nothing, so that
//! copy is known to be complete.
//!
//! # What the driver owes
//!
//! - An answer, a read and a message to the primary leave only once the content, as it then is, is durable.
//! - A write is offered only in the term for which it was sent. A stray one from an earlier term may have been applied,
//!   and its answer forgotten before this copy was filled.
//! - Messages between two nodes may be lost, but arrive in order unless [`Replica::receive`] handed them back as early.
//! - [`Replica::tick`] is called about ten times a second.
//! - A read of [`Replica::content`] is current only under a lease from each of [`Replica::backups`], and a promoted
//!   replica must not be used until the leases that its node granted to earlier primaries have run out.

mod answers;
mod backup;
mod content;
mod ids;
mod log;
mod message;
pub mod planted;
mod primary;
mod replica;
#[cfg(test)]
mod simulation;
mod transfer;

pub use content::{Content, Outbox, Payload};
pub use ids::{Assignment, Epoch, Goal, Mark, NodeId, Nodes, Position, RequestId, Seq};
pub use message::{Chunk, Envelope, Message, Record};
pub use primary::Refusal;
pub use replica::{Early, Replica, Transition};
