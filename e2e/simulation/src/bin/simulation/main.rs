//! A seeded simulation of whole clusters, which runs the real metadata group, grid and disk tier on one thread.
//!
//! Follow a seed. `batch` starts a process for it, in which `os` takes over the clocks and the source of randomness.
//! The seed picks a cluster (`setup`). Each of its nodes (`process`) has a tokio runtime of its own on a `machine` with
//! its own clocks and folder, and reaches the others through `host` on a simulated TCP `network`. The scheduler (`world`)
//! runs one node at a time until it is idle, and jumps to whatever is due next. Clients of single keys (`workload`), of
//! transactions (`bank`, `teller`) and of events (`audience`) record what they see (`ledger`) while `episodes` of `faults`
//! go by. After each, the cluster has to become whole and its copies have to agree (`verdict`); at the end, the library
//! judges the records.

mod audience;
mod bank;
mod batch;
mod clock;
mod episodes;
mod faults;
mod host;
mod ledger;
mod log;
mod machine;
mod network;
mod os;
mod process;
mod seed;
mod setup;
mod teller;
mod values;
mod verdict;
mod workload;
mod world;

use std::fmt;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, Stdio};

use anyhow::{Context, Result, bail};
use clap::{Args, Parser, Subcommand, ValueEnum};
use firesteel_replication::planted::{self, Bug};
use nix::sys::resource::{Resource, setrlimit};
use tracing::Level;

use crate::batch::Runner;
use crate::seed::Report;

const QUICK_SEEDS: u64 = 300;
const REPLAYED_SEEDS: u64 = 20;
/// Hundreds of times what a seed takes. It ends one that loops for ever.
const MAX_CPU_SECONDS: u64 = 60;
const STACK_BYTES: usize = 16 << 20;

/// Simulates clusters under faults; see docs/simulation.md.
#[derive(Parser)]
struct Arguments {
    /// Where the nodes' data folders go. Anything but a tmpfs is slow.
    #[arg(long, global = true, default_value = "/dev/shm")]
    folder: PathBuf,
    /// How many seeds run at once [default: one for each core]
    #[arg(long, global = true)]
    jobs: Option<NonZeroUsize>,
    /// Without one: a quick batch, and the checks that seeds replay and that each planted bug is caught.
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Runs many seeds.
    Batch {
        /// How many.
        count: u32,
        /// The first of them.
        #[arg(long, default_value_t = 0)]
        from: u32,
        /// Switches on a known bug.
        #[arg(long)]
        plant: Option<Plant>,
    },
    /// Runs one seed.
    Replay(OneSeed),
    /// Is a seed's process, and prints its report as JSON.
    #[command(hide = true)]
    Inside(OneSeed),
}

#[derive(Args)]
struct OneSeed {
    seed: u64,
    /// Switches on a known bug.
    #[arg(long)]
    plant: Option<Plant>,
    /// Prints the log: `info` has the faults, `debug` each request and metadata version, and `trace` Raft's insides.
    #[arg(long)]
    log: Option<Level>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Plant {
    /// A primary answers before its backups have the write.
    AnswerEarly,
    /// A copy takes messages from an earlier epoch.
    IgnoreEpoch,
    /// A new primary serves without waiting for the old one's lease to end.
    SkipLeaseWait,
    /// A commit does not check that what it read or locked is still as it was.
    SkipValidation,
    /// A participant that has lost its coordinator rolls back, whatever was decided.
    ForgetDecision,
    /// A new copy is not given the events that were not yet delivered.
    LeaveEventsBehind,
}

impl fmt::Display for Plant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("no variant is skipped").get_name())
    }
}

fn main() -> ExitCode {
    let anchor = os::Anchor::first_thing();
    let outcome = obey(Arguments::parse(), anchor).inspect_err(|failure| eprintln!("{failure:#}"));
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn obey(Arguments { folder, jobs, command }: Arguments, anchor: os::Anchor) -> Result<()> {
    let jobs = jobs.or(std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
    let runner = Runner { folder, jobs };
    if !matches!(command, Some(Command::Inside(_)))
        && let Err(error) = os::fix_addresses()
    {
        eprintln!("warning: seeds may not replay, because addresses stay random: {error}");
    }
    match command {
        None => {
            runner.batch(0..QUICK_SEEDS, None)?;
            runner.check_replay(0..REPLAYED_SEEDS)?;
            runner.check_plants()
        }
        Some(Command::Batch { count, from, plant }) => {
            runner.batch(from.into()..u64::from(from) + u64::from(count), plant)
        }
        Some(Command::Replay(OneSeed { seed, plant, log })) => {
            let report = runner.run(seed, plant, log.map(|level| (level, Stdio::inherit())))?;
            println!("trace {:016x}", report.trace);
            match report.failure {
                Some(failure) => bail!("seed {seed} FAILED: {failure}"),
                None => Ok(()),
            }
        }
        Some(Command::Inside(seed)) => inside(seed, &runner.folder, anchor),
    }
}

fn inside(OneSeed { seed, plant, log }: OneSeed, folder: &Path, anchor: os::Anchor) -> Result<()> {
    setrlimit(Resource::RLIMIT_CPU, MAX_CPU_SECONDS, MAX_CPU_SECONDS).context("cannot limit the CPU time")?;
    std::panic::set_hook(Box::new(|panic| {
        finish(&Report { failure: Some(format!("{} {panic}", log::whereabouts().trim_start())), ..Report::default() })
    }));
    log.into_iter().for_each(log::start);
    match plant {
        Some(Plant::AnswerEarly) => planted::plant(Bug::AnswerEarly),
        Some(Plant::IgnoreEpoch) => planted::plant(Bug::IgnoreEpoch),
        Some(Plant::SkipLeaseWait) => planted::plant(Bug::SkipLeaseWait),
        Some(Plant::SkipValidation) => planted::plant(Bug::SkipValidation),
        Some(Plant::ForgetDecision) => planted::plant(Bug::ForgetDecision),
        Some(Plant::LeaveEventsBehind) => planted::plant(Bug::LeaveEventsBehind),
        None => {}
    }
    // A new thread has drawn no random number yet, and its stack does not move with the arguments.
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
        let run = move || {
            os::simulate(seed, anchor);
            finish(&seed::run(seed, folder));
        };
        thread.spawn_scoped(scope, run).map(drop).context("cannot start a thread")
    })
}

fn finish(report: &Report) {
    println!("{}", serde_json::json!(report));
    std::process::exit(0)
}
