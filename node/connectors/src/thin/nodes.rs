//! Cluster groups: which nodes there are, and what each is like. All are servers, and a zone is a data centre.

use std::collections::BTreeMap;

use firesteel_binary::{Reader, code};
use firesteel_grid::Grid;
use firesteel_metadata::{Addresses, ClientAddress, Identity, Member, Metadata};
use uuid::Uuid;

use super::failure::Failure;
use super::reply::Reply;
use super::session::Answer;
use crate::encode::Encode;

const BY_ATTRIBUTE: i16 = 1;
const BY_KIND: i16 = 2;
/// Far more filters or node ids than make sense in one request.
const MAX_ITEMS: usize = 1 << 16;
/// Clients may decide by a node's version what they can ask of it, so it is that of the Ignite whose protocol we speak.
pub(crate) const VERSION: [u8; 3] = [2, 18, 0];
pub(crate) const STAGE: &str = "firesteel";

/// What clients are told of the node.
pub(super) fn client_address(node: &Identity) -> ClientAddress {
    let Addresses { client, advertised_client, .. } = &node.addresses;
    advertised_client.clone().unwrap_or_else(|| ClientAddress { host: client.ip().to_string(), port: client.port() })
}

/// By name, each as a binary value.
fn attributes(node: &Identity) -> BTreeMap<&'static str, Vec<u8>> {
    let text = |text: &str| {
        let mut value = Vec::new();
        value.string(text);
        value
    };
    let machine = text(&node.addresses.peer.ip().to_string());
    let port = i32::from(client_address(node).port);
    let mut attributes = BTreeMap::from([
        ("clientListenerPort", [&[code::INT][..], &port.to_le_bytes()].concat()),
        ("org.apache.ignite.cache.client", vec![code::BOOL, 0]),
        ("org.apache.ignite.consistent.id", text(&node.consistent_id)),
        ("org.apache.ignite.ips", machine.clone()),
        // Java's `forHost` takes nodes that agree on this for neighbours.
        ("org.apache.ignite.macs", machine),
    ]);
    if let Some(zone) = &node.zone {
        attributes.extend(["firesteel.zone", "org.apache.ignite.datacenter.id"].map(|name| (name, text(zone))));
    }
    attributes
}

fn oldest_first(metadata: &Metadata) -> Vec<&Member> {
    let mut members: Vec<_> = metadata.live_members().collect();
    members.sort_by_key(|member| member.order);
    members
}

fn read_count(body: &mut Reader, what: &str) -> Result<usize, Failure> {
    match body.count()? {
        count @ ..=MAX_ITEMS => Ok(count),
        count => Err(Failure::invalid(format!("One request may hold {MAX_ITEMS} {what}, not {count}"))),
    }
}

/// A UUID without its type code.
pub(super) fn write_id(out: &mut Vec<u8>, id: Uuid) {
    let (high, low) = id.as_u64_pair();
    out.i64(high.cast_signed());
    out.i64(low.cast_signed());
}

/// The nodes that pass all filters, unless the client knows this topology already.
pub(super) fn ids(grid: &Grid, body: &mut Reader) -> Answer {
    let (metadata, known) = (grid.metadata(), body.i64()?);
    let nodes = oldest_first(&metadata).into_iter().map(|member| (member.identity.uuid, attributes(&member.identity)));
    let mut nodes: Vec<_> = nodes.collect();
    for _ in 0..read_count(body, "filters")? {
        match body.i16()? {
            BY_ATTRIBUTE => {
                let (name, wanted) = (body.string()?, body.value()?);
                nodes.retain(|(_, has)| has.get(name).is_some_and(|value| wanted == [code::NULL] || wanted == value));
            }
            BY_KIND if body.bool()? => {}
            BY_KIND => nodes.clear(),
            unknown => return Err(Failure::invalid(format!("Unknown filter of nodes {unknown}"))),
        }
    }
    if metadata.topology.major <= known {
        return Ok(Reply::Flag(false));
    }
    Ok(Reply::encode(|out| {
        out.bool(true);
        out.i64(metadata.topology.major);
        out.list(nodes, |out, (id, _)| write_id(out, id));
    }))
}

/// Nodes that are unknown or down are left out.
pub(super) fn details(grid: &Grid, body: &mut Reader) -> Answer {
    let (metadata, this_node) = (grid.metadata(), grid.node_uuid());
    let mut is_wanted: BTreeMap<Uuid, bool> = metadata.live_members().map(|it| (it.identity.uuid, false)).collect();
    for _ in 0..read_count(body, "node ids")? {
        let id = Uuid::from_u64_pair(body.i64()?.cast_unsigned(), body.i64()?.cast_unsigned());
        is_wanted.entry(id).and_modify(|is_wanted| *is_wanted = true);
    }
    let wanted = oldest_first(&metadata).into_iter().filter(|member| is_wanted[&member.identity.uuid]);
    Ok(Reply::encode(|out| out.list(wanted, |out, member| write_details(out, member, this_node))))
}

fn write_details(out: &mut Vec<u8>, Member { identity: node, order, .. }: &Member, this_node: Uuid) {
    out.uuid(node.uuid);
    out.list(attributes(node), |out, (name, value)| {
        out.string(name);
        out.extend(value);
    });
    // Its addresses, and its host names.
    for host in [node.addresses.client.ip().to_string(), client_address(node).host] {
        out.push(code::COLLECTION);
        out.i32(1);
        out.push(code::kind::ARRAY_LIST.cast_unsigned());
        out.string(&host);
    }
    out.i64(*order);
    let (is_local, is_daemon, is_client) = (node.uuid == this_node, false, false);
    [is_local, is_daemon, is_client].into_iter().for_each(|flag| out.bool(flag));
    out.string(&node.consistent_id);
    out.extend(VERSION);
    out.string(STAGE);
    // The time and the hash of its revision.
    out.i64(0);
    out.byte_array(&[0; 20]);
}

pub(super) fn in_data_centre(grid: &Grid, body: &mut Reader) -> Answer {
    let zone = body.optional_string()?.ok_or_else(|| Failure::invalid("Data center ID cannot be null"))?;
    let metadata = grid.metadata();
    let nodes = oldest_first(&metadata).into_iter().filter(|member| member.identity.zone.as_deref() == Some(zone));
    Ok(Reply::encode(|out| out.list(nodes, |out, member| write_id(out, member.identity.uuid))))
}
