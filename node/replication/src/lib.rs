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
//! # What the driver owes
//!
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
mod primary;
mod replica;
#[cfg(test)]
mod simulation;
mod transfer;

pub use content::{Content, Outbox, Payload};
pub use ids::{Assignment, Epoch, Goal, NodeId, Nodes, RequestId, Seq};
pub use message::{Chunk, Envelope, Message, Record};
pub use primary::Refusal;
pub use replica::{Early, Replica, Transition};
