//! The cluster that a seed runs on.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use firesteel_metadata::{Atomicity, BaselinePolicy, CacheConfig, CacheMode, LossPolicy};
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::clock::{between, millis};

pub const CACHE: &str = "registers";
/// The bank's caches. The first shares the registers' partition table, and the second is at least as safe.
pub const SAVINGS: &str = "savings";
pub const CHECKING: &str = "checking";
/// It is less safe than the others, and restarts empty whenever it has to.
pub const RECEIPTS: &str = "receipts";
/// Holds the receipts where all else is persistent.
pub const MEMORY_REGION: &str = "memory";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    Memory,
    LogOnly,
    Fsync,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wiring {
    /// One machine's processes, between which nothing is cut. They re-form their metadata group unaided.
    Loopback,
    Plain,
    /// Some cuts reject connections, so nodes are taken for dead while they run and still hold leases.
    Firewalled,
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub nodes: usize,
    pub backups: usize,
    /// Whether every seat has a copy. It then survives at least as much as with `backups`.
    pub replicated: bool,
    /// Whether the loss policy is `IGNORE`, and not a safe one.
    pub restarts_empty: bool,
    pub storage: Storage,
    pub wiring: Wiring,
    pub baseline: BaselinePolicy,
    /// With 0, nodes name no zone.
    pub zones: usize,
    /// Whether nodes come back at another port.
    pub roaming: bool,
    pub latency: Duration,
    /// What a connection holds before its writer waits.
    pub window_bytes: usize,
    /// About how long a write to a disk takes.
    pub disk_time: Duration,
    pub rebalance_bytes_per_second: u64,
    /// Whether one partition is so large that it moves in several chunks.
    pub bulky: bool,
    /// Whether there are transactions, and whether there are listeners. Without them writes take other paths.
    pub banking: bool,
    pub listening: bool,
    /// What a node keeps of undelivered events, if that is so little that slow listeners are ended.
    pub scant_event_bytes: Option<usize>,
    /// Whether the checking accounts have one backup more, and so a partition table of their own.
    pub safer_checking: bool,
    /// None if there is no cache of receipts.
    pub receipt_backups: Option<usize>,
}

impl Setup {
    pub fn draw(rng: &mut impl Rng) -> Self {
        let storage = pick(rng, &[Storage::Memory, Storage::LogOnly, Storage::Fsync]);
        let wiring = match rng.random_range(0..10) {
            0 | 1 if storage == Storage::Memory => Wiring::Loopback,
            0..6 => Wiring::Plain,
            _ => Wiring::Firewalled,
        };
        let baseline = match rng.random_range(0..5) {
            0 if wiring != Wiring::Loopback => {
                BaselinePolicy::Auto { timeout: between(rng, millis(500), millis(8000)) }
            }
            0 | 1 => BaselinePolicy::Auto { timeout: Duration::from_secs(3600) },
            _ => BaselinePolicy::Manual,
        };
        let (backups, bulky) = (pick(rng, &[0_usize, 1, 1, 2]), rng.random_bool(0.06));
        let banking = rng.random_bool(0.75);
        let receipt_backups = match storage {
            Storage::Memory => backups.checked_sub(1),
            Storage::LogOnly | Storage::Fsync => Some(pick(rng, &[0, 1, 2])),
        };
        Self {
            // The cost grows with the square of the size, and most of what can go wrong does so among five.
            nodes: pick(rng, &[1, 2, 2, 3, 3, 3, 3, 3, 3, 4, 4, 4, 5, 5, 5, 6, 7]),
            backups,
            replicated: backups == 2 && rng.random_bool(0.2),
            restarts_empty: storage == Storage::Memory && rng.random_bool(0.25),
            storage,
            wiring,
            baseline,
            zones: pick(rng, &[0, 0, 2, 3]),
            roaming: rng.random_bool(0.15),
            latency: between(rng, Duration::from_micros(50), millis(8)),
            window_bytes: pick(rng, if bulky { &[64 << 10, 4 << 20] } else { &[2 << 10, 4 << 20] }),
            disk_time: between(rng, Duration::from_micros(50), millis(10)),
            rebalance_bytes_per_second: pick(
                rng,
                if bulky { &[1 << 20, 256 << 20] } else { &[1 << 10, 8 << 10, 256 << 20] },
            ),
            bulky,
            banking,
            listening: rng.random_bool(0.6),
            scant_event_bytes: rng.random_bool(0.15).then_some(4 << 10),
            safer_checking: rng.random_bool(0.4),
            receipt_backups: receipt_backups.filter(|_| banking && rng.random_bool(0.4)),
        }
    }

    /// Each with its name.
    pub fn caches(&self) -> Vec<(&'static str, CacheConfig)> {
        let registers = CacheConfig {
            mode: if self.replicated { CacheMode::Replicated } else { CacheMode::Partitioned },
            backups: self.backups as u32,
            loss_policy: if self.restarts_empty { LossPolicy::Ignore } else { LossPolicy::ReadWriteSafe },
            ..CacheConfig::default()
        };
        let savings = CacheConfig { atomicity: Atomicity::Transactional, ..registers.clone() };
        let checking = CacheConfig { backups: savings.backups + u32::from(self.safer_checking), ..savings.clone() };
        let receipts = self.receipt_backups.map(|backups| CacheConfig {
            atomicity: Atomicity::Transactional,
            backups: backups as u32,
            data_region: self.is_persistent().then(|| MEMORY_REGION.into()),
            ..CacheConfig::default()
        });
        let bank = [(SAVINGS, savings), (CHECKING, checking)].into_iter().chain(receipts.map(|it| (RECEIPTS, it)));
        let all = [(CACHE, registers)].into_iter().chain(bank.filter(|_| self.banking));
        all.map(|(name, config)| (name, CacheConfig { name: name.into(), ..config })).collect()
    }

    pub fn is_persistent(&self) -> bool {
        self.storage != Storage::Memory
    }

    /// No packet goes to these addresses: they exist only in [`crate::network`].
    pub fn ip(&self, machine: usize) -> IpAddr {
        let [a, b, c] = if self.wiring == Wiring::Loopback { [127, 0, 0] } else { [192, 0, 2] };
        Ipv4Addr::new(a, b, c, 1 + machine as u8).into()
    }
}

pub fn name(machine: usize) -> String {
    format!("n{machine}")
}

pub fn pick<T: Copy>(rng: &mut impl Rng, choices: &[T]) -> T {
    *choices.choose(rng).expect("there is something to choose from")
}
