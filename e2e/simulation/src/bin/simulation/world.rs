//! The scheduler: it jumps to the next thing that is due, among the network, the machines and the clients, and does it.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use firesteel_grid::Grid;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::sync::oneshot;
use tracing::debug;

use crate::clock::{self, millis};
use crate::machine::Machine;
use crate::network::{self, Network};
use crate::setup::{Setup, name};
use crate::workload::Workload;

/// How often a condition is looked at.
const POLL: Duration = millis(25);
/// Longer than any call into a node may take.
const CALL_PATIENCE: Duration = Duration::from_secs(60);
/// The requests that follow each new version of the metadata.
const BURST_AT_NEW_VERSION: u32 = 6;

/// How often each thing happened.
pub type Tally = BTreeMap<String, u64>;

pub struct World {
    pub setup: Setup,
    /// For the choice of faults. The network, the machines and the clients each have their own.
    pub rng: SmallRng,
    pub machines: Vec<Machine>,
    pub workload: Workload,
    pub tally: Tally,
    newest_version: u64,
}

impl World {
    pub fn new(setup: Setup, mut rng: SmallRng, folder: &Path) -> Self {
        let ips = (0..setup.nodes).map(|machine| setup.ip(machine)).collect();
        Network::lay(SmallRng::from_rng(&mut rng), ips, setup.latency, setup.window_bytes);
        let machine =
            |index| Machine::new(index, setup.clone(), SmallRng::from_rng(&mut rng), folder.join(name(index)));
        let machines = (0..setup.nodes).map(machine).collect();
        let workload = Workload::new(SmallRng::from_rng(&mut rng), setup.nodes, setup.bulky);
        Self { setup, rng, machines, workload, tally: Tally::new(), newest_version: 0 }
    }

    pub fn count(&mut self, what: impl Into<String>) {
        *self.tally.entry(what.into()).or_default() += 1;
    }

    pub fn run_for(&mut self, time: Duration) -> Result<()> {
        let end = clock::now() + time;
        loop {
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
                self.follow_metadata(machine);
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

    /// Runs a task on a node that serves, and everything else until it has ended.
    pub fn call<T, F>(&mut self, machine: usize, task: impl FnOnce(Grid) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        let grid = self.machines[machine].serving().with_context(|| format!("n{machine} does not serve"))?;
        let (task, (done, mut outcome)) = (task(grid.clone()), oneshot::channel());
        self.machines[machine].spawn(async move { drop(done.send(task.await)) });
        self.run_until(CALL_PATIENCE, |_| {
            outcome.try_recv().map_err(|_| format!("a call on n{machine} has not returned"))
        })
    }

    fn follow_metadata(&mut self, machine: usize) {
        let Some(metadata) = self.machines[machine].process().map(|process| process.grid.metadata()) else { return };
        if metadata.version > self.newest_version {
            self.newest_version = metadata.version;
            self.workload.burst(BURST_AT_NEW_VERSION);
            debug!("n{machine} is the first to apply {}", crate::verdict::describe(&metadata));
        }
    }
}
