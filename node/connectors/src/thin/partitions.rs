//! Partition awareness: the map from which a client picks the node to send a key to.
//!
//! The map is only a hint, since every node serves every key. A client fetches it again when a reply announces a newer
//! topology version.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use firesteel_binary::{Reader, name_id};
use firesteel_grid::{Error, Grid};
use firesteel_metadata::{CacheDescriptor, CacheMode, MAX_CACHES, Metadata, Table, TableId, cache_id};
use uuid::Uuid;

use super::caches;
use super::failure::Failure;
use super::nodes::client_address;
use super::protocol::{Feature, Protocol};
use super::reply::Reply;
use super::session::Answer;
use crate::budget::Room;
use crate::encode::Encode;

/// Clients go on asking about caches that were destroyed, so this is well above the number that can exist.
const MAX_CACHE_IDS: usize = 10 * MAX_CACHES;

pub(super) fn map(grid: &Grid, protocol: Protocol, room: &Room, body: &mut Reader) -> Answer {
    let has_data_centres = protocol.features.has(Feature::DataCentres);
    if has_data_centres {
        let _clients_data_centre = body.optional_string()?;
    }
    let count = body.count()?;
    if count > MAX_CACHE_IDS {
        return Err(Failure::invalid(format!("One request may ask about {MAX_CACHE_IDS} caches, not {count}")));
    }
    let ids: BTreeSet<i32> = (0..count).map(|_| body.i32()).collect::<Result<_, _>>()?;

    let metadata = grid.metadata();
    let mut groups: BTreeMap<TableId, Vec<&CacheDescriptor>> = BTreeMap::new();
    // Replicated caches, as in Ignite, and unknown ids: Java asks again before every operation for an id left out.
    let mut without_map = Vec::new();
    for id in ids {
        match metadata.caches.get(&id).filter(|cache| cache.config.mode == CacheMode::Partitioned) {
            Some(cache) => groups.entry(cache.table).or_default().push(cache),
            None => without_map.push(id),
        }
    }
    let declared_by_types: BTreeMap<i32, i32> =
        metadata.types.values().filter_map(|ty| Some((ty.id, ty.affinity_field_id()?))).collect();
    room.check(groups.values().flatten().count() * declared_by_types.len() * 2 * size_of::<i32>())?;

    Ok(Reply::encode(|out| {
        out.i64(metadata.topology.major);
        out.i32(metadata.topology.minor);
        out.i32((groups.len() + usize::from(!without_map.is_empty())) as i32);
        for caches in groups.values() {
            out.bool(true);
            out.list(caches, |out, cache| write_affinity_fields(out, cache, &declared_by_types));
            out.list(
                primaries(&metadata, metadata.table_of(caches[0]), grid.node_uuid()),
                |out, (node, partitions)| {
                    out.uuid(node);
                    out.list(partitions, Encode::i32);
                },
            );
            if has_data_centres {
                // The map of nearer copies to read from is empty, since only primaries serve reads.
                out.i32(0);
            }
        }
        if !without_map.is_empty() {
            out.bool(false);
            out.list(without_map, Encode::i32);
        }
    }))
}

/// The deprecated form of the map, for one cache, which names nodes by their addresses.
pub(super) async fn by_address(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    let id = cache_id(&caches::named_in(grid, body).await?.config().name);
    let metadata = grid.metadata();
    let cache = metadata.caches.get(&id).ok_or(Error::NoSuchCache(id))?;
    let mut primaries = primaries(&metadata, metadata.table_of(cache), grid.node_uuid());
    Ok(Reply::encode(|out| {
        out.list(metadata.live_members(), |out, member| {
            let address = client_address(&member.identity);
            out.i32(address.port.into());
            out.list([&*address.host], Encode::string);
            out.list(primaries.remove(&member.identity.uuid).unwrap_or_default(), Encode::i32);
        });
    }))
}

/// Which field places the keys of which type. The cache's own configuration comes before what a type declares.
fn write_affinity_fields(out: &mut Vec<u8>, cache: &CacheDescriptor, declared_by_types: &BTreeMap<i32, i32>) {
    let mut fields = declared_by_types.clone();
    // Reversed, because of two entries for one type the grid uses the first.
    fields.extend(
        cache.config.key_configs.iter().rev().map(|key| (name_id(&key.type_name), name_id(&key.affinity_field))),
    );
    out.i32(cache.uid.id);
    out.list(fields, |out, (type_id, field_id)| {
        out.i32(type_id);
        out.i32(field_id);
    });
}

/// Clients count the partitions that they are told of, so one that has no primary is listed under `this_node`.
fn primaries(metadata: &Metadata, table: &Table, this_node: Uuid) -> BTreeMap<Uuid, Vec<i32>> {
    let uuids: HashMap<_, _> = metadata.live_members().map(|member| (member.node_id(), member.identity.uuid)).collect();
    let mut by_node: BTreeMap<Uuid, Vec<i32>> = BTreeMap::new();
    for (partition, assignment) in table.assignments() {
        let node = assignment.primary.and_then(|node| uuids.get(&node).copied()).unwrap_or(this_node);
        by_node.entry(node).or_default().push(u16::from(partition).into());
    }
    by_node
}
