use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firesteel_binary::{Record, TypeName, Value};
use firesteel_cluster::{Cluster, ClusterConfig, Seeds};
use firesteel_grid::{
    Action, Backing, Cache, Condition, Disk, DiskConfig, Grid, GridConfig, IfExists, KeyOp, Region, Want,
};
use firesteel_metadata::{
    Addresses, Alteration, BaselinePolicy, CacheConfig, Command, DEFAULT_REGION, IndexKind, QueryEntity, QueryField,
    QueryIndex, Settings, cache_id,
};
use firesteel_sql_index::{IndexState, IndexStats, Indexes};
use firesteel_sql_rows::Table;
use tokio::runtime::{Builder, Runtime};

pub const ID: usize = 0;
pub const AGE: usize = 1;
pub const CITY: usize = 2;
pub const NOTE: usize = 3;

/// A grid with a runtime of its own, so that dropping it is a crash.
pub struct Node {
    pub grid: Grid,
    pub indexes: Indexes,
    peer: SocketAddr,
    runtime: Option<Runtime>,
}

impl Drop for Node {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

pub fn in_memory() -> Arc<Region> {
    Region::new(DEFAULT_REGION, u64::MAX, Backing::Refuse)
}

pub fn on_disk(folder: &Path) -> Arc<Region> {
    let disk =
        Disk::open(DiskConfig { folder: folder.join("entries"), ballast: false, ..DiskConfig::default() }).unwrap();
    disk.start().unwrap();
    Region::new(DEFAULT_REGION, 64 << 20, Backing::Persistent(disk))
}

pub async fn join(others: &[Node], region: Arc<Region>) -> Node {
    start_in(others, region, None).await
}

pub async fn start_in(others: &[Node], region: Arc<Region>, data_dir: Option<&Path>) -> Node {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (peer, grid) = (listener.local_addr().unwrap(), GridConfig { regions: vec![region], ..GridConfig::default() });
    let config = ClusterConfig {
        consistent_id: format!("n{}", others.len()),
        zone: None,
        data_dir: data_dir.map(Into::into),
        listener,
        addresses: Addresses { peer, client: peer, admin: peer, advertised_client: None },
        cluster_name: "test".into(),
        discovery: Arc::new(Seeds::parse([others.first().map_or(peer, |first| first.peer).to_string()]).unwrap()),
        regions: grid.region_kinds(),
        data_of: grid.data_of(),
        founding: Settings {
            baseline: BaselinePolicy::Auto { timeout: Duration::from_secs(600) },
            ..Settings::default()
        },
    };
    let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let started = runtime.spawn(async {
        let grid = Grid::start(Cluster::new(config).unwrap(), grid).unwrap();
        (Indexes::start(grid.clone()), grid)
    });
    let (indexes, grid) = started.await.unwrap();
    grid.recovered().await;
    Node { grid, indexes, peer, runtime: Some(runtime) }
}

/// With the table of people, empty.
pub async fn start(count: usize, indexes: Vec<QueryIndex>, mut region: impl FnMut() -> Arc<Region>) -> Vec<Node> {
    let mut nodes = Vec::new();
    for _ in 0..count {
        nodes.push(join(&nodes, region()).await);
    }
    nodes[0].create(people(indexes)).await;
    built(&nodes).await;
    nodes
}

pub async fn built(nodes: &[Node]) {
    for node in nodes {
        node.grid.cluster().catch_up().await.unwrap();
        sendable(node.indexes.built(&node.table())).await;
    }
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..6000 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("still not true after a minute: {what}");
}

/// Callers spawn the futures of indexes.
pub fn sendable<F: Future + Send>(future: F) -> F {
    future
}

pub fn field(name: &str, java_type: &str) -> QueryField {
    QueryField::new(name, format!("java.lang.{java_type}"))
}

/// Each field with whether it ascends.
pub fn index(name: &str, kind: IndexKind, fields: &[(&str, bool)]) -> QueryIndex {
    let fields = fields.iter().map(|(field, ascending)| ((*field).into(), !ascending)).collect();
    QueryIndex { name: Some(name.into()), kind, inline_size: -1, fields }
}

pub fn sorted_indexes() -> Vec<QueryIndex> {
    vec![
        index("BY_AGE", IndexKind::Sorted, &[("AGE", true)]),
        index("BY_CITY", IndexKind::Sorted, &[("CITY", true), ("AGE", false)]),
        index("BY_NOTE", IndexKind::Sorted, &[("NOTE", false), ("AGE", true)]),
    ]
}

pub fn people(indexes: Vec<QueryIndex>) -> CacheConfig {
    let entity = QueryEntity {
        key_type: Some("java.lang.Long".into()),
        value_type: Some("Person".into()),
        key_field: Some("ID".into()),
        fields: vec![field("ID", "Long"), field("AGE", "Integer"), field("CITY", "String"), field("NOTE", "String")],
        indexes,
        ..QueryEntity::default()
    };
    CacheConfig { backups: 1, query_entities: vec![entity], ..CacheConfig::named("people") }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Person {
    pub age: Option<i32>,
    pub city: Option<String>,
    pub note: Option<String>,
}

impl Person {
    pub fn aged(age: i32) -> Option<Self> {
        Some(Self { age: Some(age), ..Self::default() })
    }

    pub fn value(&self) -> Value<'_> {
        let text = |text: &Option<String>| text.clone().map_or(Value::Null, |text| Value::String(text.into()));
        let age = self.age.map_or(Value::Null, Value::Int);
        object("Person", vec![("AGE", age), ("CITY", text(&self.city)), ("NOTE", text(&self.note))])
    }
}

pub fn object<'a>(ty: &'a str, fields: Vec<(&'a str, Value<'a>)>) -> Value<'a> {
    let fields = fields.into_iter().map(|(name, value)| (name.into(), value)).collect();
    Value::Object(Box::new(Record { ty: TypeName::new(ty), fields, raw: Default::default() }))
}

