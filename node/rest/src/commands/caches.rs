//! The commands on a cache as a whole.

use std::sync::Arc;

use firesteel_grid::{Copies, IfExists};
use firesteel_metadata::{CacheConfig, CacheMode, Metadata, WriteSync, cache_id};
use firesteel_sql_rows::{Catalog, Index, IndexColumn, Table};
use serde_json::{Map, Value, json};

use super::Call;
use super::usage::Counts;
use crate::failure::{Failure, Fallible, excerpt};

/// Those that clients may see, by name.
pub(super) fn visible(metadata: &Metadata) -> Vec<&CacheConfig> {
    let mut caches: Vec<_> = metadata.caches.values().map(|cache| &cache.config).filter(|c| !c.internal).collect();
    caches.sort_by_key(|config| &config.name);
    caches
}

/// The default cache is not to be had by leaving its name out.
fn name<'a>(call: &Call<'a>) -> Fallible<&'a str> {
    call.params.setting("cacheName").ok_or_else(|| Failure::missing("cacheName"))
}

pub(super) async fn clear(call: &mut Call<'_>) -> Fallible {
    name(call)?;
    if call.params.mentions_keys() {
        return Err(Failure::new("clear empties the whole cache, and takes no keys; rmv and rmvall remove those"));
    }
    call.cache().await?.remove_all().await?;
    call.reply.affinity_node = Some(None);
    call.reply.json(&true)
}

pub(super) async fn size(call: &mut Call<'_>) -> Fallible {
    let size = call.cache().await?.size(Copies::Primary).await?;
    call.reply.affinity_node = Some(None);
    call.reply.json(&size)
}

pub(super) async fn metrics(call: &mut Call<'_>) -> Fallible {
    let counts = call.count(&call.cache().await?, Counts::default());
    call.reply.affinity_node = Some(None);
    call.reply.json(&counts)
}

pub(super) async fn create(call: &mut Call<'_>) -> Fallible {
    let params = call.params;
    let mut config = CacheConfig::named(name(call)?);
    config.mode = match params.setting("templateName").map(str::to_ascii_uppercase).as_deref() {
        None | Some("PARTITIONED") => CacheMode::Partitioned,
        Some("REPLICATED") => CacheMode::Replicated,
        Some(_) => return Err(Failure::new("the only templates are PARTITIONED and REPLICATED")),
    };
    config.write_sync = match params.setting("writeSynchronizationMode").map(str::to_ascii_uppercase).as_deref() {
        None | Some("FULL_SYNC") => WriteSync::FullSync,
        Some("FULL_ASYNC") => WriteSync::FullAsync,
        Some("PRIMARY_SYNC") => WriteSync::PrimarySync,
        Some(other) => {
            return Err(Failure::new(format!("Failed to parse cache write synchronization mode: {}", excerpt(other))));
        }
    };
    let backups = params.parsed::<i32>("backups", "Integer")?.unwrap_or(0);
    config.backups = backups.try_into().map_err(|_| Failure::new("backups cannot be negative"))?;
    config.reported.group = params.setting("cacheGroup").map(String::from);
    config.data_region = params.setting("dataRegion").map(String::from);
    // The metadata group would refuse it too, but only after writing it to every node's log.
    config.validate().map_err(Failure::new)?;
    call.port.grid.create_cache(config, IfExists::Keep).await?;
    // What was kept may be an internal cache.
    call.cache().await.map(drop)
}

/// As in Ignite, a cache that does not exist is no error.
pub(super) async fn destroy(call: &mut Call<'_>) -> Fallible {
    let (name, grid) = (name(call)?, &call.port.grid);
    let destroyed = match grid.find_cache(cache_id(name)).await {
        Ok(cache) if cache.config().name != name || cache.config().internal => Ok(()),
        Ok(_) => grid.destroy_cache(cache_id(name)).await,
        Err(error) => Err(error),
    };
    match destroyed {
        Ok(()) | Err(firesteel_grid::Error::NoSuchCache(_)) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

pub(super) async fn metadata(call: &mut Call<'_>) -> Fallible {
    let named = if name(call).is_ok() { Some(call.cache().await?) } else { None };
    let metadata = call.port.grid.metadata();
    let caches = named.as_ref().map_or_else(|| visible(&metadata), |cache| vec![cache.config()]);
    let catalog = Catalog::of(&metadata);
    call.reply.raw("[")?;
    call.reply.each(caches, |reply, CacheConfig { name, .. }| {
        reply.json(&describe(name, catalog.tables_of(cache_id(name))))
    })?;
    call.reply.raw("]")
}

/// A cache's tables, each under the name of its value type.
fn describe(cache: &str, tables: &[Arc<Table>]) -> Value {
    let by_type = |part: fn(&Table) -> Value| -> Map<String, Value> {
        tables.iter().map(|table| (simple_name(table).to_owned(), part(table))).collect()
    };
    json!({
        "cacheName": cache,
        "types": tables.iter().map(|table| simple_name(table)).collect::<Vec<_>>(),
        "keyClasses": by_type(|table| json!(table.key_type)),
        "valClasses": by_type(|table| json!(table.value_type)),
        "fields": by_type(|table| table.visible().iter().map(|column| (&*column.name, &*column.java_type)).collect()),
        "indexes": by_type(|table| table.indexes.iter().map(|index| describe_index(table, index)).collect()),
    })
}

fn describe_index(table: &Table, index: &Index) -> Value {
    let name = |part: &IndexColumn| &table.columns[part.column].name;
    let fields: Vec<_> = index.columns.iter().map(name).collect();
    let descendings: Vec<_> = index.columns.iter().filter(|part| part.descending).map(name).collect();
    json!({"name": index.name, "fields": fields, "descendings": descendings, "unique": false})
}

fn simple_name(table: &Table) -> &str {
    table.value_type.rsplit(['.', '$']).next().unwrap_or_default()
}
