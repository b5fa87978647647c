//! The thin-client protocol, versions 1.0 to 1.7.
//!
//! One task serves a connection, in turns ([`connection`]). A turn reads what the socket has, once, and cuts it into
//! requests where it lies ([`inbox`]). A request for one key ([`single_key`]) is offered to the grid, which, if this
//! node can finish it on the spot, encodes the reply straight into the output buffer ([`outbox`]). That path allocates
//! nothing and reads no clock of its own. Every other request becomes a future ([`session`]) that the same task polls.
//! The turn ends with one write of all the replies that are ready.
//!
//! Whatever a connection holds beyond its smallest buffers is granted by the port's [`budget`](crate::budget). The
//! buffers ask only when they grow, so a pipeline in its stride shares nothing with other connections.
//!
//! Replies therefore overtake one another, and requests that are in flight together take effect in no promised order,
//! as in Ignite. A request that cannot be understood or served gets an error, and the connection goes on: only a
//! frame too short to hold a request id ends it.

mod cache_config;
mod caches;
mod cluster;
mod connection;
mod failure;
mod forecast;
mod header;
mod inbox;
mod multi_key;
mod op;
mod outbox;
mod partitions;
mod protocol;
mod reply;
mod resources;
mod scan;
mod session;
mod single_key;
mod types;

pub(crate) use connection::{Ending, serve};
pub(crate) use failure::Status;
pub(crate) use op::Op;
pub(crate) use protocol::{Features, Protocol, Version};
