//! One machine: its clocks, its data folder, and the process that runs on it, if any.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use firesteel_cluster::Seeds;
use firesteel_grid::Grid;
use rand::Rng;
use rand::rngs::SmallRng;
use tracing::info;

use crate::clock::{self, Clock, millis};
use crate::host::{CURRENT, Current};
use crate::process::{Launch, Phase, Process};
use crate::setup::{Setup, Storage, Wiring};
use crate::{network, os};

const FIRST_PORT: u16 = 47500;
/// How often a disk's own threads would sync a log that needs it for no answer, and do their other chores.
const CHORE_PERIOD: Duration = millis(1000);
/// A disk with little data makes a checkpoint after this many rounds of chores, and no seed lasts that long. So a share
/// of the rounds stands for many.
const ROUNDS_TO_A_CHECKPOINT: u32 = 300;
const HASTE: f64 = 0.1;

pub struct Machine {
    pub index: usize,
    setup: Setup,
    rng: SmallRng,
    folder: PathBuf,
    clock: Clock,
    process: Option<Process>,
    paused: bool,
    port: u16,
    starts: u32,
    boot: u32,
    was_wiped: bool,
    /// Added to each write to the disk.
    pub disk_stall: Duration,
    /// When the process has to run next, news from the network aside.
    wake_at: Duration,
    /// When the log is next written, if the process has run since the last time.
    write_at: Option<Duration>,
    chores_at: Duration,
    synced_at: Duration,
}

impl Machine {
    pub fn new(index: usize, setup: Setup, rng: SmallRng, folder: PathBuf) -> Self {
        Self {
            index,
            setup,
            rng,
            folder,
            clock: Clock::new(),
            process: None,
            paused: false,
            port: FIRST_PORT,
            starts: 0,
            boot: 0,
            was_wiped: false,
            disk_stall: Duration::ZERO,
            wake_at: Duration::MAX,
            write_at: None,
            chores_at: Duration::MAX,
            synced_at: Duration::ZERO,
        }
    }

    pub fn process(&self) -> Option<&Process> {
        self.process.as_ref()
    }

    /// The grid, if it takes requests. A paused one does, and finds them when it wakes.
    pub fn serving(&self) -> Option<&Grid> {
        self.process().filter(|process| process.serves_clients()).map(|process| &process.grid)
    }

    pub fn was_wiped(&self) -> bool {
        self.was_wiped
    }

    /// Whatever the process had logged by this time survives a power cut.
    pub fn synced_at(&self) -> Duration {
        self.synced_at
    }

    pub fn start(&mut self) -> Result<()> {
        assert!(self.process.is_none(), "a machine runs one node");
        network::with(|network| network.power_on(self.index));
        if self.setup.roaming && self.starts > 0 {
            self.port = FIRST_PORT + self.rng.random_range(0..=1);
        }
        let seeds = self.seeds();
        let process = self.enter(|this| {
            let launch = Launch { machine: this.index, folder: &this.folder, port: this.port, seeds, boot: this.boot };
            Process::start(&this.setup, launch)
        });
        let process = process.with_context(|| format!("n{} does not start", self.index))?;
        let now = clock::now();
        self.chores_at = if process.disk.is_some() { now + CHORE_PERIOD } else { Duration::MAX };
        (self.process, self.wake_at, self.synced_at) = (Some(process), now, now);
        self.starts += 1;
        Ok(())
    }

    /// The first seed founds a cluster if it has no data and all others refuse it. Where they may do so although a
    /// cluster exists, a careful operator restarts it with another node at the head of its list.
    fn seeds(&self) -> Seeds {
        let mut machines: Vec<usize> = (0..self.setup.nodes).collect();
        let misled = if self.setup.is_persistent() { self.was_wiped } else { self.setup.wiring == Wiring::Firewalled };
        if misled && self.starts > 0 {
            machines.sort_by_key(|machine| *machine == self.index);
        }
        let last_port = FIRST_PORT + u16::from(self.setup.roaming);
        let seed = |machine| format!("{}:{FIRST_PORT}..{last_port}", self.setup.ip(machine));
        Seeds::parse(machines.into_iter().map(seed)).expect("these are addresses")
    }

    pub fn kill(&mut self) -> Result<()> {
        let Some(process) = self.process.take() else { return Ok(()) };
        (self.paused, self.write_at) = (false, None);
        self.enter(|_| process.end())?;
        network::with(|network| network.take_news(self.index));
        Ok(())
    }

