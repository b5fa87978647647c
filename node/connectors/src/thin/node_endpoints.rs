//! Discovery: the addresses at which a client may reach the other nodes.
//!
//! The Java client asks unprompted, and takes the answer in place of the addresses that it was given. If it cannot
//! reach them, as behind a load balancer or a container's published port, its requests wait out one connection attempt
//! after another. Nothing on a connection shows such a detour, so the handshake [offers](is_offered) discovery only
//! where the addresses were declared, or where a wrong one fails at once. Without it a client keeps to its own.

use std::collections::{HashSet, VecDeque};
use std::convert::Infallible;
use std::net::IpAddr;

use firesteel_binary::Reader;
use firesteel_grid::Grid;
use firesteel_metadata::{Identity, MAX_MEMBERS, Metadata, NodeId};
use parking_lot::Mutex;
use uuid::Uuid;

use super::nodes::{client_address, write_id};
use super::reply::Reply;
use super::session::Answer;
use crate::encode::Encode;

/// In place of a topology version: the client knows no nodes yet.
const NO_VERSION: i64 = -1;
/// A client that has missed more than these keeps some dead addresses until all of its addresses fail.
const MAX_DEPARTURES: usize = 4 * MAX_MEMBERS;

/// Whether the node invites a client that connects from there to discover the others.
pub(crate) fn is_offered(metadata: &Metadata, node: NodeId, client: IpAddr) -> bool {
    let Some(this) = metadata.member(node) else { return false };
    let lives_on_loopback = this.identity.addresses.client.ip().is_loopback();
    match &this.identity.addresses.advertised_client {
        // A lone node has nothing to tell that is worth the risk.
        None => lives_on_loopback && metadata.live_members().nth(1).is_some(),
        // `kubectl port-forward` and `ssh -L` come in by loopback, from where the declared address may not hold.
        Some(declared) => !client.to_canonical().is_loopback() || lives_on_loopback || is_loopback(&declared.host),
    }
}

fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

/// The nodes that this one has seen leave, each with the topology version in which it was first missed.
#[derive(Default)]
pub(crate) struct Departures(Mutex<Seen>);

#[derive(Default)]
struct Seen {
    version: u64,
    live: HashSet<Uuid>,
    departed: VecDeque<(i64, Uuid)>,
}

impl Seen {
    fn update(&mut self, metadata: &Metadata) {
        if metadata.version <= self.version {
            return;
        }
        let live: HashSet<Uuid> = metadata.live_members().map(|member| member.identity.uuid).collect();
        self.departed.retain(|(_, id)| !live.contains(id));
        self.departed.extend(self.live.difference(&live).map(|&id| (metadata.topology.major, id)));
        self.departed.drain(..self.departed.len().saturating_sub(MAX_DEPARTURES));
        (self.version, self.live) = (metadata.version, live);
    }
}

impl Departures {
    /// A client may have learnt of a node from another, so this one has to watch even if nobody asks.
    pub async fn follow(&self, grid: &Grid) -> Infallible {
        let mut versions = grid.cluster().watch();
        loop {
            self.0.lock().update(&versions.borrow_and_update());
            if versions.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }
}

/// All nodes as they are now, and those that have left since the client's version. Clients keep nodes by id, so it does
/// no harm to add one that they have, or to remove one that they lack.
pub(super) fn answer(metadata: &Metadata, this: NodeId, departures: &Departures, body: &mut Reader) -> Answer {
    let (known, _wanted_version) = (body.i64()?, body.i64()?);
    let seen = &mut *departures.0.lock();
    seen.update(metadata);
    let is_declared = |node: &Identity| node.addresses.advertised_client.is_some();
    // Where addresses have to be declared, one that is not is probably out of reach.
    let only_declared = metadata.member(this).is_some_and(|this| is_declared(&this.identity));
    let nodes = metadata.live_members().map(|member| &member.identity);
    let since_known = |(version, _): &&(i64, Uuid)| known != NO_VERSION && *version > known;
    Ok(Reply::encode(|out| {
        out.i64(metadata.topology.major);
        out.list(nodes.filter(|node| is_declared(node) || !only_declared), |out, node| {
            let address = client_address(node);
            write_id(out, node.uuid);
            out.i32(address.port.into());
            out.list([&*address.host], Encode::string);
        });
        out.list(seen.departed.iter().filter(since_known), |out, &(_, id)| write_id(out, id));
    }))
}

#[cfg(test)]
mod tests {
    use firesteel_metadata::{Addresses, ClientAddress, Command, Departure, FolderId, Settings};

