//! Runs real server processes on loopback, and talks to them as a client and an administrator would.
//!
//! The process tests (`tests/processes`) and the benchmark (`src/bin/bench`) are built from the same parts. A
//! [`Cluster`] starts, kills and freezes [`Node`]s. The [`thin`] client speaks Ignite's protocol to them. A [`Ledger`]
//! knows what every key should hold, and its [`Traffic`] keeps writing and checking while the faults happen.
//! An [`Echo`] checks the events of those writes, and a [`Bank`] does for transactions what they do for single keys.
//! [`Bulk`] is data by the megabyte, for memory limits and disks, and [`files`] looks at what a node has written.
//!
//! Of the product, this crate links only the admin API's client.

mod bank;
pub mod binary;
mod bulk;
pub mod catch_up;
mod cluster;
mod echo;
pub mod files;
mod ledger;
pub mod metrics;
mod node;
mod port;
mod process;
pub mod scale_out;
mod scratch;
pub mod thin;
mod traffic;
pub mod wait;

pub use bank::{Bank, Branches};
pub use bulk::Bulk;
pub use cluster::Cluster;
pub use echo::Echo;
pub use ledger::{Ledger, VALUE_BYTES, value};
pub use node::Node;
pub use port::Port;
pub use process::{MemoryWatch, Process};
pub use scratch::Scratch;
pub use traffic::{Traffic, Write};
