//! Captures: every entry of the cluster as of one moment, kept until it has been read. A snapshot is made from one.
//!
//! The node that is asked coordinates (`coordinate`), and every live node takes part (`local`):
//!
//! 1. **Hold.** Each node stops ordering writes. Their origins keep retrying them, and reads go on.
//! 2. **Take.** Once all hold, each primary takes a snapshot of its partitions' stores, under a valid lease and with no
//!    write uncommitted. A partition that is changing hands is asked for again, of its new primary.
//! 3. **Release.** Writes go on. The capture counts only if every hold lasted until now, no node came or went, and
//!    every partition was taken exactly once. Otherwise it is dropped, and the coordinator tries again.
//!
//! No write is ordered anywhere between the first take and the last, so the partitions together are a state that the
//! cluster really had. None of that rests on a clock: time only ends a hold or a capture whose coordinator or reader
//! has gone away.
//!
//! That state may hold transactions that are decided and not yet applied everywhere. So a take also reports the
//! decisions that it finds, and sets aside the keys of prepared parts. The release tells each node which of those
//! transactions committed, and so which value of such a key belongs in the capture.
//!
//! Each node then keeps its part (`kept`), and any node can fetch it from there page by page. Entries are shared with
//! the stores, so a part costs memory only as writes replace them; it is given up if that comes to too much.

mod coordinate;
mod kept;
mod local;
#[cfg(test)]
mod tests;
mod undecided;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{Metadata, NodeId, PartitionId, TableId};
use firesteel_storage::{Entry, Keyspace, Timestamp};
pub(crate) use local::Captures;
use serde::{Deserialize, Serialize};

use crate::tx::TxId;

/// A capture is dropped when its reader has neither read nor renewed it for this long.
pub const CAPTURE_LEASE: Duration = Duration::from_secs(30);

/// Chosen at random by the reader, who can thus end a capture even if the answer to its beginning was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CaptureId(pub u64);

pub struct Capture {
    /// Its caches, and every type and class name that their entries can refer to.
    pub metadata: Arc<Metadata>,
    /// In milliseconds since the Unix epoch. Entries that had expired by then are left out.
    pub taken_at: u64,
    /// How long writes were held.
    pub held: Duration,
    pub parts: Vec<CapturePart>,
}

/// What one node keeps of a capture.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CapturePart {
    pub node: NodeId,
    /// Counting those that had expired and were not yet removed.
    pub entries: u64,
}

/// The next entries of a part, which come cache by cache. It is part of the peer protocol.
#[derive(Clone, Serialize, Deserialize)]
pub struct CapturePage {
    /// The [version that created](firesteel_metadata::CacheUid::created) their cache.
    pub cache: u64,
    /// May be empty, even if more follow.
    pub entries: Vec<Entry>,
    pub last: bool,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum CaptureError {
    #[error(transparent)]
    Grid(#[from] crate::Error),
    #[error(
        "partition {partition} of the cache {cache:?} is lost, and a snapshot would lack its entries; \
         `firesteel status` says what brings it back"
    )]
    Lost { cache: String, partition: PartitionId },
    #[error("the cluster did not stand still for long enough to be captured: {0}")]
    Unsettled(String),
    #[error("the node {node:?} {refusal}")]
    Refused { node: String, refusal: CaptureRefusal },
}

/// Why a node cannot do its part. It is part of the peer protocol.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum CaptureRefusal {
    #[error(
        "is busy with another snapshot; one whose command was killed is dropped within {} s",
        CAPTURE_LEASE.as_secs()
    )]
    Busy,
    #[error("no longer has its part of the snapshot: it has stopped or restarted, or was not asked in time")]
    Unknown,
    #[error("stopped holding writes before the capture was complete")]
    HoldEnded,
    #[error("saw a cache destroyed in the middle of the capture")]
    CacheDestroyed,
    #[error(
        "gave up the snapshot: keeping it would take {needed} bytes of memory, and {room} are to spare. Take it when \
         fewer entries are being replaced, or raise --memory"
    )]
    OutOfMemory { needed: u64, room: u64 },
    #[error("cannot read its data: {0}")]
    Fault(String),
    #[error("was asked for page {asked} of its part, and page {next} is next")]
    OutOfOrder { asked: u64, next: u64 },
}

/// One partition of one table.
type Slot = (TableId, PartitionId);

/// Each is safe to repeat. It is part of the peer protocol.
#[derive(Serialize, Deserialize)]
pub(crate) struct CaptureTask {
    id: CaptureId,
    step: Step,
}

#[derive(Serialize, Deserialize)]
enum Step {
    /// Drops what an earlier attempt has left.
    Hold {
        attempt: u32,
    },
    /// As many of the slots as the node can take just now, once it has that version of the metadata. Even with no
    /// slots, it keeps the hold in force.
    Take {
        hold: HoldNumber,
        version: u64,
        keyspaces: Vec<Keyspace>,
        slots: Vec<Slot>,
    },
    Release {
        hold: HoldNumber,
        taken_at: Timestamp,
        committed: BTreeSet<TxId>,
    },
    /// The next page, or the last one again.
    Page(u64),
    Renew,
    End,
}

/// Tells one unbroken hold of a node from any other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct HoldNumber(u64);

/// It is part of the peer protocol.
#[derive(Serialize, Deserialize)]
pub(crate) struct CaptureReply(Result<Answer, CaptureRefusal>);

#[derive(Serialize, Deserialize)]
enum Answer {
    Holding(HoldNumber),
    /// Those of the slots asked for that the node now has, and why it could not take some other.
    Taken {
        slots: Vec<Slot>,
        obstacle: Option<String>,
        /// The decisions in all the slots that it has.
        committed: Vec<TxId>,
    },
    /// All that the node has.
    Kept {
        slots: Vec<Slot>,
        entries: u64,
    },
    Page(CapturePage),
    Done,
}

impl CaptureReply {
    /// About how large its frame is.
    pub(crate) fn bytes(&self) -> usize {
        if let Ok(Answer::Page(page)) = &self.0 { page.entries.iter().map(Entry::bytes).sum() } else { 0 }
    }
}
