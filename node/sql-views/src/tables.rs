//! The views of SYS that describe tables and views.

use firesteel_sql_api::SqlType::{BigInt, Boolean, Int, Varchar};
use firesteel_sql_api::{ColumnType, PUBLIC_SCHEMA};
use firesteel_sql_rows::{Datum, Table};

use crate::cell::row;
use crate::cluster::group_name;
use crate::relation::{Attribute, alias_of, indexes_of, schemas};
use crate::{Facts, SYS, View, is_system_schema, views};

/// With -1 for what is not declared, as in Ignite.
fn sizes(ty: ColumnType) -> [i32; 2] {
    [ty.precision, ty.scale].map(|size| size.map_or(-1, u32::cast_signed))
}

/// The six cells with which `TABLES` and `INDEXES` begin, and then the others.
fn placed(facts: &Facts, table: &Table, others: Vec<Datum<'static>>) -> Vec<Datum<'static>> {
    let cache = &facts.metadata.caches[&table.cache.id];
    [row![cache.table.0, group_name(cache), cache.uid.id, &table.cache_name, &table.schema, &table.name], others]
        .concat()
}

pub(crate) const SCHEMAS: View = View {
    schema: SYS,
    name: "SCHEMAS",
    description: "SQL schemas",
    columns: &[("SCHEMA_NAME", Varchar), ("PREDEFINED", Boolean)],
    rows: |facts| {
        let catalog = facts.catalog();
        schemas(&catalog).into_iter().map(|name| row![name, name == PUBLIC_SCHEMA || is_system_schema(name)]).collect()
    },
};

pub(crate) const TABLES: View = View {
    schema: SYS,
    name: "TABLES",
    description: "SQL tables",
    columns: &[
        ("CACHE_GROUP_ID", BigInt),
        ("CACHE_GROUP_NAME", Varchar),
        ("CACHE_ID", Int),
        ("CACHE_NAME", Varchar),
        ("SCHEMA_NAME", Varchar),
        ("TABLE_NAME", Varchar),
        ("AFFINITY_KEY_COLUMN", Varchar),
        ("KEY_ALIAS", Varchar),
        ("VALUE_ALIAS", Varchar),
        ("KEY_TYPE_NAME", Varchar),
        ("VALUE_TYPE_NAME", Varchar),
    ],
    rows: |facts| {
        let describe = |table: &Table| {
            // As in Ignite, a key that is its own affinity column is not named.
            let affinity =
                table.affinity_column.filter(|&column| table.unaliased(column) != table.unaliased(table.key()));
            let (key, value) = (alias_of(table, table.key()), alias_of(table, table.val()));
            row![affinity.map(|column| &table.columns[column].name), key, value, &table.key_type, &table.value_type]
        };
        facts.catalog().tables().map(|table| placed(facts, table, describe(table))).collect()
    },
};

pub(crate) const TABLE_COLUMNS: View = View {
    schema: SYS,
    name: "TABLE_COLUMNS",
    description: "The columns of SQL tables",
    columns: &[
        ("COLUMN_NAME", Varchar),
        ("TABLE_NAME", Varchar),
        ("SCHEMA_NAME", Varchar),
        ("AFFINITY_COLUMN", Boolean),
        ("AUTO_INCREMENT", Boolean),
        ("DEFAULT_VALUE", Varchar),
        ("NULLABLE", Boolean),
        ("PK", Boolean),
        ("PRECISION", Int),
        ("SCALE", Int),
        ("TYPE", Varchar),
    ],
    rows: |facts| {
        let mut rows = Vec::new();
        for table in facts.catalog().tables() {
            for column in [table.key(), table.val()].into_iter().chain(0..table.key()) {
                let (Attribute { name, ty, nullable, default }, declared) =
                    (Attribute::of(table, column), &table.columns[column]);
                let ([precision, scale], places) = (sizes(ty), table.affinity_column == Some(column));
                let (is_key, java_type) = (declared.in_key, &declared.java_type);
                let (table, schema) = (&table.name, &table.schema);
                rows.push(row![
                    name, table, schema, places, false, default, nullable, is_key, precision, scale, java_type
                ]);
            }
        }
        rows
    },
};

pub(crate) const INDEXES: View = View {
    schema: SYS,
    name: "INDEXES",
    description: "The indexes of SQL tables",
    columns: &[
        ("CACHE_GROUP_ID", BigInt),
        ("CACHE_GROUP_NAME", Varchar),
        ("CACHE_ID", Int),
        ("CACHE_NAME", Varchar),
        ("SCHEMA_NAME", Varchar),
        ("TABLE_NAME", Varchar),
        ("INDEX_NAME", Varchar),
        ("INDEX_TYPE", Varchar),
        ("COLUMNS", Varchar),
        ("IS_PK", Boolean),
        ("IS_UNIQUE", Boolean),
        ("INLINE_SIZE", Int),
    ],
    rows: |facts| {
        let spell = |&(name, ascends): &(&str, bool)| {
            format!("\"{}\" {}", name.replace('"', "\"\""), if ascends { "ASC" } else { "DESC" })
        };
        let mut rows = Vec::new();
        for table in facts.catalog().tables() {
            for index in indexes_of(table) {
                let (columns, is_key) =
                    (index.columns.iter().map(spell).collect::<Vec<_>>().join(", "), index.is_primary);
                rows.push(placed(
                    facts,
                    table,
                    row![index.name, index.kind_name(), columns, is_key, is_key, index.inline_size],
                ));
            }
        }
        rows
    },
};

pub(crate) const VIEWS: View = View {
    schema: SYS,
    name: "VIEWS",
    description: "SQL views",
    columns: &[("SCHEMA", Varchar), ("NAME", Varchar), ("DESCRIPTION", Varchar)],
    rows: |_| views().iter().map(|view| row![view.schema, view.name, view.description]).collect(),
};

pub(crate) const VIEW_COLUMNS: View = View {
    schema: SYS,
    name: "VIEW_COLUMNS",
    description: "The columns of SQL views",
    columns: &[
        ("COLUMN_NAME", Varchar),
        ("VIEW_NAME", Varchar),
        ("SCHEMA_NAME", Varchar),
        ("NULLABLE", Boolean),
        ("TYPE", Varchar),
    ],
    rows: |_| {
        let columns = views().iter().flat_map(|view| view.columns.iter().map(move |column| (view, column)));
        columns.map(|(view, (name, ty))| row![*name, view.name, view.schema, true, ty.java_class()]).collect()
    },
};
