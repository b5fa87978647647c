//! Why an operation failed.

use firesteel_cluster::ProposeError;
use firesteel_metadata::{MAX_NAME_BYTES, NodeId, PARTITIONS, PartitionId, Rejection};
use firesteel_replication::Refusal;
use firesteel_storage::Fault;
use serde::{Deserialize, Serialize};

use crate::{Abort, Deafness, MAX_ENTRY_BYTES, MAX_OPEN_TRANSACTIONS, MAX_TRANSACTION_BYTES};

const MIB: f64 = (1 << 20) as f64;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no cache with the id {0}")]
    NoSuchCache(i32),
    #[error("the cache {0:?} exists already")]
    CacheExists(String),
    #[error("invalid cache configuration: {0}")]
    InvalidCache(String),
    #[error("the cluster is inactive; `firesteel state active` activates it")]
    Inactive,
    #[error("the cluster is read-only; `firesteel state active` allows writes again")]
    ReadOnly,
    #[error("invalid key: {0}")]
    InvalidKey(#[from] firesteel_binary::Error),
    #[error("the key and its values have {0} bytes; the limit is {MAX_ENTRY_BYTES}")]
    TooLarge(usize),
    #[error("there is no partition {0}: a cache has {PARTITIONS}, numbered from 0")]
    NoSuchPartition(i32),
    #[error("partition {partition} is lost: {}", way_back(.awaited))]
    Lost {
        partition: PartitionId,
        /// The consistent ids of the absent nodes that have it on disk.
        awaited: Vec<String>,
    },
    #[error(
        "partition {0} is lost: its last copy was damaged on disk, and that node's log names the file. \
         `firesteel reset-lost` gives its data up"
    )]
    Damaged(PartitionId),
    #[error("the cache has lost partitions, and its loss policy refuses writes until `firesteel reset-lost`")]
    ReadOnlyAfterLoss,
    #[error(
        "the node {node:?} has used up its memory for the data region {region:?}: remove entries, add nodes, or raise \
         --memory or the region's size"
    )]
    OutOfMemory { node: String, region: String },
    #[error("the disk of the node {0:?} is full, or cannot be written: writes go on by themselves once it has room")]
    DiskFull(String),
    /// What ended a write after an attempt whose fate is unknown.
    #[error("{0}; the write may or may not take effect")]
    InDoubt(Box<Error>),
    #[error(
        "partition {partition} is unavailable: {obstacle}{}",
        if *.in_doubt { "; the write may or may not take effect" } else { "" }
    )]
    Unavailable { partition: PartitionId, obstacle: Obstacle, in_doubt: bool },
    #[error(
        "the data would not fit: the node {node:?} would have to hold {:.1} MiB, and has room for {:.1} MiB",
        *needed as f64 / MIB, *limit as f64 / MIB
    )]
    WouldNotFit { node: String, needed: u64, limit: u64 },
    #[error("this node holds the only copy of some data, and no other node of the baseline is online to take it")]
    NoHeir,
    #[error("the node {0:?} does not answer")]
    NoAnswer(String),
    /// The metadata group refused a change.
    #[error("{0}")]
    Rejected(Rejection),
    #[error("the cluster's metadata group is unavailable: {0}")]
    NoQuorum(String),
    #[error("the cache {cache:?} takes {what}s of the type {declared}, and this one is {found}")]
    WrongType { cache: String, what: &'static str, declared: String, found: String },
    /// The entry does not meet the constraints of its table.
    #[error("{0}")]
    InvalidRow(firesteel_sql_api::Error),
    #[error("the cache {0:?} is atomic, so it cannot take part in a transaction; create it as TRANSACTIONAL")]
    NotTransactional(String),
    #[error("the transaction {}was rolled back: {cause}", label.as_ref().map_or(String::new(), |it| format!("{it:?} ")))]
    RolledBack { label: Option<String>, cause: Abort },
    #[error("the transaction has ended, and takes no further request")]
    TransactionOver,
    #[error("this node has {MAX_OPEN_TRANSACTIONS} open transactions, which is the limit")]
    TooManyTransactions,
    #[error("a transaction may hold {} MiB of keys and values", MAX_TRANSACTION_BYTES >> 20)]
    TransactionTooLarge,
    #[error("a transaction's label may have {MAX_NAME_BYTES} bytes")]
    LabelTooLong,
    #[error("one of its caches was destroyed")]
    Destroyed,
    #[error("the continuous query was ended: {0}")]
    ListenerEnded(Deafness),
}

