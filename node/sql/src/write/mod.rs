//! `INSERT`, `MERGE`, `UPDATE` and `DELETE`.
//!
//! A statement first reads all that it needs and makes every entry (`maker`), which checks them. They wait in a `spool`.
//! Only then is any stored (`store`), so a statement never reads its own writes, and a bad row stops it before the first.
//! An entry that was changed meanwhile is read and computed again (`change`), in turn with its other writers (`turns`).

mod change;
mod formula;
mod insert;
mod maker;
mod progress;
mod spool;
mod store;
mod turns;

use std::hash::BuildHasher;

pub(crate) use change::Change;
use firesteel_sql_rows::{Datum, Table};
pub(crate) use insert::{Destination, Duplicates, Insertion};
pub(crate) use progress::Progress;
pub(crate) use store::store;
pub(crate) use turns::Turns;

/// Equal for rows that have the same key. None unless `cell` gives every key column, in a form that needs no rounding.
fn fingerprint<'a>(table: &Table, cell: impl Fn(usize) -> Option<&'a Datum<'static>>) -> Option<u64> {
    let hasher = foldhash::quality::FixedState::default();
    table.key_columns.iter().try_fold(table.cache.id as u64, |sum, &column| {
        let cell = cell(column)?.exactly(table.columns[column].ty).filter(|it| !matches!(it, Datum::Other(_)))?;
        Some(sum.rotate_left(17).wrapping_add(hasher.hash_one(cell)))
    })
}
