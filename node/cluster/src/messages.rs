//! What nodes say to each other on control connections. These forms are the peer protocol: a new field needs a
//! default, and a node answers a call that it does not know with an error.

use std::net::SocketAddr;
use std::sync::Arc;

use firesteel_metadata::{Applied, Command, FolderId, Identity, Metadata, NodeId, Rejection};
use openraft::raft::{AppendEntriesRequest, TransferLeaderRequest, VoteRequest};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::raft::{SnapshotMeta, Types, Vote};
use crate::status::LogPosition;

/// How to reach one process.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    pub node_id: NodeId,
    pub consistent_id: String,
    pub address: SocketAddr,
}

impl From<&Identity> for Contact {
    fn from(identity: &Identity) -> Self {
        let consistent_id = identity.consistent_id.clone();
        Self { node_id: identity.node_id, consistent_id, address: identity.addresses.peer }
    }
}

/// Names one Raft group. Logs and votes of different groups have nothing to do with each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupId {
    pub cluster_id: Uuid,
    pub generation: u64,
    /// Who began the generation. It tells apart two survivors that re-formed at once.
    pub origin: NodeId,
    #[serde(default)]
    pub base: Base,
}

/// How much of the generation before went into a new one. All zeros at a founding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Base {
    pub version: u64,
    /// The end of the log that was applied. The version alone would not do, as that log's tail may never have been
    /// committed.
    pub end: LogPosition,
}

impl GroupId {
    /// Whether the members of `other` must move to this group.
    pub fn supersedes(&self, other: &Self) -> bool {
        self.cluster_id == other.cluster_id && (self.generation, self.origin) > (other.generation, other.origin)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// In no group, whatever the folder holds.
    Searching,
    /// In a group, where it may already vote, but not admitted yet.
    Joining,
    Running,
    Leaving,
}

/// What a process says of itself, in greetings and pings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Presence {
    pub folder_id: FolderId,
    pub group: Option<GroupId>,
    pub phase: Phase,
    pub leading: bool,
}

impl Presence {
    pub fn searching(folder_id: FolderId) -> Self {
        Self { folder_id, group: None, phase: Phase::Searching, leading: false }
    }

    /// The group of an admitted node that is not on its way out.
    pub fn running_in(&self) -> Option<GroupId> {
        self.group.filter(|_| self.phase == Phase::Running)
    }
}

/// What a node that is tied to a persistent cluster says of its folder, when surveyed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    pub cluster_id: Uuid,
    /// `None` if only its data is of that cluster.
    pub log: Option<LogExtent>,
    /// It is in the group, and by its own log the only voter.
    pub alone: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogExtent {
    pub group: GroupId,
    pub end: LogPosition,
    /// At least this much is committed.
    pub committed: LogPosition,
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Answered with a [`Pong`]. `version` is the newest that the caller's data plane has.
    Ping { presence: Presence, version: u64 },
    /// Answered once the callee's data plane has this version.
    AwaitVersion(u64),
    /// As `AwaitVersion`, and then once the callee's leases to deposed nodes have ended.
    Outwait(u64),
    /// Refused unless the callee is in that very group.
    Group(GroupId, Box<GroupRequest>),
}

#[derive(Serialize, Deserialize)]
pub enum GroupRequest {
    Append(AppendEntriesRequest<Types>),
    PreVote(VoteRequest<Types>),
    Vote(VoteRequest<Types>),
    Snapshot {
        vote: Vote,
        meta: SnapshotMeta,
        metadata: Arc<Metadata>,
    },
    TransferLeader(TransferLeaderRequest<Types>),
    /// For the leader. Answered with a [`Verdict`].
    Errand(Errand),
    /// From a newcomer to any member, which passes it on to the leader. Answered with a [`Verdict`].
    Join(Identity),
    /// Answered with an [`Inspection`].
    Inspect,
}

impl GroupRequest {
    pub fn to(self, group: GroupId) -> Request {
        Request::Group(group, Box::new(self))
    }
}

/// What only the leader can do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Errand {
    Propose(Command),
    /// Names a version that includes everything committed so far.
    ReadVersion,
    Admit {
        identity: Identity,
        seen: u64,
    },
}

pub type Verdict = Result<Applied, Rejection>;

#[derive(Serialize, Deserialize)]
pub struct Pong {
    pub presence: Presence,
    pub grant: Option<Grant>,
    /// A newer process has been admitted under the caller's consistent id.
    pub replaced: bool,
    /// Our own pings to the caller go unanswered.
    pub misses_caller: bool,
}

/// A lease, and what its holder must have applied before it may count on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub version: u64,
    pub horizon: Horizon,
}

/// How far the grantor's log may have changed the voters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Horizon {
    pub group: GroupId,
    pub folder_id: FolderId,
    /// No membership entry of the log lies beyond this index.
    pub index: u64,
}

/// What a survivor tells one that wants to re-form the group.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Inspection {
    pub position: LogPosition,
    pub leading: bool,
    pub has_quorum: bool,
}
