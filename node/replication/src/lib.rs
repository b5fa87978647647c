//! One partition's replication protocol, as a state machine with no I/O.

mod ids;

pub use ids::{Assignment, Epoch, Goal, NodeId, Nodes, RequestId, Seq};
