//! What the tables of SQL must meet, and the command that changes those of a cache.

use std::collections::HashSet;
use std::sync::Arc;

use firesteel_binary::name_id;
use serde::{Deserialize, Serialize};

use crate::{CacheConfig, CacheDescriptor, CacheUid, MAX_NAME_BYTES, Metadata, QueryEntity, Rejection};

/// The most tables in a cache.
pub const MAX_ENTITIES: usize = 256;
/// The most columns of a table, with those that were dropped.
pub const MAX_COLUMNS: usize = 4000;
/// The most indexes of a table.
pub const MAX_INDEXES: usize = 128;
/// The most columns of an index.
pub const MAX_INDEX_COLUMNS: usize = 64;
/// The most parts of a nested field's name, such as `address.city`.
pub const MAX_FIELD_DEPTH: usize = 16;
/// The schemas of the system's views, in which there can be no table.
pub const SYSTEM_SCHEMAS: [&str; 2] = ["SYS", "INFORMATION_SCHEMA"];
/// How many later alterations may overtake the repeat of one before it is no longer recognized.
const REMEMBERED_ALTERATIONS: usize = 16;

/// New tables for a cache, if nobody has changed them since they were read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alteration {
    pub cache: CacheUid,
    /// The [`CacheDescriptor::altered`] that was read.
    pub seen: u64,
    pub entities: Vec<QueryEntity>,
    pub sql_schema: Option<String>,
    pub escape_all: bool,
    /// Random, and the same in every repeat.
    pub token: u64,
}

impl Alteration {
    /// One that changes nothing yet.
    pub fn of(cache: &CacheDescriptor, token: u64) -> Self {
        Self {
            cache: cache.uid,
            seen: cache.altered,
            entities: cache.config.query_entities.clone(),
            sql_schema: cache.config.sql_schema.clone(),
            escape_all: cache.config.reported.sql_escape_all,
            token,
        }
    }

    /// The cache with these tables, unchecked.
    pub fn applied_to(&self, cache: &CacheDescriptor) -> CacheDescriptor {
        let mut cache = cache.clone();
        cache.config.query_entities.clone_from(&self.entities);
        cache.config.sql_schema.clone_from(&self.sql_schema);
        cache.config.reported.sql_escape_all = self.escape_all;
        cache
    }
}

impl Metadata {
    pub(crate) fn alter(&mut self, alteration: &Alteration, version: u64) -> Result<bool, Rejection> {
        let cache = self.cache(alteration.cache).ok_or(Rejection::Outdated)?;
        if cache.alterations.contains(&alteration.token) {
            return Ok(false);
        }
        if cache.altered != alteration.seen {
            return Err(Rejection::Outdated);
        }
        self.require_writable()?;
        let mut cache = alteration.applied_to(cache);
        cache.config.validate()?;
        self.check_sql_names(&cache.config)?;
        cache.altered = version;
        cache.alterations.insert(0, alteration.token);
        cache.alterations.truncate(REMEMBERED_ALTERATIONS);
        Arc::make_mut(&mut self.caches).insert(cache.uid.id, Arc::new(cache));
        Ok(true)
    }

    /// Refuses a table or an index whose name is taken in its schema.
    pub(crate) fn check_sql_names(&self, config: &CacheConfig) -> Result<(), Rejection> {
        if config.query_entities.is_empty() {
            return Ok(());
        }
        let schema = config.schema_name();
        let (mut tables, mut indexes) = (HashSet::new(), HashSet::new());
        let others = self.caches.values().map(|cache| &cache.config).filter(|other| {
            !other.query_entities.is_empty() && other.name != config.name && other.schema_name() == schema
        });
        for other in others {
            for entity in &other.query_entities {
                tables.insert(other.table_name(entity));
                indexes.extend(entity.indexes.iter().map(|index| other.index_name(entity, index)));
            }
        }
        for entity in &config.query_entities {
            if let Some(name) = tables.replace(config.table_name(entity)) {
                return Err(Rejection::TableExists(name));
            }
            if let Some(name) = entity.indexes.iter().find_map(|it| indexes.replace(config.index_name(entity, it))) {
                return Err(Rejection::IndexExists(name));
            }
        }
        Ok(())
    }
}

impl CacheConfig {
    pub(crate) fn check_entities(&self) -> Result<(), String> {
        if self.query_entities.is_empty() {
            return Ok(());
        }
        check_count("query entities", self.query_entities.len(), MAX_ENTITIES)?;
        let schema = self.schema_name();
        check_name("its SQL schema", &schema)?;
        if SYSTEM_SCHEMAS.contains(&&*schema) {
            return Err(format!("the schema {schema} is the system's, and can hold no table"));
        }
        let mut value_types = HashSet::new();
        for entity in &self.query_entities {
            let value_type = entity.value_type_name().ok_or("a query entity needs a value type")?;
            check_name("a query entity's value type", value_type)?;
            if !value_types.insert(name_id(value_type)) {
                return Err(format!("two query entities have the value type {value_type}"));
            }
            let table = self.table_name(entity);
            check_name("a table", &table)?;
            self.check_entity(entity).map_err(|reason| format!("the table {table}: {reason}"))?;
        }
        Ok(())
    }

    fn check_entity(&self, entity: &QueryEntity) -> Result<(), String> {
        check_count("columns", entity.fields.len() + entity.dropped_fields.len(), MAX_COLUMNS)?;
        check_count("indexes", entity.indexes.len(), MAX_INDEXES)?;
        entity.key_type.iter().try_for_each(|name| check_name("its key type", name))?;
        for field in &entity.fields {
            check_name("a field", &field.name)?;
            check_count("parts in the name of a field", field.name.split('.').count(), MAX_FIELD_DEPTH)?;
        }
        let columns = self.column_names(entity);
        let mut seen = HashSet::new();
        for name in &columns.names {
            check_name("a column", name)?;
            if !seen.insert(name) {
                return Err(format!("the column name {name} is taken"));
            }
        }
        let find = |field: &String| columns.find(field).ok_or_else(|| format!("{field:?} is not among its fields"));
        entity.key_field.iter().chain(&entity.value_field).try_for_each(|field| find(field).map(drop))?;
        for index in &entity.indexes {
            check_count("columns in an index", index.fields.len(), MAX_INDEX_COLUMNS)?;
            index.name.iter().try_for_each(|name| check_name("an index", name))?;
            if index.fields.is_empty() {
                return Err("an index needs a field".into());
            }
            index.fields.iter().try_for_each(|(field, _)| find(field).map(drop))?;
        }
        Ok(())
    }
}

fn check_count(what: &str, count: usize, limit: usize) -> Result<(), String> {
    if count > limit { Err(format!("there are {count} {what}; the limit is {limit}")) } else { Ok(()) }
}

fn check_name(what: &str, name: &str) -> Result<(), String> {
    match name.len() {
        1..=MAX_NAME_BYTES => Ok(()),
        _ => Err(format!("{what} needs a name of 1 to {MAX_NAME_BYTES} bytes")),
    }
}
