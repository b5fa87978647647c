//! Caches.

use firesteel_metadata::{
    Atomicity, CacheConfig, CacheMode, DEFAULT_REGION, KeyConfig, LossPolicy, MAX_MEMBERS, PARTITIONS, WriteSync,
};

use super::reported::REPORTED;
use super::{expiry, query, rules};
use crate::Translation;
use crate::bean::Bean;
use crate::context::Context;
use crate::note::{Placed, Result};
use crate::value::Value;

const KEY_CLASS: &str = "cache.CacheKeyConfiguration";
const ONLY_REPORTED: &str = "it is only reported to clients";

const LOSS_POLICIES: &[(&str, LossPolicy)] = &[
    ("IGNORE", LossPolicy::Ignore),
    ("READ_WRITE_SAFE", LossPolicy::ReadWriteSafe),
    ("READ_WRITE_ALL", LossPolicy::ReadWriteAll),
    ("READ_ONLY_SAFE", LossPolicy::ReadOnlySafe),
    ("READ_ONLY_ALL", LossPolicy::ReadOnlyAll),
];
const WRITE_SYNCS: &[(&str, WriteSync)] = &[
    ("FULL_SYNC", WriteSync::FullSync),
    ("PRIMARY_SYNC", WriteSync::PrimarySync),
    ("FULL_ASYNC", WriteSync::FullAsync),
];

/// `out` has its regions already, and `default_region` is the file's name for the default one.
pub fn read_all(context: &Context, node: &mut Bean, default_region: &str, out: &mut Translation) -> Result<()> {
    let mut shared_keys = Vec::new();
    if let Some(keys) = node.take("cacheKeyConfiguration").filter(|keys| !keys.is_nothing()) {
        keys.warn("this holds for the caches of this file, and not for those that clients create");
        shared_keys = keys.items()?.iter().map(|item| key(item.bean(KEY_CLASS)?)).collect::<Result<_>>()?;
    }
    let caches =
        node.each("cacheConfiguration", "configuration.CacheConfiguration", |bean| cache(bean, default_region))?;
    for Placed { place, value: mut cache } in caches {
        if cache.name.ends_with('*') {
            let is_its_own = |name: &str| name != DEFAULT_REGION && Some(name) == cache.data_region.as_deref();
            let is_persistent = out.regions.iter().any(|it| it.value.persistence && is_its_own(&it.value.name));
            let (name, reason) = (cache.name, "there are no templates, so a cache gets only what its client asks for");
            let losses = [
                (cache.backups > 0 || cache.mode == CacheMode::Replicated || is_persistent, "these copies"),
                (cache.expiry.is_some(), "this expiry policy"),
                (cache.atomicity == Atomicity::Transactional, "transactions"),
            ];
            if let Some((_, loss)) = losses.iter().find(|(is_lost, _)| *is_lost) {
                context.refuse(&place, format!("{name} is refused: {reason}, and would lack {loss}"));
            }
            context.warn(&place, format!("{name} has no effect: {reason}"));
            continue;
        }
        let own: std::collections::BTreeSet<_> = cache.key_configs.iter().map(|key| key.type_name.clone()).collect();
        for key in &shared_keys {
            context.spend(key.type_name.len() + key.affinity_field.len(), &place)?;
            cache.key_configs.extend((!own.contains(&key.type_name)).then(|| key.clone()));
        }
        out.caches.push(place.holds(cache));
    }
    Ok(())
}

