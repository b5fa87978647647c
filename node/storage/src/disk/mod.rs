//! The disk tier: a write-ahead log in front of sorted table files.
//!
//! A put goes into its [`slot`]'s write buffer as a [`record`]. Sealing queues the batch in the [`journal`], from which
//! one thread writes all slots' batches to the [`log`] together and then advances [`Disk::durable`]. When the buffers
//! are full, a [`flush`] writes them to one [`table`] file, adds that to the [`layout`], saves the [`manifest`] and
//! deletes the log. [`compaction`] merges the files and drops what is dead. So [`recovery`] reads one small file and a
//! few buffers' worth of log, however much data there is.
//!
//! Nothing here ends the process or makes a store wait. A write that the system refuses is kept and tried again, and
//! [`Disk::pressure`] tells the caller to hold off. Damage costs the slots whose records it touches, and no others.
//! `docs/disk-format.md` describes the files.

mod compaction;
mod config;
mod engine;
mod files;
mod flush;
pub mod fuzz;
mod gauges;
mod journal;
mod layout;
mod log;
mod manifest;
mod merge;
mod plan;
mod record;
mod recovery;
mod scrub;
mod slot;
mod space;
mod store;
mod table;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

pub use config::{DiskConfig, DiskError, DiskStats, Durability, Pressure, Standing};
use engine::Engine;
use files::At;
use gauges::{Condition, Signal};
use manifest::{Identity, RunState};
use parking_lot::Mutex;
pub(crate) use store::DiskStore;

use crate::LogPosition;

/// How often free space is checked, and failed writes are tried again.
const FLUSH_TICK: Duration = Duration::from_millis(100);
/// How often a log-only log is synced, a failed compaction is tried again, and the scrub goes on.
const SLOW_TICK: Duration = Duration::from_secs(1);

