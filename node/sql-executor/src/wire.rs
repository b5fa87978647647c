//! What the node that was asked and the host of a fragment say to each other. Every question is safe to repeat.
//!
//! Only nodes of one release run fragments for each other, since plans and functions change between releases. So all
//! that has to stay is that a question begins with the release, and that [`Answer::Refused`] comes first.

use std::io::Cursor;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use firesteel_grid::PartitionSet;
use firesteel_sql_api::Error;
use serde::{Deserialize, Serialize};

use crate::gather::Slicing;
use crate::site::JoinKeys;

const RELEASE: (&str, &str) = (env!("CARGO_PKG_VERSION"), datafusion::DATAFUSION_VERSION);

#[derive(Serialize, Deserialize)]
pub struct Question {
    /// Among those of the node that asks.
    pub fragment: u64,
    pub asks: Asks,
}

#[derive(Serialize, Deserialize)]
pub enum Asks {
    /// Also asks for the first piece.
    Open(Box<Opening>),
    /// The piece of that number: the next, or the last once more.
    Piece(u64),
    /// The rows are still wanted.
    Keep,
    Close,
}

#[derive(Serialize, Deserialize)]
pub struct Opening {
    pub query: u64,
    /// The version of the metadata that the host has to have.
    pub metadata: u64,
    pub plan: Bytes,
    pub partitions: PartitionSet,
    pub slicing: Slicing,
    pub keys: JoinKeys,
    pub batch_rows: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Answer {
    /// The host does not have the fragment, and will not.
    Refused,
    /// Ask again.
    Working,
    /// Batches in Arrow's stream format.
    Piece {
        batches: Bytes,
        last: bool,
    },
    Failed(Error),
}

impl Question {
    pub fn encode(&self) -> Bytes {
        postcard::to_stdvec(&(RELEASE, self)).expect("writing to memory cannot fail").into()
    }

    /// None if it comes from another release.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (release, rest) = postcard::take_from_bytes::<(&str, &str)>(bytes).ok()?;
        (release == RELEASE).then(|| postcard::from_bytes(rest).ok())?
    }
}

impl Answer {
    pub fn encode(&self) -> Bytes {
        postcard::to_stdvec(self).expect("writing to memory cannot fail").into()
    }

    pub fn decode(bytes: &[u8]) -> Self {
        postcard::from_bytes(bytes).unwrap_or(Self::Refused)
    }
}

pub fn write_batches(schema: &Schema, batches: &[RecordBatch]) -> Result<Bytes, ArrowError> {
    let mut writer = StreamWriter::try_new(Vec::new(), schema)?;
    batches.iter().try_for_each(|batch| writer.write(batch))?;
    writer.into_inner().map(Bytes::from)
}

pub fn read_batches(bytes: Bytes) -> Result<Vec<RecordBatch>, ArrowError> {
    StreamReader::try_new(Cursor::new(bytes), None)?.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_release_is_refused_in_words_that_any_release_reads() {
        let question = Question { fragment: 1, asks: Asks::Keep };
        assert!(Question::decode(&question.encode()).is_some());
        assert!(Question::decode(&postcard::to_stdvec(&(("0.0.0", RELEASE.1), &question)).unwrap()).is_none());
        assert_eq!(Answer::Refused.encode(), [0][..]);
    }
}
