//! One node, from its start to its exit.
//!
//! It binds its ports, opens its disks and serves the admin port, so that a node that cannot join can say why. It then
//! joins, founds or revives a cluster, offers the copies on its disk, creates the caches of its file, and only then
//! serves clients and reports ready.
//!
//! Told to stop, it reports not ready and hands its partitions to the other nodes while it still serves. Then it
//! answers the requests in flight, closes its connections, leaves the metadata group and closes its disks. Each step
//! is bounded, and none is needed for safety: to the cluster, a node that skips them has crashed.

mod allocator;
mod clients;
mod declared;
mod discovery;
mod image;
pub mod listen;
pub mod memory;
mod process;
pub mod storage;
mod swap;
mod wal_place;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytesize::ByteSize;
use firesteel_cluster::{Cluster, ClusterConfig, kept_consistent_id, lock_data_folder};
use firesteel_grid::{Grid, GridConfig};
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;
use tracing::{error, info, warn};

use self::clients::Clients;
use self::listen::Listeners;
use self::storage::Storage;
use crate::admin::{self, Phase};
use crate::config::{Budget, Config, DEFAULT_PEER_PORTS, Environment, Flags};
use crate::signals::StopSignals;
use crate::{EXIT_FAILURE, VERSION};

/// How many peer ports the default seeds name, as in Ignite's examples.
const DEFAULT_SEED_PORTS: u16 = 10;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    flags: Flags,
    /// Exit when standard input ends. `firesteel up` holds its other end, so no node outlives it.
    #[arg(long, hide = true)]
    supervised: bool,
}

/// Returns only if the settings are bad. From then on errors go to the log, in the log's format.
pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let config = Config::load(&arguments.flags, &Environment::of_process())?;
    let available = memory::available();
    let budget = Budget::divide(config.memory_bytes.or(available).unwrap_or(memory::ASSUMED_BYTES), &config)?;
    process::start_log(&config);
    warn_of_memory(config.memory_bytes, available);
    process::refuse_huge_pages();
    process::raise_open_file_limit();
    config.warnings.iter().for_each(|warning| warn!("{warning}"));
    allocator::keep_returning_memory().context("cannot start a thread")?;
    let runtime = process::runtime().context("cannot start the worker threads")?;
    let code = runtime.block_on(live(&config, &budget, arguments.supervised)).map_or_else(
        |failure| {
            error!("{failure:#}");
            EXIT_FAILURE
        },
        |()| 0,
    );
    // Returning would free every entry, one by one, which the kernel does at a stroke.
    std::process::exit(code)
}

async fn live(config: &Config, budget: &Budget, supervised: bool) -> anyhow::Result<()> {
    let stop = stop_request()?;
    let listeners = Listeners::bind(config)?;
    let lock = config.data_dir.as_deref().map(lock_data_folder).transpose()?;
    let consistent_id = consistent_id(config, listeners.advertised.peer)?;
    let http = listeners.http.as_ref().map(|listener| listener.local_addr()).transpose()?;
    info!(
        version = VERSION,
        consistent_id,
        client = %listeners.advertised.client,
        peer = %listeners.advertised.peer,
        admin = %listeners.advertised.admin,
        http = http.map(|bound| display(SocketAddr::new(listeners.advertised.admin.ip(), bound.port()))),
        memory = %ByteSize(budget.total_bytes),
        "starting"
    );
    let storage = Arc::new(Storage::open(config, budget)?);
    // The cluster takes this lock for itself. Until then an open disk keeps others out, and without one there is
    // nothing to protect.
    drop(lock);
    let outcome = tokio::select! {
        outcome = take_part(config, budget, consistent_id, listeners, storage.clone(), stop) => outcome,
        // The whole cluster ends with its supervisor, so there is nobody to hand over to.
        ended = end_of_input(), if supervised => ended,
    };
    storage.close();
    outcome.inspect(|()| info!("stopped"))
}

async fn end_of_input() -> anyhow::Result<()> {
    let read = tokio::task::spawn_blocking(|| drop(io::copy(&mut io::stdin(), &mut io::sink())));
    read.await.context("cannot watch standard input")
}

/// The node's time in its cluster.
async fn take_part(
    config: &Config,
    budget: &Budget,
    consistent_id: String,
    Listeners { client, peer, admin, http, advertised }: Listeners,
    storage: Arc<Storage>,
    stop: oneshot::Receiver<()>,
) -> anyhow::Result<()> {
    let grid_config = GridConfig {
        regions: storage.regions.clone(),
        queue_bytes: budget.queue_bytes,
        event_bytes: budget.event_bytes,
        rebalance_bytes_per_second: config.rebalance_bytes_per_second,
    };
    let (discovery, listing) = discovery::start(config, advertised.peer, &seed_list(config, advertised.peer)).await?;
    let cluster = Cluster::new(ClusterConfig {
        consistent_id: consistent_id.clone(),
        zone: config.zone.clone(),
        data_dir: config.data_dir.clone(),
        listener: peer.into_std()?,
        discovery,
        addresses: advertised,
        cluster_name: config.cluster_name.clone(),
        founding: config.founding(),
        regions: grid_config.region_kinds(),
        data_of: grid_config.data_of(),
    })?;
    listing.tidy_once_joined(&cluster);
    let grid = Grid::start(cluster.clone(), grid_config)?;
    let registry = prometheus::Registry::new();
    let (phase, phase_seen) = watch::channel(Phase::Joining);
    let clients = Clients::new(config, budget, &grid, (client, http), phase.subscribe(), &registry)?;
    let node = admin::Node {
        grid: grid.clone(),
        storage,
        cluster_name: config.cluster_name.clone(),
        consistent_id,
        memory_budget: budget.total_bytes,
        registry,
        phase: phase_seen,
    };
    tokio::spawn(admin::serve(admin, node));

    tokio::select! {
        failure = cluster.failed() => Err(failure.into()),
        failure = grid.failed() => Err(failure.into()),
        served = serve(config, &grid, clients, &phase, stop) => {
            listing.withdraw(config).await;
            served
        }
    }
}

