//! The metadata group, discovery, peer links and leases.
//!
//! Follow a node through its life. [`Cluster::new`] locks the data folder. [`Cluster::start`] asks every address that
//! the [`Discovery`] knows what runs there (`search`), and then either founds a cluster or asks a running member for
//! admission. From then on it takes part in one Raft group (`group`, `raft`), whose state is the
//! [`Metadata`](firesteel_metadata::Metadata), and each applied version is handed to the [`DataPlane`] (`publish`).
//!
//! Every node pings every other (`control`). The answers carry the leases that make local reads safe (`leases`), and
//! their absence is the failure detector (`peers`): it starts elections (`election`) and has the leader mark nodes
//! down (`liveness`). The leader also keeps the right nodes voting (`membership`, `voters`). Data frames travel on
//! connections of their own (`data_links`), and this crate never looks inside them.
//!
//! A node that was marked down asks to come back (`admission`). When a majority of the voters is gone for good, a
//! survivor starts a new group from its own log, and the others follow (`reform`). A memory-only cluster ends with its
//! last node, and a persistent one is brought back from its folders (`revival`).
//!
//! Suspicion is never trusted for safety: a wrong guess costs a failover or an election, and nothing else. Peers are
//! trusted once they pass the handshake, which identifies but does not authenticate them.

mod acquaintances;
mod admission;
mod cluster;
mod config;
mod control;
mod data_links;
mod discovery;
mod election;
mod error;
#[doc(hidden)]
pub mod fuzz;
mod group;
mod lease_table;
mod leases;
mod leave;
mod listen;
mod liveness;
mod membership;
mod messages;
mod node;
mod peers;
mod proposals;
mod publish;
mod quorum;
mod raft;
mod reform;
mod revival;
mod search;
mod seeds;
mod serve;
mod status;
mod tasks;
mod transport;
mod voters;

pub use cluster::Cluster;
pub use config::{ClusterConfig, DataPlane};
pub use discovery::{Answer, Candidate, Discovery, DiscoveryError, Founding, Survey};
pub use error::{Error, ProposeError};
pub use firesteel_metadata::FolderId;
pub use raft::folder::{kept_consistent_id, lock_data_folder};
pub use seeds::{Seeds, SeedsError};
pub use status::{GroupStatus, Kept, LogPosition, Voter};
pub use transport::frames::MAX_FRAME_BYTES;
pub use transport::net::run_blocking;
#[cfg(feature = "simulation")]
pub use transport::net::{Host, Port, Stream, install};