fn cache(mut bean: Bean, default_region: &str) -> Result<Placed<CacheConfig>> {
    let argument = bean.arguments(&["name"])?.pop();
    let name = bean.take("name").or(argument).map(|name| name.name()).transpose()?;
    let region = bean.take("dataRegionName").or(bean.take("memoryPolicyName"));
    let mut cache = CacheConfig {
        mode: bean.read("cacheMode", mode)?.unwrap_or_default(),
        // Ignite's own way to say "on every node" is Integer.MAX_VALUE.
        backups: bean.read("backups", Value::number::<u32>)?.unwrap_or(0).min(MAX_MEMBERS as u32 - 1),
        atomicity: bean.read("atomicityMode", atomicity)?.unwrap_or_default(),
        write_sync: bean.read("writeSynchronizationMode", write_sync)?.unwrap_or_default(),
        loss_policy: bean.read("partitionLossPolicy", |policy| policy.choice(LOSS_POLICIES))?.unwrap_or_default(),
        expiry: bean.read("expiryPolicyFactory", expiry::read)?.flatten(),
        data_region: region.map(|name| name.name()).transpose()?.filter(|name| name != default_region),
        key_configs: bean.each("keyConfiguration", KEY_CLASS, key)?,
        sql_schema: bean.read("sqlSchema", Value::name)?,
        query_entities: bean.each("queryEntities", "cache.QueryEntity", query::entity)?,
        ..CacheConfig::default()
    };
    for setting in REPORTED {
        if let Some(value) = bean.take(setting.name) {
            let text = if setting.name == "groupName" { value.text() } else { value.word() }?;
            (setting.set)(&mut cache.reported, &text).map_err(|problem| value.error(problem))?;
            if setting.name != "sqlEscapeAll" {
                value.ignore(ONLY_REPORTED);
            }
        }
    }
    bean.read("affinity", affinity)?;
    let place = bean.place;
    bean.finish(rules::CACHE)?;
    cache.name = name.ok_or_else(|| place.note("a cache needs a name"))?;
    Ok(place.holds(cache))
}

pub fn mode(value: &Value) -> Result<CacheMode> {
    if value.word()?.eq_ignore_ascii_case("LOCAL") {
        value.refuse("in place of a LOCAL cache for each node, all would share one");
        return Ok(CacheMode::default());
    }
    value.choice(&[("PARTITIONED", CacheMode::Partitioned), ("REPLICATED", CacheMode::Replicated)])
}

fn atomicity(value: &Value) -> Result<Atomicity> {
    if value.word()?.eq_ignore_ascii_case("TRANSACTIONAL_SNAPSHOT") {
        value.refuse("there is no snapshot isolation; TRANSACTIONAL has locks in its place");
        return Ok(Atomicity::default());
    }
    value.choice(&[("ATOMIC", Atomicity::Atomic), ("TRANSACTIONAL", Atomicity::Transactional)])
}

fn write_sync(value: &Value) -> Result<WriteSync> {
    let mode = value.choice(WRITE_SYNCS)?;
    if mode != WriteSync::FullSync {
        value.ignore("every write waits for all in-sync copies, as with FULL_SYNC");
    }
    Ok(mode)
}

pub fn affinity(value: &Value) -> Result<()> {
    let mut bean = value.any_bean()?;
    if !bean.is("cache.affinity.rendezvous.RendezvousAffinityFunction") {
        value.refuse("keys would not be placed as that function places them");
        return Ok(());
    }
    // The constructors take (excludeNeighbors), (excludeNeighbors, partitions) or (partitions, backupFilter).
    let mut partitions = bean.take("partitions");
    for argument in bean.arguments(&["exclNeighbors", "parts", "backupFilter"])? {
        match argument.text().map(|text| text.to_ascii_lowercase()).as_deref() {
            Ok("false") => {}
            Ok(text) if text != "true" => partitions = partitions.or(Some(Value { name: "partitions", ..argument })),
            _ if argument.is_null() => {}
            _ => argument.refuse(rules::COPIES_APART),
        }
    }
    if let Some(partitions) = partitions
        && partitions.number::<usize>()? != PARTITIONS
    {
        partitions.ignore(&format!("every cache has {PARTITIONS}"));
    }
    bean.finish(rules::AFFINITY)
}

fn key(mut bean: Bean) -> Result<KeyConfig> {
    let mut arguments = bean.arguments(&["typeName", "affKeyFieldName"])?.into_iter();
    let type_name = bean.take("typeName").or(arguments.next());
    let field = bean.take("affinityKeyFieldName").or(arguments.next());
    let place = bean.place;
    bean.finish(&[])?;
    match (type_name, field) {
        (Some(type_name), Some(field)) => Ok(KeyConfig { type_name: type_name.name()?, affinity_field: field.name()? }),
        _ => Err(place.note("a key configuration needs typeName and affinityKeyFieldName; no annotation is read")),
    }
}
