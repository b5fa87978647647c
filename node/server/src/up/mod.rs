//! `firesteel up`: a local cluster, as child processes of this binary.
//!
//! The nodes are ordinary ones, with the settings that `up` was given and their own ids, ports and folders. Being
//! processes, they can be killed and paused one by one to watch the cluster cope; `up` reports that and leaves the
//! others running.
//!
//! A persistent cluster comes back from its folder. If it had more nodes than are asked for now, all of them are
//! started, and those that are not wanted hand over their data before they are stopped.

mod child;
mod folders;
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

/// A cluster forms within a second; this allows for a machine that is badly overloaded. It starts anew whenever a
/// partition has moved.
const FORMING_TIMEOUT: Duration = Duration::from_secs(120);
/// A start that takes longer than this says what it is waiting for, and again at this interval.
const REPORT_PERIOD: Duration = Duration::from_secs(5);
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
    let mut config = Config::gather(&arguments.flags, &Environment::of_process())?;
    if config.is_persistent() {
        config.data_dir.get_or_insert_with(|| folders::DEFAULT_ROOT.into());
    }
    config.check()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let mut signals = StopSignals::catch()?;
        let plans = plan::nodes(&config, &arguments.flags, folders::nodes_with_data(&config).max(arguments.nodes))?;
        let mut children = Children::spawn(&plans, config.log_format)?;
        let outcome = tokio::select! {
            biased;
            _ = signals.next() => Ok(()),
            failure = supervise(&config, &plans, arguments.nodes.into(), &mut children) => failure,
        };
        tokio::select! {
            () = children.stop() => {}
            _ = signals.next() => bail!("killed the nodes that had not stopped yet"),
        }
        outcome.and_then(|()| print("Stopped."))
    })
}

/// Returns only when there is nothing left to supervise. Of the `plans`, the first `wanted` are to stay.
async fn supervise(config: &Config, plans: &[NodePlan], wanted: usize, children: &mut Children) -> anyhow::Result<()> {
    let (staying, leaving) = plans.split_at(wanted);
    if !leaving.is_empty() {
        let had = count(plans.len() as u64, "node");
        print(format_args!("The cluster had {had}. Moving its data to {wanted} of them."))?;
        formed(config, staying, leaving, children).await?;
    }
    for plan in leaving.iter().rev() {
        children.stop_last().await?;
        for folder in folders::retire(config, &plan.consistent_id)? {
            print(format_args!("{} has left the cluster; you can delete {}.", plan.consistent_id, folder.display()))?;
        }
    }
    let plans = staying;
    let status = formed(config, plans, &[], children).await?;
    print(welcome(config, &status, plans, children.pids()))?;
    let mut running = plans.len() as u64;
    while let Some(exit) = children.next_exit().await {
        running -= 1;
        print(format_args!("{exit}; {} still running.", count(running, "node")))?;
    }
    bail!("every node has ended")
}

async fn formed(
    config: &Config,
    staying: &[NodePlan],
    leaving: &[NodePlan],
    children: &mut Children,
) -> anyhow::Result<Status> {
    let (mut progressed, mut reported, mut to_move) = (Instant::now(), Instant::now(), None);
    loop {
        let seen = tokio::select! {
            Some(exit) = children.next_exit() => bail!("{exit} before the cluster had formed"),
            seen = steer(config, staying, leaving) => seen,
        };
        if let Ok(status) = &seen
            && to_move.replace(status.partitions_to_move) != Some(status.partitions_to_move)
        {
            progressed = Instant::now();
        }
        match seen.and_then(|status| check_whole(status, staying, leaving)) {
            Ok(status) => return Ok(status),
            Err(reason) if progressed.elapsed() > FORMING_TIMEOUT => {
                return Err(reason.context(format!("the cluster did not form within {FORMING_TIMEOUT:?}")));
            }
            Err(reason) if reported.elapsed() > REPORT_PERIOD => {
                print(format_args!("Waiting: {reason:#}."))?;
                reported = Instant::now();
            }
            Err(_) => {}
        }
        sleep(POLL_PAUSE).await;
    }
}

