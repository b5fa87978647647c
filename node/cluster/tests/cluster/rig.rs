//! Each node has a runtime with one worker. Dropping the runtime is `kill -9`, and blocking the worker is `SIGSTOP`.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use bytes::Bytes;
use firesteel_cluster::{
    Candidate, Cluster, ClusterConfig, DataPlane, Discovery, DiscoveryError, Founding, Seeds, Survey,
};
use firesteel_metadata::{
    Addresses, BaselinePolicy, ClusterState, Command, DEFAULT_REGION, MemberStatus, Metadata, NodeId, RegionKind,
    Regions, Settings,
};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::runtime::Runtime;

/// Only a failing test waits this long.
const DEADLINE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A command that leaves a trace of its own.
pub fn note(number: i32) -> Command {
    Command::RegisterClassName { platform: 0, type_id: number, name: format!("Note{number}") }
}

/// What the nodes of one test share. Node `n` is named `n0`, `n1`, ... and gets a new port at each start.
pub struct Rig {
    pub name: String,
    pub folders: Folders,
    pub baseline: BaselinePolicy,
    pub regions: Regions,
    /// Nodes listen on loopback either way. With the unspecified address they reach each other there too, but do not
    /// know it, and so behave as on a real network.
    pub advertised: Ipv4Addr,
    pub seeds: Arc<SeedList>,
    root: TempDir,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Folders {
    Kept,
    None,
}

/// Real [`Seeds`], over the address that each node had last.
#[derive(Default)]
pub struct SeedList(pub Mutex<Vec<SocketAddr>>);

impl SeedList {
    fn current(&self) -> Seeds {
        Seeds::parse(self.0.lock().iter().map(ToString::to_string)).unwrap()
    }
}

impl Discovery for SeedList {
    fn addresses(&self) -> BoxFuture<'_, Result<Vec<SocketAddr>, DiscoveryError>> {
        async { self.current().addresses().await }.boxed()
    }

    fn may_found<'a>(
        &'a self,
        us: &'a Candidate,
        survey: &'a Survey,
    ) -> BoxFuture<'a, Result<Founding, DiscoveryError>> {
        async { self.current().may_found(us, survey).await }.boxed()
    }

    fn lists_every_node(&self) -> bool {
        self.current().lists_every_node()
    }
}

impl Rig {
    pub fn networked(folders: Folders) -> Self {
        let filter = tracing_subscriber::EnvFilter::from_default_env();
        let _ = tracing_subscriber::fmt().with_env_filter(filter).with_thread_names(true).with_test_writer().try_init();
        Self {
            // A port that a killed node frees may go to a node of another test.
            name: uuid::Uuid::new_v4().to_string(),
            folders,
            baseline: BaselinePolicy::Auto { timeout: Duration::from_secs(3600) },
            regions: Regions::new(),
            advertised: Ipv4Addr::UNSPECIFIED,
            seeds: Arc::default(),
            root: TempDir::new().unwrap(),
        }
    }

    pub fn on_loopback(folders: Folders) -> Self {
        Self { advertised: Ipv4Addr::LOCALHOST, ..Self::networked(folders) }
    }

    /// On loopback, where a memory-only cluster would re-form by itself.
    pub fn persistent() -> Self {
        Self { regions: [(DEFAULT_REGION.into(), RegionKind::Persistent)].into(), ..Self::on_loopback(Folders::Kept) }
    }

    pub fn folder(&self, number: usize) -> PathBuf {
        self.root.path().join(number.to_string())
    }

    /// Binds a port and puts it in the node's place in the seed list.
    pub fn config(&self, number: usize) -> ClusterConfig {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let bound = listener.local_addr().unwrap();
        let mut seeds = self.seeds.0.lock();
        match seeds.get_mut(number) {
            Some(seed) => *seed = bound,
            None => seeds.push(bound),
        }
        let peer = SocketAddr::from((self.advertised, bound.port()));
        ClusterConfig {
            consistent_id: format!("n{number}"),
            zone: None,
            data_dir: (self.folders == Folders::Kept).then(|| self.folder(number)),
            listener,
            addresses: Addresses { peer, client: peer, admin: peer, advertised_client: None },
            cluster_name: self.name.clone(),
            discovery: self.seeds.clone(),
            founding: Settings { baseline: self.baseline, state: ClusterState::Active },
            regions: self.regions.clone(),
            data_of: None,
        }
    }

    pub fn start(&self, number: usize) -> Node {
        Node::start(self.config(number))
    }

    /// Starts nodes all at once, and waits until they have settled.
    pub fn cluster(&self, size: usize) -> Vec<Node> {
        let configs: Vec<_> = (0..size).map(|number| self.config(number)).collect();
        let nodes: Vec<Node> = std::thread::scope(|scope| {
            let starts: Vec<_> = configs.into_iter().map(|config| scope.spawn(|| Node::start(config))).collect();
            starts.into_iter().map(|start| start.join().unwrap()).collect()
        });
        settle(&nodes, (size - 1).min(4) / 2 * 2 + 1);
        nodes
    }
}

