//! The caches that a file declares.

use std::collections::BTreeMap;
use std::time::Duration;

use firesteel_metadata::{
    Atomicity, CacheConfig, CacheMode, ExpiryPolicy, KeyConfig, Lifetime, LossPolicy, MAX_CACHES, MAX_MEMBERS,
    WriteSync, cache_id,
};
use firesteel_spring::fold;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_saphyr::Spanned;

use super::file::{Problem, Text, parse, parse_if_given as if_given, parse_or_default as or_default};
use super::value::{self, Choice};
use super::{Config, entities, reported};

const ETERNAL: &str = "eternal";

/// A cache as the file has it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Written {
    name: Text,
    mode: Option<Text>,
    backups: Option<Text>,
    atomicity: Option<Text>,
    write_synchronization_mode: Option<Text>,
    partition_loss_policy: Option<Text>,
    expiry: Option<Expiry<Text>>,
    data_region: Option<Text>,
    key_type: Option<Text>,
    value_type: Option<Text>,
    #[serde(alias = "keyConfiguration")]
    affinity_keys: Option<Vec<AffinityKey<Text>>>,
    sql_schema: Option<Text>,
    query_entities: Option<Vec<entities::Written>>,
    reported: Option<reported::Written>,
    store: Option<Spanned<IgnoredAny>>,
}

/// A cache as `firesteel config check` prints it.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Shown<'a> {
    name: &'a str,
    mode: &'static str,
    backups: u32,
    atomicity: &'static str,
    write_synchronization_mode: &'static str,
    partition_loss_policy: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    expiry: Option<Expiry<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    data_region: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_type: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_type: Option<&'a str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    affinity_keys: Vec<AffinityKey<&'a str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sql_schema: Option<&'a str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    query_entities: Vec<entities::Shown>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    reported: BTreeMap<&'static str, value::Scalar>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Expiry<T> {
    #[serde(skip_serializing_if = "Option::is_none")]
    create: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    update: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    access: Option<T>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct AffinityKey<T> {
    #[serde(alias = "typeName")]
    r#type: T,
    #[serde(alias = "affinityKeyFieldName")]
    field: T,
}

impl Choice for CacheMode {
    const WORDS: &'static [(&'static str, Self)] =
        &[("partitioned", Self::Partitioned), ("replicated", Self::Replicated)];
}

impl Choice for Atomicity {
    const WORDS: &'static [(&'static str, Self)] = &[("atomic", Self::Atomic), ("transactional", Self::Transactional)];
}

impl Choice for WriteSync {
    const WORDS: &'static [(&'static str, Self)] =
        &[("full-sync", Self::FullSync), ("primary-sync", Self::PrimarySync), ("full-async", Self::FullAsync)];
}

impl Choice for LossPolicy {
    const WORDS: &'static [(&'static str, Self)] = &[
        ("ignore", Self::Ignore),
        ("read-write-safe", Self::ReadWriteSafe),
        ("read-write-all", Self::ReadWriteAll),
        ("read-only-safe", Self::ReadOnlySafe),
        ("read-only-all", Self::ReadOnlyAll),
    ];
}

/// `config` has its regions already.
pub fn parse_all(caches: &[Written], config: &Config) -> Result<Vec<CacheConfig>, Problem> {
    let names = caches.iter().map(|cache| (cache.name.value.as_str(), cache.name.referenced));
    check_names(names, |earlier| format!("on line {}", earlier.line()))
        .map_err(|(at, clash)| Problem::at(at, clash))?;
    caches.iter().map(|cache| cache.parse(config)).collect()
}

/// Each name comes with its place, which `describe` puts in words.
pub fn check_names<'a, P: Copy>(
    names: impl Iterator<Item = (&'a str, P)>,
    describe: impl Fn(P) -> String,
) -> Result<(), (P, String)> {
    let mut by_id = BTreeMap::new();
    for (name, place) in names {
        if let Some((earlier, earlier_place)) = by_id.insert(cache_id(name), (name, place)) {
            let clash = if earlier == name { "name" } else { "hash code, which is its id for clients," };
            return Err((
                place,
                format!("the cache {name:?} has the same {clash} as that {}", describe(earlier_place)),
            ));
        }
        if by_id.len() > MAX_CACHES {
            return Err((place, format!("a cluster has at most {MAX_CACHES} caches")));
        }
    }
    Ok(())
}

