//! Ignite's REST API: parse a request, call the grid, write JSON.
//!
//! Follow one put. [`RestServer`] gives its connection a seat (`seats`), which it loses if it keeps the node waiting.
//! `exchange` reads the request, within the memory that all requests share (`budget`), and has `guard` check that no
//! web page sent it. The URL and the body become `params`, of which `cmd` picks a row of the table in `command`. The
//! command (`commands`) turns its text and JSON into binary values (`values`), registers their types, calls the grid
//! and writes its answer into Ignite's envelope (`reply`).

mod budget;
mod command;
mod commands;
mod config;
mod exchange;
mod failure;
#[doc(hidden)]
pub mod fuzz;
mod guard;
mod metrics;
mod params;
mod reply;
mod seats;
mod server;
mod values;

pub use command::Command;
pub use config::RestConfig;
pub use server::{RestServer, Stage};
