//! One run of one node: the real cluster, grid and disk, wired and stopped in the order that the server uses.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use firesteel_cluster::{Cluster, ClusterConfig, Seeds};
use firesteel_grid::{Backing, Disk, DiskConfig, Durability, Grid, GridConfig, Region};
use firesteel_metadata::{Addresses, DEFAULT_REGION, Settings};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;
use tokio::time::timeout;
use tracing::info;

use crate::setup::{MEMORY_REGION, Setup, Storage, name};

/// Ample for the data of any seed, so that no write is refused for want of memory.
const REGION_BYTES: u64 = 64 << 20;
/// The least that a disk accepts.
const DISK_MEMORY_BYTES: u64 = 8 << 20;
/// Several times what the slowest handover of any setup takes when nothing is wrong.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Phase {
    Joining,
    Ready,
    HandingOver,
    Leaving,
    Exited,
    /// A re-forming went on without it, and it has asked to be started again.
    LeftBehind,
    Failed(String),
}

/// What differs between the starts of one machine.
pub struct Launch<'a> {
    pub machine: usize,
    pub folder: &'a Path,
    pub port: u16,
    pub seeds: Seeds,
    /// Counts the machine's power cuts.
    pub boot: u32,
}

pub struct Process {
    pub runtime: Runtime,
    pub grid: Grid,
    pub disk: Option<Arc<Disk>>,
    phase: watch::Receiver<Phase>,
    stop: watch::Sender<bool>,
}

impl Process {
    pub fn start(setup: &Setup, Launch { machine, folder, port, seeds, boot }: Launch<'_>) -> Result<Self> {
        let runtime = Builder::new_current_thread()
            .enable_all()
            .max_io_events_per_tick(1)
            .on_thread_start(|| panic!("work on another thread cannot be replayed; use `run_blocking`"))
            .build()?;
        let entered = runtime.enter();
        let open = |durability| {
            let (folder, boot_id) = (folder.join("data"), Some(boot.to_string()));
            Disk::open(DiskConfig {
                folder,
                log_folder: None,
                durability,
                memory_bytes: DISK_MEMORY_BYTES,
                boot_id,
                ballast: false,
            })
        };
        let disk = match setup.storage {
            Storage::Memory => None,
            Storage::LogOnly => Some(open(Durability::LogOnly)?),
            Storage::Fsync => Some(open(Durability::Fsync)?),
        };
        let backing = disk.clone().map_or(Backing::Refuse, Backing::Persistent);
        let mut regions = vec![Region::new(DEFAULT_REGION, REGION_BYTES, backing)];
        regions.extend(disk.is_some().then(|| Region::new(MEMORY_REGION, REGION_BYTES, Backing::Refuse)));
        let config = GridConfig {
            regions,
            rebalance_bytes_per_second: setup.rebalance_bytes_per_second,
            event_bytes: setup.scant_event_bytes.unwrap_or(GridConfig::default().event_bytes),
            ..GridConfig::default()
        };
        let peer = SocketAddr::new(setup.ip(machine), port);
        let cluster = Cluster::new(ClusterConfig {
            consistent_id: name(machine),
            zone: machine.checked_rem(setup.zones).map(|zone| format!("zone-{zone}")),
            data_dir: Some(folder.into()),
            // Closed at once, for one on the simulated network.
            listener: TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?,
            addresses: Addresses { peer, client: peer, admin: peer, advertised_client: None },
            cluster_name: "simulation".into(),
            discovery: Arc::new(seeds),
            founding: Settings { baseline: setup.baseline, ..Settings::default() },
            regions: config.region_kinds(),
            data_of: config.data_of(),
        })?;
        let grid = Grid::start(cluster, config)?;
        let ((report, phase), (stop, stopping)) = (watch::channel(Phase::Joining), watch::channel(false));
        tokio::spawn(live(grid.clone(), report, stopping));
        drop(entered);
        Ok(Self { runtime, grid, disk, phase, stop })
    }

    pub fn phase(&self) -> Phase {
        self.phase.borrow().clone()
    }

    pub fn serves_clients(&self) -> bool {
        matches!(self.phase(), Phase::Ready | Phase::HandingOver)
    }

    /// SIGTERM.
    pub fn ask_to_stop(&self) {
        self.stop.send_replace(true);
    }

    pub fn is_stopping(&self) -> bool {
        *self.stop.borrow()
    }

    /// SIGKILL: no task runs again, and the disk is not closed.
    pub fn end(self) -> Result<()> {
        let disk = self.disk.as_ref().map(Arc::downgrade);
        drop(self);
        ensure!(
            disk.is_none_or(|disk| disk.strong_count() == 0),
            "a cycle of references keeps a dead node's disk open"
        );
        Ok(())
    }
}

async fn live(grid: Grid, phase: watch::Sender<Phase>, stop: watch::Receiver<bool>) {
    let end = tokio::select! {
        failure = grid.cluster().failed() => match failure {
            firesteel_cluster::Error::LeftBehind(_) => Phase::LeftBehind,
            failure => Phase::Failed(failure.to_string()),
        },
        failure = grid.failed() => Phase::Failed(failure.to_string()),
        () = serve(&grid, &phase, stop) => Phase::Exited,
    };
    phase.send_replace(end);
}

async fn serve(grid: &Grid, phase: &watch::Sender<Phase>, mut stop: watch::Receiver<bool>) {
    let work = async {
        grid.recovered().await;
        info!("ready");
        phase.send_replace(Phase::Ready);
        std::future::pending().await
    };
    tokio::select! {
        () = work => {}
        _ = stop.changed() => {}
    }
    if grid.metadata().is_founded() {
        phase.send_replace(Phase::HandingOver);
        let finished = timeout(SHUTDOWN_TIMEOUT, grid.hand_over()).await.is_ok();
        info!(finished, "the handover is over");
    }
    phase.send_replace(Phase::Leaving);
    grid.cluster().leave().await;
}
