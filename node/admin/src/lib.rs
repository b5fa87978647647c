//! The admin API's types and client, shared by the command line, the operator and the tests.
//!
//! Every node serves the API on its admin port as JSON over HTTP/1.1. Readers ignore fields that they do not know,
//! and fields added later must have a default, so that an operator and nodes of different releases get along.
//!
//! ```no_run
//! # async fn example() -> Result<(), firesteel_admin::Error> {
//! use firesteel_admin::{Client, Expected};
//!
//! let client = Client::new("127.0.0.1:9400").expecting(Expected::ClusterName("demo".into()));
//! println!("{} nodes", client.status().await?.nodes.len());
//! # Ok(())
//! # }
//! ```

mod client;
#[doc(hidden)]
pub mod fuzz;
pub mod import;
pub mod snapshot;
mod types;

pub use client::{Client, Error, Expected};
pub use types::*;

/// The port of the probes, the metrics and this API, unless a node is told otherwise.
pub const DEFAULT_PORT: u16 = 9400;

/// Raised only by a change that an older reader would misunderstand.
pub const API_VERSION: u32 = 1;

/// The routes of the admin port.
pub mod path {
    pub const HEALTH: &str = "/healthz";
    pub const READY: &str = "/readyz";
    pub const METRICS: &str = "/metrics";
    pub const STATUS: &str = "/v1/status";
    pub const NODE: &str = "/v1/node";
    pub const BASELINE: &str = "/v1/baseline";
    pub const STATE: &str = "/v1/state";
    pub const VERIFY: &str = "/v1/verify";
    pub const CHECK_STOP: &str = "/v1/check-stop";
    pub const REFORM: &str = "/v1/reform";
    pub const RESET_LOST: &str = "/v1/reset-lost";
}

/// The request headers of the API.
pub mod header {
    /// Required on every request but a `GET`. A web page cannot add it to a request to another origin.
    pub const API_VERSION: &str = "firesteel-api-version";
    /// This and the next two say whom the caller means to reach; any other node answers 409.
    pub const CLUSTER_NAME: &str = "firesteel-cluster-name";
    pub const CLUSTER_ID: &str = "firesteel-cluster-id";
    pub const CONSISTENT_ID: &str = "firesteel-consistent-id";
}
