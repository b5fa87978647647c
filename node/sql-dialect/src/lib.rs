//! Ignite's SQL, parsed: the dialect of H2 1.4.197 and Ignite's own commands.
//!
//! The trees hold only what Firesteel can run, so whoever reads one has no clause to overlook. They are at most
//! [`MAX_DEPTH`] deep, so they can be walked by recursion.

mod expr;
#[doc(hidden)]
pub mod fuzz;
mod label;
mod lexer;
mod parser;
mod query;
mod statement;
#[cfg(test)]
mod tests;

pub use expr::{Arithmetic, Call, Comparison, Expr, Frame, FrameBound, FrameUnit, Window};
pub use lexer::{Split, split};
pub use parser::{invalid, parse, parse_table_name};
pub use query::{Body, CommonTable, Constraint, Item, Join, JoinKind, Order, Query, Select, SetOperator, Source};
pub use statement::{
    ColumnDefinition, CopyFrom, CreateIndex, CreateTable, Ddl, Delete, Insert, InsertSource, Parsed, Statement,
    Streaming, TableName, Transaction, Update,
};

pub const MAX_TEXT_BYTES: usize = 16 << 20;
/// Words, values and signs in one text.
pub const MAX_TOKENS: usize = 1_000_000;
pub const MAX_PARAMETERS: usize = 100_000;
pub const MAX_NAME_CHARS: usize = 256;
/// Levels of parentheses and operands. A call counts for two, and a subquery for four to six.
pub const MAX_NESTING: usize = 150;
/// The same, with each operator or join of a chain as a level. A run of `AND`s or of `OR`s is one.
pub const MAX_DEPTH: usize = 300;

/// A name as it must be written to mean exactly itself.
pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
