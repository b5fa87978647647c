//! Measures Firesteel beside Apache Ignite. `e2e/bench` builds and runs it; `docs/performance.md` gives the method.
//!
//! A [`Scenario`] starts [`servers`] of each [`System`], takes turns among them round by round, and records samples
//! of its [`report::Metric`]s. A new system needs a variant and a launcher; a new workload, a module in `scenarios`.

mod ignite;
mod load;
mod report;
mod scenarios;
mod servers;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};

use crate::{report::Report, scenarios::Scenario, servers::System};

/// Measures Firesteel beside Apache Ignite 2.18.
///
/// Prints progress to standard error and a Markdown table to standard output. Exits with 1 if a target is missed,
/// and with 2 if the run fails.
#[derive(Parser)]
#[command(name = "bench", bin_name = "e2e/bench")]
struct Options {
    /// Run only these scenarios
    #[arg(long = "scenario", value_name = "NAME", value_delimiter = ',')]
    scenarios: Vec<Scenario>,
    /// Measure only these systems
    #[arg(long = "system", value_name = "NAME", value_delimiter = ',')]
    systems: Vec<System>,
    /// Rounds of each measurement [default: 5, or 1 with --quick]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: Option<u32>,
    /// Take short samples after a short warm-up. Ignite is then not at its best: do not quote the figures
    #[arg(long)]
    quick: bool,
    /// The firesteel binary, which e2e/bench supplies
    #[arg(long, hide = true)]
    firesteel: PathBuf,
    /// The script e2e/ignite/node, which e2e/bench supplies
    #[arg(long, hide = true)]
    ignite: PathBuf,
}

/// What to run, and for how long.
pub struct Plan {
    pub systems: Vec<System>,
    pub rounds: u32,
    /// Whether a scenario with much data takes a tenth of it.
    pub quick: bool,
    /// The length of one sample of a load.
    pub window: Duration,
    /// How long a system with a JIT compiler runs each load before it is measured.
    pub jit_warm_up: Duration,
    pub firesteel: PathBuf,
    pub ignite: PathBuf,
}

impl Plan {
    /// Indexes into `systems` for one round. The order alternates, so that no system always runs in another's wake.
    pub fn turns(&self, round: u32) -> Vec<usize> {
        let mut turns: Vec<_> = (0..self.systems.len()).collect();
        turns.rotate_left(round as usize % self.systems.len());
        turns
    }

    /// As [`Self::turns`], for a round that starts a node. Ignite takes seconds for that, so it sits every other out.
    pub fn turns_with_a_start(&self, round: u32) -> Vec<usize> {
        let mut turns = self.turns(round);
        turns.retain(|&turn| self.systems[turn] != System::Ignite || round.is_multiple_of(2));
        turns
    }
}

/// The variants that were named, each once and in their own order, or all if none was.
fn chosen<T: ValueEnum + PartialEq>(named: &[T]) -> Vec<T> {
    T::value_variants().iter().filter(|variant| named.is_empty() || named.contains(variant)).cloned().collect()
}

async fn run(options: Options) -> Result<Report> {
    ensure!(cfg!(target_os = "linux"), "the benchmark reads CPU time and memory from Linux's /proc");
    let (rounds, window, jit_warm_up) = if options.quick { (1, 1, 2) } else { (5, 2, 12) };
    let (mut scenarios, mut systems) = (chosen(&options.scenarios), chosen(&options.systems));
    scenarios.retain(|scenario| systems.iter().any(|&system| scenario.measures(system)));
    systems.retain(|&system| scenarios.iter().any(|scenario| scenario.measures(system)));
    ensure!(!scenarios.is_empty(), "none of these scenarios measures these systems");
    let plan = Plan {
        systems,
        quick: options.quick,
        rounds: options.rounds.unwrap_or(rounds),
        window: Duration::from_secs(window),
        jit_warm_up: Duration::from_secs(jit_warm_up),
        firesteel: options.firesteel,
        ignite: options.ignite,
    };
    if plan.systems.contains(&System::Ignite) {
        ignite::install(&plan.ignite)?;
    }
    let mut report = Report::new(plan.systems.clone());
    for scenario in scenarios {
        if let Err(error) = scenario.run(&plan, &mut report).await {
            eprintln!("\nMeasured before the failure:\n\n{report}");
            return Err(error).with_context(|| format!("the scenario {scenario:?} failed"));
        }
    }
    Ok(report)
}

// One thread, so that the load generator can never take more than one core from the servers.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(Options::parse()).await {
        Ok(report) => {
            println!("\n{}\n\n{report}", report::machine());
            ExitCode::from(u8::from(report.misses_a_target()))
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}