/// One data folder with its log, or one folder for swapping. Dropping it without [`Disk::close`] is like a kill.
pub struct Disk {
    engine: Arc<Engine>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Disk {
    /// Locks both folders, checks that they belong together, and replays the log. It starts no thread.
    pub fn open(config: DiskConfig) -> Result<Arc<Self>, DiskError> {
        Ok(Arc::new(Self { engine: Arc::new(recovery::open(config)?), threads: Mutex::default() }))
    }

    /// Whether a folder has been [bound](Self::bind) to a cluster, or may have been. It locks and writes nothing.
    pub fn holds_data(folder: &Path) -> bool {
        recovery::holds_data(folder)
    }

    /// Whether a folder has been some data folder's log.
    pub fn holds_log(log_folder: &Path) -> bool {
        recovery::holds_log(log_folder)
    }

    /// Starts the threads that do the work of [`Self::write_log`], [`Self::sync_log`] and [`Self::maintain`].
    pub fn start(self: &Arc<Self>) -> Result<(), DiskError> {
        let mut threads = self.threads.lock();
        if !threads.is_empty() {
            return Ok(());
        }
        let mut spawn = |name: &str, work: fn(&Engine)| {
            let engine = self.engine.clone();
            let thread = thread::Builder::new().name(name.into()).spawn(move || work(&engine));
            thread.map(|thread| threads.push(thread)).at(&self.engine.config.folder)
        };
        spawn("disk-flush", |engine| {
            repeat(engine, &engine.gauges.flush_wanted, FLUSH_TICK, |is_tick| {
                engine.flush_if_due(is_tick);
                false
            });
        })?;
        spawn("disk-compact", |engine| {
            repeat(engine, &engine.gauges.compaction_wanted, SLOW_TICK, |is_tick| engine.compact(is_tick));
        })?;
        if self.engine.config.durability == Durability::Swap {
            return Ok(());
        }
        spawn("disk-log", |engine| {
            while !engine.gauges.is_stopped() {
                engine.write_log();
                if engine.config.durability == Durability::Fsync {
                    // What is sealed during this sync goes out together in the next.
                    engine.sync_log();
                }
                engine.gauges.log_wanted.wait(if engine.gauges.is(Condition::LogFails) {
                    FLUSH_TICK
                } else {
                    SLOW_TICK
                });
            }
        })?;
        spawn("disk-sync", |engine| {
            repeat(engine, &engine.gauges.stop_wanted, SLOW_TICK, |_| {
                engine.sync_log();
                engine.sync_reach();
                false
            });
        })
    }

    /// Writes what has been sealed to the log. With [`Durability::LogOnly`], that makes it durable.
    pub fn write_log(&self) {
        self.engine.write_log();
    }

    /// Syncs what has been written to the log.
    pub fn sync_log(&self) {
        self.engine.sync_log();
        self.engine.sync_reach();
    }

    /// Checks free space, makes a checkpoint if one is due, and takes one step of compaction. Time passes by these
    /// calls: a write is in a checkpoint after 300 of them at the latest.
    pub fn maintain(&self) {
        self.engine.flush_if_due(true);
        self.engine.compact(true);
    }

    /// For tests: stops, drops all but this share of the log's unsynced tail, and unlocks the folders. To the next run
    /// the machine has rebooted, whatever its boot id.
    pub fn cut_power(&self, keep: f64) {
        let was_running = !self.engine.gauges.is_stopped();
        self.stop();
        if let Some(Err(error)) = self.engine.log.get().filter(|_| was_running).map(|log| log.lose_tail(keep)) {
            tracing::error!("cannot act out a power cut: {error}");
        }
        self.engine.locks.lock().clear();
    }

    /// Syncs, makes a checkpoint, stops and unlocks the folders. Every run so far stays as it stands, whatever reboots.
    /// What is sealed later never becomes durable.
    pub fn close(&self) {
        let engine = &self.engine;
        if let Some(log) = engine.log.get().filter(|_| !engine.gauges.is_stopped()) {
            engine.write_log();
            log.promise_no_more();
            engine.sync_log();
            engine.flush(&mut engine.flusher.lock());
            engine.sync_reach();
            let settle = |identity: &mut Identity| {
                identity.settle_runs(RunState::Whole);
                Ok(())
            };
            if log.synced() < log.promised() {
                tracing::error!("{} is closed with a log that could not be synced", engine.config.folder.display());
            } else if let Err(error) = engine.save_with(settle) {
                tracing::error!("cannot record that the folder was closed: {error}");
            }
        }
        self.stop();
        engine.locks.lock().clear();
    }

    fn stop(&self) {
        self.engine.stop();
        let threads = std::mem::take(&mut *self.threads.lock());
        // A waker may hold the last handle, and so have one of these threads drop the disk.
        for thread in threads.into_iter().filter(|thread| thread.thread().id() != thread::current().id()) {
            if thread.join().is_err() {
                tracing::error!("a thread of the disk tier has panicked");
            }
        }
    }

    /// Records that what follows is the work of this run. That is durable when it returns.
    pub fn begin_run(&self, run: u64) -> Result<(), DiskError> {
        let is_exposed = self.engine.config.durability == Durability::LogOnly;
        self.engine.save_with(|identity| {
            identity.begin_run(run, if is_exposed { RunState::Exposed } else { RunState::Whole });
            Ok(())
        })
    }

    /// `None` if it is not a run of this folder, or if log that was durable has since been damaged or lost. The current
    /// run is whole.
    pub fn standing(&self, run: u64) -> Option<Standing> {
        self.engine.identity.lock().runs.iter().find(|(other, _)| *other == run).map(|(_, state)| match state {
            RunState::Whole | RunState::Exposed => Standing::Whole,
            RunState::MayLackTail => Standing::MayLackTail,
        })
    }

    /// The cluster whose data this is.
    pub fn cluster(&self) -> Option<u128> {
        self.engine.identity.lock().cluster
    }

    /// Ties the folder to a cluster for good.
    pub fn bind(&self, cluster: u128) -> Result<(), DiskError> {
        if self.cluster() == Some(cluster) {
            return Ok(());
        }
        self.engine.save_with(|identity| match *identity.cluster.get_or_insert(cluster) {
            held if held == cluster => Ok(()),
            held => {
                Err(DiskError::ForeignCluster { folder: self.engine.config.folder.clone(), held, offered: cluster })
            }
        })
    }

    /// Resets the slots of all other tables, open or not.
    pub fn retain_tables(&self, keep: &dyn Fn(u64) -> bool) {
        for slot in self.engine.slots.lock().values().filter(|slot| !keep(slot.name.table)) {
            self.engine.reset(slot);
        }
    }

    /// Where the last batch of any store ends.
    pub fn logged(&self) -> LogPosition {
        LogPosition(self.engine.journal.end())
    }

    /// How far the log would outlast a power cut, whatever the durability.
    pub fn synced(&self) -> LogPosition {
        LogPosition(self.engine.log.get().map_or(0, log::Log::synced))
    }

    /// A store's writes may be acknowledged once this has reached its [`logged`](crate::Store::logged). It is held back
    /// while the write buffers are over their hard limit, which slows writers that [`Self::pressure`] does not reach.
    #[inline]
    pub fn durable(&self) -> LogPosition {
        self.engine.durable()
    }

    /// `wake` is called after [`Self::durable`] has advanced, on the thread that advanced it. It must not block.
    pub fn on_durable(&self, wake: Box<dyn Fn() + Send + Sync>) {
        self.engine.wakers.write().push(wake);
    }

    #[inline]
    pub fn pressure(&self) -> Pressure {
        self.engine.gauges.pressure()
    }

    /// Whether writes have to wait for the write buffers to drain. [`Pressure::Full`] hides that, though it goes for
    /// removes too.
    #[inline]
    pub fn is_behind(&self) -> bool {
        self.engine.gauges.is(Condition::BuffersFull)
    }

    pub fn stats(&self) -> DiskStats {
        let Engine { tables, log, volumes, journal, gauges, .. } = &*self.engine;
        DiskStats {
            data_bytes: tables.file_bytes(),
            log_bytes: log.get().map_or(0, log::Log::bytes),
            free_bytes: volumes.free_bytes(),
            memory_bytes: journal.memory_bytes() + tables.cached_bytes(),
            log_syncs: gauges.log_syncs.load(Relaxed),
            flushes: gauges.flushes.load(Relaxed),
            compactions: gauges.compactions.load(Relaxed),
            damage_found: gauges.damage_found.load(Relaxed),
            write_errors: gauges.write_errors.load(Relaxed),
        }
    }
}

/// Runs `step` at every tick and signal, and again at once while it says that there is more, until the engine stops.
fn repeat(engine: &Engine, signal: &Signal, tick: Duration, mut step: impl FnMut(bool) -> bool) {
    let mut last_tick = Instant::now();
    while !engine.gauges.is_stopped() {
        let is_tick = last_tick.elapsed() >= tick;
        if is_tick {
            last_tick = Instant::now();
        }
        if !step(is_tick) {
            signal.wait(tick.saturating_sub(last_tick.elapsed()));
        }
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.stop();
        self.engine.locks.lock().clear();
    }
}

impl std::fmt::Debug for Disk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Disk").field(&self.engine.config.folder).finish()
    }
}
