use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use firesteel_cluster::{Cluster, ClusterConfig, Seeds};
use firesteel_grid::{Grid, GridConfig, IfExists};
use firesteel_metadata::{Addresses, CacheConfig, Settings};
use firesteel_rest::{RestConfig, RestServer, Stage};
use firesteel_sql_api::echo::Echo;
use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use prometheus::{Registry, TextEncoder};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

pub const FORM: &str = "content-type: application/x-www-form-urlencoded";

/// Turns a hang into a failure, with time to spare for a loaded machine.
pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), future).await.expect("timed out")
}

pub async fn until(mut holds: impl AsyncFnMut() -> bool) {
    soon(async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

pub struct Node {
    pub grid: Grid,
    pub address: SocketAddr,
    pub stage: Arc<Mutex<Stage>>,
    pub stop: oneshot::Sender<()>,
    pub serving: JoinHandle<()>,
    peer: SocketAddr,
    registry: Registry,
}

impl Node {
    /// A cluster of one, with the cache `default`.
    pub async fn start() -> Self {
        Self::with(RestConfig::default()).await
    }

    pub async fn with(config: RestConfig) -> Self {
        let node = Self::launch("first", config, None).await;
        node.create(CacheConfig::named("default")).await;
        node
    }

    /// A second node, which is not in the baseline.
    pub async fn companion(&self) -> Self {
        Self::launch("second", RestConfig::default(), Some(self.peer)).await
    }

    async fn launch(id: &str, config: RestConfig, seed: Option<SocketAddr>) -> Self {
        let peers = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let clients = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (peer, address) = (peers.local_addr().unwrap(), clients.local_addr().unwrap());
        let cluster = Cluster::new(ClusterConfig {
            consistent_id: id.into(),
            zone: None,
            data_dir: None,
            listener: peers,
            addresses: Addresses { peer, client: address, admin: address, advertised_client: None },
            cluster_name: "test".into(),
            discovery: Arc::new(Seeds::parse([seed.unwrap_or(peer).to_string()]).unwrap()),
            founding: Settings::default(),
            regions: Default::default(),
            data_of: None,
        });
        let (grid, registry) = (Grid::start(cluster.unwrap(), GridConfig::default()).unwrap(), Registry::new());
        soon(grid.recovered()).await;
        let stage = Arc::new(Mutex::new(Stage::Ready));
        let (config, seen) = (RestConfig { cluster_name: "test".into(), ..config }, stage.clone());
        let server = RestServer::new(grid.clone(), Arc::new(Echo), config, move || *seen.lock(), &registry).unwrap();
        let (stop, stopped) = oneshot::channel();
        let serving = tokio::spawn(server.serve(clients, async { drop(stopped.await) }));
        Self { grid, address, stage, stop, serving, peer, registry }
    }

    pub async fn create(&self, config: CacheConfig) {
        soon(self.grid.create_cache(config, IfExists::Fail)).await.unwrap();
    }

    /// Connects, and sends these very bytes.
    pub async fn send(&self, bytes: impl AsRef<[u8]>) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        soon(stream.write_all(bytes.as_ref())).await.unwrap();
        stream
    }

    /// `line` is the method and the target. Each of `headers` ends with its line break.
    pub async fn request(&self, line: &str, headers: &str, body: &[u8]) -> Response {
        let head = format!("{line} HTTP/1.1\r\n{headers}connection: close\r\ncontent-length: {}\r\n\r\n", body.len());
        Response::read(self.send([head.as_bytes(), body].concat()).await).await
    }

    /// The envelope for a form, whose values are escaped here.
    pub async fn call(&self, form: &str) -> Value {
        let pairs = form.split('&').filter_map(|pair| pair.split_once('='));
        let form: String =
            pairs.map(|(name, value)| format!("{name}={}&", utf8_percent_encode(value, NON_ALPHANUMERIC))).collect();
        let response = self.request("POST /ignite", &format!("{FORM}\r\n"), form.as_bytes()).await;
        assert_eq!(response.status, 200, "{}", response.body);
        response.json()
    }

    pub async fn ok(&self, form: &str) -> Value {
        let mut envelope = self.call(form).await;
        assert!(envelope["successStatus"] == 0 && envelope["error"].is_null(), "{form}: {envelope}");
        envelope["response"].take()
    }

    pub async fn fails(&self, form: &str, text: &str) {
        let envelope = self.call(form).await;
        let says_why = envelope["error"].as_str().is_some_and(|error| error.contains(text));
        assert!(envelope["successStatus"] == 1 && says_why && envelope["response"].is_null(), "{form}: {envelope}");
    }

    /// The value of the series that is `firesteel_rest_` and this.
    pub fn metric(&self, series: &str) -> f64 {
        let text = TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("firesteel_rest_{series} ")));
        value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
    }
}

pub struct Response {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Response {
    /// Reads until the node closes the connection.
    pub async fn read(mut stream: TcpStream) -> Self {
        let mut text = String::new();
        soon(stream.read_to_string(&mut text)).await.unwrap();
        let (head, body) = text.split_once("\r\n\r\n").expect("no response");
        Self { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }

    pub fn json(&self) -> Value {
        self.body.parse().unwrap()
    }

    #[track_caller]
    pub fn assert_refused(&self, status: u16, text: &str) {
        assert!(self.status == status && self.body.contains(text), "{}: {}", self.status, self.body);
    }
}

/// Waits for the node to close a connection.
pub async fn closed(mut stream: TcpStream) {
    let _ = soon(tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}
