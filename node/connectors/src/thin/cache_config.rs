//! A cache's configuration on the wire. A client sends numbered properties in any order, and gets all of them back
//! in a fixed order without their numbers.

use firesteel_binary::{Reader, code};
use firesteel_metadata::{
    Atomicity, CacheConfig, CacheMode, IndexKind, KeyConfig, LossPolicy, QueryEntity, QueryField, QueryIndex,
    RebalanceMode, WriteSync,
};

use super::failure::Failure;
use super::header::{read_expiry, read_list, write_expiry};
use super::protocol::Version;
use crate::encode::Encode;

/// Every node keeps every cache's configuration. This is room for a table of several thousand columns.
const MAX_CONFIG_BYTES: usize = 256 << 10;

/// The numbers by which the protocol knows the values of one setting.
pub(super) struct Numbering<T: 'static> {
    setting: &'static str,
    values: &'static [(i32, T)],
}

pub(super) const MODES: Numbering<CacheMode> =
    Numbering { setting: "cache mode", values: &[(1, CacheMode::Replicated), (2, CacheMode::Partitioned)] };
pub(super) const ATOMICITIES: Numbering<Atomicity> =
    Numbering { setting: "atomicity mode", values: &[(0, Atomicity::Transactional), (1, Atomicity::Atomic)] };
const WRITE_SYNCS: Numbering<WriteSync> = Numbering {
    setting: "write synchronization mode",
    values: &[(0, WriteSync::FullSync), (1, WriteSync::FullAsync), (2, WriteSync::PrimarySync)],
};
const REBALANCE_MODES: Numbering<RebalanceMode> = Numbering {
    setting: "rebalance mode",
    values: &[(0, RebalanceMode::Sync), (1, RebalanceMode::Async), (2, RebalanceMode::None)],
};
const LOSS_POLICIES: Numbering<LossPolicy> = Numbering {
    setting: "partition loss policy",
    values: &[
        (0, LossPolicy::ReadOnlySafe),
        (1, LossPolicy::ReadOnlyAll),
        (2, LossPolicy::ReadWriteSafe),
        (3, LossPolicy::ReadWriteAll),
        (4, LossPolicy::Ignore),
    ],
};
const INDEX_KINDS: Numbering<IndexKind> = Numbering {
    setting: "index type",
    values: &[(0, IndexKind::Sorted), (1, IndexKind::FullText), (2, IndexKind::Spatial)],
};

impl<T: Copy + PartialEq> Numbering<T> {
    pub fn value(&self, number: i32) -> Result<T, Failure> {
        let found = self.values.iter().find(|(known, _)| *known == number).map(|(_, value)| *value);
        found.ok_or_else(|| Failure::invalid_cache(format_args!("{} {number} is not supported", self.setting)))
    }

    fn number(&self, value: T) -> i32 {
        self.values.iter().find(|(_, known)| *known == value).expect("every value has a number").0
    }
}

fn text(body: &mut Reader) -> Result<String, Failure> {
    Ok(body.string()?.to_owned())
}

fn optional_text(body: &mut Reader) -> Result<Option<String>, Failure> {
    Ok(body.optional_string()?.map(str::to_owned))
}

pub(super) fn read(body: &mut Reader, version: Version) -> Result<CacheConfig, Failure> {
    let size = body.rest().len();
    if size > MAX_CONFIG_BYTES {
        return Err(Failure::invalid_cache(format_args!("it has {size} bytes; the limit is {MAX_CONFIG_BYTES}")));
    }
    // No two clients agree on what this length counts, and pyignite sends a negative one.
    let _length = body.i32()?;
    let mut config = CacheConfig::default();
    for _ in 0..body.i16()? {
        read_property(body.i16()?, body, version, &mut config)?;
    }
    Ok(config)
}

pub(super) fn read_property(
    number: i16,
    body: &mut Reader,
    version: Version,
    config: &mut CacheConfig,
) -> Result<(), Failure> {
    let reported = &mut config.reported;
    match number {
        0 => config.name = optional_text(body)?.unwrap_or_default(),
        1 => config.mode = MODES.value(body.i32()?)?,
        2 => config.atomicity = ATOMICITIES.value(body.i32()?)?,
        3 => {
            let negative = |_| Failure::invalid_cache("the number of backups is negative");
            config.backups = body.i32()?.try_into().map_err(negative)?;
        }
        4 => config.write_sync = WRITE_SYNCS.value(body.i32()?)?,
        5 => reported.copy_on_read = body.bool()?,
        6 => reported.read_from_backup = body.bool()?,
        100 => config.data_region = optional_text(body)?,
        101 => reported.on_heap = body.bool()?,
        200 => config.query_entities = read_list(body, |body| read_entity(body, version))?,
        201 => reported.query_parallelism = body.i32()?,
        202 => reported.query_metrics_size = body.i32()?,
        203 => config.sql_schema = optional_text(body)?,
        204 => reported.sql_max_inline_size = body.i32()?,
        205 => reported.sql_escape_all = body.bool()?,
        206 => reported.max_query_iterators = body.i32()?,
        300 => reported.rebalance_mode = REBALANCE_MODES.value(body.i32()?)?,
        301 => reported.rebalance_delay_ms = body.i64()?,
        302 => reported.rebalance_timeout_ms = body.i64()?,
        303 => reported.rebalance_batch_size = body.i32()?,
        304 => reported.rebalance_prefetch = body.i64()?,
        305 => reported.rebalance_order = body.i32()?,
        306 => reported.rebalance_throttle_ms = body.i64()?,
        400 => reported.group = optional_text(body)?,
        401 => {
            let read = |body: &mut Reader| Ok(KeyConfig { type_name: text(body)?, affinity_field: text(body)? });
            config.key_configs = read_list(body, read)?;
        }
        402 => reported.lock_timeout_ms = body.i64()?,
        403 => reported.max_async_operations = body.i32()?,
        404 => config.loss_policy = LOSS_POLICIES.value(body.i32()?)?,
        405 => reported.eager_ttl = body.bool()?,
        406 => reported.statistics = body.bool()?,
        407 => config.expiry = body.bool()?.then(|| read_expiry(body)).transpose()?,
        // A value does not say how long it is, so an unknown one cannot be skipped.
        unknown => return Err(Failure::invalid_cache(format_args!("property {unknown} is not supported"))),
    }
    Ok(())
}

