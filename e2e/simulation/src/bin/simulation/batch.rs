//! Runs seeds, each in a process of its own: a seed then starts from the same state whatever ran before it, and a
//! failed assertion ends only that seed.

use std::ops::Range;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use parking_lot::Mutex;
use tracing::Level;

use crate::Plant;
use crate::seed::Report;
use crate::world::Tally;

/// The seeds that each planted bug gets to show itself in: many times what the rarest of them needs on average.
const SEEDS_FOR_A_PLANT: u64 = 2000;

pub struct Runner {
    pub folder: PathBuf,
    pub jobs: usize,
}

impl Runner {
    /// With `log`, the seed's log goes to standard error.
    pub fn run(&self, seed: u64, plant: Option<Plant>, log: Option<(Level, Stdio)>) -> Result<Report> {
        let folder = tempfile::Builder::new().prefix("firesteel-simulation.").tempdir_in(&self.folder);
        let folder = folder.with_context(|| format!("cannot make a folder under {}", self.folder.display()))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.env_clear().arg("--folder").arg(folder.path()).args(["inside", &seed.to_string()]);
        command.args(plant.map(|plant| format!("--plant={plant}")));
        if let Some((level, sink)) = log {
            command.arg(format!("--log={level}")).stderr(sink);
        }
        let output = command.output().context("cannot start a seed's process")?;
        let failure = format!("its process ended with {}: {}", output.status, String::from_utf8_lossy(&output.stderr));
        let crash = Report { failure: Some(failure.trim_end().into()), ..Report::default() };
        Ok(serde_json::from_slice(&output.stdout).unwrap_or(crash))
    }

    /// Runs the seeds, prints each failure and what was covered, and fails if any did.
    pub fn batch(&self, seeds: Range<u64>, plant: Option<Plant>) -> Result<()> {
        let (mut failed, mut tally) = (Vec::new(), Tally::new());
        self.for_each(seeds.clone(), plant, |seed, report| {
            if let Some(failure) = report.failure {
                println!("seed {seed} FAILED: {failure}");
                failed.push(seed);
            }
            report.tally.into_iter().for_each(|(what, count)| *tally.entry(what).or_default() += count);
            true
        })?;
        tally.iter().for_each(|(what, count)| println!("{count:>10}  {what}"));
        let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
        let time = Duration::from_micros((usage.user_time() + usage.system_time()).num_microseconds() as u64);
        println!("{} seeds, {} failed, {:.1} s of CPU", seeds.count(), failed.len(), time.as_secs_f64());
        failed.sort_unstable();
        ensure!(failed.is_empty(), "seeds {failed:?} failed; `e2e/simulation/run replay SEED --log info` shows how");
        Ok(())
    }

    /// Checks that each seed runs the same way twice, the second time with its log on.
    pub fn check_replay(&self, seeds: Range<u64>) -> Result<()> {
        let mut traces = Vec::new();
        for seed in seeds.clone() {
            let (first, second) =
                (self.run(seed, None, None)?, self.run(seed, None, Some((Level::DEBUG, Stdio::null())))?);
            ensure!(first.trace == second.trace, "seed {seed} does not replay: {first:?}, and then {second:?}");
            ensure!(!traces.contains(&first.trace), "seed {seed} has the trace of another");
            traces.push(first.trace);
        }
        println!("{} seeds ran the same way twice", seeds.count());
        Ok(())
    }

    /// Checks that each planted bug makes a seed fail that passes without it, and fail the same way again.
    pub fn check_plants(&self) -> Result<()> {
        for &plant in Plant::value_variants() {
            let mut caught = Vec::new();
            self.for_each(0..SEEDS_FOR_A_PLANT, Some(plant), |seed, report| {
                caught.extend(report.failure.map(|failure| (seed, failure)));
                caught.is_empty()
            })?;
            let Some((seed, failure)) = caught.into_iter().min() else {
                bail!("{SEEDS_FOR_A_PLANT} seeds do not catch the planted bug {plant}");
            };
            ensure!(self.run(seed, None, None)?.failure.is_none(), "seed {seed} also fails without {plant}");
            let again = self.run(seed, Some(plant), None)?.failure;
            ensure!(again.as_ref() == Some(&failure), "seed {seed} does not replay its failure with {plant}");
            println!("seed {seed} catches {plant}: {}", failure.lines().next().unwrap_or_default());
        }
        Ok(())
    }

    /// Starts the seeds in order, for as long as `take` returns true.
    fn for_each(
        &self,
        seeds: Range<u64>,
        plant: Option<Plant>,
        take: impl FnMut(u64, Report) -> bool + Send,
    ) -> Result<()> {
        let (seeds, take) = (Mutex::new(seeds), Mutex::new(take));
        let work = || {
            while let Some(seed) = { seeds.lock().next() } {
                let report = self.run(seed, plant, None)?;
                if !take.lock()(seed, report) {
                    *seeds.lock() = 0..0;
                }
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..self.jobs).map(|_| scope.spawn(work)).collect();
            workers.into_iter().try_for_each(|worker| worker.join().expect("a worker does not panic"))
        })
    }
}
