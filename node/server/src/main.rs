//! The `firesteel` binary: a node, a local cluster of nodes, and the commands that look after a cluster.
//!
//! This crate only wires the others together. [`config`] turns flags, variables and a file into settings, [`node`]
//! starts and stops the parts in the right order, and [`admin`] serves the probes, the metrics and the admin API.
//! [`up`] runs nodes as child processes, and [`control`] holds the commands that call the admin API.

mod admin;
mod config_command;
mod control;
mod node;
mod output;
mod signals;
mod up;

use clap::Parser;
use firesteel_config as config;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const VERSION: &str = env!("CARGO_PKG_VERSION");

const EXIT_FAILURE: i32 = 1;
/// What clap exits with for a bad command line; a bad variable or file is the same kind of mistake.
const EXIT_BAD_SETTINGS: i32 = 2;

/// An in-memory data grid for Apache Ignite 2.x clients.
#[derive(Parser)]
#[command(name = "firesteel", version = VERSION)]
enum Command {
    /// Run a local cluster, until Ctrl-C
    Up(up::Arguments),
    /// Run one node, until Ctrl-C or SIGTERM
    Node(node::Arguments),
    /// Run SQL: in a shell, from scripts, or as given
    Sql(firesteel_sql_shell::Arguments),
    #[command(flatten)]
    Control(control::Command),
    /// Work with configuration files
    #[command(subcommand)]
    Config(config_command::Command),
}

/// A failed invariant must end the node, so that its copies take over: one that went on without the task that panicked
/// could serve what is wrong, or nothing. Only the threads that run queries are spared, where a panic fails its query.
fn abort_on_panic() {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print(panic);
        if !firesteel_sql::contains_panic(panic) {
            std::process::abort();
        }
    }));
}

fn main() {
    abort_on_panic();
    let outcome = match Command::parse() {
        Command::Up(arguments) => up::run(&arguments),
        Command::Node(arguments) => node::run(&arguments),
        Command::Sql(arguments) => firesteel_sql_shell::run(&arguments),
        Command::Control(command) => control::run(command),
        Command::Config(command) => config_command::run(command),
    };
    if let Err(error) = outcome {
        output::complain(format_args!("error: {error:#}"));
        std::process::exit(if error.is::<config::Error>() { EXIT_BAD_SETTINGS } else { EXIT_FAILURE });
    }
}
