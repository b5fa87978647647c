//! What a cluster agrees on, and the rules that change it.
//!
//! [`Metadata`] is the state machine of the metadata group: every node applies the same [`Command`]s in the same
//! order and so holds the same members, baseline, caches, types and partition tables. Nothing here does I/O, reads a
//! clock or draws a random number.
//!
//! When a node dies, the group's leader commits [`Command::MarkDown`]. Applying it takes the node out of every in-sync
//! set and promotes a backup wherever it was primary. That moves no data. Data moves only when the nodes that hold a
//! partition differ from those that the baseline's placement names: its primary then asks [`Roster::next_move`] what
//! to do, copies, and commits [`Command::Reassign`].
//!
//! A persistent partition outlives its nodes. Once none of them is live, those that return [`Command::Offer`] what
//! their disks hold, and the best copy that is known to be complete becomes the primary (`recovery`).
//!
//! The serialized forms of these types are a disk format and part of the peer protocol: a new field needs a default.

mod alter;
mod apply;
mod cache;
mod command;
mod entity;
mod failover;
mod listener;
mod member;
mod placement;
mod recovery;
mod region;
mod roster;
mod state;
mod summary;
mod table;
#[cfg(test)]
mod tests;

pub use alter::{
    Alteration, MAX_COLUMNS, MAX_ENTITIES, MAX_FIELD_DEPTH, MAX_INDEX_COLUMNS, MAX_INDEXES, SYSTEM_SCHEMAS,
};
pub use cache::{
    Atomicity, CacheConfig, CacheDescriptor, CacheMode, CacheUid, ExpiryPolicy, KeyConfig, Lifetime, LossPolicy,
    RebalanceMode, ReportedSettings, WriteSync, cache_id,
};
pub use command::{Applied, BaselineChange, Command, Departure, IfExists, PartitionAt, Reassignment, Rejection};
pub use entity::{
    ColumnNames, HIDDEN_COLUMNS, IndexKind, KEY_BYTES_COLUMN, KEY_COLUMN, QueryEntity, QueryField, QueryIndex,
    VALUE_BYTES_COLUMN, VALUE_COLUMN, simple_type_name,
};
pub use firesteel_replication::{Assignment, Epoch, Goal, NodeId, Position};
pub use listener::{ListenerId, Subscription};
pub use member::{Addresses, ClientAddress, FolderId, Identity, Member, MemberStatus};
pub use placement::{Baseline, Seat};
pub use recovery::{Offer, Trust};
pub use region::{DEFAULT_REGION, RegionKind, Regions};
pub use roster::Roster;
pub use state::{BaselinePolicy, ClusterState, Metadata, Settings, TopologyVersion};
pub use summary::{NodeSummary, Summary};
pub use table::{PARTITIONS, PartitionId, Table, TableId, TableShape};

/// The most nodes in a cluster. A placement names a seat in one byte.
pub const MAX_MEMBERS: usize = 256;
/// The most caches in a cluster. Every node holds all their configurations.
pub const MAX_CACHES: usize = 10_000;
/// The most continuous queries in a cluster.
pub const MAX_LISTENERS: usize = 10_000;
/// The most binary types, and the most class names, in a cluster.
pub const MAX_TYPES: usize = 20_000;
/// The longest cache name, consistent id, zone or class name, in bytes.
pub const MAX_NAME_BYTES: usize = 1024;
