//! The commands on a cache as a whole.

use firesteel_grid::{Copies, IfExists};
use firesteel_metadata::{CacheConfig, CacheMode, Metadata, QueryEntity, WriteSync, cache_id};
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
    call.reply.raw("[")?;
    call.reply.each(caches, |reply, config| reply.json(&describe(config)))?;
    call.reply.raw("]")
}

/// The cache's query entities, with their names in upper case as SQL would have them.
fn describe(config: &CacheConfig) -> Value {
    let sql = |name: &str| if config.reported.sql_escape_all { name.to_owned() } else { name.to_uppercase() };
    let column = |entity: &QueryEntity, field: &str| {
        sql(entity.aliases.iter().find(|(name, _)| name == field).map_or(field, |(_, alias)| alias))
    };
    let by_type = |part: &dyn Fn(&QueryEntity) -> Value| -> Map<String, Value> {
        config.query_entities.iter().map(|entity| (simple_name(entity).to_owned(), part(entity))).collect()
    };
    let fields = |entity: &QueryEntity| {
        entity.fields.iter().map(|field| (column(entity, &field.name), &*field.java_type)).collect()
    };
    let indexes = |entity: &QueryEntity| {
        let indexes = entity.indexes.iter().map(|index| {
            let fields: Vec<_> = index.fields.iter().map(|(field, _)| column(entity, field)).collect();
            // The flag is taken as Java means it.
            let descending = index.fields.iter().filter(|(_, descends)| *descends);
            let descendings: Vec<_> = descending.map(|(field, _)| column(entity, field)).collect();
            json!({"name": index.name.as_deref().map(sql), "fields": fields, "descendings": descendings, "unique": false})
        });
        indexes.collect()
    };
    json!({
        "cacheName": config.name,
        "types": config.query_entities.iter().map(simple_name).collect::<Vec<_>>(),
        "keyClasses": by_type(&|entity| json!(entity.key_type)),
        "valClasses": by_type(&|entity| json!(entity.value_type)),
        "fields": by_type(&fields),
        "indexes": by_type(&indexes),
    })
}

fn simple_name(entity: &QueryEntity) -> &str {
    entity.value_type.as_deref().and_then(|name| name.rsplit(['.', '$']).next()).unwrap_or_default()
}
