//! Bringing query entities up to date.
//!
//! A cache's configuration tells its tables as they were when the node started the cache. What `ALTER TABLE`,
//! `CREATE INDEX` and `DROP INDEX` have done since shows only in the system views.

use std::collections::{HashMap, HashSet};

use firesteel_binary::{Reader, code, string_hash};
use firesteel_metadata::{CacheConfig, IndexKind, QueryEntity, QueryField, QueryIndex};

use crate::connection::Connection;
use crate::listing::{Listing, Row};
use crate::{Error, Import, Trouble};

const KEY: &str = "_KEY";
/// Ignite makes these by itself, and for some indexes a twin on the key's alias, whose name ends in [`TWIN`].
const IMPLICIT_INDEXES: [&str; 3] = ["_key_PK", "_key_PK_hash", "AFFINITY_KEY"];
const TWIN: &str = "_proxy";
/// How a class begins within what Java serializes. The hash of its name follows.
const SERIALIZED_CLASS: u8 = 28;
const OBJECT: &str = "java.lang.Object";
/// Those that DDL can give a column.
const JAVA_TYPES: [&str; 15] = [
    "java.lang.Boolean",
    "java.lang.Byte",
    "java.lang.Short",
    "java.lang.Integer",
    "java.lang.Long",
    "java.lang.Float",
    "java.lang.Double",
    "java.math.BigDecimal",
    "java.lang.String",
    "java.sql.Date",
    "java.sql.Time",
    "java.sql.Timestamp",
    "java.util.UUID",
    "[B",
    OBJECT,
];

/// The rows of a view by schema and table.
type ByTable<'a> = HashMap<(&'a str, &'a str), Vec<Row<'a>>>;

impl Import<'_> {
    pub(crate) async fn update_tables(&self, source: &mut Connection, all: Vec<&mut CacheConfig>) -> Result<(), Error> {
        if all.iter().all(|config| config.query_entities.is_empty()) {
            return Ok(());
        }
        match self.follow_views(source, all).await {
            Err(Error::Source { trouble: Trouble::Refused { message, .. }, .. }) => {
                self.observer.warn(&format!(
                    "the source does not list its tables ({message}), so what ALTER TABLE, CREATE INDEX and \
                     DROP INDEX did to them may be missed"
                ));
                Ok(())
            }
            outcome => outcome,
        }
    }

    async fn follow_views(&self, source: &mut Connection, configs: Vec<&mut CacheConfig>) -> Result<(), Error> {
        let tables = source.query("SELECT * FROM SYS.TABLES").await?;
        let columns = source.query("SELECT * FROM SYS.TABLE_COLUMNS").await?;
        let indexes = source.query("SELECT * FROM SYS.INDEXES").await?;
        let (columns, indexes) = (by_table(&columns), by_table(&indexes));
        let names = |row: Row<'_>| Some((row.text("CACHE_NAME")?.to_owned(), row.text("VALUE_TYPE_NAME")?.to_owned()));
        let tables: HashMap<_, _> = tables.rows().filter_map(|row| Some((names(row)?, table_of(row)?))).collect();
        for config in configs {
            for entity in &mut config.query_entities {
                let Some(value_type) = entity.value_type.clone() else { continue };
                let listed = tables.get(&(config.name.clone(), value_type.clone()));
                let Some((table, columns)) = listed.and_then(|table| columns.get_key_value(table)) else {
                    let cache = &config.name;
                    self.observer.warn(&format!("the source lists no table of {value_type:?} in the cache {cache:?}"));
                    continue;
                };
                // The view does not tell the order of the columns.
                let star = format!("SELECT * FROM {}.{} WHERE 1 = 0", quoted(table.0), quoted(table.1));
                update_columns(entity, &source.query(&star).await?.names, columns);
                update_indexes(entity, indexes.get(table).map_or(&[], Vec::as_slice));
            }
        }
        Ok(())
    }
}

fn table_of(row: Row<'_>) -> Option<(&str, &str)> {
    Some((row.text("SCHEMA_NAME")?, row.text("TABLE_NAME")?))
}

fn by_table(view: &Listing) -> ByTable<'_> {
    let mut tables = ByTable::new();
    for (table, row) in view.rows().filter_map(|row| Some((table_of(row)?, row))) {
        tables.entry(table).or_default().push(row);
    }
    tables
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Ignite gives every field an alias, which is its column's name, before it reports an entity.
fn fields_by_column(entity: &QueryEntity) -> HashMap<String, QueryField> {
    let aliases: HashMap<_, _> = entity.aliases.iter().map(|(field, alias)| (field, alias)).collect();
    let column = |field: &QueryField| aliases.get(&field.name).map_or(&field.name, |alias| *alias).clone();
    entity.fields.iter().map(|field| (column(field), field.clone())).collect()
}

