//! One seed, from the founding of its cluster to the verdict.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use anyhow::{Context, Result};
use firesteel_grid::IfExists;
use firesteel_metadata::{BaselineChange, Command, PARTITIONS};
use firesteel_replication::planted;
use firesteel_simulation::{Key, Outcome};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde::{Deserialize, Serialize};
use tracing::info;

use crate::clock::{self, RATES, between, millis};
use crate::episodes::Episode;
use crate::faults::draw_baseline;
use crate::setup::{Setup, pick};
use crate::verdict::{self, Loss, PATIENCE};

use crate::world::{Tally, World};
use crate::{host, network};

const FIRST_LISTENERS: usize = 3;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub failure: Option<String>,
    /// A hash of all traffic and every answer, with their times.
    pub trace: u64,
    pub tally: Tally,
}

/// Call it once, on a simulated thread. The nodes' folders go under `folder`.
pub fn run(seed: u64, folder: &Path) -> Report {
    firesteel_cluster::install(Box::new(host::Simulated));
    let mut rng = SmallRng::seed_from_u64(seed);
    let setup = Setup::draw(&mut rng);
    info!("{setup:?}");
    // Never dropped: the process ends next.
    let world = Box::leak(Box::new(World::new(setup, rng, folder)));
    let outcome = play(world);

    let ledger = &*world.workload.ledger.lock();
    // A wrong answer is the nearer cause of whatever else went wrong.
    let outcome = ledger.check().and(outcome);
    let (mut tally, mut trace) = (ledger.tally.clone(), DefaultHasher::new());
    network::with(|network| network.trace()).hash(&mut trace);
    (&ledger.books, &ledger.feeds).hash(&mut trace);
    for operation in ledger.history.operations() {
        operation.hash(&mut trace);
        let outcome = match operation.outcome {
            Outcome::Answered { .. } => "answered",
            Outcome::InDoubt => "in doubt",
            Outcome::Refused => "refused",
        };
        *tally.entry(format!("requests {outcome}")).or_default() += 1;
    }
    let (seen, unseen) = ledger.books.doubts();
    tally.insert("writers of the bank in doubt: later seen".into(), seen as u64);
    tally.insert("writers of the bank in doubt: never seen".into(), unseen as u64);
    tally.extend(planted::paths().into_iter().map(|(path, count)| (format!("path: {path}"), count)));
    if world.setup.banking {
        let how_far = if ledger.books.is_closed() { "up to an allowed loss" } else { "to the end" };
        tally.insert(format!("seeds: books checked {how_far}"), 1);
    }
    let Setup { nodes, backups, storage, wiring, .. } = world.setup;
    let kinds = [format!("{nodes} nodes"), format!("{backups} backups"), format!("{storage:?}"), format!("{wiring:?}")];
    tally.extend(kinds.map(|kind| (format!("seeds: {kind}"), 1)));
    tally.insert("simulated seconds".into(), clock::now().as_secs());
    Report { failure: outcome.err().map(|failure| format!("{failure:#}")), trace: trace.finish(), tally }
}

fn play(world: &mut World) -> Result<()> {
    found(world).context("while founding")?;
    world.workload.set_running(true);
    let mut loss = Loss::Forbidden;
    for left in (0..pick(&mut world.rng, &[1, 1, 2, 2, 2, 3])).rev() {
        let episode = Episode::draw(world, left == 0);
        loss = episode.loss();
        let mut go_through = || {
            episode.run(world)?;
            verdict::settle(world, loss)?;
            verdict::read(world, world.workload.keys(), loss)?;
            if loss == Loss::Forbidden {
                verdict::inspect_bank(world)?;
                verdict::await_events(world)?;
            }
            verdict::compare_copies(world, loss)?;
            // The checks take time, in which a late command may have taken effect.
            verdict::settle(world, loss)
        };
        go_through().with_context(|| format!("in a {episode:?} episode"))?;
    }
    world.workload.set_running(false);
    world
        .run_until(PATIENCE, |world| world.workload.is_idle().then_some(()).ok_or("a request has not ended".into()))?;
    if loss == Loss::Allowed {
        reset_lost(world).context("while resetting lost partitions")?;
    }
    verdict::write(world, 0..PARTITIONS as Key)?;
    verdict::inspect_bank(world)?;
    if world.setup.banking && world.rng.random_bool(0.3) {
        verdict::capture_bank(world)?;
    }
    verdict::await_events(world)?;
    world.workload.audience.dismiss(&mut world.machines);
    verdict::await_release(world, "listeners or events", |stats| stats.listeners + stats.undelivered_event_bytes)?;
    verdict::compare_copies(world, Loss::Forbidden)
}

fn found(world: &mut World) -> Result<()> {
    let drifts = world.rng.random_bool(0.5);
    let mut order: Vec<usize> = (0..world.setup.nodes).collect();
    order.rotate_left(world.rng.random_range(0..world.setup.nodes));
    for machine in order {
        let rate = if drifts { world.rng.random_range(RATES) } else { 1.0 };
        world.machines[machine].adjust_clock(|clock| clock.set_rate(rate));
        world.machines[machine].start()?;
        let pause = between(&mut world.rng, millis(1), millis(100));
        world.run_for(pause)?;
    }
    verdict::settle(world, Loss::Forbidden)?;
    let seats = draw_baseline(world, (world.setup.nodes - 1).max(1));
    let caches = world.setup.caches();
    world.call(0, |grid| async move {
        grid.change_baseline(BaselineChange::Set, seats).await?;
        for (_, config) in caches {
            grid.create_cache(config, IfExists::Fail).await?;
        }
        anyhow::Ok(())
    })??;
    verdict::settle(world, Loss::Forbidden)?;
    (0..FIRST_LISTENERS).for_each(|_| world.workload.audience.admit(&mut world.machines));
    verdict::write(world, world.workload.keys())
}

/// Plays the operator who gives up on what was lost. Stale copies may come back, so the history ends here.
fn reset_lost(world: &mut World) -> Result<()> {
    world.workload.ledger.lock().close();
    world.may_restart_empty = true;
    world.call(0, |grid| async move { grid.cluster().propose_everywhere(Command::ResetLost).await })??;
    verdict::settle(world, Loss::Forbidden)
}
