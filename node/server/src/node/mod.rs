//! One node, from its start to its exit.
//!
//! It binds its ports and serves the admin port at once, so that a node that cannot join can say why. It then joins
//! or founds a cluster, creates the caches of its file, and only then serves clients and reports ready.
//!
//! Told to stop, it reports not ready and hands its partitions to the other nodes while it still serves. Then it
//! answers the requests in flight, closes its connections and leaves the metadata group. Each step is bounded, and
//! none is needed for safety: to the cluster, a node that skips them has crashed.

mod declared;
pub mod listen;
pub mod memory;
mod process;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytesize::ByteSize;
use firesteel_cluster::{Cluster, ClusterConfig, Discovery, Seeds, kept_consistent_id};
use firesteel_connectors::{ThinConfig, ThinServer};
use firesteel_grid::{Grid, GridConfig};
use firesteel_kubernetes::KubernetesDiscovery;
use tokio::net::TcpListener;
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;
use tracing::{error, info, warn};

use self::listen::Listeners;
use crate::admin::{self, Phase};
use crate::config::{Config, DEFAULT_HTTP_PORTS, DEFAULT_PEER_PORTS, Environment, Flags};
use crate::signals::StopSignals;
use crate::{EXIT_FAILURE, VERSION};

/// How many peer ports the default seeds name, as in Ignite's examples.
const DEFAULT_SEED_PORTS: u16 = 10;
/// How long after the start clients are left waiting for the node to be ready. From then on the handshake tells them
/// that it has no cluster, so that they try another node.
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);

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
    process::start_log(&config);
    process::refuse_huge_pages();
    process::raise_open_file_limit();
    config.warnings.iter().for_each(|warning| warn!("{warning}"));
    if config.http_ports != DEFAULT_HTTP_PORTS {
        info!("the HTTP port has no effect: REST is not available yet");
    }
    if arguments.supervised {
        exit_with_supervisor()?;
    }
    let runtime = process::runtime().context("cannot start the worker threads")?;
    let code = runtime.block_on(live(&config)).map_or_else(
        |failure| {
            error!("{failure:#}");
            EXIT_FAILURE
        },
        |()| 0,
    );
    // Returning would free every entry, one by one, which the kernel does at a stroke.
    std::process::exit(code)
}

/// The whole cluster ends with its supervisor, so there is nobody to hand over to.
fn exit_with_supervisor() -> anyhow::Result<()> {
    let watch = || {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(0)
    };
    std::thread::Builder::new().name("supervisor".into()).spawn(watch).context("cannot start a thread")?;
    Ok(())
}

async fn live(config: &Config) -> anyhow::Result<()> {
    let stop = stop_request()?;
    let Listeners { client, peer, admin, advertised } = Listeners::bind(config)?;
    let consistent_id = consistent_id(config, advertised.peer)?;
    let memory_budget = memory_budget(config);
    info!(
        version = VERSION,
        consistent_id,
        client = %advertised.client,
        peer = %advertised.peer,
        admin = %advertised.admin,
        memory = memory_budget.map(|bytes| ByteSize(bytes).to_string()),
        "starting"
    );
    let cluster = Cluster::new(ClusterConfig {
        consistent_id: consistent_id.clone(),
        zone: config.zone.clone(),
        data_dir: config.data_dir.clone(),
        listener: peer.into_std()?,
        discovery: discovery(config, advertised.peer).await?,
        addresses: advertised,
        cluster_name: config.cluster_name.clone(),
        founding: config.founding(),
    })?;
    let grid_config = GridConfig {
        data_limit_bytes: memory_budget.map(memory::data_limit),
        rebalance_bytes_per_second: config.rebalance_bytes_per_second,
    };
    let grid = Grid::start(cluster.clone(), grid_config);
    let registry = prometheus::Registry::new();
    let thin = ThinServer::new(grid.clone(), ThinConfig::default(), &registry)?;
    let (phase, phase_seen) = watch::channel(Phase::Joining);
    let cluster_name = config.cluster_name.clone();
    let node =
        admin::Node { grid: grid.clone(), cluster_name, consistent_id, memory_budget, registry, phase: phase_seen };
    tokio::spawn(admin::serve(admin, node));

    tokio::select! {
        failure = cluster.failed() => Err(failure.into()),
        served = serve(config, &grid, thin, client, &phase, stop) => served,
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
    thin: ThinServer,
    listener: TcpListener,
    phase: &watch::Sender<Phase>,
    stop: oneshot::Receiver<()>,
) -> anyhow::Result<()> {
    let (close, closing) = oneshot::channel::<()>();
    let mut phase_seen = phase.subscribe();
    let clients = tokio::spawn(async move {
        let started = phase_seen.wait_for(|phase| matches!(phase, Phase::Ready | Phase::Stopping));
        let _ = timeout(CLIENT_PATIENCE, started).await.map(drop);
        thin.serve(listener, async move { drop(closing.await) }).await;
    });
    let work = async {
        grid.cluster().joined().await;
        phase.send_replace(Phase::CreatingCaches);
        declared::create(grid.cluster(), &config.caches).await?;
        phase.send_replace(Phase::Ready);
        info!(cluster_id = %grid.metadata().cluster_id, "ready");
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
    clients.await.context("the client port failed")?;
    grid.cluster().leave().await;
    info!("stopped");
    outcome
}

async fn hand_over(grid: &Grid, limit: Duration) {
    if timeout(limit, grid.hand_over()).await.is_err() {
        warn!(
            shutdown_timeout = ?limit,
            "the handover ran out of time; partitions that still have no other copy will be lost"
        );
    }
}

fn consistent_id(config: &Config, peer: SocketAddr) -> anyhow::Result<String> {
    let chosen = match (&config.consistent_id, &config.data_dir) {
        (None, Some(folder)) => kept_consistent_id(folder)?,
        (given, _) => given.clone(),
    };
    Ok(chosen.unwrap_or_else(|| peer.to_string()))
}

fn memory_budget(config: &Config) -> Option<u64> {
    let available = memory::available();
    match (config.memory_bytes, available) {
        (Some(given), Some(available)) if given > available => warn!(
            memory = %ByteSize(given),
            available = %ByteSize(available),
            "the memory budget is more than this process can have, so the system may kill it when it fills"
        ),
        (None, None) => warn!("this system does not say how much memory it has, so there is no limit; set --memory"),
        _ => {}
    }
    config.memory_bytes.or(available)
}

async fn discovery(config: &Config, peer: SocketAddr) -> anyhow::Result<Arc<dyn Discovery>> {
    if let Some(service) = &config.kubernetes_service {
        return Ok(Arc::new(KubernetesDiscovery::start(service, peer.port()).await?));
    }
    let seeds: Seeds = seed_list(config, peer).parse()?;
    Ok(Arc::new(if config.founder { seeds.founder() } else { seeds }))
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
