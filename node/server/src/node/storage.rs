//! The node's data regions, and the disks behind them.
//!
//! Disks are opened before the cluster is looked for, because the data on them decides which cluster the node may
//! join. All persistent regions share one disk in the data folder, and the regions that name one swap folder share
//! one there.

use std::collections::BTreeMap;
use std::fs;
use std::path::{self, Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use bytesize::ByteSize;
use firesteel_grid::{Backing, Disk, DiskConfig, Durability, Region};
use tracing::{info, warn};

use super::swap::Place;
use super::wal_place;
use crate::config::{Budget, Config, ENTRIES_FOLDER, Eviction, WAL_FOLDER, WalMode};

/// The kernel draws it at each boot, and containers share their host's.
const BOOT_ID_FILE: &str = "/proc/sys/kernel/random/boot_id";

pub struct Storage {
    pub regions: Vec<Arc<Region>>,
    pub disks: Vec<OpenDisk>,
}

pub struct OpenDisk {
    /// What status and metrics call it.
    pub name: String,
    pub folder: PathBuf,
    pub disk: Arc<Disk>,
    swap: Option<Place>,
}

/// Whether a data folder has the entries of a persistent cluster.
pub fn holds_data(data_dir: &Path) -> bool {
    Disk::holds_data(&data_dir.join(ENTRIES_FOLDER))
}

impl Storage {
    /// The caller holds the data folder's lock. This blocks while the log is replayed.
    pub fn open(config: &Config, budget: &Budget) -> anyhow::Result<Self> {
        let persistent = match &config.data_dir {
            Some(data_dir) if config.is_persistent() => Some(open_persistent(config, data_dir, budget)?),
            Some(data_dir) if holds_data(data_dir) => bail!(
                "the data folder {} holds persistent data, and this node has no persistent region; start it with \
                 --persistence or the dataRegions that it had, or give it another folder",
                data_dir.display()
            ),
            _ => None,
        };
        let (mut regions, mut swaps) = (Vec::new(), BTreeMap::new());
        for (region, &limit) in config.regions().zip(&budget.region_bytes) {
            let backing = match (&persistent, &region.swap_dir) {
                (Some(persistent), _) if region.persistence => Backing::Persistent(persistent.disk.clone()),
                (_, Some(swap_dir)) => {
                    if !swaps.contains_key(swap_dir) {
                        let opened = open_swap(&region.name, swap_dir, budget)
                            .with_context(|| format!("cannot use the swap folder {}", swap_dir.display()))?;
                        swaps.insert(swap_dir, opened);
                    }
                    Backing::Swap(swaps[swap_dir].disk.clone())
                }
                _ if region.eviction == Eviction::Disabled => Backing::Refuse,
                _ => Backing::Evict,
            };
            info!(name = region.name, memory = %ByteSize(limit), "data region");
            regions.push(Region::new(&region.name, limit, backing));
        }
        Ok(Self { regions, disks: persistent.into_iter().chain(swaps.into_values()).collect() })
    }

    /// Syncs what is persistent, so that a reboot after this casts no doubt on it, and deletes what was swapped.
    pub fn close(&self) {
        for OpenDisk { disk, swap, .. } in &self.disks {
            disk.close();
            swap.iter().for_each(Place::clear);
        }
    }
}

fn open_persistent(config: &Config, data_dir: &Path, budget: &Budget) -> anyhow::Result<OpenDisk> {
    let folder = data_dir.join(ENTRIES_FOLDER);
    let (place, log_folder) = match &config.wal_dir {
        Some(wal_dir) => (path::absolute(wal_dir)?, wal_dir.clone()),
        None => (WAL_FOLDER.into(), data_dir.join(WAL_FOLDER)),
    };
    if holds_data(data_dir) && !Disk::holds_log(&log_folder) {
        wal_place::check_really_lost(data_dir, &place)?;
    }
    let disk = start(DiskConfig {
        folder: folder.clone(),
        log_folder: Some(log_folder),
        durability: match config.wal_mode {
            WalMode::LogOnly => Durability::LogOnly,
            WalMode::Fsync => Durability::Fsync,
        },
        memory_bytes: budget.disk_bytes,
        boot_id: boot_id(),
        ..DiskConfig::default()
    })
    .context("cannot open the persistent data")?;
    wal_place::record(data_dir, &place);
    Ok(OpenDisk { name: "data".into(), folder, disk, swap: None })
}

fn open_swap(region: &str, swap_dir: &Path, budget: &Budget) -> anyhow::Result<OpenDisk> {
    let place = Place::claim(swap_dir)?;
    let folder = place.entries();
    let disk = start(DiskConfig {
        folder: folder.clone(),
        durability: Durability::Swap,
        memory_bytes: budget.disk_bytes,
        ..DiskConfig::default()
    })?;
    Ok(OpenDisk { name: format!("swap:{region}"), folder, disk, swap: Some(place) })
}

fn start(config: DiskConfig) -> anyhow::Result<Arc<Disk>> {
    let disk = Disk::open(config)?;
    disk.start()?;
    Ok(disk)
}

fn boot_id() -> Option<String> {
    let id = fs::read_to_string(BOOT_ID_FILE).ok().map(|id| id.trim().to_owned()).filter(|id| !id.is_empty());
    if id.is_none() {
        warn!("this system does not name its boots, so after a crash the node assumes that the power was cut");
    }
    id
}
