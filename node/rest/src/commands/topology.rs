//! The cluster's nodes, and this one's regions and disk.

use std::net::IpAddr;

use firesteel_grid::Backing;
use firesteel_metadata::{CacheMode, Member, Metadata};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Call, IGNITE_VERSION, caches};
use crate::failure::{Failure, Fallible};

pub(super) fn name(call: &mut Call<'_>) -> Fallible {
    let grid = &call.port.grid;
    call.reply.json(&grid.metadata().name_of(grid.cluster().node_id()))
}

pub(super) fn all(call: &mut Call<'_>) -> Fallible {
    let metadata = call.port.grid.metadata();
    let describe = describer(call, &metadata);
    let mut members: Vec<&Member> = metadata.live_members().collect();
    members.sort_by_key(|member| member.order);
    call.reply.raw("[")?;
    call.reply.each(members, |reply, member| reply.json(&describe(member)))?;
    call.reply.raw("]")
}

/// Null if there is no such node.
pub(super) fn one(call: &mut Call<'_>) -> Fallible {
    let (id, ip) = (call.params.parsed::<Uuid>("id", "UUID")?, call.params.setting("ip"));
    if id.is_none() && ip.is_none() {
        return Err(Failure::new("either id or ip should be specified"));
    }
    let metadata = call.port.grid.metadata();
    let fits = |Member { identity, .. }: &&Member| {
        let has = |ip: IpAddr| ip == identity.addresses.client.ip();
        id.is_none_or(|id| id == identity.uuid) && ip.is_none_or(|ip| ip.parse().is_ok_and(has))
    };
    let found = metadata.live_members().filter(fits).min_by_key(|member| member.order);
    call.reply.json(&found.map(describer(call, &metadata)))
}

/// Describes nodes in as much detail as the request asks for.
fn describer<'m>(call: &Call<'_>, metadata: &'m Metadata) -> impl Fn(&Member) -> Value + use<'m> {
    let asked = |name, default| call.params.flag(name).unwrap_or(default);
    let caches = asked("caches", true).then(|| caches::visible(metadata));
    let summary = asked("mtr", false).then(|| metadata.summary());
    let with_attributes = asked("attr", false);
    move |Member { identity, order, .. }| {
        let (id, client) = (&identity.consistent_id, identity.addresses.client);
        let caches = caches.as_ref().map(|caches| {
            Value::from_iter(caches.iter().map(|config| {
                let mode = if config.mode == CacheMode::Replicated { "REPLICATED" } else { "PARTITIONED" };
                json!({"name": config.name, "mode": mode, "sqlSchema": config.sql_schema})
            }))
        });
        let metrics = summary.as_ref().map(|summary| {
            let held = summary.nodes.get(id).copied().unwrap_or_default();
            json!({"primaryPartitions": held.primary_partitions, "copies": held.copies})
        });
        let attributes = with_attributes.then(|| {
            json!({
                "org.apache.ignite.build.ver": IGNITE_VERSION,
                "org.apache.ignite.ignite.name": id,
                "firesteel.zone": identity.zone,
                "firesteel.inBaseline": metadata.baseline.contains(id),
            })
        });
        let advertised = identity.addresses.advertised_client.as_ref();
        json!({
            "nodeId": identity.uuid,
            "consistentId": id,
            "order": order,
            "tcpAddresses": [client.ip()],
            "tcpHostNames": Value::from_iter(advertised.map(|address| &*address.host)),
            "tcpPort": client.port(),
            "caches": caches,
            "attributes": attributes,
            "metrics": metrics,
        })
    }
}

/// Ignite's figures in bytes. There are no pages to count.
pub(super) fn regions(call: &mut Call<'_>) -> Fallible {
    let regions = call.port.grid.regions().iter().map(|region| {
        let used = region.used();
        json!({
            "name": region.name(),
            "totalAllocatedSize": used,
            "totalUsedSize": used,
            "physicalMemorySize": used,
            "offheapUsedSize": used,
            "offHeapSize": region.limit(),
        })
    });
    call.reply.json(&Value::from_iter(regions))
}

pub(super) fn storage(call: &mut Call<'_>) -> Fallible {
    let stats = call.port.grid.regions().iter().find_map(|region| match region.backing() {
        Backing::Persistent(disk) => Some(disk.stats()),
        Backing::Refuse | Backing::Evict | Backing::Swap(_) => None,
    });
    let stats = stats.ok_or_else(|| Failure::new("this node has no persistent region"))?;
    call.reply.json(&json!({"storageSize": stats.data_bytes, "walTotalSize": stats.log_bytes}))
}
