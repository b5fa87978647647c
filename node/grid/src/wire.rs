//! The grid's frames on a peer link, in postcard's encoding.
//!
//! That encoding is positional: within a version of the peer protocol, variants may be appended and nothing else.

use bytes::Bytes;
use firesteel_metadata::{PartitionId, TableId};
use firesteel_replication::{Envelope, Payload};
use firesteel_storage::{Entry, Keyspace};
use serde::{Deserialize, Serialize};

use crate::finished::Finished;
use crate::shard::{Digests, Shard, Verdict};
use crate::{KeyOp, Obstacle};

/// `R` is a [`Request`], or a reference to one.
#[derive(Serialize, Deserialize)]
pub(crate) enum Frame<R> {
    Replicate {
        address: Address,
        envelope: Envelope<Shard>,
    },
    Call {
        number: u64,
        request: R,
    },
    Reply {
        number: u64,
        reply: Reply,
    },
    /// What a node tells all others of itself, whenever that changes.
    Report(Report),
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub finished: Finished,
    /// Whether its memory for data is used up.
    pub full: bool,
}

impl Frame<&Request> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        postcard::to_io(self, out).expect("writing to memory cannot fail");
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Address {
    pub table: TableId,
    pub partition: PartitionId,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Request {
    pub address: Address,
    pub task: Task,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Task {
    /// The key is canonical, and the expiry policy the one in force.
    Key(Keyspace, KeyOp<Bytes>),
    Count(Keyspace),
    Clear(Keyspace),
    /// The entries whose keys sort after `after`, as far as one reply holds them.
    Scan {
        keyspace: Keyspace,
        scan: u64,
        after: Option<Bytes>,
    },
    Checkpoint(u64),
    /// For any copy, not just the primary.
    Digests(u64),
    /// For any node: how much it holds of each partition of the table.
    Weigh,
}

impl Task {
    pub fn keyspace(&self) -> Option<Keyspace> {
        match self {
            Self::Key(keyspace, _) | Self::Count(keyspace) | Self::Clear(keyspace) | Self::Scan { keyspace, .. } => {
                Some(*keyspace)
            }
            Self::Checkpoint(_) | Self::Digests(_) | Self::Weigh => None,
        }
    }

    /// About how large its frame is.
    pub fn bytes(&self) -> usize {
        if let Self::Key(_, op) = self { op.key.len() + op.action.value_bytes() } else { 0 }
    }

    /// Whether it changes entries in a way that a read-only cluster forbids.
    pub fn is_write(&self) -> bool {
        matches!(self, Self::Clear(_)) || matches!(self, Self::Key(_, op) if op.action.is_write())
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Verdict(Verdict),
    Count {
        entries: u64,
        copies: u64,
    },
    /// With `more`, the entries are in the order of their keys.
    Entries {
        entries: Vec<Entry>,
        more: bool,
    },
    Digests(Option<Digests>),
    /// In bytes. The limit is on all that the node holds.
    Weights {
        partitions: Vec<u64>,
        limit: u64,
    },
    /// This attempt had no effect.
    Blocked(Obstacle),
    /// The attempt may have had its effect, and another has to ask: the primary was deposed with the write under way,
    /// or the link had no room for the reply.
    Interrupted,
}

impl Reply {
    /// About how large its frame is.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Verdict(verdict) => verdict.bytes(),
            Self::Entries { entries, .. } => entries.iter().map(Entry::bytes).sum(),
            Self::Count { .. } | Self::Digests(_) | Self::Weights { .. } | Self::Blocked(_) | Self::Interrupted => 0,
        }
    }
}