/// Waits until the nodes agree that they alone are live, and on a leader and this many voters among them.
#[track_caller]
pub fn settle(nodes: &[Node], voters: usize) {
    let ids: BTreeSet<NodeId> = nodes.iter().map(|node| node.node_id()).collect();
    wait_until("the cluster settles", || {
        let (metadata, group) = (nodes[0].metadata(), nodes[0].group());
        metadata.live_members().map(|member| member.node_id()).collect::<BTreeSet<_>>() == ids
            && group.voters.len() == voters
            && group.leader.as_ref().is_some_and(|leader| group.voters.contains(leader))
            && nodes.iter().all(|node| {
                let theirs = node.group();
                node.metadata().version == metadata.version
                    && node.metadata().cluster_id == metadata.cluster_id
                    && (theirs.leader, &theirs.voters) == (group.leader.clone(), &group.voters)
                    && !theirs.voters_changing
                    && theirs.voters.iter().all(|voter| voter.reachable)
                    && node.has_majority_lease(tokio::time::Instant::now())
            })
    });
}

pub fn kill_together(nodes: impl IntoIterator<Item = Node>) {
    let nodes: Vec<Node> = nodes.into_iter().collect();
    nodes.iter().for_each(Node::pause);
    std::thread::scope(|scope| nodes.into_iter().for_each(|node| drop(scope.spawn(|| drop(node)))));
}

pub fn take_leader(nodes: &mut Vec<Node>) -> Node {
    let mut position = None;
    wait_until("a node leads", || {
        position =
            nodes.iter().position(|node| node.group().leader.is_some_and(|leader| leader.consistent_id == node.name));
        position.is_some()
    });
    nodes.remove(position.unwrap())
}

pub struct Node {
    pub name: String,
    pub address: SocketAddr,
    pub seen: Arc<Recorder>,
    /// Declared before the runtime, which cannot end while its worker is blocked.
    pause: Mutex<Option<mpsc::Sender<()>>>,
    runtime: Runtime,
    cluster: Cluster,
}

impl Deref for Node {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl Node {
    pub fn start(config: ClusterConfig) -> Self {
        let (name, address) = (config.consistent_id.clone(), config.listener.local_addr().unwrap());
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name(&name)
            .enable_all()
            .build()
            .unwrap();
        let seen = Arc::new(Recorder::default());
        let cluster = runtime.block_on(async {
            let cluster = Cluster::new(config).unwrap();
            cluster.start(seen.clone());
            cluster
        });
        Self { name, address, seen, pause: Mutex::new(None), runtime, cluster }
    }

    #[track_caller]
    pub fn run<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(async { tokio::time::timeout(DEADLINE, future).await }).expect("it took too long")
    }

    pub fn number(&self) -> usize {
        self.name[1..].parse().unwrap()
    }

    pub fn pause(&self) {
        let ((resume, resumed), (pausing, paused)) = (mpsc::channel(), mpsc::channel());
        *self.pause.lock() = Some(resume);
        self.runtime.spawn(async move { pausing.send(()).map(|()| resumed.recv()) });
        paused.recv().unwrap();
    }

    pub fn resume(&self) {
        *self.pause.lock() = None;
    }

    pub fn status_of(&self, name: &str) -> Option<MemberStatus> {
        self.metadata().members.get(name).map(|member| member.status)
    }

    pub fn voters(&self) -> Vec<String> {
        self.group().voters.into_iter().map(|voter| voter.consistent_id).collect()
    }

    pub fn has_note(&self, number: i32) -> bool {
        self.metadata().class_name(0, number).is_some()
    }

    #[track_caller]
    pub fn wait_for_reason(&self, words: &str) {
        wait_until(words, || self.group().waiting_for.is_some_and(|reason| reason.contains(words)));
    }
}

/// A data plane that only takes notes.
#[derive(Default)]
pub struct Recorder {
    pub metadata: Mutex<Vec<Arc<Metadata>>>,
    pub frames: Mutex<Vec<(NodeId, Bytes)>>,
    pub resets: Mutex<Vec<NodeId>>,
}

impl DataPlane for Recorder {
    fn metadata_changed(&self, metadata: &Arc<Metadata>) {
        let mut seen = self.metadata.lock();
        assert!(seen.last().is_none_or(|last| last.version < metadata.version), "the version went back");
        seen.push(metadata.clone());
    }

    fn receive(&self, from: NodeId, frame: Bytes) {
        assert!(self.metadata.lock().iter().any(|metadata| metadata.member(from).is_some()), "a stranger's frame");
        self.frames.lock().push((from, frame));
    }

    fn link_reset(&self, peer: NodeId) {
        self.resets.lock().push(peer);
    }
}