fn read_entity(body: &mut Reader, version: Version) -> Result<QueryEntity, Failure> {
    Ok(QueryEntity {
        key_type: optional_text(body)?,
        value_type: optional_text(body)?,
        table: optional_text(body)?,
        key_field: optional_text(body)?,
        value_field: optional_text(body)?,
        fields: read_list(body, |body| read_field(body, version))?,
        aliases: read_list(body, |body| Ok((text(body)?, text(body)?)))?,
        indexes: read_list(body, read_index)?,
        dropped_fields: Vec::new(),
    })
}

fn read_field(body: &mut Reader, version: Version) -> Result<QueryField, Failure> {
    let (name, java_type, key, not_null) = (text(body)?, text(body)?, body.bool()?, body.bool()?);
    let default = Some(body.value()?).filter(|value| *value != [code::NULL]).map(<[u8]>::to_vec);
    let (precision, scale) = if version >= Version::PRECISION { (body.i32()?, body.i32()?) } else { (-1, -1) };
    Ok(QueryField { name, java_type, key, not_null, default, precision, scale })
}

fn read_index(body: &mut Reader) -> Result<QueryIndex, Failure> {
    Ok(QueryIndex {
        name: optional_text(body)?,
        kind: INDEX_KINDS.value(body.u8()?.into())?,
        inline_size: body.i32()?,
        fields: read_list(body, |body| Ok((text(body)?, body.bool()?)))?,
    })
}

pub(super) fn write(out: &mut Vec<u8>, config: &CacheConfig, version: Version) {
    let reported = &config.reported;
    out.sized(|out| {
        out.i32(ATOMICITIES.number(config.atomicity));
        out.i32(match config.mode {
            CacheMode::Partitioned => config.backups.try_into().unwrap_or(i32::MAX),
            CacheMode::Replicated => i32::MAX,
        });
        out.i32(MODES.number(config.mode));
        out.bool(reported.copy_on_read);
        out.optional_string(config.data_region.as_deref());
        out.bool(reported.eager_ttl);
        out.bool(reported.statistics);
        out.optional_string(reported.group.as_deref());
        out.i64(reported.lock_timeout_ms);
        out.i32(reported.max_async_operations);
        out.i32(reported.max_query_iterators);
        out.string(&config.name);
        out.bool(reported.on_heap);
        out.i32(LOSS_POLICIES.number(config.loss_policy));
        out.i32(reported.query_metrics_size);
        out.i32(reported.query_parallelism);
        out.bool(reported.read_from_backup);
        out.i32(reported.rebalance_batch_size);
        out.i64(reported.rebalance_prefetch);
        out.i64(reported.rebalance_delay_ms);
        out.i32(REBALANCE_MODES.number(reported.rebalance_mode));
        out.i32(reported.rebalance_order);
        out.i64(reported.rebalance_throttle_ms);
        out.i64(reported.rebalance_timeout_ms);
        out.bool(reported.sql_escape_all);
        out.i32(reported.sql_max_inline_size);
        out.optional_string(config.sql_schema.as_deref());
        out.i32(WRITE_SYNCS.number(config.write_sync));
        out.list(&config.key_configs, |out, key| {
            out.string(&key.type_name);
            out.string(&key.affinity_field);
        });
        out.list(&config.query_entities, |out, entity| write_entity(out, entity, version));
        if version >= Version::EXPIRY {
            out.bool(config.expiry.is_some());
            if let Some(policy) = config.expiry {
                write_expiry(out, policy);
            }
        }
    });
}

fn write_entity(out: &mut Vec<u8>, entity: &QueryEntity, version: Version) {
    for name in [&entity.key_type, &entity.value_type, &entity.table, &entity.key_field, &entity.value_field] {
        out.optional_string(name.as_deref());
    }
    out.list(&entity.fields, |out, field| {
        out.string(&field.name);
        out.string(&field.java_type);
        out.bool(field.key);
        out.bool(field.not_null);
        out.extend_from_slice(field.default.as_deref().unwrap_or(&[code::NULL]));
        if version >= Version::PRECISION {
            out.i32(field.precision);
            out.i32(field.scale);
        }
    });
    out.list(&entity.aliases, |out, (field, alias)| {
        out.string(field);
        out.string(alias);
    });
    out.list(&entity.indexes, |out, index| {
        out.optional_string(index.name.as_deref());
        out.push(INDEX_KINDS.number(index.kind) as u8);
        out.i32(index.inline_size);
        out.list(&index.fields, |out, (field, direction)| {
            out.string(field);
            out.bool(*direction);
        });
    });
}
