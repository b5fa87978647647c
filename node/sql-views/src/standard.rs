//! INFORMATION_SCHEMA, with the names of the SQL standard. It has no `INDEXES`, which are named as H2 1.4 has them.

use firesteel_sql_api::SqlType::{self, Boolean, Int, Varchar};
use firesteel_sql_rows::{Datum, Table};

use crate::cell::row;
use crate::relation::{Attribute, Relation, indexes_of, key_name, relations, schemas};
use crate::{INFORMATION_SCHEMA, View, views};

/// The one catalog, as Ignite's JDBC driver names it.
const CATALOG: &str = "IGNITE";

pub(crate) const SCHEMATA: View = View {
    schema: INFORMATION_SCHEMA,
    name: "SCHEMATA",
    description: "Schemas",
    columns: &[("CATALOG_NAME", Varchar), ("SCHEMA_NAME", Varchar)],
    rows: |facts| schemas(&facts.catalog()).into_iter().map(|name| row![CATALOG, name]).collect(),
};

pub(crate) const TABLES: View = View {
    schema: INFORMATION_SCHEMA,
    name: "TABLES",
    description: "Tables and views",
    columns: &[("TABLE_CATALOG", Varchar), ("TABLE_SCHEMA", Varchar), ("TABLE_NAME", Varchar), ("TABLE_TYPE", Varchar)],
    rows: |facts| {
        let describe =
            |of: Relation| row![CATALOG, of.schema(), of.name(), if of.is_view() { "VIEW" } else { "BASE TABLE" }];
        relations(&facts.catalog()).map(describe).collect()
    },
};

pub(crate) const COLUMNS: View = View {
    schema: INFORMATION_SCHEMA,
    name: "COLUMNS",
    description: "The columns of tables and views",
    columns: &[
        ("TABLE_CATALOG", Varchar),
        ("TABLE_SCHEMA", Varchar),
        ("TABLE_NAME", Varchar),
        ("COLUMN_NAME", Varchar),
        ("ORDINAL_POSITION", Int),
        ("COLUMN_DEFAULT", Varchar),
        ("IS_NULLABLE", Varchar),
        ("DATA_TYPE", Varchar),
        ("CHARACTER_MAXIMUM_LENGTH", Int),
        ("NUMERIC_PRECISION", Int),
        ("NUMERIC_SCALE", Int),
    ],
    rows: |facts| {
        let mut rows = Vec::new();
        for relation in relations(&facts.catalog()) {
            for (position, Attribute { name, ty, nullable, default }) in (1_i32..).zip(relation.attributes()) {
                let is_number = ty.sql == SqlType::Decimal;
                rows.push(row![
                    CATALOG,
                    relation.schema(),
                    relation.name(),
                    name,
                    position,
                    default,
                    if nullable { "YES" } else { "NO" },
                    ty.sql.name(),
                    ty.precision.filter(|_| matches!(ty.sql, Varchar | SqlType::Binary)),
                    ty.precision.filter(|_| is_number),
                    ty.scale.filter(|_| is_number),
                ]);
            }
        }
        rows
    },
};

pub(crate) const VIEWS: View = View {
    schema: INFORMATION_SCHEMA,
    name: "VIEWS",
    description: "Views",
    columns: &[
        ("TABLE_CATALOG", Varchar),
        ("TABLE_SCHEMA", Varchar),
        ("TABLE_NAME", Varchar),
        ("IS_UPDATABLE", Varchar),
    ],
    rows: |_| views().iter().map(|view| row![CATALOG, view.schema, view.name, "NO"]).collect(),
};

pub(crate) const INDEXES: View = View {
    schema: INFORMATION_SCHEMA,
    name: "INDEXES",
    description: "The columns of indexes",
    columns: &[
        ("TABLE_CATALOG", Varchar),
        ("TABLE_SCHEMA", Varchar),
        ("TABLE_NAME", Varchar),
        ("NON_UNIQUE", Boolean),
        ("INDEX_NAME", Varchar),
        ("ORDINAL_POSITION", Int),
        ("COLUMN_NAME", Varchar),
        ("PRIMARY_KEY", Boolean),
        ("INDEX_TYPE_NAME", Varchar),
        ("ASC_OR_DESC", Varchar),
    ],
    rows: |facts| {
        let mut rows = Vec::new();
        for table in facts.catalog().tables() {
            for index in indexes_of(table) {
                rows.extend((1_i32..).zip(&index.columns).map(|(position, &(column, ascends))| {
                    row![
                        CATALOG,
                        &table.schema,
                        &table.name,
                        !index.is_primary,
                        index.name,
                        position,
                        column,
                        index.is_primary,
                        index.kind_name(),
                        if ascends { "A" } else { "D" },
                    ]
                }));
            }
        }
        rows
    },
};

pub(crate) const TABLE_CONSTRAINTS: View = View {
    schema: INFORMATION_SCHEMA,
    name: "TABLE_CONSTRAINTS",
    description: "Primary keys",
    columns: &[
        ("CONSTRAINT_CATALOG", Varchar),
        ("CONSTRAINT_SCHEMA", Varchar),
        ("CONSTRAINT_NAME", Varchar),
        ("TABLE_CATALOG", Varchar),
        ("TABLE_SCHEMA", Varchar),
        ("TABLE_NAME", Varchar),
        ("CONSTRAINT_TYPE", Varchar),
    ],
    rows: |facts| facts.catalog().tables().map(|table| [constraint(table), row!["PRIMARY KEY"]].concat()).collect(),
};

pub(crate) const KEY_COLUMN_USAGE: View = View {
    schema: INFORMATION_SCHEMA,
    name: "KEY_COLUMN_USAGE",
    description: "The columns of primary keys",
    columns: &[
        ("CONSTRAINT_CATALOG", Varchar),
        ("CONSTRAINT_SCHEMA", Varchar),
        ("CONSTRAINT_NAME", Varchar),
        ("TABLE_CATALOG", Varchar),
        ("TABLE_SCHEMA", Varchar),
        ("TABLE_NAME", Varchar),
        ("COLUMN_NAME", Varchar),
        ("ORDINAL_POSITION", Int),
    ],
    rows: |facts| {
        let mut rows = Vec::new();
        for table in facts.catalog().tables() {
            for (position, &column) in (1_i32..).zip(&table.key_columns) {
                rows.push([constraint(table), row![&table.columns[column].name, position]].concat());
            }
        }
        rows
    },
};

fn constraint(table: &Table) -> Vec<Datum<'static>> {
    row![CATALOG, &table.schema, key_name(table), CATALOG, &table.schema, &table.name]
}
