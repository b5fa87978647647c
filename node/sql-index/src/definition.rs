//! The indexes that a table has, declared or not.

use std::borrow::Cow;

use firesteel_sql_api::SqlType;
use firesteel_sql_rows::{IndexColumn, IndexKind, Table};

/// Ignite's names.
const PRIMARY: &str = "_key_PK";
const AFFINITY: &str = "AFFINITY_KEY";
const STRING_VALUES: &str = "_val_TEXT";

pub(crate) struct Definition<'t> {
    pub name: &'t str,
    pub columns: Cow<'t, [IndexColumn]>,
    /// One that is not declared is built when a query could first use it.
    pub is_declared: bool,
}

fn implied(name: &'static str, columns: &[usize]) -> Definition<'static> {
    let columns = columns.iter().map(|&column| IndexColumn { column, descending: false }).collect();
    Definition { name, columns, is_declared: false }
}

fn declared(table: &Table, kind: IndexKind) -> impl Iterator<Item = Definition<'_>> {
    let of_kind = table.indexes.iter().filter(move |index| index.kind == kind && !index.columns.is_empty());
    of_kind.map(|index| Definition { name: &index.name, columns: index.columns[..].into(), is_declared: true })
}

pub(crate) fn primary(table: &Table) -> Definition<'static> {
    implied(PRIMARY, &table.key_columns)
}

/// The declared ones come first.
pub(crate) fn sorted(table: &Table) -> impl Iterator<Item = Definition<'_>> {
    let affinity = table.affinity_column.filter(|column| *column != table.key_columns[0]);
    declared(table, IndexKind::Sorted).chain([primary(table)]).chain(affinity.map(|it| implied(AFFINITY, &[it])))
}

/// As in Ignite, a table whose values are strings has one without declaring it.
pub(crate) fn text(table: &Table) -> impl Iterator<Item = Definition<'_>> {
    let value = table.unaliased(table.val());
    let of_values = (table.columns[value].ty.sql == SqlType::Varchar).then(|| implied(STRING_VALUES, &[value]));
    declared(table, IndexKind::FullText).chain(of_values)
}

/// A table's full-text indexes are kept and searched as one, whose columns these are.
pub(crate) fn text_columns(table: &Table) -> Vec<IndexColumn> {
    let mut columns = Vec::new();
    for definition in text(table) {
        columns.extend(definition.columns.iter().map(|it| table.unaliased(it.column)));
    }
    columns.sort_unstable();
    columns.dedup();
    implied("", &columns).columns.into_owned()
}
