//! One node's view of the metadata group.

use firesteel_metadata::FolderId;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::raft::LogId;

/// The end of a node's log. Within one generation, the greater position is the further ahead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogPosition {
    pub term: u64,
    pub index: u64,
}

impl LogPosition {
    pub(crate) fn of(log_id: Option<LogId>) -> Self {
        log_id.map(|id| Self { term: id.leader_id.term, index: id.index }).unwrap_or_default()
    }

    /// Whether a log that ends here cannot hold that entry.
    pub(crate) fn lacks(self, entry: Self) -> bool {
        self.term < entry.term || self.index < entry.index
    }
}

/// The persistent cluster that a node's folder ties it to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kept {
    pub cluster_id: Uuid,
    /// Of the metadata that the folder held at the start, committed or not; 0 if it held none.
    pub version: u64,
}

/// A member of the metadata group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Voter {
    pub folder_id: FolderId,
    pub consistent_id: String,
    /// A process that holds this very folder answers us.
    pub reachable: bool,
}

/// The metadata group as this node sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupStatus {
    pub folder_id: FolderId,
    pub leader: Option<Voter>,
    /// While the voters change, both the old and the new ones.
    pub voters: Vec<Voter>,
    /// The voters are changing, and for that moment a majority of the old ones is needed as well as of the new.
    pub voters_changing: bool,
    /// A majority of the voters is reachable from here.
    pub has_quorum: bool,
    pub position: LogPosition,
    /// 1 when founded, and raised by each re-forming; 0 while this node is in no group.
    pub generation: u64,
    /// Why this node has not joined yet.
    pub waiting_for: Option<String>,
    /// The cluster that it waits for, if it can join no other. `None` once it has joined.
    pub kept: Option<Kept>,
}
