//! What clients saw, and whether a single copy of the data could have shown them the same.
//!
//! These are the judges of the simulator, which is this package's binary: a [`History`] for single keys, [`Books`] for
//! transactions and [`Feeds`] for listeners. The binary needs the feature `simulation`, which swaps the nodes' sockets
//! and must stay out of every other build; the judges need nothing, and are tested like any other crate.

mod books;
mod feeds;
mod history;
mod linearizability;

pub use books::{Account, Books, Number, OPENING};
pub use feeds::{Change, Feeds, ListenerId, Place};
pub use history::{Condition, History, Key, Operation, Outcome, Request, Ticket, Value, Violation};
