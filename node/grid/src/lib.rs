//! Cache operations, routed to their primaries.
//!
//! Follow one put. A connector holds a [`Cache`] and offers the operation to [`Cache::try_execute`]. If this node holds
//! the partition's only copy, or the operation is a read and this node is the primary, it is done there and then, under
//! that one partition's lock. Otherwise [`Cache::execute`] numbers it and takes it to the primary (`route`), here or on
//! a peer (`serve`), where the partition's replica orders it and answers once every in-sync copy has it.
//!
//! A primary never makes a request wait. When it cannot serve, because the partition is changing hands or a lease has
//! lapsed, it says why, and the node that the client is connected to tries again until the request's time is up. A
//! retry carries the same number, so it is applied once.
//!
//! In a persistent region, whatever tells of a partition's content waits until the disk's log holds that (`barrier`).
//!
//! Transactions (`tx`) and continuous queries (`feed`) are built on the same histories, and explain themselves. For SQL
//! there are reads of local copies (`reading`), a hook for indexes (`follow`) and questions between nodes (`service`).
//!
//! Beside requests, each node follows the metadata (`view`), moves the partitions that it leads to where the baseline
//! wants them (`mover`, `refill`), tells its peers when it runs short of room (`condition`, `evict`), offers what its
//! disk holds of partitions that have no primary (`recovery`), gives up damaged copies (`repair`), and keeps house ten
//! times a second (`housekeeping`).

mod barrier;
mod cache;
mod calls;
mod capacity;
mod capture;
mod catalog;
mod change;
mod checkpoints;
mod condition;
mod congestion;
mod early;
mod error;
mod evict;
mod feed;
mod finished;
mod follow;
#[doc(hidden)]
pub mod fuzz;
mod grid;
mod handover;
mod housekeeping;
mod key;
mod keyspaces;
mod mover;
mod news;
mod node;
mod operation;
mod partition;
mod partition_set;
mod reading;
mod recovery;
mod refill;
mod repair;
mod route;
mod scan;
mod serve;
mod service;
mod shard;
mod stats;
mod steady;
mod table;
#[cfg(test)]
mod tests;
mod tx;
mod typed;
mod verify;
mod view;
mod wire;

pub use cache::{Cache, Copies};
pub use capture::*;
pub use error::{Error, Obstacle};
pub use feed::{Deafness, Event, EventKind, Listener};
pub use firesteel_metadata::IfExists;
pub use firesteel_storage::{Backing, Disk, DiskConfig, DiskError, DiskStats, Durability, Entry, Pressure, Region};
pub use follow::{Follower, Following};
pub use grid::{Grid, GridConfig, Moment};
pub use operation::{Action, Condition, KeyOp, Outcome, Want};
pub use partition_set::PartitionSet;
pub use reading::{Estimate, Reading};
pub use scan::{Page, Scan, ScanScope};
pub use service::{Service, ServiceName};
pub use stats::{CacheStats, Stats};
pub use tx::{Abort, Concurrency, Isolation, MAX_OPEN_TRANSACTIONS, MAX_TRANSACTION_BYTES, Transaction, TxOptions};
pub use verify::{Mismatch, Verification};

/// The most bytes in the key and the values of one operation. A replicated write carries the new value and may carry
/// the old, and both have to fit a peer frame.
pub const MAX_ENTRY_BYTES: usize = 64 << 20;