    pub fn cut_power(&mut self) -> Result<()> {
        let keep = [0.0, self.rng.random(), self.rng.random()][self.rng.random_range(0..3)];
        let Some(process) = &self.process else { return Ok(()) };
        process.disk.iter().for_each(|disk| disk.cut_power(keep));
        network::with(|network| network.power_off(self.index));
        self.boot += 1;
        self.kill()
    }

    /// Replaces the disk by an empty one, while no process runs.
    pub fn wipe(&mut self) -> Result<()> {
        assert!(self.process.is_none(), "the process goes with its disk");
        self.was_wiped = true;
        if self.folder.exists() {
            std::fs::remove_dir_all(&self.folder)?;
        }
        Ok(())
    }

    pub fn ask_to_stop(&mut self) {
        self.process.iter().for_each(Process::ask_to_stop);
        self.wake_at = clock::now();
    }

    /// SIGSTOP, and SIGCONT.
    pub fn set_paused(&mut self, paused: bool) {
        self.paused = paused && self.process.is_some();
    }

    pub fn adjust_clock(&mut self, adjust: impl FnOnce(&mut Clock)) {
        adjust(&mut self.clock);
        self.wake_at = clock::now();
    }

    /// Gives the process a task, which begins when it next runs.
    pub fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(process) = &self.process {
            process.runtime.spawn(task);
            self.wake_at = clock::now();
        }
    }

    /// When [`Self::step`] has something to do.
    pub fn due(&self, has_news: bool) -> Duration {
        match self.process {
            Some(_) if self.paused => Duration::MAX,
            Some(_) if has_news => clock::now(),
            Some(_) => self.wake_at.min(self.chores_at).min(self.write_at.unwrap_or(Duration::MAX)),
            None => Duration::MAX,
        }
    }

    /// Does the disk's work that is due, and then runs the process until it is idle. No time passes meanwhile.
    pub fn step(&mut self) -> Result<()> {
        self.enter(|this| {
            this.work_disk();
            this.run_tasks();
        });
        match self.process().map(Process::phase) {
            Some(Phase::Failed(cause)) => bail!("n{} ended itself: {cause}", self.index),
            Some(Phase::Exited) => {
                self.enter(|this| {
                    this.process.iter().flat_map(|process| &process.disk).for_each(|disk| disk.close());
                    info!("exited");
                });
                self.kill()
            }
            _ => Ok(()),
        }
    }

    fn work_disk(&mut self) {
        let Some(disk) = self.process.as_ref().and_then(|process| process.disk.as_ref()) else { return };
        let (now, before) = (clock::now(), disk.durable());
        if self.write_at.take_if(|due| *due <= now).is_some() {
            disk.write_log();
            if self.setup.storage == Storage::Fsync {
                disk.sync_log();
            }
        }
        if self.chores_at <= now {
            disk.write_log();
            disk.sync_log();
            let rounds =
                if self.rng.random_bool(HASTE) { self.rng.random_range(1..=ROUNDS_TO_A_CHECKPOINT) } else { 1 };
            (0..rounds).for_each(|_| disk.maintain());
            (self.synced_at, self.chores_at) = (now, now + CHORE_PERIOD + self.disk_stall);
            self.wake_at = now;
        }
        if disk.durable() != before {
            self.wake_at = now;
        }
    }

    fn run_tasks(&mut self) {
        let (Some(process), Some(current)) = (&self.process, CURRENT.get()) else { return };
        let news = network::with(|network| network.take_news(self.index));
        if news.is_empty() && self.wake_at > clock::now() {
            return;
        }
        let sleep = os::run_until_idle(&process.runtime, || news.into_iter().for_each(|waker| waker.wake()));
        self.wake_at = sleep.map_or(Duration::MAX, |sleep| self.clock.after(sleep));
        if process.disk.is_some() {
            self.write_at.get_or_insert(clock::now() + current.disk_time);
        }
    }

    /// Runs the node's code with this machine's clocks, address and disk.
    fn enter<T>(&mut self, act: impl FnOnce(&mut Self) -> T) -> T {
        let disk_time = self.setup.disk_time.mul_f64(self.rng.random_range(0.2..2.0)) + self.disk_stall;
        os::set_clocks(self.clock.read());
        CURRENT.set(Some(Current { machine: self.index, port: self.port, disk_time }));
        let result = act(self);
        CURRENT.set(None);
        result
    }
}
