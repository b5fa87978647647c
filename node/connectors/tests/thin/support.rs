use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use firesteel_binary::{Reader, code, string_hash};
use firesteel_cluster::{Cluster, ClusterConfig, Seeds};
use firesteel_connectors::{ThinConfig, ThinServer};
use firesteel_grid::{Action, Grid, GridConfig, IfExists, KeyOp, Transaction};
use firesteel_metadata::{Addresses, Atomicity, CacheConfig, Settings};
use prometheus::{Registry, TextEncoder};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

pub const GET: i16 = 1000;
pub const PUT: i16 = 1001;
pub const GET_SIZE: i16 = 1020;
pub const SCAN: i16 = 2000;
pub const HEARTBEAT: i16 = 1;
pub const TX_START: i16 = 4000;
pub const TX_END: i16 = 4001;

/// Every node starts with this cache.
pub const CACHE: &str = "test";
/// And with this one, which is transactional.
pub const ACCOUNTS: &str = "accounts";

/// Turns a hang into a failure, with time to spare for a loaded machine.
pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), future).await.expect("timed out")
}

pub struct Node {
    pub grid: Grid,
    pub address: SocketAddr,
    pub stop: oneshot::Sender<()>,
    pub serving: JoinHandle<()>,
    registry: Registry,
}

impl Node {
    pub async fn start() -> Self {
        Self::with(ThinConfig::default()).await
    }

    pub async fn with(config: ThinConfig) -> Self {
        Self::on(GridConfig::default(), config).await
    }

    pub async fn on(grid: GridConfig, config: ThinConfig) -> Self {
        let node = Self::seeded_by(grid, config, |own| Seeds::parse([own.to_string()]).unwrap()).await;
        soon(node.grid.cluster().joined()).await;
        node.grid.create_cache(CacheConfig::named(CACHE), IfExists::Fail).await.unwrap();
        let accounts = CacheConfig { atomicity: Atomicity::Transactional, ..CacheConfig::named(ACCOUNTS) };
        node.grid.create_cache(accounts, IfExists::Fail).await.unwrap();
        node
    }

    pub async fn seeded_by(grid: GridConfig, config: ThinConfig, seeds: impl FnOnce(SocketAddr) -> Seeds) -> Self {
        let peers = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let clients = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (peer, address) = (peers.local_addr().unwrap(), clients.local_addr().unwrap());
        let cluster = Cluster::new(ClusterConfig {
            consistent_id: "only".into(),
            zone: None,
            data_dir: None,
            listener: peers,
            addresses: Addresses { peer, client: address, admin: address, advertised_client: None },
            cluster_name: "test".into(),
            discovery: Arc::new(seeds(peer)),
            founding: Settings::default(),
            regions: grid.region_kinds(),
            data_of: None,
        });
        let (grid, registry) = (Grid::start(cluster.unwrap(), grid).unwrap(), Registry::new());
        let server =
            ThinServer::new(grid.clone(), std::sync::Arc::new(firesteel_sql_api::echo::Echo), config, &registry)
                .unwrap();
        let (stop, stopped) = oneshot::channel();
        let serving = tokio::spawn(server.serve(clients, async { drop(stopped.await) }));
        Self { grid, address, stop, serving, registry }
    }

    /// A transaction of no connection that has locked this key of [`ACCOUNTS`].
    pub async fn lock(&self, key: i32) -> Transaction {
        let (holder, cache) = (self.grid.begin(Default::default()).unwrap(), self.grid.cache(string_hash(ACCOUNTS)));
        holder
            .execute(&cache.unwrap(), KeyOp { key: int(key).into(), action: Action::Get, expiry: None })
            .await
            .unwrap();
        holder
    }