    use super::*;

    /// Node N lives at `ip`, and has the client port N.
    fn cluster(ip: &str, declared: &[Option<&str>]) -> Metadata {
        let mut metadata = Metadata::default();
        for (port, host) in (0..).zip(declared) {
            let (address, id) = ((ip.parse::<IpAddr>().unwrap(), port).into(), u64::from(port));
            let advertised_client = host.map(|host| ClientAddress { host: host.into(), port });
            let identity = Identity {
                consistent_id: id.to_string(),
                folder_id: FolderId(id),
                node_id: NodeId(id),
                uuid: Uuid::from_u64_pair(0, id),
                zone: None,
                addresses: Addresses { peer: address, client: address, admin: address, advertised_client },
                regions: Default::default(),
            };
            let command = match port {
                0 => Command::Found { cluster_id: Uuid::nil(), settings: Settings::default(), founder: identity },
                _ => Command::Admit { identity, replaces: None, seen: 0 },
            };
            metadata.apply(&command).unwrap();
        }
        metadata
    }

    #[test]
    fn discovery_is_offered_only_where_it_is_safe() {
        for (ip, declared, client, expected) in [
            ("10.0.0.1", &[None, None][..], "10.0.0.9", false),
            ("10.0.0.1", &[None, None], "127.0.0.1", false),
            ("127.0.0.1", &[None, None], "127.0.0.1", true),
            ("127.0.0.1", &[None], "127.0.0.1", false),
            ("10.0.0.1", &[Some("a.example")], "10.0.0.9", true),
            ("10.0.0.1", &[Some("a.example")], "::ffff:127.0.0.1", false),
            ("10.0.0.1", &[Some("localhost")], "127.0.0.1", true),
            ("127.0.0.1", &[Some("a.example")], "127.0.0.1", true),
        ] {
            let offered = is_offered(&cluster(ip, declared), NodeId(0), client.parse().unwrap());
            assert_eq!(offered, expected, "{ip} {declared:?} {client}");
        }
    }

    #[test]
    fn the_answer_has_the_declared_nodes_and_those_that_left_since_the_clients_version() {
        let (mut metadata, departures) = (cluster("10.0.0.1", &[Some("a"), Some("b"), None]), Departures::default());
        let ask = |metadata: &Metadata, known: i64| {
            let request = [known, NO_VERSION].map(i64::to_le_bytes).concat();
            let Ok(Reply::Encoded(reply)) = answer(metadata, NodeId(0), &departures, &mut Reader::new(&request)) else {
                panic!("no answer");
            };
            let mut reply = Reader::new(&reply);
            let (version, mut added) = (reply.i64().unwrap(), Vec::new());
            for _ in 0..reply.count().unwrap() {
                let (_id, port, _hosts) = (reply.take(16), reply.i32().unwrap(), reply.count());
                added.push(format!("{}:{port}", reply.string().unwrap()));
            }
            let removed: Vec<u8> = (0..reply.count().unwrap()).map(|_| reply.take(16).unwrap()[8]).collect();
            (version, added.join(" "), removed)
        };
        assert_eq!(ask(&metadata, NO_VERSION), (3, "a:0 b:1".into(), vec![]));
        metadata.apply(&Command::MarkDown { node: NodeId(1), departure: Departure::Gone }).unwrap();
        assert_eq!(ask(&metadata, 3), (4, "a:0".into(), vec![1]));
        assert_eq!(ask(&metadata, 4), (4, "a:0".into(), vec![]));
    }
}
