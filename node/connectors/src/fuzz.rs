//! Entry points for fuzzing. Each returns whether its input was accepted, and panics if it finds something wrong.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::{Arc, LazyLock};

use firesteel_binary::{Reader, code};
use firesteel_cluster::{Cluster, ClusterConfig, Seeds};
use firesteel_grid::{Grid, GridConfig, IfExists};
use firesteel_metadata::{Addresses, Atomicity, CacheConfig, ClusterState, Settings, cache_id};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::runtime::Runtime;
use tokio::sync::oneshot;
use uuid::Uuid;

use crate::encode::Encode;
use crate::handshake::{Admission, Agreed, negotiate};
use crate::server::Port;
use crate::thin::{self, Ending, Features, Protocol, Version};
use crate::{ThinConfig, ThinServer, jdbc};

const CACHES: [(&str, Atomicity); 2] = [("test", Atomicity::Atomic), ("accounts", Atomicity::Transactional)];
/// Those of data structures are left in place up to this many, since every request needs some.
const MAX_CACHES: usize = 8;
const LOOPBACK: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// Requests are decoded as they are served, so this is a grid of one node. It listens on loopback, and has no peer.
static NODE: LazyLock<Mutex<(Runtime, Arc<Port>)>> = LazyLock::new(|| {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().expect("no runtime");
    let port = runtime.block_on(start_node());
    Mutex::new((runtime, port))
});

/// What a client sends first.
pub fn handshake(bytes: &[u8]) -> bool {
    let mut stream = tokio::io::join(bytes, Vec::new());
    let verdict = negotiate(&mut stream, Admission::Open { node: Uuid::nil(), offers_discovery: true }).now_or_never();
    let is_accepted = verdict.expect("it waits for nothing but the stream").is_ok();
    let last_reply = frames(stream.writer()).pop();
    assert_eq!(is_accepted, last_reply.is_some_and(|reply| reply[0] == 1), "the client was told otherwise");
    is_accepted
}

/// A byte for the protocol's minor version, and then a request's op code and body. It finds the caches `test` and the
/// transactional `accounts`, the transaction 1, the cursor 1, the data streamer 2, and a counter and a set named `n`.
pub fn request(bytes: &[u8]) -> bool {
    let [minor, low, high, body @ ..] = bytes else { return false };
    let version = Version(1, i16::from(minor % 8), 0);
    converse(thin_protocol(version), async |mut client| {
        for (op, body) in preamble() {
            assert!(call(&mut client, version, op, &body).await, "op {op} failed");
        }
        call(&mut client, version, i16::from_le_bytes([*low, *high]), body).await
    })
    .0
}

/// All that a client sends after its handshake, without waiting for a reply.
pub fn connection(bytes: &[u8]) -> bool {
    send_all(thin_protocol(Version::NEWEST), bytes).0
}

/// A byte for the minor version of JDBC's protocol, and then the same. It is accepted if no reply is an error.
pub fn jdbc(bytes: &[u8]) -> bool {
    let [minor, stream @ ..] = bytes else { return false };
    let offer = [&[0; 7][..], &[code::NULL, 0, 0, code::NULL, code::BYTE_ARRAY, 1, 0, 0, 0, 0xFF]].concat();
    let protocol = jdbc::Protocol::read(Version(2, i16::from(minor % 18), 0), &mut Reader::new(&offer));
    let (is_finished, replies) = send_all(Agreed::Jdbc(protocol.expect("the offer is whole")), stream);
    is_finished && frames(&replies).iter().all(|reply| reply.starts_with(&[0; 4]))
}

/// Returns whether the connection came to an orderly end, and all that the node sent.
fn send_all(agreed: Agreed, bytes: &[u8]) -> (bool, Vec<u8>) {
    let (replies, ending) = converse(agreed, async |client| {
        let (mut from_node, mut to_node) = tokio::io::split(client);
        let mut replies = Vec::new();
        // The node may close the connection first.
        let send = async { to_node.write_all(bytes).await.and(to_node.shutdown().await) };
        tokio::join!(send, from_node.read_to_end(&mut replies)).1.expect("a pipe does not fail");
        frames(&replies);
        replies
    });
    (matches!(ending, Ending::Finished), replies)
}

fn thin_protocol(version: Version) -> Agreed {
    let offered: &[u8] = if version >= Version::FEATURES { &[0xFF; 4] } else { &[] };
    Agreed::Thin(Protocol { version, features: Features::agree(offered) })
}