pub fn id_of(key: &[u8]) -> i64 {
    i64::from_le_bytes(key[1..].try_into().unwrap())
}

pub fn write(key: Bytes, value: Option<Bytes>) -> KeyOp<Bytes> {
    KeyOp { key, action: Action::Write { when: Condition::Always, value, want: Want::Applied }, expiry: None }
}

impl Node {
    pub async fn create(&self, config: CacheConfig) {
        self.grid.create_cache(config, IfExists::Fail).await.unwrap();
    }

    pub async fn alter(&self, change: impl FnOnce(&mut QueryEntity)) {
        let mut alteration = Alteration::of(&self.grid.metadata().caches[&cache_id("people")], rand::random());
        change(&mut alteration.entities[0]);
        self.grid.cluster().propose_everywhere(Command::AlterCache(Box::new(alteration))).await.unwrap();
    }

    pub fn table_of(&self, cache: &str) -> Arc<Table> {
        self.indexes.catalog().tables_of(cache_id(cache))[0].clone()
    }

    pub fn table(&self) -> Arc<Table> {
        self.table_of("people")
    }

    pub fn cache(&self) -> Cache {
        self.grid.cache(cache_id("people")).unwrap()
    }

    pub async fn encode(&self, value: &Value<'_>) -> Bytes {
        let metadata = self.grid.metadata();
        let encoded = value.encode(|id| metadata.types.get(&id).map(|ty| &**ty)).unwrap();
        for ty in encoded.types {
            self.grid.register_type(ty).await.unwrap();
        }
        encoded.bytes.into()
    }

    pub async fn op(&self, id: i64, person: Option<Person>) -> KeyOp<Bytes> {
        let value = match person {
            Some(person) => Some(self.encode(&person.value()).await),
            None => None,
        };
        write(self.encode(&Value::Long(id)).await, value)
    }

    /// Puts or removes. No id may come twice.
    pub async fn put(&self, people: impl IntoIterator<Item = (i64, Option<Person>)>) {
        let mut ops = Vec::new();
        for (id, person) in people {
            ops.push(self.op(id, person).await);
        }
        self.cache().execute_all(ops).await.unwrap();
    }

    pub fn stats_of(&self, index: &str) -> IndexStats {
        self.indexes.stats().indexes.into_iter().find(|it| it.name == index).unwrap()
    }

    pub async fn reaches(&self, index: &str, state: IndexState) {
        eventually(state.name(), async || self.stats_of(index).state == state).await;
    }
}
