//! CREATE INDEX and DROP INDEX. They only declare: each node builds its indexes when it sees the change.

use std::collections::HashSet;

use firesteel_grid::Grid;
use firesteel_metadata::{IndexKind, Metadata, QueryIndex};
use firesteel_sql_api::{ErrorKind, SqlType};
use firesteel_sql_dialect::CreateIndex;
use firesteel_sql_rows::Catalog;

use crate::target::{Target, no_such_column};
use crate::{Failure, invalid};

/// Each index of a schema: its name, its table, and its place among that table's.
fn all<'a>(metadata: &'a Metadata, schema: &str) -> impl Iterator<Item = (String, Target<'a>, usize)> {
    Target::all(metadata, schema).flat_map(|target| {
        let names = target.entity().indexes.iter().map(move |it| target.cache.config.index_name(target.entity(), it));
        names.enumerate().map(move |(at, name)| (name, target, at))
    })
}

pub(crate) async fn create(
    grid: &Grid,
    metadata: &Metadata,
    target: Target<'_>,
    statement: &CreateIndex,
) -> Result<(), Failure> {
    let (config, mut entity) = (&target.cache.config, target.entity().clone());
    let schema = config.schema_name();
    let table = Catalog::of(metadata).table(&schema, &target.name()).ok_or(Failure::Outdated)?;
    let (mut fields, mut seen) = (Vec::new(), HashSet::new());
    for (name, descends) in &statement.columns {
        let at = table.column(name).filter(|at| *at <= table.val()).ok_or_else(|| no_such_column(name))?;
        if !seen.insert(table.unaliased(at)) {
            return Err(invalid(format!("Duplicate column name in the index: {name}")).into());
        }
        let column = &table.columns[at];
        if statement.full_text && column.ty.sql != SqlType::Varchar {
            return Err(invalid(format!("A full-text index takes VARCHAR columns, and {name} is {}", column.ty)).into());
        }
        fields.push((column.field.clone(), *descends));
    }
    let mut index = QueryIndex {
        name: statement.name.clone(),
        kind: if statement.full_text { IndexKind::FullText } else { IndexKind::Sorted },
        inline_size: statement.inline_size.map_or(-1, |size| size.try_into().unwrap_or(i32::MAX)),
        fields,
    };
    let name = config.index_name(&entity, &index);
    if all(metadata, &schema).any(|(other, ..)| other == name) {
        let exists = ErrorKind::IndexExists.says(format!("Index already exists: {name}"));
        return if statement.if_not_exists { Ok(()) } else { Err(exists.into()) };
    }
    index.name = Some(name);
    entity.indexes.push(index);
    target.replace(grid, entity).await
}

pub(crate) async fn drop(
    grid: &Grid,
    metadata: &Metadata,
    schema: &str,
    name: &str,
    if_exists: bool,
) -> Result<(), Failure> {
    match all(metadata, schema).find(|(other, ..)| other == name) {
        Some((_, target, at)) => {
            let mut entity = target.entity().clone();
            entity.indexes.remove(at);
            target.replace(grid, entity).await
        }
        None if if_exists => Ok(()),
        None => Err(ErrorKind::NoSuchIndex.says(format!("Index doesn't exist: {name}")).into()),
    }
}