/// Serves one connection, which must leave no memory taken.
fn converse<T>(agreed: Agreed, client: impl AsyncFnOnce(DuplexStream) -> T) -> (T, Ending) {
    let (runtime, port) = &*NODE.lock();
    runtime.block_on(async {
        reset(&port.grid).await;
        let ((theirs, ours), (_keep_serving, winding_down)) = (tokio::io::duplex(64 << 10), oneshot::channel());
        let serve = async {
            match agreed {
                Agreed::Thin(protocol) => thin::serve(port, protocol, LOOPBACK, ours, winding_down).await,
                Agreed::Jdbc(protocol) => jdbc::serve(port, protocol, LOOPBACK, ours, winding_down).await,
            }
        };
        let outcome = tokio::join!(client(theirs), serve);
        assert_eq!(port.budget.used(), 0, "a connection left memory taken");
        outcome
    })
}

/// Sends a request, and returns whether its reply, which must be the next frame, is a success.
async fn call(client: &mut DuplexStream, version: Version, op: i16, body: &[u8]) -> bool {
    const ID: i64 = 77;
    let mut frame = Vec::new();
    frame.sized(|out| {
        out.i16(op);
        out.i64(ID);
        out.extend_from_slice(body);
    });
    client.write_all(&frame).await.expect("the node closed the connection");
    frame.resize(client.read_u32_le().await.expect("no reply came") as usize, 0);
    client.read_exact(&mut frame).await.expect("the reply was cut short");
    let mut reply = Reader::new(&frame);
    assert_eq!(reply.i64(), Ok(ID));
    if version < Version::PARTITION_AWARENESS {
        reply.i32() == Ok(0)
    } else {
        reply.i16().is_ok_and(|flags| flags & 1 == 0)
    }
}

fn frames(stream: &[u8]) -> Vec<&[u8]> {
    let (mut stream, mut frames) = (Reader::new(stream), Vec::new());
    while !stream.rest().is_empty() {
        frames.push(stream.count().and_then(|length| stream.take(length)).expect("a frame was cut short"));
    }
    frames
}

/// Puts two entries in one partition, opens a transaction, a scan and a streamer, and makes an atomic long and a set.
fn preamble() -> [(i16, Vec<u8>); 6] {
    let (header, int) = ([&cache_id(CACHES[0].0).to_le_bytes()[..], &[0]].concat(), i32::to_le_bytes);
    let entry = |number| [&[code::INT][..], &int(number)].concat().repeat(2);
    let name = [&[code::STRING][..], &int(1), b"n"].concat();
    [
        (1004, [&header[..], &int(2), &entry(1), &entry(1025)].concat()),
        (4000, [&[1, 1][..], &[0; 8], &[code::NULL]].concat()),
        (2000, [&header[..], &[code::NULL], &int(1), &int(1), &[0]].concat()),
        (8000, [&header[..], &int(-1), &int(-1), &[code::NULL], &int(0)].concat()),
        (9000, [&name[..], &[0; 9]].concat()),
        (9010, [&name[..], &[1, 1, 2], &int(0), &name, &[1]].concat()),
    ]
}

/// Undoes what earlier inputs did to the cluster's state and to its list of caches.
async fn reset(grid: &Grid) {
    let configs = CACHES.map(|(name, atomicity)| CacheConfig { atomicity, ..CacheConfig::named(name) });
    let metadata = grid.metadata();
    if metadata.state != ClusterState::Active {
        grid.set_state(ClusterState::Active).await.expect("cannot activate");
    }
    for (id, cache) in metadata.caches.iter() {
        let is_kept = cache.config.internal && metadata.caches.len() <= MAX_CACHES;
        if !is_kept && !configs.contains(&cache.config) {
            grid.destroy_cache(*id).await.expect("cannot destroy a cache");
        }
    }
    for config in configs {
        grid.create_cache(config, IfExists::Keep).await.expect("cannot create a cache");
    }
}

async fn start_node() -> Arc<Port> {
    let listener = TcpListener::bind(LOOPBACK).expect("cannot listen");
    let peer = listener.local_addr().expect("no address");
    let cluster = Cluster::new(ClusterConfig {
        consistent_id: "only".into(),
        zone: None,
        data_dir: None,
        listener,
        addresses: Addresses { peer, client: peer, admin: peer, advertised_client: None },
        cluster_name: "fuzz".into(),
        discovery: Arc::new(Seeds::parse([peer.to_string()]).expect("an address is a seed")),
        founding: Settings::default(),
        regions: Default::default(),
        data_of: None,
    });
    let grid = Grid::start(cluster.expect("no cluster"), GridConfig::default()).expect("it has no disk");
    grid.cluster().joined().await;
    let (sql, registry) = (Arc::new(firesteel_sql_api::echo::Echo), prometheus::Registry::new());
    ThinServer::new(grid, sql, ThinConfig::default(), &registry).expect("the registry is new").port
}