impl Written {
    fn parse(&self, config: &Config) -> Result<CacheConfig, Problem> {
        if let Some(store) = &self.store {
            let message = "store: external stores are not available yet, and without one this cache would never \
                           read or write the database";
            return Err(Problem::at(store.referenced, message.into()));
        }
        Ok(CacheConfig {
            name: parse("name", &self.name, value::name)?,
            mode: or_default("mode", &self.mode, Choice::choose)?,
            backups: or_default("backups", &self.backups, backups)?,
            atomicity: or_default("atomicity", &self.atomicity, Choice::choose)?,
            write_sync: or_default("writeSynchronizationMode", &self.write_synchronization_mode, Choice::choose)?,
            loss_policy: or_default("partitionLossPolicy", &self.partition_loss_policy, Choice::choose)?,
            expiry: self.expiry.as_ref().map(Expiry::parse).transpose()?,
            data_region: if_given("dataRegion", &self.data_region, |name| region(name, config))?,
            key_configs: self.affinity_keys.iter().flatten().map(AffinityKey::parse).collect::<Result<_, _>>()?,
            key_type: if_given("keyType", &self.key_type, value::name)?,
            value_type: if_given("valueType", &self.value_type, value::name)?,
            sql_schema: if_given("sqlSchema", &self.sql_schema, value::name)?,
            query_entities: entities::parse_all(&self.query_entities, entities::Written::parse)?,
            reported: self.reported.as_ref().map(reported::Written::parse).transpose()?.unwrap_or_default(),
            ..CacheConfig::default()
        })
    }
}

impl Expiry<Text> {
    fn parse(&self) -> Result<ExpiryPolicy, Problem> {
        Ok(ExpiryPolicy {
            create: or_default("create", &self.create, lifetime)?,
            update: or_default("update", &self.update, lifetime)?,
            access: or_default("access", &self.access, lifetime)?,
        })
    }
}

impl AffinityKey<Text> {
    fn parse(&self) -> Result<KeyConfig, Problem> {
        Ok(KeyConfig {
            type_name: parse("type", &self.r#type, value::name)?,
            affinity_field: parse("field", &self.field, value::name)?,
        })
    }
}

pub fn region(name: &str, config: &Config) -> Result<String, String> {
    let names: Vec<_> = config.regions().map(|region| region.name.as_str()).collect();
    if names.contains(&name) {
        Ok(name.into())
    } else {
        Err(format!("there is no data region {name:?}; the regions are: {}", names.join(", ")))
    }
}

fn backups(text: &str) -> Result<u32, String> {
    let backups = text.trim().parse().ok().filter(|backups| (*backups as usize) < MAX_MEMBERS);
    backups.ok_or_else(|| format!("{text:?} is not a whole number from 0 to {}", MAX_MEMBERS - 1))
}

fn lifetime(text: &str) -> Result<Lifetime, String> {
    if fold(text) == ETERNAL {
        return Ok(Lifetime::Eternal);
    }
    let duration = value::duration(text).map_err(|problem| format!("{problem}; or write {ETERNAL}"))?;
    // Rounded up, since 0 ends an entry at once.
    Ok(Lifetime::Millis(duration.as_nanos().div_ceil(1_000_000) as u64))
}

fn show_lifetime(lifetime: Lifetime) -> Option<String> {
    match lifetime {
        Lifetime::Unchanged => None,
        Lifetime::Eternal => Some(ETERNAL.into()),
        Lifetime::Millis(millis) => Some(value::show_duration(Duration::from_millis(millis))),
    }
}

impl<'a> From<&'a CacheConfig> for Shown<'a> {
    fn from(cache: &'a CacheConfig) -> Self {
        let affinity_keys = cache.key_configs.iter();
        Self {
            name: &cache.name,
            mode: cache.mode.name(),
            backups: cache.backups,
            atomicity: cache.atomicity.name(),
            write_synchronization_mode: cache.write_sync.name(),
            partition_loss_policy: cache.loss_policy.name(),
            expiry: cache.expiry.map(|expiry| Expiry {
                create: show_lifetime(expiry.create),
                update: show_lifetime(expiry.update),
                access: show_lifetime(expiry.access),
            }),
            data_region: cache.data_region.as_deref(),
            affinity_keys: affinity_keys
                .map(|key| AffinityKey { r#type: key.type_name.as_str(), field: key.affinity_field.as_str() })
                .collect(),
            key_type: cache.key_type.as_deref(),
            value_type: cache.value_type.as_deref(),
            sql_schema: cache.sql_schema.as_deref(),
            query_entities: cache.query_entities.iter().map(entities::Shown::from).collect(),
            reported: reported::shown(&cache.reported),
        }
    }
}
