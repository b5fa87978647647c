//! Ignite's client protocols: decode, call the grid, encode.
//!
//! [`ThinServer`] owns the client port. Every connection begins with a handshake that names a kind of client and a
//! protocol version. Thin clients are then served by the `thin` module, whose documentation follows a request from the
//! socket to its reply. The `jdbc` module serves Ignite's JDBC thin driver within the same limits. ODBC drivers are told
//! in their own format that they are not served.
//!
//! Nothing here knows where an entry lives or how it is copied: every node serves every key, and the grid routes.

mod budget;
mod config;
mod encode;
#[doc(hidden)]
pub mod fuzz;
mod handshake;
mod jdbc;
mod metrics;
mod server;
mod thin;

pub use config::ThinConfig;
pub use server::ThinServer;
pub use thin::upstream;
