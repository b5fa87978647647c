//! The nodes of a cluster.

use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{NodeId, Regions};

/// Names a data folder, and with it a voter or learner of the metadata group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct FolderId(pub u64);

impl From<u64> for FolderId {
    fn from(id: u64) -> Self {
        Self(id)
    }
}

impl fmt::Display for FolderId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Where others reach a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Addresses {
    pub peer: SocketAddr,
    pub client: SocketAddr,
    pub admin: SocketAddr,
    /// Where thin clients reach it, if its settings say so. `client` may be of no use beyond the nodes' own network.
    #[serde(default)]
    pub advertised_client: Option<ClientAddress>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientAddress {
    /// An IP address, or a name that only clients may be able to resolve.
    pub host: String,
    pub port: u16,
}

/// What a node says of itself when it asks to join.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// Holds the node's seat in the baseline, across restarts and lost folders.
    pub consistent_id: String,
    pub folder_id: FolderId,
    pub node_id: NodeId,
    /// What thin clients know this run of the node by.
    pub uuid: Uuid,
    pub zone: Option<String>,
    pub addresses: Addresses,
    pub regions: Regions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MemberStatus {
    Online,
    /// Still serving, but handing over and taking on nothing.
    Stopping,
    /// Silent. Partitions of which it holds the last copy wait for it.
    Offline,
    /// Dead, or silent for too long. Partitions of which it held the last copy are lost.
    Gone,
}

impl MemberStatus {
    /// Whether the node may hold in-sync copies and leases.
    pub fn is_live(self) -> bool {
        matches!(self, Self::Online | Self::Stopping)
    }
}

/// The latest incarnation of one consistent id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub identity: Identity,
    pub status: MemberStatus,
    /// The metadata version at which the status last changed.
    pub since: u64,
    /// The major topology version at which this incarnation first joined, so the oldest node has the lowest.
    #[serde(default)]
    pub order: i64,
    /// Its earlier incarnations, as far as they held persistent copies that were on record at its admission.
    pub former: Vec<NodeId>,
}

impl Member {
    pub fn node_id(&self) -> NodeId {
        self.identity.node_id
    }

    /// This incarnation and the former ones.
    pub fn runs(&self) -> impl Iterator<Item = NodeId> {
        self.former.iter().copied().chain([self.node_id()])
    }

    pub fn is_live(&self) -> bool {
        self.status.is_live()
    }
}
