//! A cache's configuration.

use serde::{Deserialize, Serialize};

use crate::{MAX_MEMBERS, MAX_NAME_BYTES, QueryEntity, RegionKind, Rejection, TableId, TableShape};

/// The id by which clients name a cache.
pub fn cache_id(name: &str) -> i32 {
    firesteel_binary::string_hash(name)
}

/// Tells a cache from an earlier or later one of the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CacheUid {
    pub id: i32,
    /// The metadata version that created it.
    pub created: u64,
}

/// A cache that exists.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CacheDescriptor {
    pub uid: CacheUid,
    pub table: TableId,
    pub config: CacheConfig,
    /// From the command that created it, so that a repeat of that command succeeds.
    pub token: u64,
    /// The metadata version that last changed its query entities, or 0.
    #[serde(default)]
    pub altered: u64,
    /// The tokens of the latest such changes, so that a repeat of one succeeds.
    #[serde(default)]
    pub alterations: Vec<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum CacheMode {
    #[default]
    Partitioned,
    /// A copy on every node of the baseline.
    Replicated,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Atomicity {
    #[default]
    Atomic,
    Transactional,
}

/// Stored and reported. Every write waits for all in-sync copies, whatever this says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum WriteSync {
    FullSync,
    FullAsync,
    #[default]
    PrimarySync,
}

/// What a cache does when a partition has lost its last copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum LossPolicy {
    /// The lost partition gives errors, and the whole cache refuses writes.
    ReadOnlySafe,
    /// The same as `ReadOnlySafe`.
    ReadOnlyAll,
    /// The lost partition gives errors.
    ReadWriteSafe,
    /// The same as `ReadWriteSafe`.
    ReadWriteAll,
    /// The partition restarts empty. A persistent one is treated as under `ReadWriteSafe`.
    #[default]
    Ignore,
}

impl LossPolicy {
    pub fn stops_all_writes(self) -> bool {
        matches!(self, Self::ReadOnlySafe | Self::ReadOnlyAll)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum RebalanceMode {
    Sync,
    #[default]
    Async,
    None,
}

/// How long an entry lives after an event.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lifetime {
    /// As long as it had left. A new entry lives for ever.
    #[default]
    Unchanged,
    Eternal,
    /// 0 ends it at once.
    Millis(u64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExpiryPolicy {
    pub create: Lifetime,
    pub update: Lifetime,
    pub access: Lifetime,
}

/// Keys of the type are placed by one of their fields.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyConfig {
    pub type_name: String,
    pub affinity_field: String,
}

/// Ignite's settings that are kept and reported back, and have no effect but for `sql_escape_all`. The defaults are Ignite's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReportedSettings {
    pub copy_on_read: bool,
    pub eager_ttl: bool,
    pub statistics: bool,
    pub group: Option<String>,
    pub lock_timeout_ms: i64,
    pub max_async_operations: i32,
    pub max_query_iterators: i32,
    pub on_heap: bool,
    pub query_metrics_size: i32,
    pub query_parallelism: i32,
    pub read_from_backup: bool,
    pub rebalance_batch_size: i32,
    pub rebalance_prefetch: i64,
    pub rebalance_delay_ms: i64,
    pub rebalance_mode: RebalanceMode,
    pub rebalance_order: i32,
    pub rebalance_throttle_ms: i64,
    pub rebalance_timeout_ms: i64,
    pub sql_escape_all: bool,
    pub sql_max_inline_size: i32,
}

impl Default for ReportedSettings {
    fn default() -> Self {
        Self {
            copy_on_read: true,
            eager_ttl: true,
            statistics: false,
            group: None,
            lock_timeout_ms: 0,
            max_async_operations: 500,
            max_query_iterators: 1024,
            on_heap: false,
            query_metrics_size: 0,
            query_parallelism: 1,
            read_from_backup: true,
            rebalance_batch_size: 512 * 1024,
            rebalance_prefetch: 3,
            rebalance_delay_ms: 0,
            rebalance_mode: RebalanceMode::Async,
            rebalance_order: 0,
            rebalance_throttle_ms: 0,
            rebalance_timeout_ms: 10_000,
            sql_escape_all: false,
            sql_max_inline_size: -1,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct CacheConfig {
    pub name: String,
    pub mode: CacheMode,
    /// Copies beside the primary. Not used by a replicated cache.
    pub backups: u32,
    pub atomicity: Atomicity,
    pub write_sync: WriteSync,
    pub loss_policy: LossPolicy,
    pub expiry: Option<ExpiryPolicy>,
    pub data_region: Option<String>,
    pub key_configs: Vec<KeyConfig>,
    pub sql_schema: Option<String>,
    pub query_entities: Vec<QueryEntity>,
    pub reported: ReportedSettings,
    /// The only type of key that it takes, by its Java name.
    pub key_type: Option<String>,
    /// The same for values.
    pub value_type: Option<String>,
    /// Whether it backs a data structure, and so is not for clients to see.
    pub internal: bool,
}

impl CacheConfig {
    /// A cache with Ignite's defaults.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub fn validate(&self) -> Result<(), Rejection> {
        self.validate_names()?;
        self.check_entities().map_err(Rejection::InvalidCache)
    }

    pub(crate) fn validate_names(&self) -> Result<(), Rejection> {
        if self.name.is_empty() {
            return Err(Rejection::InvalidCache("a cache needs a name".into()));
        }
        if self.name.len() > MAX_NAME_BYTES {
            let length = self.name.len();
            return Err(Rejection::InvalidCache(format!("its name has {length} bytes; the limit is {MAX_NAME_BYTES}")));
        }
        let is_unfit = |name: &String| name.trim().is_empty() || name.len() > MAX_NAME_BYTES;
        if self.key_type.iter().chain(&self.value_type).any(is_unfit) {
            return Err(Rejection::InvalidCache(format!(
                "a key or value type needs a name of 1 to {MAX_NAME_BYTES} bytes"
            )));
        }
        Ok(())
    }

    pub(crate) fn shape(&self, region: RegionKind) -> TableShape {
        let copies = match self.mode {
            CacheMode::Replicated => MAX_MEMBERS,
            CacheMode::Partitioned => (self.backups as usize).saturating_add(1).min(MAX_MEMBERS),
        };
        let persistent = region == RegionKind::Persistent;
        TableShape { copies, restarts_empty: self.loss_policy == LossPolicy::Ignore && !persistent, persistent }
    }
}
