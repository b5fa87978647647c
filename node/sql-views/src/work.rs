//! The views of SYS that describe what this node's engine is doing.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use firesteel_sql_api::SqlType::{BigInt, Boolean, Timestamp, Uuid, Varchar};
use firesteel_sql_rows::Datum;

use crate::cell::row;
use crate::{SYS, View};

/// What the engine tells of its work.
pub trait Queries: Send + Sync {
    /// The statements that clients of this node are running.
    fn running(&self) -> Vec<RunningQuery>;
    fn indexes(&self) -> Vec<LocalIndex>;
}

#[derive(Clone, Debug)]
pub struct RunningQuery {
    /// What `KILL QUERY` takes: the node's UUID, an underscore and a number.
    pub id: String,
    pub text: String,
    pub schema: String,
    pub started: SystemTime,
    pub duration: Duration,
    /// Whether it reads only this node's partitions.
    pub local: bool,
}

/// An index, over the copies that this node holds.
#[derive(Clone, Debug)]
pub struct LocalIndex {
    pub schema: String,
    pub table: String,
    pub name: String,
    pub state: &'static str,
    pub entries: u64,
    pub bytes: u64,
}

pub(crate) const SQL_QUERIES: View = View {
    schema: SYS,
    name: "SQL_QUERIES",
    description: "The statements that clients of this node are running",
    columns: &[
        ("QUERY_ID", Varchar),
        ("SQL", Varchar),
        ("ORIGIN_NODE_ID", Uuid),
        ("START_TIME", Timestamp),
        ("DURATION", BigInt),
        ("LOCAL", Boolean),
        ("SCHEMA_NAME", Varchar),
    ],
    rows: |facts| {
        let describe = |RunningQuery { id, text, schema, started, duration, local }| {
            let started = started.duration_since(UNIX_EPOCH).ok().map(|age| Datum::Timestamp(age.as_micros() as i64));
            row![id, text, facts.node, started, duration.as_millis() as u64, local, schema]
        };
        facts.queries.running().into_iter().map(describe).collect()
    },
};

pub(crate) const LOCAL_INDEXES: View = View {
    schema: SYS,
    name: "LOCAL_INDEXES",
    description: "The state and the size of each index on this node",
    columns: &[
        ("SCHEMA_NAME", Varchar),
        ("TABLE_NAME", Varchar),
        ("INDEX_NAME", Varchar),
        ("STATE", Varchar),
        ("ENTRIES", BigInt),
        ("BYTES", BigInt),
    ],
    rows: |facts| {
        let describe = |LocalIndex { schema, table, name, state, entries, bytes }| {
            row![schema, table, name, state, entries, bytes]
        };
        facts.queries.indexes().into_iter().map(describe).collect()
    },
};
