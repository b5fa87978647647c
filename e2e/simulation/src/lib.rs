//! What clients saw, and whether a single copy of each key could have shown them the same.
//!
//! This is the judge of the simulator, which is this package's binary. The binary needs the feature `simulation`, which
//! swaps the nodes' sockets and must stay out of every other build; the judge needs nothing, and is tested like any
//! other crate.

mod history;
mod linearizability;

pub use history::{Condition, History, Key, Operation, Outcome, Request, Ticket, Value, Violation};
