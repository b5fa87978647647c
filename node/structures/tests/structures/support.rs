use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firesteel_binary::code;
use firesteel_cluster::{Cluster, ClusterConfig, Seeds};
use firesteel_grid::{Cache, Copies, Grid, GridConfig};
use firesteel_metadata::{Addresses, Atomicity, BaselinePolicy, Settings, cache_id};
use firesteel_structures::{Acquisition, Element, Hold, Lock, Placement, Set, SetConfig};
use tokio::runtime::{Builder, Runtime};

/// Does not lapse during a test.
pub const LONG: Duration = Duration::from_secs(600);
pub const AT_ONCE: Duration = Duration::ZERO;

/// A grid with a runtime of its own, so that dropping it is a crash.
pub struct Node {
    pub grid: Grid,
    runtime: Option<Runtime>,
}

impl Drop for Node {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

pub async fn start(count: usize) -> Vec<Node> {
    let (mut nodes, mut seed) = (Vec::new(), None);
    for index in 0..count {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let peer = listener.local_addr().unwrap();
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
            founding: Settings { baseline: BaselinePolicy::Auto { timeout: LONG }, ..Settings::default() },
        };
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let grid = runtime.spawn(async { Grid::start(Cluster::new(config).unwrap(), GridConfig::default()).unwrap() });
        let node = Node { grid: grid.await.unwrap(), runtime: Some(runtime) };
        node.grid.cluster().joined().await;
        nodes.push(node);
    }
    for node in nodes.iter().filter(|_| count == 3) {
        eventually("all vote", async || node.grid.cluster().group().voters.len() == count).await;
    }
    nodes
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

pub fn int(number: i32) -> Bytes {
    [&[code::INT][..], &number.to_le_bytes()].concat().into()
}

pub fn ints(numbers: impl IntoIterator<Item = i32>) -> Vec<Element> {
    numbers.into_iter().map(|number| Element::new(int(number)).unwrap()).collect()
}

pub fn set_config(colocated: bool) -> SetConfig {
    SetConfig { placement: Placement::with_backups(1), atomicity: Atomicity::Atomic, colocated }
}

pub async fn set(grid: &Grid, name: &str, colocated: bool) -> Set {
    Set::find_or_create(grid, name, &set_config(colocated)).await.unwrap()
}

pub async fn take(lock: &Lock<'_>, owner: &str, lease: Duration, wait: Duration) -> Hold {
    match lock.acquire(owner, lease, wait).await.unwrap() {
        Acquisition::Granted(hold) => hold,
        Acquisition::Busy(other) => panic!("{other:?} is in the way of {owner}"),
    }
}

pub fn locks_cache(grid: &Grid) -> Cache {
    grid.cache(cache_id("firesteel-sys-locks")).unwrap()
}

pub async fn entries(cache: &Cache) -> u64 {
    cache.size(Copies::Primary).await.unwrap()
}
