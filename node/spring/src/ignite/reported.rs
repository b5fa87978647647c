//! The properties of a cache that clients can read back, and that but for `sqlEscapeAll` have no effect. They have
//! Ignite's names in the YAML file too.

use firesteel_metadata::{RebalanceMode, ReportedSettings};

use crate::value::{checked_name, choose, number, switch};

const REBALANCE_MODES: &[(&str, RebalanceMode)] =
    &[("SYNC", RebalanceMode::Sync), ("ASYNC", RebalanceMode::Async), ("NONE", RebalanceMode::None)];

pub struct Reported {
    pub name: &'static str,
    /// Parses the text into the settings, or says what is wrong with it.
    pub set: fn(&mut ReportedSettings, &str) -> Result<(), String>,
    /// The text that would set the value that the settings have.
    pub get: fn(&ReportedSettings) -> Option<String>,
}

macro_rules! plain {
    ($name:literal, $field:ident, $parse:ident) => {
        Reported {
            name: $name,
            set: |settings, text| $parse(text).map(|value| settings.$field = value),
            get: |settings| Some(settings.$field.to_string()),
        }
    };
}

pub static REPORTED: &[Reported] = &[
    plain!("copyOnRead", copy_on_read, switch),
    plain!("defaultLockTimeout", lock_timeout_ms, number),
    plain!("eagerTtl", eager_ttl, switch),
    Reported {
        name: "groupName",
        set: |settings, text| checked_name(text).map(|name| settings.group = Some(name)),
        get: |settings| settings.group.clone(),
    },
    plain!("maxConcurrentAsyncOperations", max_async_operations, number),
    plain!("maxQueryIteratorsCount", max_query_iterators, number),
    plain!("onheapCacheEnabled", on_heap, switch),
    plain!("queryDetailMetricsSize", query_metrics_size, number),
    plain!("queryParallelism", query_parallelism, number),
    plain!("readFromBackup", read_from_backup, switch),
    plain!("rebalanceBatchSize", rebalance_batch_size, number),
    plain!("rebalanceBatchesPrefetchCount", rebalance_prefetch, number),
    plain!("rebalanceDelay", rebalance_delay_ms, number),
    Reported {
        name: "rebalanceMode",
        set: |settings, text| choose(text, REBALANCE_MODES).map(|mode| settings.rebalance_mode = mode),
        get: |settings| {
            REBALANCE_MODES.iter().find(|(_, mode)| *mode == settings.rebalance_mode).map(|(name, _)| (*name).into())
        },
    },
    plain!("rebalanceOrder", rebalance_order, number),
    plain!("rebalanceThrottle", rebalance_throttle_ms, number),
    plain!("rebalanceTimeout", rebalance_timeout_ms, number),
    plain!("sqlEscapeAll", sql_escape_all, switch),
    plain!("sqlIndexMaxInlineSize", sql_max_inline_size, number),
    plain!("statisticsEnabled", statistics, switch),
];