    pub async fn dial(&self) -> Client {
        let stream = TcpStream::connect(self.address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Client { stream, minor: 7, last_id: 0 }
    }

    pub async fn connect(&self) -> Client {
        self.connect_as(7).await
    }

    pub async fn connect_as(&self, minor: i16) -> Client {
        let mut client = self.dial().await;
        let features = if minor >= 7 { bytes(&[0xFF; 4]) } else { vec![] };
        assert_eq!(client.handshake([1, minor, 0], 2, &features).await[0], 1);
        Client { minor, ..client }
    }

    /// The value of the series that starts with `firesteel_client_` and `name`, and has `label` among its labels.
    pub fn metric(&self, name: &str, label: &str) -> f64 {
        self.metric_of("thin", name, label)
    }

    pub fn metric_of(&self, protocol: &str, name: &str, label: &str) -> f64 {
        let text = TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap();
        let prefix = format!("firesteel_client_{name}{{");
        let line = text.lines().find(|line| {
            line.starts_with(&prefix) && line.contains(&format!("\"{label}\"")) && line.contains(protocol)
        });
        line.unwrap_or_else(|| panic!("no {name} in {text}")).rsplit(' ').next().unwrap().parse().unwrap()
    }

    pub async fn await_metric(&self, name: &str, label: &str, value: f64) {
        soon(async {
            while self.metric(name, label) != value {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        })
        .await;
    }
}

pub struct Client {
    pub stream: TcpStream,
    minor: i16,
    last_id: i64,
}

/// The payload, or the status and the message.
pub type Answer = Result<Vec<u8>, (i32, String)>;

pub struct Reply {
    pub id: i64,
    pub topology: Option<(i64, i32)>,
    /// Its op code, if it is one. The id is then a resource's.
    pub notification: Option<i16>,
    pub answer: Answer,
}

impl Client {
    pub async fn handshake(&mut self, version: [i16; 3], kind: u8, rest: &[u8]) -> Vec<u8> {
        self.send(&framed(&[&[1], version.map(i16::to_le_bytes).as_flattened(), &[kind], rest].concat())).await;
        self.frame().await.expect("closed")
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        soon(self.stream.write_all(bytes)).await.unwrap();
    }

    /// `None` once the server has closed the connection.
    pub async fn frame(&mut self) -> Option<Vec<u8>> {
        let mut frame = vec![0; soon(self.stream.read_u32_le()).await.ok()? as usize];
        soon(self.stream.read_exact(&mut frame)).await.unwrap();
        Some(frame)
    }

    pub async fn reply(&mut self) -> Reply {
        let frame = self.frame().await.expect("closed");
        let mut frame = Reader::new(&frame);
        let id = frame.i64().unwrap();
        let flags = if self.minor >= 4 { frame.i16().unwrap() } else { 1 };
        let topology = (flags & 2 != 0).then(|| (frame.i64().unwrap(), frame.i32().unwrap()));
        let notification = (flags & 4 != 0).then(|| frame.i16().unwrap());
        let answer = match if flags & 1 != 0 { frame.i32().unwrap() } else { 0 } {
            0 => Ok(frame.rest().to_vec()),
            status => Err((status, frame.string().unwrap().to_owned())),
        };
        Reply { id, topology, notification, answer }
    }

    pub async fn exchange(&mut self, op: i16, parts: &[&[u8]]) -> Reply {
        self.last_id += 1;
        self.send(&request(op, self.last_id, parts)).await;
        let reply = self.reply().await;
        assert_eq!((reply.id, reply.notification), (self.last_id, None));
        reply
    }

    pub async fn call(&mut self, op: i16, parts: &[&[u8]]) -> Answer {
        self.exchange(op, parts).await.answer
    }

    pub async fn put(&mut self, key: i32, value: &[u8]) {
        assert_eq!(self.call(PUT, &[&header(CACHE), &int(key), value]).await, Ok(vec![]));
    }
}

#[track_caller]
pub fn assert_fails(answer: Answer, status: i32, text: &str) {
    let (found, message) = answer.expect_err("it succeeded");
    assert!(found == status && message.contains(text), "status {found}: {message}");
}

pub fn framed(body: &[u8]) -> Vec<u8> {
    [&count(body.len()), body].concat()
}

pub fn request(op: i16, id: i64, parts: &[&[u8]]) -> Vec<u8> {
    framed(&[&op.to_le_bytes()[..], &id.to_le_bytes(), &parts.concat()].concat())
}

pub fn count(count: usize) -> [u8; 4] {
    (count as i32).to_le_bytes()
}

pub fn cache_id(cache: &str) -> [u8; 4] {
    string_hash(cache).to_le_bytes()
}

pub fn header(cache: &str) -> Vec<u8> {
    [&cache_id(cache)[..], &[0]].concat()
}

pub fn within(cache: &str, transaction: &[u8]) -> Vec<u8> {
    [&cache_id(cache)[..], &[2], transaction].concat()
}

pub fn int(value: i32) -> Vec<u8> {
    [&[code::INT][..], &value.to_le_bytes()].concat()
}

pub fn string(text: &str) -> Vec<u8> {
    [&[code::STRING][..], &framed(text.as_bytes())].concat()
}

pub fn bytes(bytes: &[u8]) -> Vec<u8> {
    [&[code::BYTE_ARRAY][..], &framed(bytes)].concat()
}

/// The body of a request to scan all of [`CACHE`].
pub fn scan(page_size: i32) -> Vec<u8> {
    [&header(CACHE)[..], &[code::NULL], &page_size.to_le_bytes(), &(-1_i32).to_le_bytes(), &[0]].concat()
}

/// A configuration with these properties.
pub fn configuration(properties: &[(i16, &[u8])]) -> Vec<u8> {
    let mut body = [&count(0)[..], &(properties.len() as i16).to_le_bytes()].concat();
    for (code, value) in properties {
        body.extend([&code.to_le_bytes(), *value].concat());
    }
    body
}
