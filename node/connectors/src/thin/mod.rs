//! The thin-client protocol, versions 1.0 to 1.7.
//!
//! One task serves a connection, in turns ([`connection`]). A turn reads what the socket has, once, and cuts it into
//! requests where it lies ([`inbox`]). A request for one key ([`single_key`]) is offered to the grid, which, if this
//! node can finish it on the spot, encodes the reply straight into the output buffer ([`outbox`]). That path allocates
//! nothing and reads no clock of its own. Every other request becomes a future ([`session`]) that the same task polls
//! ([`requests`]), as it does the connection's [`continuous`] queries. The turn ends with one write of all that is ready.
//! A request that waits for a lock or for SQL is kept out of the way of those behind it ([`lock_waits`]).
//!
//! Whatever a connection holds beyond its smallest buffers is granted by the port's [`budget`](crate::budget). The
//! buffers ask only when they grow, so a pipeline in its stride shares nothing with other connections.
//!
//! Replies therefore overtake one another, and requests that are in flight together take effect in no promised order,
//! as in Ignite. A request that cannot be understood or served gets an error, and the connection goes on: only a
//! frame too short to hold a request id ends it.

mod atomic_long;
mod cache_config;
mod caches;
mod cluster;
pub(crate) mod connection;
mod continuous;
pub(crate) mod exchange;
pub(crate) mod failure;
mod forecast;
pub(crate) mod header;
pub(crate) mod inbox;
mod key_list;
mod lock_waits;
mod multi_key;
pub(crate) mod node_endpoints;
pub(crate) mod nodes;
mod op;
pub(crate) mod outbox;
mod partitions;
mod protocol;
mod queries;
pub(crate) mod reply;
mod requests;
mod resources;
pub(crate) mod results;
pub(crate) mod scan;
mod services;
mod session;
mod set;
mod set_iterator;
mod single_key;
mod streamer;
mod transactions;
pub(crate) mod types;
pub mod upstream;
mod wal;

pub(crate) use connection::{Ending, serve};
pub(crate) use failure::Status;
pub(crate) use op::Op;
pub(crate) use protocol::{Feature, Features, Protocol, Version};
