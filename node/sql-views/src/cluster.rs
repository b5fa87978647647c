//! The views of SYS that describe the cluster and its caches.

use firesteel_metadata::{
    Atomicity, CacheDescriptor, CacheMode, LossPolicy, Member, Metadata, NodeId, RebalanceMode, WriteSync,
};
use firesteel_sql_api::SqlType::{BigInt, Boolean, Int, Uuid, Varchar};
use firesteel_sql_rows::Datum;

use crate::cell::{list, row};
use crate::{Facts, Rows, SYS, View};

pub(crate) fn group_name(cache: &CacheDescriptor) -> &String {
    cache.config.reported.group.as_ref().unwrap_or(&cache.config.name)
}

pub(crate) const NODES: View = View {
    schema: SYS,
    name: "NODES",
    description: "The live nodes of the cluster",
    columns: &[
        ("NODE_ID", Uuid),
        ("CONSISTENT_ID", Varchar),
        ("IS_CLIENT", Boolean),
        ("NODE_ORDER", BigInt),
        ("ADDRESSES", Varchar),
        ("IS_LOCAL", Boolean),
        ("ZONE", Varchar),
    ],
    rows: |facts| {
        let describe = |Member { identity: node, order, .. }: &Member| {
            let addresses = list([node.addresses.peer.ip()]);
            row![node.uuid, &node.consistent_id, false, *order, addresses, node.uuid == facts.node, node.zone.as_ref()]
        };
        facts.metadata.live_members().map(describe).collect()
    },
};

pub(crate) const BASELINE_NODES: View = View {
    schema: SYS,
    name: "BASELINE_NODES",
    description: "The nodes that own data",
    columns: &[("CONSISTENT_ID", Varchar), ("ONLINE", Boolean)],
    rows: |Facts { metadata, .. }| {
        let ids = metadata.baseline.seats().iter().map(|seat| &seat.consistent_id);
        ids.map(|id| row![id, metadata.members.get(id).is_some_and(Member::is_live)]).collect()
    },
};

pub(crate) const CACHES: View = View {
    schema: SYS,
    name: "CACHES",
    description: "Caches",
    columns: &[
        ("CACHE_NAME", Varchar),
        ("CACHE_ID", Int),
        ("CACHE_TYPE", Varchar),
        ("CACHE_MODE", Varchar),
        ("ATOMICITY_MODE", Varchar),
        ("CACHE_GROUP_NAME", Varchar),
        ("BACKUPS", Int),
        ("CACHE_GROUP_ID", BigInt),
        ("DATA_REGION_NAME", Varchar),
        ("IS_SQL_ESCAPE_ALL", Boolean),
        ("PARTITION_LOSS_POLICY", Varchar),
        ("QUERY_PARALLELISM", Int),
        ("REBALANCE_MODE", Varchar),
        ("SQL_SCHEMA", Varchar),
        ("WRITE_SYNCHRONIZATION_MODE", Varchar),
    ],
    rows: |Facts { metadata, .. }| metadata.caches.values().map(|cache| describe_cache(metadata, cache)).collect(),
};

fn describe_cache(metadata: &Metadata, cache: &CacheDescriptor) -> Vec<Datum<'static>> {
    let config = &cache.config;
    row![
        &config.name,
        cache.uid.id,
        if config.internal { "DATA_STRUCTURES" } else { "USER" },
        match config.mode {
            CacheMode::Partitioned => "PARTITIONED",
            CacheMode::Replicated => "REPLICATED",
        },
        match config.atomicity {
            Atomicity::Atomic => "ATOMIC",
            Atomicity::Transactional => "TRANSACTIONAL",
        },
        group_name(cache),
        (config.mode == CacheMode::Partitioned).then_some(config.backups),
        cache.table.0,
        &*metadata.table_of(cache).region,
        config.reported.sql_escape_all,
        match config.loss_policy {
            LossPolicy::ReadOnlySafe => "READ_ONLY_SAFE",
            LossPolicy::ReadOnlyAll => "READ_ONLY_ALL",
            LossPolicy::ReadWriteSafe => "READ_WRITE_SAFE",
            LossPolicy::ReadWriteAll => "READ_WRITE_ALL",
            LossPolicy::Ignore => "IGNORE",
        },
        config.reported.query_parallelism,
        match config.reported.rebalance_mode {
            RebalanceMode::Sync => "SYNC",
            RebalanceMode::Async => "ASYNC",
            RebalanceMode::None => "NONE",
        },
        config.sql_schema.as_ref(),
        match config.write_sync {
            WriteSync::FullSync => "FULL_SYNC",
            WriteSync::FullAsync => "FULL_ASYNC",
            WriteSync::PrimarySync => "PRIMARY_SYNC",
        },
    ]
}

pub(crate) const PARTITION_STATES: View = View {
    schema: SYS,
    name: "PARTITION_STATES",
    description: "Which nodes hold each partition",
    columns: &[
        ("CACHE_GROUP_ID", BigInt),
        ("NODE_ID", Uuid),
        ("PARTITION_ID", Int),
        ("STATE", Varchar),
        ("IS_PRIMARY", Boolean),
    ],
    rows: partition_states,
};

/// A group is the caches that share a partition table, so a thousand caches give no more rows than one.
fn partition_states(Facts { metadata, .. }: &Facts) -> Rows {
    let (roster, mut rows) = (metadata.roster(), Vec::new());
    let nodes: Vec<(NodeId, _)> = metadata.live_members().map(|node| (node.node_id(), node.identity.uuid)).collect();
    for (group, table) in &metadata.tables {
        for (partition, assignment) in table.assignments() {
            if assignment.primary.is_none() {
                let state = if roster.is_lost(assignment) { "LOST" } else { "UNAVAILABLE" };
                rows.push(row![group.0, Datum::Null, partition.index(), state, false]);
                continue;
            }
            for &(node, id) in &nodes {
                let state = match assignment.in_sync.contains(&node) {
                    true => "OWNING",
                    false if roster.owns(node, table.shape, partition) => "MOVING",
                    false => continue,
                };
                rows.push(row![group.0, id, partition.index(), state, assignment.primary == Some(node)]);
            }
        }
    }
    rows
}

pub(crate) const BINARY_METADATA: View = View {
    schema: SYS,
    name: "BINARY_METADATA",
    description: "Binary types",
    columns: &[
        ("TYPE_ID", Int),
        ("TYPE_NAME", Varchar),
        ("AFF_KEY_FIELD_NAME", Varchar),
        ("FIELDS_COUNT", Int),
        ("FIELDS", Varchar),
        ("SCHEMAS_IDS", Varchar),
        ("IS_ENUM", Boolean),
    ],
    rows: |Facts { metadata, .. }| {
        let rows = metadata.types.values().map(|ty| {
            let fields = list(ty.fields.iter().map(|field| &field.name));
            let schemas = list(ty.schemas.iter().map(|schema| schema.id));
            row![
                ty.id,
                &ty.name,
                ty.affinity_field.as_ref(),
                ty.fields.len(),
                fields,
                schemas,
                ty.enum_values.is_some()
            ]
        });
        rows.collect()
    },
};
