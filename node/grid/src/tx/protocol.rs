//! What a coordinator and the primaries say to each other. These types are part of the peer protocol.

use bytes::Bytes;
use firesteel_metadata::ExpiryPolicy;
use firesteel_replication::RequestId;
use firesteel_storage::{Entry, Keyspace};
use serde::{Deserialize, Serialize};

use crate::Action;
use crate::wire::Address;

/// Its coordinator, and a number of a request there that stays open as long as it does. So the news that the request is
/// finished frees whatever the transaction has left behind.
pub(crate) type TxId = RequestId;

pub(crate) type Key = (Keyspace, Bytes);

/// Names one unbroken hold of a transaction on locks in one partition. It is drawn at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Seat(pub u64);

/// Stands for a value, or for there being none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digest(Option<u128>);

impl Digest {
    pub fn of(entry: Option<&Entry>) -> Self {
        Self(entry.map(|entry| xxhash_rust::xxh3::xxh3_128(entry.value())))
    }
}

/// What a transaction needs of one key at its commit.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Intent {
    pub key: Key,
    /// What it saw there, and under which seat if it had the lock.
    pub saw: Option<(Digest, Option<Seat>)>,
    /// A write with no condition, a get that renews the entry, or nothing but a look.
    pub action: Action<Bytes>,
    pub expiry: Option<ExpiryPolicy>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum TxTask {
    /// Takes the locks in this order, as far as they are free.
    Lock {
        keys: Vec<Key>,
        /// Whether they are held while a client thinks, and not just for a commit.
        interactive: bool,
        /// Whether to queue for the first that is not free.
        queue: bool,
        /// Whether the reply has the entry of the last.
        read: bool,
    },
    /// Gives up the locks and the place in a queue, unless the part is being committed.
    Release,
    Prepare {
        intents: Vec<Intent>,
        anchor: Address,
    },
    /// For the anchor, or the only partition.
    Commit {
        intents: Vec<Intent>,
        /// The seat from before they were prepared, and the other parts.
        others: Option<(Seat, Vec<Address>)>,
    },
    Finish {
        commit: bool,
    },
    /// For the anchor: tells whether the transaction committed, and if not, sees to it that it never does.
    Resolve,
    /// For the anchor, once every part is finished.
    Forget,
}

impl TxTask {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Lock { keys, .. } => keys.iter().map(|(_, key)| key.len()).sum(),
            Self::Prepare { intents, .. } | Self::Commit { intents, .. } => {
                intents.iter().map(|intent| intent.key.1.len() + intent.action.value_bytes()).sum()
            }
            Self::Release | Self::Finish { .. } | Self::Resolve | Self::Forget => 0,
        }
    }
}

/// The answer to a step that is ordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum TxVerdict {
    Prepared,
    Committed,
    /// It has no seat at the anchor, so it cannot commit under this id.
    Unseated,
    /// The value of the intent at this place is not what the transaction saw.
    Changed(u32),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum TxReply {
    Locked {
        seat: Seat,
        found: Option<Entry>,
    },
    /// The key at this place is another's.
    Held {
        index: u32,
        holder: TxId,
        interactive: bool,
    },
    /// The seat that it had until now.
    Released(Option<Seat>),
    Waits(Option<Wait>),
}

impl TxReply {
    pub fn bytes(&self) -> usize {
        if let Self::Locked { found: Some(entry), .. } = self { entry.bytes() } else { 0 }
    }
}

/// A transaction's wait for a lock.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Wait {
    pub holder: TxId,
    /// Whether the waiter can begin again without its client's help.
    pub can_restart: bool,
    /// The waiter and the key, in words.
    pub account: String,
}
