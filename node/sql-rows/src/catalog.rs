//! All tables, by their names.

use std::collections::BTreeMap;
use std::sync::Arc;

use firesteel_metadata::{CacheDescriptor, Metadata, SYSTEM_SCHEMAS, simple_type_name};
use firesteel_sql_api::{Error, ErrorKind, PUBLIC_SCHEMA};

use crate::{Table, TableId, Types};

/// The tables of one version of the metadata.
#[derive(Debug)]
pub struct Catalog {
    caches: Arc<BTreeMap<i32, Arc<CacheDescriptor>>>,
    types: Arc<Types>,
    by_name: BTreeMap<String, BTreeMap<String, Arc<Table>>>,
    by_cache: BTreeMap<i32, Vec<Arc<Table>>>,
}

impl Default for Catalog {
    fn default() -> Self {
        let by_name = BTreeMap::from([(PUBLIC_SCHEMA.into(), BTreeMap::new())]);
        Self { caches: Arc::default(), types: Arc::default(), by_name, by_cache: BTreeMap::new() }
    }
}

impl Catalog {
    pub fn of(metadata: &Metadata) -> Self {
        Self::default().refreshed(metadata)
    }

    /// The same as `of`, but a table whose cache and key type are unchanged stays the same `Arc`.
    pub fn refreshed(&self, metadata: &Metadata) -> Self {
        let mut next = Self { caches: metadata.caches.clone(), types: metadata.types.clone(), ..Self::default() };
        for (id, cache) in metadata.caches.iter().filter(|(_, cache)| !cache.config.query_entities.is_empty()) {
            let is_same = |table: &&Arc<Table>| {
                let key = metadata.types.get(&table.keys.type_id);
                self.caches.get(id).is_some_and(|old| Arc::ptr_eq(old, cache))
                    && table.registered_key.as_ref().map(Arc::as_ptr) == key.map(Arc::as_ptr)
            };
            for (at, entity) in cache.config.query_entities.iter().enumerate() {
                let kept = self.tables_of(*id).get(at).filter(is_same).cloned();
                let table = kept.unwrap_or_else(|| Arc::new(Table::new(cache, entity, &metadata.types)));
                next.by_name.entry(table.schema.clone()).or_default().insert(table.name.clone(), table.clone());
                next.by_cache.entry(*id).or_default().push(table);
            }
        }
        next
    }

    /// False after any change of caches or binary types.
    #[inline]
    pub fn is_current(&self, metadata: &Metadata) -> bool {
        Arc::ptr_eq(&self.caches, &metadata.caches) && Arc::ptr_eq(&self.types, &metadata.types)
    }

    /// In order, with PUBLIC, and without SYS and INFORMATION_SCHEMA.
    pub fn schemas(&self) -> impl Iterator<Item = &str> {
        self.by_name.keys().map(String::as_str)
    }

    /// By exact names.
    pub fn table(&self, schema: &str, name: &str) -> Option<Arc<Table>> {
        self.by_name.get(schema)?.get(name).cloned()
    }

    /// In the order of schema and name.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.by_name.values().flat_map(BTreeMap::values)
    }

    /// In the order of the cache's query entities.
    pub fn tables_of(&self, cache: i32) -> &[Arc<Table>] {
        self.by_cache.get(&cache).map_or(&[], Vec::as_slice)
    }

    /// The table of a cache by its value type's name, with or without its package, or by its own.
    pub fn table_of_type(&self, cache: i32, value_type: &str) -> Option<Arc<Table>> {
        let find = |is_it: &dyn Fn(&Table) -> bool| self.tables_of(cache).iter().find(|table| is_it(table)).cloned();
        let simple = simple_type_name(value_type);
        find(&|table| table.value_type == value_type)
            .or_else(|| find(&|table| simple_type_name(&table.value_type).eq_ignore_ascii_case(&simple)))
            .or_else(|| find(&|table| table.name == value_type || table.name == value_type.to_uppercase()))
    }

    /// For a table that another node named. Compare [`Table::version`] too.
    pub fn table_by_id(&self, id: TableId) -> Option<Arc<Table>> {
        self.tables_of(id.cache.id).iter().find(|table| table.id() == id).cloned()
    }

    /// The schema of a request, which may name one, and a cache. The errors are those that Ignite's clients look for.
    pub fn resolve_schema(&self, schema: Option<&str>, cache: Option<i32>) -> Result<String, Error> {
        let missing = |id| ErrorKind::Other.says(format!("Cache does not exist [cacheId= {id}]"));
        let cache = cache.map(|id| self.caches.get(&id).ok_or_else(|| missing(id))).transpose()?;
        let Some(given) = schema.filter(|name| !name.is_empty()) else {
            return Ok(cache.map_or_else(|| PUBLIC_SCHEMA.into(), |cache| cache.config.schema_name()));
        };
        let exists = |name: &str| {
            self.by_name.contains_key(name)
                || SYSTEM_SCHEMAS.contains(&name)
                || self.caches.values().any(|cache| !cache.config.internal && cache.config.schema_name() == name)
        };
        let name = match given.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(quoted) => quoted.into(),
            None if self.by_name.contains_key(given) => given.into(),
            None => Some(given.to_uppercase()).filter(|upper| exists(upper)).unwrap_or_else(|| given.into()),
        };
        if !exists(&name) {
            let message = format!("Failed to set schema for DB connection: there is no such schema [schema={name}]");
            return Err(ErrorKind::Parsing.says(message));
        }
        Ok(name)
    }
}
