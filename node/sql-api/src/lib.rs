//! What connectors ask of SQL, and what they get.
//!
//! The engine is far slower to compile than the protocols that use it, so they know it only as a [`Sql`]. Arguments and
//! cells are Ignite's binary values. Dropping a future cancels its statement, and dropping a [`Cursor`] ends its query.

mod answer;
#[doc(hidden)]
pub mod echo;
mod error;
mod request;
mod types;

use std::sync::Arc;

pub use answer::{Answer, BatchAnswer, Cursor, Load, Page};
pub use error::{Error, ErrorKind};
use futures::future::BoxFuture;
pub use request::{Batch, Criterion, EntryQuery, Expect, IndexQuery, Request, Scope, Test, TextQuery};
pub use types::{ColumnInfo, ColumnType, SqlType};

/// The schema of a request that names none.
pub const PUBLIC_SCHEMA: &str = "PUBLIC";

pub type Outcome<'a, T> = BoxFuture<'a, Result<T, Error>>;

pub trait Sql: Send + Sync {
    /// What one connection keeps between its statements. It costs next to nothing until it is used.
    fn session(&self) -> Arc<dyn Session>;
}

/// Its calls may overlap.
pub trait Session: Send + Sync {
    /// Runs one statement.
    fn execute(&self, request: Request) -> Outcome<'_, Answer>;
    /// Runs statements that are separated by semicolons, in their order, up to the first that fails. The arguments are
    /// dealt out among them.
    fn execute_script(&self, request: Request) -> Outcome<'_, Vec<Answer>>;
    fn execute_batch(&self, batch: Batch) -> BoxFuture<'_, BatchAnswer>;
    /// What the statement's parameters stand for, without running it. [`SqlType::Other`] where nothing tells.
    fn describe_parameters(&self, schema: Option<String>, text: String) -> Outcome<'_, Vec<ColumnInfo>>;

    /// The cursor has two columns, the key and the value.
    fn query_entries(&self, query: EntryQuery) -> Outcome<'_, Box<dyn Cursor>>;
    /// The same two columns, in the order of the index.
    fn query_index(&self, query: IndexQuery) -> Outcome<'_, Box<dyn Cursor>>;
    /// The same two columns and the score, a float, with the best match first.
    fn query_text(&self, query: TextQuery) -> Outcome<'_, Box<dyn Cursor>>;
}
