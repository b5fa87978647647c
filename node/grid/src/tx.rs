//! Transactions over any caches, partitions and nodes.
//!
//! The node that the client is connected to coordinates. It keeps the transaction's writes to itself until the commit
//! (`work`), and takes locks at the primaries (`holdings`): as it goes if it is pessimistic, and otherwise at the commit,
//! in the order of the keys. Locks live in the primary's memory (`locks`) and end with its term. That is safe because a
//! commit checks that each value which the transaction has seen is either locked ever since, or still the same.
//!
//! # The commit
//!
//! A transaction within one partition's history commits in one step. Otherwise (`commit`) the most durable of its
//! partitions is its *anchor*:
//!
//! 1. Every other part is **prepared**: checked, and noted in its partition's ledger (`ledger`), which is replicated,
//!    moved and stored like any cache. From then on its keys stay locked on whichever node leads the partition.
//! 2. The anchor checks and applies its own part, and in the same step notes the **decision**.
//! 3. The other parts are **finished**, and the anchor forgets the decision.
//!
//! # When the coordinator is gone
//!
//! A primary that finds a prepared part or a decision whose coordinator is gone, or done with it, asks the anchor
//! (`orphans`). With no decision there, the anchor takes away the transaction's *seat*, which the coordinator got with
//! its locks before it prepared anything, and without which step 2 is refused. A seat cannot be had twice and ends with
//! the primary's term, so a coordinator that was paused, for however long, cannot commit what another has rolled back.
//! No clock is involved.
//!
//! A waiting transaction follows the chain of who waits for whom (`deadlock`).

mod commit;
mod deadlock;
mod holdings;
mod implicit;
mod ledger;
mod locks;
mod orphans;
mod protocol;
mod serve;
mod transaction;
mod work;

use std::time::Duration;

pub(crate) use holdings::Transactions;
pub(crate) use implicit::{atomically, in_turn};
pub(crate) use ledger::{Note, TxChange, inherit, notes};
pub(crate) use locks::{Locks, Stage};
pub(crate) use orphans::{Orphans, tend};
pub(crate) use protocol::{TxId, TxReply, TxTask, TxVerdict};
pub use transaction::Transaction;

use crate::Error;

/// The most that one transaction holds of keys and values, read or written. All of it may be for one partition, and
/// has to fit a peer frame.
pub const MAX_TRANSACTION_BYTES: usize = 128 << 20;
/// The most transactions that clients may have open on one node.
pub const MAX_OPEN_TRANSACTIONS: usize = 100_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Concurrency {
    /// Locks at the commit.
    Optimistic,
    /// Locks a key when it first writes it, and unless it is read committed, when it first reads it.
    #[default]
    Pessimistic,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Isolation {
    ReadCommitted,
    /// Reads each key once.
    #[default]
    RepeatableRead,
    /// As repeatable read. An optimistic transaction also fails if what it read has changed, or is locked.
    Serializable,
}

#[derive(Clone, Debug, Default)]
pub struct TxOptions {
    pub concurrency: Concurrency,
    pub isolation: Isolation,
    /// From its beginning until its commit has all its locks.
    pub timeout: Option<Duration>,
    /// Names it in errors, its own and those of others.
    pub label: Option<String>,
}

/// Why a transaction was rolled back.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Abort {
    #[error("it timed out after {} ms", .0.as_millis())]
    TimedOut(Duration),
    #[error("Deadlock detected: {0}")]
    Deadlock(String),
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    Failed(Box<Error>),
    #[error("its client asked for that")]
    Requested,
}

impl From<Error> for Abort {
    fn from(error: Error) -> Self {
        Self::Failed(Box::new(error))
    }
}