impl Error {
    /// Whether the write that ended with it may have taken effect, or may yet.
    pub fn is_in_doubt(&self) -> bool {
        matches!(self, Self::InDoubt(_) | Self::Unavailable { in_doubt: true, .. })
    }

    /// Whether a write had no effect because a transaction holds its key.
    pub(crate) fn is_locked(&self) -> bool {
        matches!(self, Self::Unavailable { obstacle: Obstacle::Locked, in_doubt: false, .. })
    }
}

fn way_back(awaited: &[String]) -> String {
    match awaited {
        [] => "no node that is online has a complete copy. `firesteel reset-lost` gives its data up".into(),
        nodes => format!(
            "it is back when {} returns with its data; `firesteel reset-lost` gives that data up",
            nodes.iter().map(|node| format!("the node {node:?}")).collect::<Vec<_>>().join(" or ")
        ),
    }
}

impl From<ProposeError> for Error {
    fn from(error: ProposeError) -> Self {
        match error {
            ProposeError::Rejected(Rejection::CacheExists(name)) => Self::CacheExists(name),
            ProposeError::Rejected(Rejection::InvalidCache(reason)) => Self::InvalidCache(reason),
            ProposeError::Rejected(Rejection::Inactive) => Self::Inactive,
            ProposeError::Rejected(Rejection::ReadOnly) => Self::ReadOnly,
            ProposeError::Rejected(rejection) => Self::Rejected(rejection),
            ProposeError::Unavailable(reason) => Self::NoQuorum(reason),
        }
    }
}

/// What keeps a partition from serving for now. It is part of the peer protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Obstacle {
    #[error("its last copy is on a node that is offline")]
    NoLiveCopy,
    #[error("its primary gave no answer, or still waits for a backup")]
    NoAnswer,
    #[error("the nodes do not yet agree on its primary")]
    NotPrimary,
    #[error("its new primary is still comparing histories with the backups")]
    Settling,
    #[error("it is being handed over to another node")]
    HandingOver,
    #[error("too much is waiting to be sent between its nodes")]
    Backlogged,
    #[error("its new primary waits for the old one's lease to end")]
    OldLease,
    #[error("its primary has lost touch with a backup, so it cannot prove that it is still the primary")]
    NoLease,
    #[error("there is no contact with a majority of the cluster's voters")]
    NoMajority,
    #[error("its primary is cut off from the other nodes")]
    PrimaryCutOff,
    #[error("its primary is confirming that it goes on without a copy")]
    Confirming,
    #[error("its primary cannot use its disk, and is giving the partition up")]
    Damaged,
    #[error("its primary restarted with the write under way")]
    Recovered,
    #[error("a snapshot is holding writes")]
    Capturing,
    #[error("its region is full, and eviction has not made room yet")]
    Evicting,
    #[error("a disk that holds it cannot keep up")]
    DiskBusy,
    #[error("a node that holds it has no memory left")]
    MemoryFull(NodeId),
    #[error("a node that holds it has no disk space left")]
    DiskFull(NodeId),
    #[error("a transaction holds the key")]
    Locked,
    #[error("a write or a transaction that is under way there has not ended")]
    Committing,
    #[error("too many events are waiting for a continuous query to take them")]
    Undelivered,
}

impl From<Fault> for Obstacle {
    /// The fault stays on its store, where housekeeping finds and reports it.
    fn from(_: Fault) -> Self {
        Self::Damaged
    }
}

impl From<Refusal> for Obstacle {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NotPrimary => Self::NotPrimary,
            Refusal::Settling => Self::Settling,
            Refusal::Confirming => Self::Confirming,
            Refusal::HandingOver => Self::HandingOver,
            Refusal::Backlogged => Self::Backlogged,
        }
    }
}