pub(crate) fn update_columns(entity: &mut QueryEntity, order: &[String], listed: &[Row]) {
    let listed: HashMap<_, _> = listed.iter().filter_map(|&row| Some((row.text("COLUMN_NAME")?, row))).collect();
    let mut known = fields_by_column(entity);
    let mut fields = Vec::new();
    let mut unordered: Vec<_> = listed.keys().map(|&name| name.to_owned()).collect();
    let ordered: HashSet<_> = order.iter().collect();
    unordered.retain(|name| !ordered.contains(name));
    unordered.sort();
    for name in order.iter().chain(&unordered) {
        // Another Firesteel reports the entity as it was given, and folds the names later.
        let field = known.remove(name).or_else(|| {
            let folded = known.keys().find(|it| it.rsplit('.').next().unwrap_or(it).to_uppercase() == *name)?;
            known.remove(&folded.clone())
        });
        let Some(&row) = listed.get(name.as_str()) else {
            fields.extend(field);
            continue;
        };
        let java_type = row.cell("TYPE").and_then(java_type);
        // A column may have been dropped, and added again with another type.
        let is_same = |field: &QueryField| {
            java_type.is_none_or(|it| it == field.java_type || it == OBJECT) || !JAVA_TYPES.contains(&&*field.java_type)
        };
        match field.filter(is_same) {
            Some(field) => fields.push(field),
            None if [KEY, "_VAL"].contains(&name.as_str()) => {}
            None => fields.push(QueryField {
                name: name.clone(),
                java_type: java_type.unwrap_or(OBJECT).into(),
                key: false,
                not_null: row.flag("NULLABLE") == Some(false),
                default: None,
                precision: row.int("PRECISION").unwrap_or(-1),
                scale: row.int("SCALE").unwrap_or(-1),
            }),
        }
    }
    let kept: HashSet<_> = fields.iter().map(|field| &field.name).collect();
    entity.aliases.retain(|(field, _)| kept.contains(field) || !entity.fields.iter().any(|old| old.name == *field));
    entity.fields = fields;
}

/// H2 sends the class's name, and Calcite the class.
fn java_type(cell: &[u8]) -> Option<&'static str> {
    let hash = match *cell {
        [code::OPTIMIZED, _, _, _, _, SERIALIZED_CLASS, a, b, c, d] => i32::from_le_bytes([a, b, c, d]),
        _ => string_hash(Reader::new(cell).string().ok()?),
    };
    JAVA_TYPES.into_iter().find(|name| string_hash(name) == hash)
}

pub(crate) fn update_indexes(entity: &mut QueryEntity, listed: &[Row]) {
    let fields = fields_by_column(entity);
    let names: HashSet<_> = listed.iter().filter_map(|row| row.text("INDEX_NAME")).collect();
    let is_implicit =
        |name: &str| IMPLICIT_INDEXES.contains(&name) || name.strip_suffix(TWIN).is_some_and(|it| names.contains(it));
    let mut current: Vec<QueryIndex> = Vec::new();
    for row in listed.iter().filter(|row| matches!(row.text("INDEX_TYPE"), Some("SORTED" | "BTREE"))) {
        let (Some(name), Some(columns)) = (row.text("INDEX_NAME"), row.text("COLUMNS")) else { continue };
        let mut columns = index_columns(columns);
        // Ignite ends every index with the key. If it has spelled that out as columns, they stay, and do no harm.
        columns.truncate(columns.iter().skip(1).take_while(|(column, _)| column != KEY).count() + 1);
        let field = |column: String| fields.get(&column).map_or(column, |field| field.name.clone());
        if !is_implicit(name) && !columns.is_empty() {
            let fields = columns.into_iter().map(|(column, descending)| (field(column), descending)).collect();
            current.push(QueryIndex { name: Some(name.into()), kind: IndexKind::Sorted, inline_size: -1, fields });
        }
    }
    // The views leave out full-text indexes. One with no name comes from another Firesteel, which is up to date.
    entity.indexes.retain(|old| {
        let is_same = |new: &QueryIndex| {
            let alike = |one: &str, other: &str| one.to_uppercase() == other.to_uppercase();
            old.name.as_deref().zip(new.name.as_deref()).is_none_or(|(old, new)| alike(old, new))
                && old.fields.len() <= new.fields.len()
                && old.fields.iter().zip(&new.fields).all(|(old, new)| alike(&old.0, &new.0))
        };
        let found = current.iter().position(is_same).filter(|_| old.kind == IndexKind::Sorted);
        found.map(|at| current.remove(at)).is_some() || old.kind != IndexKind::Sorted || old.name.is_none()
    });
    current.sort_by(|one, other| one.name.cmp(&other.name));
    entity.indexes.append(&mut current);
}

/// Reads `"A" ASC, "B" DESC` as names and whether each descends.
fn index_columns(mut text: &str) -> Vec<(String, bool)> {
    let mut columns = Vec::new();
    while let Some(rest) = text.strip_prefix('"') {
        let ends = rest.match_indices("\" ").map(|(at, _)| rest.split_at(at));
        let mut ends = ends.filter_map(|(name, rest)| match rest.strip_prefix("\" ASC") {
            Some(rest) => Some((name, false, rest)),
            None => Some((name, true, rest.strip_prefix("\" DESC")?)),
        });
        let Some((name, descending, rest)) = ends.next() else { break };
        columns.push((name.replace("\"\"", "\""), descending));
        text = rest.strip_prefix(", ").unwrap_or_default();
    }
    columns
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_columns_of_an_index_may_have_any_names() {
        let columns = index_columns(r#""a, b" DESC, "say " it" ASC, "_KEY" ASC"#);
        assert_eq!(columns, [("a, b".into(), true), ("say \" it".into(), false), (KEY.into(), false)]);
        assert_eq!(index_columns("\"cut"), []);
    }

    #[test]
    fn a_type_is_read_as_either_engine_sends_it() {
        assert_eq!(java_type(b"\xfe\x05\0\0\0\x1c\x47\x0b\0\0"), Some("[B"));
        assert_eq!(java_type(b"\x09\x0d\0\0\0java.sql.Date"), Some("java.sql.Date"));
        assert_eq!(java_type(&[code::NULL]), None);
    }
}
