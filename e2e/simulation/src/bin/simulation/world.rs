//! The scheduler: it jumps to the next thing that is due, among the network, the machines and the clients, and does it.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use firesteel_grid::Grid;
use firesteel_metadata::{Metadata, PARTITIONS};
use firesteel_simulation::Key;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::sync::oneshot;
use tracing::debug;

use crate::bank::{FRAIL, FUNDED, place};
use crate::clock::{self, millis};
use crate::machine::Machine;
use crate::network::{self, Network};
use crate::setup::{CACHE, RECEIPTS, SAVINGS, Setup, name};
use crate::teller::SHEET;
use crate::values::FLEETING;
use crate::verdict::describe;
use crate::workload::{Workload, assignment, born};

/// How often a condition is looked at.
const POLL: Duration = millis(25);
/// Longer than any call into a node may take.
const CALL_PATIENCE: Duration = Duration::from_secs(60);
/// The requests that follow each new version of the metadata.
const BURST_AT_NEW_VERSION: u32 = 4;

/// How often each thing happened.
pub type Tally = BTreeMap<String, u64>;

pub struct World {
    pub setup: Setup,
    /// For the choice of faults. The network, the machines and the clients each have their own.
    pub rng: SmallRng,
    pub machines: Vec<Machine>,
    pub workload: Workload,
    /// Whether a partition may now restart empty. It takes a loss policy that says so, or a command.
    pub may_restart_empty: bool,
    /// The newest that any node has applied.
    newest: Arc<Metadata>,
}

impl World {
    pub fn new(setup: Setup, mut rng: SmallRng, folder: &Path) -> Self {
        let ips = (0..setup.nodes).map(|machine| setup.ip(machine)).collect();
        Network::lay(SmallRng::from_rng(&mut rng), ips, setup.latency, setup.window_bytes);
        let machine =
            |index| Machine::new(index, setup.clone(), SmallRng::from_rng(&mut rng), folder.join(name(index)));
        let machines = (0..setup.nodes).map(machine).collect();
        let workload = Workload::new(SmallRng::from_rng(&mut rng), &setup);
        Self { setup, rng, machines, workload, may_restart_empty: false, newest: Arc::default() }
    }

    pub fn count(&mut self, what: impl Into<String>) {
        self.workload.ledger.lock().count(what);
    }

    pub fn newest(&self) -> &Metadata {
        &self.newest
    }

    fn restart_if_left_behind(&mut self, machine: usize) -> Result<()> {
        if self.machines[machine].process().is_some_and(|it| matches!(it.phase(), crate::process::Phase::LeftBehind)) {
            let may_lose = self.workload.ledger.lock().history.is_closed();
            anyhow::ensure!(may_lose, "n{machine} was left behind by a re-forming that should have lost nothing");
            self.count("left behind by a re-forming");
            self.machines[machine].kill()?;
            self.machines[machine].start()?;
        }
        Ok(())
    }

    pub fn run_for(&mut self, time: Duration) -> Result<()> {
        self.run(time, u64::MAX)
    }

    /// Runs for that long, or up to the moment at which the first node has applied that version of the metadata.
    pub fn run(&mut self, time: Duration, version: u64) -> Result<()> {
        let end = clock::now() + time;
        while self.newest.version < version {
            let (arrival, (due, machine)) = network::with(|network| {
                let due = |machine: &Machine| (machine.due(network.has_news(machine.index)), machine.index);
                (network.next_arrival(), self.machines.iter().map(due).min().expect("there is a machine"))
            });
            let next = due.min(arrival.unwrap_or(Duration::MAX)).min(self.workload.due());
            clock::advance_to(next.min(end));
            if next > end {
                break;
            } else if Some(next) == arrival {
                network::with(Network::carry);
            } else if next == due {
                self.machines[machine].step()?;
                self.restart_if_left_behind(machine)?;
                self.follow_metadata(machine)?;
                self.workload.tempt_deposed(&mut self.machines, &self.newest);
            } else {
                self.workload.step(&mut self.machines);
            }
        }
        match self.workload.ledger.lock().outrage.take() {
            Some(outrage) => bail!(outrage),
            None => Ok(()),
        }
    }

    /// Runs until `check` passes, and fails with its last complaint if that takes longer than `patience`.
    pub fn run_until<T>(&mut self, patience: Duration, mut check: impl FnMut(&Self) -> Result<T, String>) -> Result<T> {
        let deadline = clock::now() + patience;
        loop {
            match check(self) {
                Ok(found) => return Ok(found),
                Err(complaint) if clock::now() >= deadline => bail!("after {patience:?}, {complaint}"),
                Err(_) => self.run_for(POLL)?,
            }
        }
    }

    /// Runs a task on a node, and everything else until it has ended.
    pub fn call<T, F>(&mut self, machine: usize, task: impl FnOnce(Grid) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        let grid = &self.machines[machine].process().with_context(|| format!("n{machine} does not run"))?.grid;
        let (task, (done, mut outcome)) = (task(grid.clone()), oneshot::channel());
        self.machines[machine].spawn(async move { drop(done.send(task.await)) });
        self.run_until(CALL_PATIENCE, |_| {
            outcome.try_recv().map_err(|_| format!("a call on n{machine} has not returned"))
        })
    }

    fn follow_metadata(&mut self, machine: usize) -> Result<()> {
        let Some(new) = self.machines[machine].process().map(|process| process.grid.metadata()) else { return Ok(()) };
        if new.is_founded() && self.newest.is_founded() {
            ensure!(new.cluster_id == self.newest.cluster_id, "n{machine} is in a second cluster");
        }
        if new.version <= self.newest.version {
            return Ok(());
        }
        debug!("n{machine} is the first to apply {}", describe(&new));
        let old = std::mem::replace(&mut self.newest, new.clone());
        self.note_wipes(machine, &old)?;
        for key in 0..PARTITIONS as Key {
            let primary = |metadata| assignment(metadata, (CACHE, key)).and_then(|it| it.primary);
            let is_new =
                |grid: &Grid| primary(&new) == Some(grid.cluster().node_id()) && primary(&new) != primary(&old);
            if let Some(machine) = self.machines.iter_mut().find(|machine| machine.serving().is_some_and(is_new)) {
                self.workload.greet_primary(machine, key);
            }
        }
        self.workload.burst(BURST_AT_NEW_VERSION);
        Ok(())
    }

    /// Tells the judges of the partitions that have restarted empty since that version of the metadata.
    fn note_wipes(&self, machine: usize, old: &Metadata) -> Result<()> {
        let (new, ledger) = (&*self.newest, &mut *self.workload.ledger.lock());
        let registers = self.workload.all_keys().map(|key| (CACHE, key));
        let places = registers.chain(FUNDED.chain(FRAIL).map(place)).chain(SHEET.map(|key| (SAVINGS, key)));
        for place @ (cache, key) in places.filter(|&it| born(old, it).is_some() && born(old, it) != born(new, it)) {
            ledger.feeds.wipe(place, new.version);
            if cache == RECEIPTS {
                ledger.books.forget(FRAIL);
                ledger.count("receipts restarted empty");
                continue;
            }
            ensure!(self.may_restart_empty, "the partition of {place:?} has restarted empty: {}", describe(new));
            // Any partition may have held the decision of a transaction, and some partition has each register.
            ledger.close_books();
            if cache == CACHE && key < FLEETING {
                ledger.history.wipe(clock::now(), machine, key);
                ledger.count("keys restarted empty, beyond the promise");
            }
        }
        Ok(())
    }
}
