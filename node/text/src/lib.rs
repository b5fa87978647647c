//! Full-text indexes on tantivy.
//!
//! A [`TextIndex`] is a list of immutable tantivy segments in memory, each with the rows that it stands for and a note
//! of which are still alive. It has no thread and no lock: cloning it takes a snapshot, and its owner decides when to
//! add a [`Batch`] and where to run a [`Merge`].
//!
//! tantivy keeps the words and their positions. Matching and scoring are ours (`score`), because tantivy's statistics
//! count deleted rows and round lengths, so that a rank would depend on each node's history. Here a search has two
//! steps: every node counts [`Statistics`] over exactly the rows that are searched, and then scores by their sum.

#[doc(hidden)]
pub mod fuzz;
mod index;
mod lexer;
mod query;
mod score;
mod segment;
#[cfg(test)]
mod tests;
mod words;

pub use index::{Batch, Merge, Merged, Row, TextIndex};
pub use query::{MAX_DEPTH, MAX_QUERY_BYTES, MAX_WORDS, Query};
pub use score::{Statistics, keep_best};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the text query is not valid: {0}")]
    Query(String),
    #[error("the text index failed: {0}")]
    Index(String),
}

impl From<tantivy::TantivyError> for Error {
    fn from(error: tantivy::TantivyError) -> Self {
        Self::Index(error.to_string())
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Index(error.to_string())
    }
}
