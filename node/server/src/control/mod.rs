//! The commands that look after a running cluster, through any one node's admin port.

mod import;
mod progress;
mod recovery;
mod report;
mod snapshot;

use anyhow::{anyhow, bail};
use clap::{Args, Subcommand, ValueEnum};
use firesteel_admin::{BaselineChange, Client, DEFAULT_PORT, State, Status};

use crate::output::{complain, print};

#[derive(Subcommand)]
pub enum Command {
    /// Show the cluster's nodes and the health of its partitions
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Show or change which nodes own data
    Baseline {
        #[arg(ignore_case = true, requires = "ids")]
        change: Option<Change>,
        /// Consistent ids, as `firesteel status` shows them
        #[arg(value_name = "ID")]
        ids: Vec<String>,
        #[command(flatten)]
        target: Target,
    },
    /// Show or change which operations the cluster allows
    State {
        #[arg(ignore_case = true)]
        state: Option<NewState>,
        #[command(flatten)]
        target: Target,
    },
    /// Compare all copies of all partitions; exit with 0 only if they agree
    Verify(Target),
    /// Re-form the metadata group from this node, after a majority of its voters is gone for good
    Reform(recovery::Arguments),
    /// Give up on the data of lost partitions, which then serve again from a stale copy, or empty
    ResetLost(recovery::Arguments),
    /// Save the cluster's data to a folder or to S3, and bring it back
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Copy caches from a running Apache Ignite; exit with 0 only if the counts agree
    Import(import::Arguments),
}

#[derive(Args)]
pub struct Target {
    /// The admin port of a node
    #[arg(
        long,
        value_name = "HOST:PORT",
        env = "FIRESTEEL_ADMIN",
        default_value_t = format!("127.0.0.1:{DEFAULT_PORT}"),
        value_parser = address
    )]
    admin: String,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Change {
    /// Give these nodes their share of the data
    Add,
    /// Move all data off these nodes
    Remove,
    /// Make these nodes the only ones that own data
    Set,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum NewState {
    Active,
    #[value(alias = "read_only", alias = "active_read_only")]
    ReadOnly,
    Inactive,
}

fn address(text: &str) -> Result<String, String> {
    address_like(text, DEFAULT_PORT)
}

fn address_like(text: &str, usual_port: u16) -> Result<String, String> {
    match text.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() => Ok(text.into()),
        _ => Err(format!("write HOST:PORT, as in 127.0.0.1:{usual_port}")),
    }
}

pub fn run(command: Command) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(execute(command)).map_err(|error| match error.downcast_ref() {
        Some(firesteel_admin::Error::Connect { .. }) => {
            anyhow!("{error}\nIs a node running there? Name any node's admin port with --admin, or start a cluster with `firesteel up`.")
        }
        _ => error,
    })
}

async fn execute(command: Command) -> anyhow::Result<()> {
    let client = |target: Target| Client::new(target.admin);
    match command {
        Command::Status { json: true, target } => print(serde_json::to_string_pretty(&client(target).status().await?)?),
        Command::Status { json: false, target } => print(report::status(&client(target).status().await?)),
        Command::Baseline { change: None, target, .. } => print(report::baseline(&view(&client(target)).await?)),
        Command::Baseline { change: Some(change), ids, target } => change_baseline(&client(target), change, ids).await,
        Command::State { state: None, target } => print(view(&client(target)).await?.state),
        Command::State { state: Some(state), target } => set_state(&client(target), state).await,
        Command::Verify(target) => verify(&client(target)).await,
        Command::Reform(arguments) => recovery::reform(arguments).await,
        Command::ResetLost(arguments) => recovery::reset_lost(arguments).await,
        Command::Snapshot(command) => snapshot::run(command).await,
        Command::Import(arguments) => import::run(arguments).await,
    }
}

/// The status, for a command whose own output has no place to say that it may be stale.
async fn view(client: &Client) -> anyhow::Result<Status> {
    let status = client.status().await?;
    if !status.quorum {
        complain(format_args!("warning: {}", report::NO_QUORUM));
    }
    Ok(status)
}

async fn change_baseline(client: &Client, change: Change, ids: Vec<String>) -> anyhow::Result<()> {
    // To the API, removing a node that is not there is a harmless repeat. Typed by hand it is a misspelling, and
    // success would suggest that the node can be switched off.
    let before = client.status().await?;
    if let Some(unknown) = ids.iter().find(|id| before.node(id).is_none()) {
        let known: Vec<_> = before.nodes.iter().map(|node| node.consistent_id.as_str()).collect();
        bail!("the cluster has no node {unknown:?}; its nodes are: {}", known.join(", "));
    }
    let change = match change {
        Change::Add => BaselineChange::Add,
        Change::Remove => BaselineChange::Remove,
        Change::Set => BaselineChange::Set,
    };
    print(report::baseline(&client.change_baseline(change, ids).await?))
}

async fn set_state(client: &Client, state: NewState) -> anyhow::Result<()> {
    let state = match state {
        NewState::Active => State::Active,
        NewState::ReadOnly => State::ReadOnly,
        NewState::Inactive => State::Inactive,
    };
    print(client.set_state(state).await?.state)
}

async fn verify(client: &Client) -> anyhow::Result<()> {
    let verification = client.verify().await?;
    print(report::verification(&verification))?;
    if !verification.passed() {
        bail!("the verification failed");
    }
    Ok(())
}
