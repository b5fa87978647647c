//! Tables and views as tools see them.

use std::collections::BTreeSet;

use firesteel_sql_api::ColumnType;
use firesteel_sql_rows::{Catalog, Column, Datum, IndexColumn, IndexKind, Table};

use crate::{View, views};

/// Ignite's JDBC driver takes an index for unique by this name.
const PRIMARY_INDEX: &str = "_key_PK";
const AFFINITY_INDEX: &str = "AFFINITY_KEY";

#[derive(Clone, Copy)]
pub enum Relation<'a> {
    Table(&'a Table),
    View(&'static View),
}

/// A column.
pub struct Attribute<'a> {
    pub name: &'a str,
    pub ty: ColumnType,
    pub nullable: bool,
    /// As SQL text.
    pub default: Option<String>,
}

pub struct ListedIndex<'a> {
    pub name: &'a str,
    pub kind: IndexKind,
    /// Each with whether it ascends.
    pub columns: Vec<(&'a str, bool)>,
    pub is_primary: bool,
    pub inline_size: Option<u32>,
}

/// In order, with those of the views.
pub fn schemas(catalog: &Catalog) -> BTreeSet<&str> {
    catalog.schemas().chain(views().iter().map(|view| -> &str { view.schema })).collect()
}

/// The tables and then the views, each in the order of schema and name.
pub fn relations(catalog: &Catalog) -> impl Iterator<Item = Relation<'_>> {
    catalog.tables().map(|table| Relation::Table(table)).chain(views().iter().map(Relation::View))
}

impl<'a> Relation<'a> {
    pub fn schema(self) -> &'a str {
        match self {
            Self::Table(table) => &table.schema,
            Self::View(view) => view.schema,
        }
    }

    pub fn name(self) -> &'a str {
        match self {
            Self::Table(table) => &table.name,
            Self::View(view) => view.name,
        }
    }

    pub fn is_view(self) -> bool {
        matches!(self, Self::View(_))
    }

    /// What `*` stands for.
    pub fn attributes(self) -> Vec<Attribute<'a>> {
        match self {
            Self::Table(table) => (0..table.visible().len()).map(|column| Attribute::of(table, column)).collect(),
            Self::View(view) => {
                let columns = view.columns.iter();
                columns.map(|&(name, ty)| Attribute { name, ty: ty.into(), nullable: true, default: None }).collect()
            }
        }
    }
}

impl<'a> Attribute<'a> {
    pub(crate) fn of(table: &'a Table, column: usize) -> Self {
        let Column { name, ty, not_null, default, .. } = &table.columns[column];
        // Neither a key nor a value is ever null, though a field of one may be.
        let is_whole =
            [table.key(), table.val()].iter().any(|&whole| column == whole || column == table.unaliased(whole));
        Self { name, ty: *ty, nullable: !(*not_null || is_whole), default: literal(default) }
    }
}

fn literal(value: &Datum) -> Option<String> {
    match value {
        Datum::Null => None,
        Datum::Binary(_) | Datum::Other(_) => Some(format!("X'{value}'")),
        Datum::Varchar(_) | Datum::Date(_) | Datum::Time(_) | Datum::Timestamp(_) | Datum::Uuid(_) => {
            Some(format!("'{}'", value.to_string().replace('\'', "''")))
        }
        _ => Some(value.to_string()),
    }
}

/// The declared column that is another name for `_KEY` or `_VAL`.
pub(crate) fn alias_of(table: &Table, hidden: usize) -> Option<&str> {
    Some(table.unaliased(hidden)).filter(|&column| column != hidden).map(|column| &*table.columns[column].name)
}

/// The name of the primary key. Ignite names that of one column after the column, but tools find a constraint by its
/// schema and name, so no two tables may share one.
pub fn key_name(table: &Table) -> String {
    format!("PK_{}_{}", table.schema, table.name)
}

/// The primary key's, the affinity column's if that does not begin the first, and the declared ones.
pub fn indexes_of(table: &Table) -> Vec<ListedIndex<'_>> {
    let name = |column: usize| &*table.columns[column].name;
    let implied = |index, columns: &[usize]| ListedIndex {
        name: index,
        kind: IndexKind::Sorted,
        columns: columns.iter().map(|&column| (name(column), true)).collect(),
        is_primary: index == PRIMARY_INDEX,
        inline_size: None,
    };
    let mut indexes = vec![implied(PRIMARY_INDEX, &table.key_columns)];
    let affinity = table.affinity_column.filter(|&column| column != table.key_columns[0]);
    indexes.extend(affinity.map(|column| implied(AFFINITY_INDEX, &[column])));
    indexes.extend(table.indexes.iter().map(|index| ListedIndex {
        name: &index.name,
        kind: index.kind,
        columns: index.columns.iter().map(|&IndexColumn { column, descending }| (name(column), !descending)).collect(),
        is_primary: false,
        inline_size: index.inline_size,
    }));
    indexes
}

impl ListedIndex<'_> {
    pub(crate) fn kind_name(&self) -> &'static str {
        match self.kind {
            IndexKind::Sorted => "BTREE",
            IndexKind::FullText => "FULLTEXT",
            IndexKind::Spatial => "SPATIAL",
        }
    }
}
