//! Columns as the fields of an entity, and ALTER TABLE.

use std::collections::HashSet;

use firesteel_binary::name_id;
use firesteel_grid::Grid;
use firesteel_metadata::{HIDDEN_COLUMNS, QueryEntity, QueryField};
use firesteel_sql_api::{ColumnType, Error, ErrorKind, SqlType};
use firesteel_sql_dialect::ColumnDefinition;
use firesteel_sql_rows::sql_type_of_java;

use crate::create::has_generated_type;
use crate::target::{Target, no_such_column};
use crate::{Failure, invalid, refusal, verify};

/// The ids of the fields that a new column cannot have. An id ignores letter case, and is only a hash.
pub(crate) struct Fields(HashSet<i32>);

impl Fields {
    pub fn of<'a>(entity: &'a QueryEntity, more: impl IntoIterator<Item = &'a String>) -> Self {
        Self(entity.fields.iter().map(|field| &field.name).chain(more).map(|name| name_id(name)).collect())
    }

    /// The column's field has its name where it can, and else gets a number.
    pub fn add(&mut self, entity: &mut QueryEntity, column: &ColumnDefinition) -> Result<(), Error> {
        if HIDDEN_COLUMNS.iter().any(|hidden| hidden.eq_ignore_ascii_case(&column.name)) {
            return Err(invalid(format!("Direct specification of the {} column is forbidden", column.name)));
        }
        // A dot would make it a nested field.
        let plain = column.name.replace('.', "_");
        let mut names = [plain.clone()].into_iter().chain((2..).map(|number: u32| format!("{plain}_{number}")));
        let name = names.find(|name| self.0.insert(name_id(name))).unwrap_or_default();
        entity.aliases.push((name.clone(), column.name.clone()));
        entity.fields.push(field(name, column)?);
        Ok(())
    }
}

fn field(name: String, column: &ColumnDefinition) -> Result<QueryField, Error> {
    let ColumnType { sql, precision, scale } = column.ty;
    let precision = precision.filter(|_| matches!(sql, SqlType::Varchar | SqlType::Binary | SqlType::Decimal));
    let scale = scale.or(precision.map(|_| 0)).filter(|_| sql == SqlType::Decimal);
    if precision == Some(0) || scale > precision {
        return Err(invalid(format!("Invalid length or scale of the column {}: {}", column.name, column.ty)));
    }
    let mut field = QueryField::new(name, sql.java_class());
    field.not_null = column.not_null;
    [field.precision, field.scale] =
        [precision, scale].map(|size| size.map_or(-1, |it| it.try_into().unwrap_or(i32::MAX)));
    if let Some(default) = column.default.clone().filter(|default| !default.is_null()) {
        let unfit =
            |error: Error| error.kind.says(format!("Invalid default value for column {}: {error}", column.name));
        default.convert(ColumnType { sql, precision, scale }).map_err(unfit)?.encode(field.default.insert(Vec::new()));
    }
    Ok(field)
}

pub(crate) async fn add(
    grid: &Grid,
    target: Target<'_>,
    columns: &[ColumnDefinition],
    if_not_exists: bool,
) -> Result<(), Failure> {
    let (config, mut entity) = (&target.cache.config, target.entity().clone());
    let value_type = target.entity().value_type_name().unwrap_or_default();
    if sql_type_of_java(value_type) != SqlType::Other {
        return Err(refusal(format!(
            "Cannot add a column to {}: its values are of the type {value_type}",
            target.name()
        )));
    }
    // Rows still hold the fields of dropped columns. Where no client's class counts on the name, another field is used.
    let spent = target.entity().dropped_fields.iter().filter(|_| has_generated_type(target));
    let mut fields = Fields::of(target.entity(), spent);
    let mut names: HashSet<_> = config.column_names(target.entity()).names.into_iter().collect();
    for column in columns {
        if column.default.as_ref().is_some_and(|default| !default.is_null()) {
            let reason = "ALTER TABLE ADD COLUMN with DEFAULT value is not supported";
            return Err(ErrorKind::Unsupported.says(reason).into());
        }
        if names.insert(column.name.clone()) {
            fields.add(&mut entity, column)?;
        } else if !if_not_exists {
            return Err(ErrorKind::ColumnExists.says(format!("Column already exists: {}", column.name)).into());
        }
    }

    let added = &entity.fields[target.entity().fields.len()..];
    let registered = grid.metadata().types.get(&name_id(value_type)).cloned();
    let may_break_rows =
        added.iter().any(|it| it.not_null || registered.as_ref().is_some_and(|ty| ty.field(&it.name).is_some()));
    let ids: HashSet<i32> = added.iter().map(|field| name_id(&field.name)).collect();
    let revived: Vec<_> = entity.dropped_fields.extract_if(.., |name| ids.contains(&name_id(name))).collect();
    if !revived.is_empty() && target.owns_cache() {
        verify::no_row_holds(grid, target, &revived).await?;
    }
    if may_break_rows {
        verify::alter(grid, target.cache, target.replaced_by(entity)).await
    } else {
        target.replace(grid, entity).await
    }
}

pub(crate) async fn drop(grid: &Grid, target: Target<'_>, columns: &[String], if_exists: bool) -> Result<(), Failure> {
    let (config, old) = (&target.cache.config, target.entity());
    let names = config.column_names(old);
    let mut entity = old.clone();
    for name in columns {
        let at = match names.names.iter().position(|other| other == name) {
            Some(at) => at,
            None if if_exists => continue,
            None => return Err(no_such_column(name).into()),
        };
        let is_it = |field: &String| names.find(field) == Some(at);
        let refuse = |reason: &str| Err(refusal(format!("Cannot drop column \"{name}\" because {reason}")));
        let Some(field) = old.fields.get(at) else { return refuse("every table has it") };
        if field.key || old.key_field.iter().any(is_it) {
            return refuse("it is a part of the cache key");
        }
        if old.value_field.iter().any(is_it) {
            return refuse("it represents an entire cache value");
        }
        if let Some(index) = old.indexes.iter().find(|index| index.fields.iter().any(|(field, _)| is_it(field))) {
            return refuse(&format!("an index exists (\"{}\") that uses the column", config.index_name(old, index)));
        }
        entity.aliases.retain(|(other, _)| *other != field.name);
        entity.dropped_fields.extend(entity.fields.extract_if(.., |it| it.name == field.name).map(|it| it.name));
    }
    target.replace(grid, entity).await
}
