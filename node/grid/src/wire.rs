//! The grid's frames on a peer link, in postcard's encoding.
//!
//! That encoding is positional: within a version of the peer protocol, variants may be appended and nothing else.

use bytes::Bytes;
use firesteel_metadata::{Epoch, PartitionId, TableId};
use firesteel_replication::{Envelope, Payload};
use firesteel_storage::{Entry, Keyspace};
use serde::{Deserialize, Serialize};

use crate::capture::{CaptureReply, CaptureTask};
use crate::change::Verdict;
use crate::checkpoints::Digesting;
use crate::feed::{Delivery, Progress};
use crate::finished::Finished;
use crate::shard::Shard;
use crate::tx::{TxId, TxReply, TxTask};
use crate::{KeyOp, Obstacle, PartitionSet, ServiceName};

/// `R` is a [`Request`], or a reference to one.
#[derive(Serialize, Deserialize)]
pub(crate) enum Frame<R> {
    Replicate {
        address: Address,
        envelope: Envelope<Shard>,
    },
    Call {
        number: u64,
        /// That of the primary for which it is meant.
        term: Epoch,
        request: R,
    },
    Reply {
        number: u64,
        reply: Reply,
    },
    /// These two a node tells all others, whenever they change.
    Finished(Finished),
    Condition(crate::condition::Condition),
    /// The transaction with this number has been given the lock that it waits for.
    Wake(u64),
    /// How far some of the sender's listeners have come, for every copy to know.
    Heard(Vec<Progress>),
}

impl Frame<&Request> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        postcard::to_io(self, out).expect("writing to memory cannot fail");
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Address {
    pub table: TableId,
    pub partition: PartitionId,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Request {
    pub address: Address,
    pub task: Task,
}

impl Request {
    /// For a task that is about no partition.
    pub fn to_node(task: Task) -> Self {
        Self { address: Address { table: TableId(0), partition: PartitionId::of_hash(0) }, task }
    }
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
    /// Only from the primary itself.
    Evict(Vec<(Keyspace, Bytes)>),
    /// For any node. Its address means nothing.
    Capture(CaptureTask),
    Tx(TxId, TxTask),
    /// For the node that coordinates the transaction: which lock it waits for.
    WaitsFor(TxId),
    /// For any node: answered once it has that version of the metadata.
    Reach(u64),
    /// For a listener's node.
    Deliver(Delivery),
    /// From a backup: of which of these partitions of the table it is known to be in sync.
    Vouch(Box<PartitionSet>),
    /// For any node.
    Ask(ServiceName, Bytes),
}

impl Task {
    pub fn keyspace(&self) -> Option<Keyspace> {
        match self {
            Self::Key(keyspace, _) | Self::Count(keyspace) | Self::Clear(keyspace) | Self::Scan { keyspace, .. } => {
                Some(*keyspace)
            }
            _ => None,
        }
    }

    /// About how large its frame is.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Key(_, op) => op.key.len() + op.action.value_bytes(),
            Self::Tx(_, task) => task.bytes(),
            Self::Deliver(delivery) => delivery.bytes(),
            Self::Ask(_, question) => question.len(),
            _ => 0,
        }
    }

    /// Whether it changes entries in a way that a read-only cluster forbids, and that leaves a client in doubt if no
    /// answer comes.
    pub fn is_write(&self) -> bool {
        match self {
            Self::Key(_, op) => op.action.is_write(),
            _ => matches!(self, Self::Clear(_) | Self::Tx(_, TxTask::Commit { .. })),
        }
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
    Digests(Digesting),
    /// In bytes. The limit is on all that the node holds in the table's region, or on its disk.
    Weights {
        partitions: Vec<u64>,
        limit: u64,
    },
    /// This attempt had no effect.
    Blocked(Obstacle),
    /// The attempt may have had its effect, and another has to ask: the primary was deposed with the write under way,
    /// or the link had no room for the reply.
    Interrupted,
    Capture(CaptureReply),
    Tx(TxReply),
    /// How many of a delivery's events the listener's node has taken, from the first.
    Delivered(u32),
    Vouched(Box<PartitionSet>),
    Answer(Bytes),
}

impl Reply {
    /// About how large its frame is.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Verdict(verdict) => verdict.bytes(),
            Self::Entries { entries, .. } => entries.iter().map(Entry::bytes).sum(),
            Self::Capture(reply) => reply.bytes(),
            Self::Tx(reply) => reply.bytes(),
            Self::Answer(answer) => answer.len(),
            Self::Count { .. }
            | Self::Vouched(_)
            | Self::Delivered(_)
            | Self::Digests(_)
            | Self::Weights { .. }
            | Self::Blocked(_)
            | Self::Interrupted => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use firesteel_metadata::NodeId;
    use firesteel_replication::{Message, Record, RequestId, Seq};
    use firesteel_storage::Timestamp;

    use super::*;
    use crate::change::Change;
    use crate::condition::{self, Strain};
    use crate::{Action, Condition, Outcome, Want};

    /// A node of this release has to understand one of any later release during a rolling upgrade.
    #[test]
    fn the_frames_of_a_replicated_write_never_change() {
        let address = Address { table: TableId(5), partition: PartitionId::of_hash(6) };
        let action =
            Action::Write { when: Condition::Absent, value: Some(Bytes::from_static(b"v")), want: Want::Applied };
        let op = KeyOp { key: Bytes::from_static(b"k"), action, expiry: None };
        let request = Request { address, task: Task::Key(Keyspace(7), op) };
        let answer = Verdict::Key(Outcome::Flag(true));
        let record = Record {
            term: Epoch(2),
            seq: Seq(3),
            request: Some(RequestId { origin: NodeId(8), number: 9 }),
            change: Change::Put(Keyspace(7), Entry::new(b"k", b"v", Some(Timestamp(10)))),
            answer: answer.clone(),
        };
        let replicate = |message| Frame::Replicate { address, envelope: Envelope { term: Epoch(4), message } };
        let frames: [(_, &[u8]); 6] = [
            (
                Frame::Call { number: 9, term: Epoch(4), request: &request },
                &[1, 9, 4, 5, 6, 0, 7, 1, b'k', 2, 1, 1, 1, b'v', 0, 0],
            ),
            (
                replicate(Message::Append { record, stable: Seq(2) }),
                &[0, 5, 6, 4, 0, 2, 3, 1, 8, 9, 1, 7, 1, b'k', 1, b'v', 1, 10, 1, 0, 1, 2],
            ),
            (replicate(Message::Ack(Seq(3))), &[0, 5, 6, 4, 2, 3]),
            (Frame::Reply { number: 9, reply: Reply::Verdict(answer) }, &[2, 9, 0, 1, 0, 1]),
            (Frame::Finished(Finished::new(10, vec![2])), &[3, 10, 1, 2]),
            (
                Frame::Condition(condition::Condition { strains: vec![("r".into(), Strain::DiskFull)], closing: true }),
                &[4, 1, 1, b'r', 4, 1],
            ),
        ];
        for (frame, expected) in frames {
            let mut encoded = Vec::new();
            frame.encode(&mut encoded);
            assert_eq!(encoded, expected);
        }
    }
}
