//! The protocol of Ignite's JDBC thin driver, versions 2.1.0 to 2.17.0.
//!
//! A connection is read, written and held to the port's limits by the same task as a thin client's. What differs is
//! that replies carry no request id, so [`requests`] serves them one at a time, in their order. It looks one request
//! ahead, since a cancellation arrives while its statement runs, and has no reply of its own.
//!
//! Follow a query. [`statements`] hands its text and arguments to the engine, and answers with the first page and the id
//! of a cursor ([`cursors`]). The driver fetches further pages, asks for the names of the columns, and closes it, even
//! after the last page. A [`batch`] answers counts. The driver's `DatabaseMetaData` is served by [`metadata`], and the
//! objects that it sends and reads are described through [`types`].
//!
//! Transactions are not offered in the handshake ([`protocol`]), so the driver's `commit` and `rollback` send nothing.
//! Nor is it told which partition a statement is about: every node serves every statement.

mod batch;
mod cursors;
mod metadata;
mod op;
mod pattern;
mod protocol;
mod requests;
mod session;
mod statements;
mod types;

pub(crate) use op::Op;
pub(crate) use protocol::{Protocol, fallback_for, is_spoken};
pub(crate) use requests::serve;