/// Once every node serves, makes those that stay the baseline.
async fn steer(config: &Config, staying: &[NodePlan], leaving: &[NodePlan]) -> anyhow::Result<Status> {
    let client = |plan: &NodePlan| {
        let client = Client::new(plan.addresses.admin).expecting(Expected::ConsistentId(plan.consistent_id.clone()));
        client.expecting(Expected::ClusterName(config.cluster_name.clone()))
    };
    for plan in staying.iter().chain(leaving) {
        client(plan)
            .ready()
            .await
            .with_context(|| format!("{} (--admin {}) is not ready", plan.consistent_id, plan.addresses.admin))?;
    }
    let first = client(&staying[0]);
    let mut status = first.status().await?;
    // Those that are to leave may have the best of what is left, and stale copies do not count as held.
    if !leaving.is_empty() && status.lost_partitions > 0 {
        bail!(
            "no node can leave a cluster with {}; to give up on them, run `firesteel reset-lost --admin {}`",
            count(status.lost_partitions, "lost partition"),
            first.address()
        );
    }
    // Nobody else fills a manual baseline.
    for (plans, change) in [(staying, BaselineChange::Add), (leaving, BaselineChange::Remove)] {
        let is_seated = |id: &String| status.node(id).is_some_and(|node| node.in_baseline);
        let ids: Vec<_> = plans.iter().map(|plan| plan.consistent_id.clone()).collect();
        if ids.iter().any(|id| is_seated(id) != (change == BaselineChange::Add)) {
            status = first.change_baseline(change, ids).await?;
        }
    }
    Ok(status)
}

/// The cluster is whole once every node owns its share, and a failover would work.
fn check_whole(status: Status, staying: &[NodePlan], leaving: &[NodePlan]) -> anyhow::Result<Status> {
    let voters = status.nodes.iter().filter(|node| node.voter && node.online).count();
    if !status.quorum || (staying.len() >= FAULT_TOLERANT_VOTERS && voters < FAULT_TOLERANT_VOTERS) {
        bail!("the metadata group is not complete");
    }
    if status.rebalancing {
        bail!("{} still to move", count(status.partitions_to_move, "partition"));
    }
    let is_needed = |plan: &&NodePlan| status.node(&plan.consistent_id).is_some_and(|node| !node.safe_to_remove);
    if let Some(plan) = leaving.iter().find(is_needed) {
        bail!("{} still has copies or a vote", plan.consistent_id);
    }
    Ok(status)
}

fn welcome(config: &Config, status: &Status, plans: &[NodePlan], pids: &[u32]) -> String {
    let mut data = match &config.data_dir {
        Some(root) if config.regions().all(|region| region.persistence) => {
            format!("Its data is kept in {}.", root.display())
        }
        Some(root) if config.is_persistent() => format!("Its persistent regions are kept in {}.", root.display()),
        _ => "Its data is in memory only.".into(),
    };
    if status.lost_partitions > 0 {
        data += &format!(" It has {}; see its status.", count(status.lost_partitions, "lost partition"));
    }
    let rows = plans.iter().zip(pids).map(|(plan, pid)| {
        let [client, admin, peer] =
            [plan.addresses.client, plan.addresses.admin, plan.addresses.peer].map(|a| a.to_string());
        let http = plan.http.map_or("-".into(), |http| http.to_string());
        [plan.consistent_id.clone(), pid.to_string(), client, http, admin, peer]
    });
    let clients: Vec<_> = plans.iter().map(|plan| plan.addresses.client.to_string()).collect();
    let curl =
        plans[0].http.map(|http| format!("Try the REST API with           curl 'http://{http}/ignite?cmd=top'\n"));
    format!(
        "A cluster of {} is ready, and {}. {data}\n\n{}\n\n\
         Point an Ignite thin client at  {}\n\
         {}\
         Run SQL with                    firesteel sql --address {}\n\
         See how the cluster is with     firesteel status --admin {}\n\
         Stop it with Ctrl-C.",
        count(plans.len() as u64, "node"),
        status.state,
        table(["NODE", "PID", "CLIENT", "REST", "ADMIN", "PEER"], rows),
        clients.join(","),
        curl.unwrap_or_default(),
        clients[0],
        plans[0].addresses.admin,
    )
}
