//! What an import needs beside [preparing](crate::snapshot::PrepareRequest) its caches and types as a restore does.
//!
//! Every call is safe to repeat. All are `POST`s, so that no web page can make them.

use serde::{Deserialize, Serialize};

pub mod path {
    /// Answers with [`Nodes`](super::Nodes).
    pub const NODES: &str = "/v1/import/nodes";
    /// As a restore's, but the entries get the lifetime that their cache's policy gives to any put.
    pub const ENTRIES: &str = "/v1/import/entries";
    /// Takes a [`Target`](crate::snapshot::Target), and answers with its [`Count`](super::Count).
    pub const COUNT: &str = "/v1/import/count";
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Nodes {
    /// The UUIDs by which thin clients know the cluster's nodes.
    pub ids: Vec<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Count {
    /// None if the cache was destroyed.
    pub entries: Option<u64>,
}