/// Resolves at the first stop signal. A second one ends the process there and then.
fn stop_request() -> anyhow::Result<oneshot::Receiver<()>> {
    let mut signals = StopSignals::catch()?;
    let (request, requested) = oneshot::channel();
    tokio::spawn(async move {
        let first = signals.next().await;
        info!(signal = %first, "stopping; a second signal exits at once");
        let _ = request.send(());
        let second = signals.next().await;
        warn!(signal = %second, "exiting without finishing the handover");
        // What a shell reports for a process that the signal killed.
        std::process::exit(128 + second as i32);
    });
    Ok(requested)
}

async fn serve(
    config: &Config,
    grid: &Grid,
    clients: Clients,
    phase: &watch::Sender<Phase>,
    stop: oneshot::Receiver<()>,
) -> anyhow::Result<()> {
    let (close, closing) = oneshot::channel::<()>();
    let clients = tokio::spawn(clients.serve(async move { drop(closing.await) }));
    let work = async {
        grid.cluster().joined().await;
        phase.send_replace(Phase::Recovering);
        grid.recovered().await;
        phase.send_replace(Phase::CreatingCaches);
        declared::create(grid.cluster(), &config.caches).await?;
        phase.send_replace(Phase::Ready);
        info!(cluster_id = %grid.metadata().cluster_id, "ready");
        image::release_unchanged_pages();
        std::future::pending().await
    };
    let outcome = tokio::select! {
        failure = work => failure,
        _ = stop => Ok(()),
    };
    if phase.send_replace(Phase::Stopping) != Phase::Joining {
        hand_over(grid, config.shutdown_timeout).await;
    }
    drop(close);
    clients.await.context("a port for clients failed")?;
    grid.cluster().leave().await;
    outcome
}

async fn hand_over(grid: &Grid, limit: Duration) {
    if timeout(limit, grid.hand_over()).await.is_err() {
        warn!(
            shutdown_timeout = ?limit,
            "the handover ran out of time; memory-only partitions that still have no other copy will be lost"
        );
    }
}

/// The data folder knows best, whatever the node's address or the folder's path now is.
fn consistent_id(config: &Config, peer: SocketAddr) -> Result<String, firesteel_cluster::Error> {
    let Some(folder) = &config.data_dir else {
        return Ok(config.consistent_id.clone().unwrap_or_else(|| peer.to_string()));
    };
    match (kept_consistent_id(folder)?, config.consistent_id.clone()) {
        // The cluster would refuse this too, but only after the disk had been opened.
        (Some(kept), Some(given)) if kept != given => {
            Err(firesteel_cluster::Error::FolderOfAnotherNode { path: folder.clone(), kept, given })
        }
        (kept, given) => Ok(kept.or(given).unwrap_or_else(|| peer.to_string())),
    }
}

fn warn_of_memory(given: Option<u64>, available: Option<u64>) {
    match (given, available) {
        (Some(given), Some(available)) if given > available => warn!(
            memory = %ByteSize(given),
            available = %ByteSize(available),
            "the memory budget is more than this process can have, so the system may kill it when it fills"
        ),
        (None, None) => warn!(
            memory = %ByteSize(memory::ASSUMED_BYTES),
            "this system does not say how much memory it has, so the budget is a guess; set --memory"
        ),
        _ => {}
    }
}

/// Nodes that are started with no settings find each other. One with a peer port of its own keeps to itself, so that
/// a test or a second cluster does not join the first by accident.
fn seed_list(config: &Config, peer: SocketAddr) -> String {
    let first = DEFAULT_PEER_PORTS.first();
    match &config.seeds {
        Some(seeds) => seeds.clone(),
        None if config.peer_ports == DEFAULT_PEER_PORTS => {
            format!("{}..{}", SocketAddr::new(peer.ip(), first), first + DEFAULT_SEED_PORTS - 1)
        }
        None => peer.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Ports;

    #[test]
    fn default_seeds_follow_the_host_and_the_peer_port() {
        let seeds = |config: Config, peer: &str| seed_list(&config, peer.parse().unwrap());
        assert_eq!(seeds(Config::default(), "127.0.0.1:47502"), "127.0.0.1:47500..47509");
        assert_eq!(seeds(Config::default(), "[fd00::3]:47500"), "[fd00::3]:47500..47509");
        let own_port = Config { peer_ports: Ports::exactly(5000), ..Config::default() };
        assert_eq!(seeds(own_port, "127.0.0.1:5000"), "127.0.0.1:5000");
    }
}
