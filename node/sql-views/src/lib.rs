//! The SYS and INFORMATION_SCHEMA views.
//!
//! A view is a list of columns and a function from what this node knows to rows, so reading one asks no other node.
//! Those of SYS have Ignite's names, and of Ignite's columns only the ones for which there is a fact here. JDBC's
//! metadata describes tables through the same [`relations`] as the views do.

mod cell;
mod cluster;
mod relation;
mod standard;
mod tables;
mod work;

use std::sync::Arc;

use firesteel_grid::Grid;
use firesteel_metadata::Metadata;
use firesteel_sql_api::{ColumnType, Error, SqlType};
use firesteel_sql_rows::{Catalog, Datum};
pub use relation::{Attribute, ListedIndex, Relation, indexes_of, key_name, relations, schemas};
use uuid::Uuid;
pub use work::{LocalIndex, Queries, RunningQuery};

const SYS: &str = "SYS";
/// What Ignite called `SYS` before 2.8.
const OLD_SYS: &str = "IGNITE";
const INFORMATION_SCHEMA: &str = "INFORMATION_SCHEMA";

type Rows = Vec<Vec<Datum<'static>>>;

#[derive(Debug)]
pub struct View {
    pub schema: &'static str,
    pub name: &'static str,
    pub description: &'static str,
    columns: &'static [(&'static str, SqlType)],
    rows: fn(&Facts) -> Rows,
}

struct Facts<'a> {
    metadata: Arc<Metadata>,
    node: Uuid,
    queries: &'a dyn Queries,
}

impl Facts<'_> {
    fn catalog(&self) -> Catalog {
        Catalog::of(&self.metadata)
    }
}

/// In the order of schema and name.
static VIEWS: [View; 20] = [
    standard::COLUMNS,
    standard::INDEXES,
    standard::KEY_COLUMN_USAGE,
    standard::SCHEMATA,
    standard::TABLES,
    standard::TABLE_CONSTRAINTS,
    standard::VIEWS,
    cluster::BASELINE_NODES,
    cluster::BINARY_METADATA,
    cluster::CACHES,
    tables::INDEXES,
    work::LOCAL_INDEXES,
    cluster::NODES,
    cluster::PARTITION_STATES,
    tables::SCHEMAS,
    work::SQL_QUERIES,
    tables::TABLES,
    tables::TABLE_COLUMNS,
    tables::VIEWS,
    tables::VIEW_COLUMNS,
];

impl View {
    pub fn columns(&self) -> Vec<(String, ColumnType)> {
        self.columns.iter().map(|&(name, ty)| (name.into(), ty.into())).collect()
    }

    /// The rows as they are now. Each cell is null or of its column's type.
    pub async fn rows(&self, grid: &Grid, queries: &dyn Queries) -> Result<Vec<Vec<Datum<'static>>>, Error> {
        let rows = (self.rows)(&Facts { metadata: grid.metadata(), node: grid.node_uuid(), queries });
        debug_assert!(rows.iter().all(|row| self.fits(row)), "a row of {} does not fit its columns", self.name);
        Ok(rows)
    }

    fn fits(&self, row: &[Datum]) -> bool {
        row.len() == self.columns.len()
            && row.iter().zip(self.columns).all(|(cell, (_, ty))| cell.is_null() || cell.sql_type() == *ty)
    }
}

pub fn views() -> &'static [View] {
    &VIEWS
}

/// By exact names. `IGNITE` is an older name of the schema `SYS`.
pub fn find(schema: &str, name: &str) -> Option<&'static View> {
    let schema = if schema == OLD_SYS { SYS } else { schema };
    VIEWS.iter().find(|view| view.schema == schema && view.name == name)
}

/// Whether views live in this schema.
pub fn is_system_schema(schema: &str) -> bool {
    [SYS, OLD_SYS, INFORMATION_SCHEMA].contains(&schema)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_view_with_its_columns() {
        let manual = include_str!("../../../docs/sql-views.md");
        assert!(VIEWS.is_sorted_by_key(|view| (view.schema, view.name)));
        for view in views() {
            let section = manual.split_once(&format!("## {}\n", view.schema)).unwrap().1;
            let line = section.lines().find(|line| line.starts_with(&format!("| `{}` |", view.name)));
            let columns: Vec<_> = view.columns.iter().map(|(name, _)| format!("`{name}`")).collect();
            assert!(line.is_some_and(|line| line.contains(&columns.join(", "))), "{}.{}", view.schema, view.name);
        }
    }
}
