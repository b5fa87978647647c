//! `firesteel up`: a local cluster, as child processes of this binary.
//!
//! The nodes are ordinary ones, with the settings that `up` was given and their own ids, ports and folders. Being
//! processes, they can be killed and paused one by one to watch the cluster cope; `up` reports that and leaves the
//! others running.

mod child;
mod plan;

use std::time::Duration;

use anyhow::{Context, bail};
use firesteel_admin::{BaselineChange, Client, Expected, Status};
use firesteel_metadata::MAX_MEMBERS;
use tokio::time::{Instant, sleep};

use self::child::Children;
use self::plan::NodePlan;
use crate::config::{Config, Environment, Flags};
use crate::output::{count, print, table};
use crate::signals::StopSignals;

/// A cluster forms within a second; this allows for a machine that is badly overloaded.
const FORMING_TIMEOUT: Duration = Duration::from_secs(120);
const POLL_PAUSE: Duration = Duration::from_millis(25);
/// From this many voters on, the metadata group survives the loss of a node.
const FAULT_TOLERANT_VOTERS: usize = 3;

#[derive(clap::Args)]
#[command(mut_args = plan::describe_flag)]
pub struct Arguments {
    /// How many nodes to run
    #[arg(
        long,
        value_name = "COUNT",
        env = "FIRESTEEL_NODES",
        default_value_t = 3,
        value_parser = clap::value_parser!(u16).range(1..=MAX_MEMBERS as i64)
    )]
    nodes: u16,
    #[command(flatten)]
    flags: Flags,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let config = Config::load(&arguments.flags, &Environment::of_process())?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let mut signals = StopSignals::catch()?;
        let plans = plan::nodes(&config, &arguments.flags, arguments.nodes)?;
        let mut children = Children::spawn(&plans, config.log_format)?;
        let outcome = tokio::select! {
            biased;
            _ = signals.next() => Ok(()),
            failure = supervise(&config, &plans, &mut children) => failure,
        };
        children.stop().await;
        outcome.and_then(|()| print("Stopped."))
    })
}

/// Returns only when there is nothing left to supervise.
async fn supervise(config: &Config, plans: &[NodePlan], children: &mut Children) -> anyhow::Result<()> {
    let status = tokio::select! {
        Some(exit) = children.next_exit() => bail!("{exit} before the cluster had formed"),
        status = formed(config, plans) => status?,
    };
    print(welcome(&status, plans, children.pids()))?;
    let mut running = plans.len() as u64;
    while let Some(exit) = children.next_exit().await {
        running -= 1;
        print(format_args!("{exit}; {} still running.", count(running, "node")))?;
    }
    bail!("every node has ended")
}

async fn formed(config: &Config, plans: &[NodePlan]) -> anyhow::Result<Status> {
    let client = |plan: &NodePlan| {
        let client = Client::new(plan.addresses.admin).expecting(Expected::ConsistentId(plan.consistent_id.clone()));
        client.expecting(Expected::ClusterName(config.cluster_name.clone()))
    };
    let clients: Vec<_> = plans.iter().map(client).collect();
    let deadline = Instant::now() + FORMING_TIMEOUT;
    loop {
        match check_formed(plans, &clients).await {
            Err(_) if Instant::now() < deadline => sleep(POLL_PAUSE).await,
            outcome => return outcome.with_context(|| format!("the cluster did not form within {FORMING_TIMEOUT:?}")),
        }
    }
}

/// The cluster is whole once every node serves and owns its share, and a failover would work.
async fn check_formed(plans: &[NodePlan], clients: &[Client]) -> anyhow::Result<Status> {
    for (plan, client) in plans.iter().zip(clients) {
        client.ready().await.with_context(|| format!("{} is not ready", plan.consistent_id))?;
    }
    let mut status = clients[0].status().await?;
    if !plans.iter().all(|plan| status.node(&plan.consistent_id).is_some_and(|node| node.in_baseline)) {
        // Nobody else fills a manual baseline.
        let ids = plans.iter().map(|plan| plan.consistent_id.clone()).collect();
        status = clients[0].change_baseline(BaselineChange::Add, ids).await?;
    }
    let voters = status.nodes.iter().filter(|node| node.voter && node.online).count();
    if !status.quorum || (plans.len() >= FAULT_TOLERANT_VOTERS && voters < FAULT_TOLERANT_VOTERS) {
        bail!("the metadata group is not complete");
    }
    if status.rebalancing {
        bail!("{} still to move", count(status.partitions_to_move, "partition"));
    }
    Ok(status)
}

fn welcome(status: &Status, plans: &[NodePlan], pids: &[u32]) -> String {
    let rows = plans.iter().zip(pids).map(|(plan, pid)| {
        let [client, admin, peer] =
            [plan.addresses.client, plan.addresses.admin, plan.addresses.peer].map(|a| a.to_string());
        [plan.consistent_id.clone(), pid.to_string(), client, admin, peer]
    });
    let clients: Vec<_> = plans.iter().map(|plan| plan.addresses.client.to_string()).collect();
    format!(
        "A cluster of {} is ready, and {}. Its data is in memory only.\n\n{}\n\n\
         Point an Ignite thin client at  {}\n\
         See how the cluster is with     firesteel status --admin {}\n\
         Stop it with Ctrl-C.",
        count(plans.len() as u64, "node"),
        status.state,
        table(["NODE", "PID", "CLIENT", "ADMIN", "PEER"], rows),
        clients.join(","),
        plans[0].addresses.admin,
    )
}
