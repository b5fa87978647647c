//! Combinations of faults whose allowed outcome is known in advance.
//!
//! Whether a loss is the grid's fault depends on what else was wrong at the time: a backup that is cut off has failed as
//! much as one that is dead. So each episode begins with a whole cluster, and keeps to a mix that a promise covers. It
//! never consults the nodes about what they would survive, since that is what is being tested.

use std::time::Duration;

use anyhow::{Context, Result};
use firesteel_grid::Grid;
use firesteel_metadata::BaselineChange as Change;
use rand::Rng;
use rand::seq::SliceRandom;
use tracing::info;

use crate::clock::{self, between, millis};
use crate::faults::Fault::{self, *};
use crate::faults::{Havoc, draw_baseline};
use crate::machine::Machine;
use crate::setup::{Storage, Wiring, name, pick};
use crate::verdict::{Loss, PATIENCE};
use crate::world::World;

const LOCAL: [Fault; 6] = [Pause, Pause, SlowDisk, ClockDrift, WallClockStep, ConnectionReset];
const CUTS: [Fault; 9] =
    [Isolation, Isolation, Split, OneWayCut, OneWayCut, PartialCut, PartialCut, NoDialling, SlowLink];
/// How long a cluster whose nodes all run may lack a majority before the operator re-forms it.
const REFORM_AFTER: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Episode {
    /// Any number of faults that destroy no copy. With persistence that includes killing every node.
    Storm,
    /// Anything at all happens to a minority of the voters, and to no more nodes than there are backups.
    Minority,
    /// As many nodes as there are backups die together, with their disks or not, and with the majority or not.
    Massacre,
    /// Restarts, one node at a time, and changes of the baseline. Not even a cache without backups may lose anything.
    Maintenance,
    /// More is destroyed than any promise covers. Partitions may be lost, but must say so.
    Disaster,
}

impl Episode {
    pub fn draw(world: &mut World, is_last: bool) -> Self {
        let (setup, seats) = (&world.setup, seats(world));
        let choices = [
            (Self::Storm, 5, true),
            (Self::Minority, 3, setup.backups > 0 && seats >= 3),
            (Self::Massacre, 2, setup.backups > 0 && seats >= 2),
            (Self::Maintenance, 1, setup.nodes >= 2),
            (Self::Disaster, 3, is_last && setup.nodes >= 2 && setup.wiring != Wiring::Loopback),
        ];
        let possible = choices.into_iter().filter(|(_, _, possible)| *possible);
        let lots: Vec<Self> = possible.flat_map(|(episode, weight, _)| vec![episode; weight]).collect();
        pick(&mut world.rng, &lots)
    }

    pub fn loss(self) -> Loss {
        if self == Self::Disaster { Loss::Allowed } else { Loss::Forbidden }
    }

    /// Returns when every fault has ended and every process runs.
    pub fn run(self, world: &mut World) -> Result<()> {
        info!("episode: {self:?}");
        world.count(format!("episode: {self:?}"));
        // In a storm, the last copy may be silent for so long that it is taken for gone.
        world.may_restart_empty = world.setup.restarts_empty && matches!(self, Self::Storm | Self::Disaster);
        world.workload.ledger.lock().spared.clear();
        match self {
            Self::Storm => storm(world),
            Self::Minority => minority(world),
            Self::Massacre => massacre(world),
            Self::Maintenance => maintenance(world),
            Self::Disaster => disaster(world),
        }
    }
}

