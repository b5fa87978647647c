//! A small client for Ignite's thin protocol, version 1.7, with `long` keys and `byte[]` values.
//!
//! It shares no code with the server, so a misreading of the protocol cannot cancel out, and the benchmark runs it
//! against Apache Ignite itself. It never retries and never reconnects: a test has to see every error.

mod cache;
mod connection;
mod listener;
mod partitions;
mod sql;
mod transaction;
pub mod wire;

use std::io;

pub use cache::{Cache, CacheSpec, Copies, Cursor, Expiry, LossPolicy, Placement};
pub use connection::{Connection, Pending, handshake};
pub use listener::{Event, Listener};
pub use partitions::PartitionMap;
pub use sql::{Cell, Row};
pub use transaction::{Locking, Transaction};

/// What a node calls itself in the handshake and in partition maps.
pub type NodeUuid = [u8; 16];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request may or may not have taken effect.
    #[error("the connection ended: {0}")]
    Disconnected(String),
    #[error("the server answered with status {status}: {message}")]
    Server { status: i32, message: String },
    #[error("the server broke the protocol: {0}")]
    Protocol(String),
}

impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Self {
        Self::Disconnected(cause.to_string())
    }
}
