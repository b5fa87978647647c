//! What can be asked.

use std::ops::Bound;
use std::time::Duration;

use bytes::Bytes;

/// The kind of statement that the client is ready for. Another kind is refused before it runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expect {
    #[default]
    Any,
    Rows,
    Count,
}

/// Which partitions of partitioned tables a query reads. Replicated tables are always read whole.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Scope {
    #[default]
    All,
    Partitions(Vec<i32>),
    /// Those of which this node is the primary when the query begins.
    Local,
}

#[derive(Clone, Debug, Default)]
pub struct Request {
    /// As the client sent it: folded to upper case, unless it is in double quotes or is a schema's exact name.
    pub schema: Option<String>,
    /// The id of the cache whose schema applies if none is named.
    pub cache: Option<i32>,
    pub text: String,
    pub arguments: Vec<Bytes>,
    pub expect: Expect,
    pub scope: Scope,
    /// In place of the node's own. Zero is none at all.
    pub timeout: Option<Duration>,
    /// Rows past this many are left out.
    pub max_rows: Option<u64>,
}

/// Statements that answer counts, each with as many lists of arguments as it is to run.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub schema: Option<String>,
    pub statements: Vec<(String, Vec<Vec<Bytes>>)>,
}

/// The entries of a value type that meet a condition.
#[derive(Clone, Debug, Default)]
pub struct EntryQuery {
    pub cache: i32,
    /// The value type's name, with or without its package, or its table's.
    pub value_type: String,
    /// A bare condition, or the part of a query from `FROM`, `WHERE`, `ORDER` or `LIMIT` on, or a whole `SELECT *`.
    pub clause: String,
    pub arguments: Vec<Bytes>,
    pub scope: Scope,
    pub timeout: Option<Duration>,
}

#[derive(Clone, Debug, Default)]
pub struct IndexQuery {
    pub cache: i32,
    pub value_type: String,
    /// If none is named, the one that fits the criteria.
    pub index: Option<String>,
    pub criteria: Vec<Criterion>,
    pub scope: Scope,
    pub limit: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Criterion {
    pub field: String,
    pub test: Test,
}

/// As in an index, null is a value here, and the lowest.
#[derive(Clone, Debug)]
pub enum Test {
    Range { lower: Bound<Bytes>, upper: Bound<Bytes> },
    In(Vec<Bytes>),
}

#[derive(Clone, Debug, Default)]
pub struct TextQuery {
    pub cache: i32,
    pub value_type: String,
    pub text: String,
    pub limit: Option<u64>,
}
