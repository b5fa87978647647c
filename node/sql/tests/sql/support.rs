use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firesteel_binary::{Reader, code};
use firesteel_cluster::{Cluster, ClusterConfig, Seeds};
use firesteel_grid::{Grid, GridConfig};
use firesteel_metadata::{Addresses, BaselinePolicy, Settings};
use firesteel_sql::{Engine, SqlConfig};
use firesteel_sql_api::{Answer, Cursor, Error, Request, Session, Sql};
use firesteel_sql_rows::Datum;
use prometheus::Registry;
use tokio::runtime::{Builder, Runtime};

/// A grid with a runtime of its own, so that dropping it is a crash.
pub struct Node {
    pub grid: Grid,
    engine: Arc<Engine>,
    registry: Registry,
    runtime: Option<Runtime>,
}

impl Drop for Node {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

pub async fn one() -> (Node, Client) {
    let node = start(1, SqlConfig::default()).await.remove(0);
    let client = node.connect();
    (node, client)
}

pub async fn three() -> (Vec<Node>, [Client; 3]) {
    let nodes = start(3, SqlConfig::default()).await;
    let clients = [0, 1, 2].map(|index| nodes[index].connect());
    (nodes, clients)
}

pub async fn start(count: usize, sql: SqlConfig) -> Vec<Node> {
    let (mut nodes, mut seed) = (Vec::new(), None);
    for index in 0..count {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let peer = listener.local_addr().unwrap();
        let baseline = BaselinePolicy::Auto { timeout: Duration::from_secs(600) };
        let config = ClusterConfig {
            consistent_id: format!("n{index}"),
            zone: None,
            data_dir: None,
            listener,
            addresses: Addresses { peer, client: peer, admin: peer, advertised_client: None },
            cluster_name: "test".into(),
            discovery: Arc::new(Seeds::parse([seed.get_or_insert(peer).to_string()]).unwrap()),
            regions: Default::default(),
            data_of: None,
            founding: Settings { baseline, ..Settings::default() },
        };
        let (runtime, sql) = (Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap(), sql.clone());
        let started = runtime.spawn(async {
            let grid = Grid::start(Cluster::new(config).unwrap(), GridConfig::default()).unwrap();
            let registry = Registry::new();
            (Engine::start(grid.clone(), sql, &registry), grid, registry)
        });
        let (engine, grid, registry) = started.await.unwrap();
        grid.cluster().joined().await;
        nodes.push(Node { grid, engine, registry, runtime: Some(runtime) });
    }
    for node in nodes.iter().filter(|_| count == 3) {
        eventually("all vote", async || node.grid.cluster().group().voters.len() == count).await;
    }
    nodes
}

impl Node {
    pub fn connect(&self) -> Client {
        Client(self.engine.session())
    }

    /// The sum of those of the metric's series that have this value for a label, or of all.
    pub fn metric(&self, name: &str, label: Option<&str>) -> u64 {
        let family =
            self.registry.gather().into_iter().find(|it| it.name() == format!("firesteel_sql_{name}")).unwrap();
        let series = family.get_metric().iter();
        let chosen = series.filter(|it| label.is_none_or(|value| it.get_label().iter().any(|it| it.value() == value)));
        chosen.map(|it| it.get_counter().get_value() + it.get_gauge().get_value()).sum::<f64>() as u64
    }

    pub fn planned(&self) -> u64 {
        self.metric("statements_total", Some("planned"))
    }
}

pub async fn eventually(what: &str, holds: impl AsyncFn() -> bool) {
    for _ in 0..6000 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("still not true after a minute: {what}");
}

#[derive(Clone)]
pub struct Client(pub Arc<dyn Session>);

pub fn request(text: &str, arguments: &[Bytes]) -> Request {
    Request { text: text.into(), arguments: arguments.into(), ..Request::default() }
}

impl Client {
    /// The rows, with `|` between their cells and `; ` between them, or the count.
    pub async fn send(&self, request: Request) -> Result<String, Error> {
        show(self.0.execute(request).await?).await
    }

    pub async fn with(&self, text: &str, arguments: &[Bytes]) -> String {
        self.send(request(text, arguments)).await.unwrap_or_else(|error| panic!("{text:.300}: {error}"))
    }

    pub async fn sql(&self, text: &str) -> String {
        self.with(text, &[]).await
    }

    pub async fn error(&self, text: &str) -> Error {
        self.send(request(text, &[])).await.expect_err(text)
    }

    pub async fn open(&self, request: Request) -> Box<dyn Cursor> {
        let Answer::Rows(cursor) = self.0.execute(request).await.unwrap() else { panic!("no rows") };
        cursor
    }

    /// A table `T (ID, N, S)` with the rows `(0, 0, 's0')` and so on.
    pub async fn numbers(&self, count: usize, with: &str) {
        self.sql(&format!("CREATE TABLE t (id INT PRIMARY KEY, n INT, s VARCHAR) WITH \"{with}\"")).await;
        let rows: Vec<_> = (0..count).map(|id| format!("({id}, {id}, 's{id}')")).collect();
        if count > 0 {
            assert_eq!(self.sql(&format!("INSERT INTO t VALUES {}", rows.join(", "))).await, count.to_string());
        }
    }
}

pub async fn show(answer: Answer) -> Result<String, Error> {
    match answer {
        Answer::Rows(cursor) => Ok(rows(cursor).await?.join("; ")),
        Answer::Count(count) => Ok(count.to_string()),
        Answer::Load(load) => Ok(format!("load {}", load.file())),
    }
}

pub async fn rows(mut cursor: Box<dyn Cursor>) -> Result<Vec<String>, Error> {
    let mut rows = Vec::new();
    loop {
        let page = cursor.next_page(100, 1 << 20).await?;
        let mut reader = Reader::new(&page.cells);
        for _ in 0..page.rows {
            let cell = |_| Datum::decode(reader.value().unwrap()).unwrap().to_string();
            rows.push(cursor.columns().iter().map(cell).collect::<Vec<_>>().join("|"));
        }
        reader.finish().unwrap();
        if !page.more {
            return Ok(rows);
        }
    }
}

#[track_caller]
pub fn assert_says(error: &Error, words: &str) {
    assert!(error.message.contains(words), "{words:?} is not in {error:?}");
}

fn value(code: u8, body: &[u8]) -> Bytes {
    [&[code], body].concat().into()
}

pub fn int(number: i32) -> Bytes {
    value(code::INT, &number.to_le_bytes())
}

pub fn long(number: i64) -> Bytes {
    value(code::LONG, &number.to_le_bytes())
}

pub fn double(number: f64) -> Bytes {
    value(code::DOUBLE, &number.to_le_bytes())
}

pub fn date(millis: i64) -> Bytes {
    value(code::DATE, &millis.to_le_bytes())
}

pub fn text(text: &str) -> Bytes {
    value(code::STRING, &[&(text.len() as i32).to_le_bytes(), text.as_bytes()].concat())
}

pub fn null() -> Bytes {
    value(code::NULL, &[])
}
