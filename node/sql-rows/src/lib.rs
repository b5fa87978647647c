//! Tables, and their rows in entries.
//!
//! A [`Table`] is a query entity of a cache, and the [`Catalog`] has them all. Its rows are the cache's entries whose
//! values are of the entity's type, and a [`Column`] is the key, the value or a field of either. A [`RowReader`] turns
//! entries into [`Datum`]s and a [`RowWriter`] does the reverse, writing the bytes that a client would.
//!
//! Clients write the same entries without SQL, so the grid holds every put to the tables' [`Check`].

mod assembly;
mod catalog;
mod check;
mod column;
mod convert;
mod datum;
mod decimal;
mod error;
mod form;
#[doc(hidden)]
pub mod fuzz;
mod java;
mod keys;
mod reader;
mod table;
mod time;
mod wire;
mod writer;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use catalog::Catalog;
pub use check::Check;
pub use column::Column;
pub use datum::Datum;
pub use decimal::Decimal;
pub use error::ReadError;
pub use firesteel_metadata::{
    IndexKind, KEY_BYTES_COLUMN as KEY_BYTES, KEY_COLUMN as KEY, VALUE_BYTES_COLUMN as VALUE_BYTES, VALUE_COLUMN as VAL,
};
pub use form::sql_type_of_java;
pub use java::written_class_name;
pub use reader::{Row, RowReader};
pub use table::{Index, IndexColumn, Table, TableId};
pub use time::Date;
pub use writer::{RowWriter, Written};

/// The registered binary types, by id.
type Types = BTreeMap<i32, Arc<firesteel_binary::BinaryType>>;
