//! What a query asks of single columns.

use std::ops::Bound;

use firesteel_sql_rows::Datum;
use serde::{Deserialize, Serialize};

/// A row must meet all of a query's conditions. A column may have several.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Condition {
    /// Its position in `Table::columns`. `_KEY` and `KEY_BYTES` count too.
    pub column: usize,
    pub test: Test,
}

/// Its values are of exactly the column's type (`Datum::exactly`). As in SQL, no comparison holds with NULL on either
/// side.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Test {
    /// Without bounds it is `IS NOT NULL`.
    Range {
        lower: Bound<Datum<'static>>,
        upper: Bound<Datum<'static>>,
    },
    /// Also `=`.
    In(Vec<Datum<'static>>),
    IsNull,
    /// Also `<>`. No index is used for it.
    NotIn(Vec<Datum<'static>>),
    /// The same as `Range`, but NULL is a value like any other, and the lowest: the thin protocol's index query.
    RangeWithNull {
        lower: Bound<Datum<'static>>,
        upper: Bound<Datum<'static>>,
    },
    /// The same for `In`.
    InWithNull(Vec<Datum<'static>>),
}

/// NULL is the lowest value: first when ascending, and last when descending.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OrderBy {
    pub column: usize,
    pub descending: bool,
}
