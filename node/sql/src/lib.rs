//! SQL over the grid.
//!
//! Follow a statement. Its `session` finds it parsed in the node's cache (`prepared`), where it is also *bound*: tied to
//! the tables of the current catalog, with all that does not depend on its arguments worked out. With those it is a
//! `call`, which takes one of two paths.
//!
//! The **direct** path runs on the caller's thread, with no plan. It takes the queries that are a `look_up` in one table,
//! and the writes whose cells are arguments or literals. It has no errors of its own to keep in step: whatever is out of
//! the ordinary, it leaves to the other path before it has done anything.
//!
//! The **planned** path goes through the planner to the executor's threads, and its `cursor` computes a page when one is
//! asked for. A `write` is a query too, which gives the cells; the entries are then stored by compare-and-set.
//!
//! A statement that has to wait for anything is one of the node's `jobs`, which can be listed, killed and timed out.

mod batch;
mod call;
mod cells;
mod copy;
mod cursor;
mod engine;
mod entries;
mod explain;
#[doc(hidden)]
pub mod fuzz;
mod jobs;
mod look_up;
mod metrics;
mod planning;
mod prepared;
mod session;
mod write;

pub use engine::{Engine, SqlConfig};
pub use firesteel_sql_executor::{Limits, contains_panic};
