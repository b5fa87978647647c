//! What a statement gives.

use crate::{ColumnInfo, Error, Outcome};

pub enum Answer {
    Rows(Box<dyn Cursor>),
    /// The rows that were written. A statement that is not about rows counts 0.
    Count(u64),
    /// `COPY`, which waits for the client's file.
    Load(Box<dyn Load>),
}

pub trait Cursor: Send {
    fn columns(&self) -> &[ColumnInfo];
    /// A page ends with the row that takes it past `max_bytes`. Only the last is empty. An error is final.
    fn next_page(&mut self, max_rows: usize, max_bytes: usize) -> Outcome<'_, Page>;
    /// The memory that it holds between pages, beside what the quotas of SQL cover.
    fn held_bytes(&self) -> usize;
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    pub rows: usize,
    /// Binary values, row after row, with complex objects wrapped as in any reply.
    pub cells: Vec<u8>,
    /// Whether there is at least one more row.
    pub more: bool,
}

/// Takes a file in pieces that may be cut anywhere. An error is final.
pub trait Load: Send {
    /// The path on the client's side.
    fn file(&self) -> &str;
    /// How much the client is asked to send at once.
    fn packet_bytes(&self) -> usize;
    /// Answers how many rows have been written so far.
    fn take<'a>(&'a mut self, piece: &'a [u8]) -> Outcome<'a, u64>;
    /// The file has ended. Answers how many rows were written in all.
    fn finish(&mut self) -> Outcome<'_, u64>;
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BatchAnswer {
    /// One for each list of arguments, `None` where that run failed. The others are run all the same.
    pub counts: Vec<Option<u64>>,
    pub first_error: Option<Error>,
}