fn storm(world: &mut World) -> Result<()> {
    let mut faults = harmless_faults(world);
    let may_lose_tails = world.setup.storage == Storage::LogOnly && world.rng.random_bool(0.4);
    let mut crashes = vec![Kill, Kill, Stop];
    if may_lose_tails || world.setup.storage == Storage::Fsync {
        crashes.extend([PowerCut; 3]);
    }
    if world.setup.is_persistent() {
        faults.extend(crashes.iter().cycle().take(12));
    }
    let (mut faults, machines) = (some_of(world, &faults), shuffled_machines(world));
    if faults.iter().any(|fault| CUTS.contains(fault)) && world.rng.random_bool(0.25) {
        // Partitions move while requests and their answers are stuck in links.
        faults = vec![OneWayCut, PartialCut, BaselineChange, BaselineChange];
    }
    let mut havoc = Havoc::new(world);
    havoc.may_lose_tails = may_lose_tails;
    havoc.stir()?;
    for _ in 0..havoc.world.rng.random_range(3..=12) {
        if havoc.world.rng.random_bool(0.003) {
            inflict_one(&mut havoc, &[MetadataFlood], &machines)?;
        } else if havoc.world.setup.is_persistent() && havoc.world.rng.random_bool(0.08) {
            havoc.world.count("fault: all nodes at once");
            let (shared, is_shared) = (pick(&mut havoc.world.rng, &crashes), havoc.world.rng.random_bool(0.7));
            for &machine in &machines {
                let crash = if is_shared { shared } else { pick(&mut havoc.world.rng, &crashes) };
                havoc.inflict(crash, machine)?;
            }
        } else {
            inflict_one(&mut havoc, &faults, &machines)?;
        }
        havoc.linger()?;
    }
    havoc.end()
}

fn minority(world: &mut World) -> Result<()> {
    let most = world.setup.backups.min((seats(world) - 1) / 2);
    let mut victims = shuffled_machines(world);
    let survivors = victims.split_off(most);
    if world.setup.scant_event_bytes.is_none() {
        world.workload.ledger.lock().spared.clone_from(&survivors);
    }
    let mut faults = vec![Kill, Kill, LostDisk, Stop, Pause, ClockDrift];
    if world.setup.wiring != Wiring::Loopback {
        faults.extend([PowerCut, PowerCut, Isolation]);
    }
    let mut havoc = Havoc::new(world);
    // A victim that comes back from a cut reaches the others one by one, and may have one of them dropped meanwhile.
    // That would be a further failure.
    (havoc.min_seats, havoc.lasting_cuts) = (2 * most + 1, true);
    for _ in 0..havoc.world.rng.random_range(2..=8) {
        if havoc.world.rng.random_bool(0.25) {
            inflict_one(&mut havoc, &[BaselineChange], &survivors)?;
        } else {
            inflict_one(&mut havoc, &faults, &victims)?;
        }
        havoc.linger()?;
    }
    havoc.end()
}

fn massacre(world: &mut World) -> Result<()> {
    let seats = seats(world);
    let mut victims = shuffled_machines(world);
    let survivors = victims.split_off(world.setup.backups.min(seats - 1));
    let with_the_rest = world.setup.is_persistent() && world.rng.random_bool(0.5);
    let mut deaths = vec![Kill];
    if world.setup.wiring != Wiring::Loopback {
        deaths.push(PowerCut);
    }
    // Re-forming takes a member that runs.
    if !with_the_rest || 2 * victims.len() < seats {
        deaths.push(LostDisk);
    }
    let mut havoc = Havoc::new(world);
    havoc.stir()?;
    for &victim in &victims {
        inflict_one(&mut havoc, &deaths, &[victim])?;
    }
    if with_the_rest {
        havoc.world.count("fault: all nodes at once");
        survivors.iter().try_for_each(|&survivor| havoc.inflict(Kill, survivor))?;
    }
    havoc.end()?;
    if !with_the_rest {
        reform_if_needed(world, Loss::Forbidden)?;
    }
    Ok(())
}

