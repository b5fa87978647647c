//! What openraft needs from us: its types, a log and a state machine kept in the data folder, and a network.

pub mod folder;
pub mod log;
pub mod machine;
pub mod network;
mod reserve;
pub mod store;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;

use firesteel_metadata::{Command, FolderId, Metadata};
use openraft::type_config::alias;
use serde::{Deserialize, Serialize};

use crate::messages::Verdict;

openraft::declare_raft_types!(
    /// Only entries that hold a command have a verdict.
    pub Types: D = Proposal, R = Option<Verdict>, NodeId = FolderId, Node = Owner
);

pub type Raft = openraft::Raft<Types, machine::Machine>;
pub type Entry = alias::EntryOf<Types>;
pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type Membership = openraft::Membership<FolderId, Owner>;
pub type StoredMembership = alias::StoredMembershipOf<Types>;
pub type SnapshotMeta = alias::SnapshotMetaOf<Types>;
pub type Snapshot = alias::SnapshotOf<Types, Arc<Metadata>>;

/// A command in the log.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Proposal(pub Command);

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.0)
    }
}

/// The node that a folder belongs to. It has no address, since that changes with a restart, and the group must be
/// able to find a restarted voter before it can agree on anything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub consistent_id: String,
}