fn maintenance(world: &mut World) -> Result<()> {
    let machines = shuffled_machines(world);
    for &machine in machines.iter().take(world.rng.random_range(1..=4)) {
        if world.rng.random_bool(0.5) || seats(world) < 2 {
            let seats = draw_baseline(world, 2);
            info!(?seats, "changing the baseline");
            let change = |grid: Grid| async move { grid.change_baseline(Change::Set, seats).await };
            world.call(machine, change)?.context("a healthy cluster refuses a new baseline")?;
            let pause = between(&mut world.rng, millis(1), millis(300));
            world.run_for(pause)?;
        }
        let mut havoc = Havoc::new(world);
        havoc.inflict(Stop, machine)?;
        havoc.end()?;
        // The node may have lost its seat by now, and the next one to stop needs an heir.
        world.run_until(PATIENCE, |world| {
            world.machines[machine].serving().map(drop).ok_or(format!("n{machine} is not back"))
        })?;
        world.call(machine, |grid| async move { grid.cluster().catch_up().await })??;
    }
    Ok(())
}

fn disaster(world: &mut World) -> Result<()> {
    let harmless = harmless_faults(world);
    let (harmless, machines) = (some_of(world, &harmless), shuffled_machines(world));
    let mut havoc = Havoc::new(world);
    havoc.may_lose_tails = true;
    for _ in 0..havoc.world.rng.random_range(3..=9) {
        if havoc.world.rng.random_bool(0.4) {
            inflict_one(&mut havoc, &harmless, &machines)?;
        } else {
            // One node lives through it all, or there would be no cluster left to judge.
            inflict_one(&mut havoc, &[Kill, PowerCut, LostDisk, LostDisk, Stop], &machines[1..])?;
        }
        havoc.linger()?;
    }
    havoc.end()?;
    reform_if_needed(world, Loss::Allowed)
}

/// Plays the operator who finds that the majority's folders are gone.
fn reform_if_needed(world: &mut World, loss: Loss) -> Result<()> {
    let is_led = |machine: &Machine| {
        machine.serving().is_some_and(|grid| grid.cluster().group().has_quorum) || !machine.was_wiped()
    };
    let deadline = clock::now() + PATIENCE;
    while clock::now() < deadline {
        let patience_ends = clock::now() + REFORM_AFTER;
        while clock::now() < patience_ends {
            if world.machines.iter().all(is_led) {
                return Ok(());
            }
            world.run_for(millis(100))?;
        }
        // A node refuses while a majority answers or a survivor is further ahead, which may be one that waits to join.
        for machine in 0..world.machines.len() {
            if loss == Loss::Allowed {
                // Changes that only the lost voters had are lost with them, so a stale copy may count as in sync.
                world.workload.ledger.lock().close();
            }
            let outcome = world.call(machine, |grid| async move { grid.cluster().reform().await })?;
            info!(?outcome, "the operator has tried to re-form at {}", name(machine));
            if outcome.is_ok() {
                world.count("re-formed by command");
                break;
            }
        }
    }
    Ok(())
}

fn harmless_faults(world: &World) -> Vec<Fault> {
    let mut faults = [&LOCAL[..], &[BaselineChange; 6]].concat();
    if world.setup.wiring != Wiring::Loopback && world.setup.nodes > 1 {
        faults.extend(CUTS.repeat(2));
    }
    faults
}

/// A few of the faults. Episodes that repeat a few kinds go deeper than those that have a little of each.
fn some_of(world: &mut World, faults: &[Fault]) -> Vec<Fault> {
    (0..world.rng.random_range(2..=8)).map(|_| pick(&mut world.rng, faults)).collect()
}

fn inflict_one(havoc: &mut Havoc<'_>, faults: &[Fault], machines: &[usize]) -> Result<()> {
    let rng = &mut havoc.world.rng;
    let (fault, machine) = (pick(rng, faults), pick(rng, machines));
    havoc.inflict(fault, machine)
}

fn shuffled_machines(world: &mut World) -> Vec<usize> {
    let mut machines: Vec<usize> = (0..world.setup.nodes).collect();
    machines.shuffle(&mut world.rng);
    machines
}

fn seats(world: &World) -> usize {
    world.newest().baseline.seats().len()
}
