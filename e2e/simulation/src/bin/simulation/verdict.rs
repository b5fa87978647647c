//! What must hold once the faults have ended: the cluster becomes whole by itself, every key can be read, none is
//! left locked, every event arrives, and all copies agree.

use std::fmt::Write;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use firesteel_grid::{CAPTURE_LEASE, CaptureError, Error, Grid, Stats};
use firesteel_metadata::{MemberStatus, Metadata, PARTITIONS};
use firesteel_simulation::{Key, Request};
use futures::future::join_all;
use rand::Rng;

use crate::clock;
use crate::network;
use crate::process::Phase;
use crate::teller::Errand;
use crate::world::World;

/// Many times the slowest recovery: a retransmission, an election, a readmission and a few moves.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Whether the faults went beyond what the cluster promises to survive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Loss {
    Forbidden,
    Allowed,
}

/// Waits until every node is a ready member and nothing is left to do.
pub fn settle(world: &mut World, loss: Loss) -> Result<()> {
    let settled = world.run_until(PATIENCE, |world| is_settled(world, loss));
    settled.with_context(|| format!("the cluster does not become whole{}", describe_nodes(world)))
}

fn is_settled(world: &World, loss: Loss) -> Result<(), String> {
    let mut versions = Vec::new();
    for (index, machine) in world.machines.iter().enumerate() {
        let process = machine.process().filter(|process| process.phase() == Phase::Ready);
        let grid = &process.ok_or_else(|| format!("n{index} is not ready"))?.grid;
        let metadata = grid.metadata();
        if metadata.member(grid.cluster().node_id()).is_none_or(|member| member.status != MemberStatus::Online) {
            return Err(format!("n{index} is not online"));
        }
        versions.push(metadata);
    }
    if versions.iter().any(|other| (other.cluster_id, other.version) != (versions[0].cluster_id, versions[0].version)) {
        return Err("the nodes' metadata differ".into());
    }
    let summary = versions[0].summary();
    let lost = if loss == Loss::Forbidden { summary.lost_partitions } else { 0 };
    let counts = [(lost, "are lost"), (summary.under_replicated_partitions, "lack a copy")];
    if let Some((count, what)) =
        counts.into_iter().chain([(summary.partitions_to_move, "have to move")]).find(|it| it.0 > 0)
    {
        return Err(format!("{count} partitions {what}"));
    }
    let seats = versions[0].baseline.seats().len().min(5);
    for (index, grid) in world.machines.iter().filter_map(|machine| Some((machine.index, machine.serving()?))) {
        let group = grid.cluster().group();
        let has_all_voters =
            group.voters.len() == seats - (1 - seats % 2) && group.voters.iter().all(|it| it.reachable);
        if group.leader.is_none() || group.voters_changing || !has_all_voters {
            return Err(format!("n{index} does not see a leader and a full set of voters"));
        }
    }
    // What is still stuck in the network could disturb the next episode, which counts on a whole cluster.
    if network::with(|network| network.is_flowing()) { Ok(()) } else { Err("segments are still held up".into()) }
}

/// Reads those keys on some node, into the history. Only a lost partition may fail, and only if loss is allowed.
pub fn read(world: &mut World, keys: impl Iterator<Item = Key>, loss: Loss) -> Result<()> {
    for (key, result) in request(world, keys.map(|key| (key, Request::Get)).collect())? {
        match result {
            Ok(()) => {}
            Err(Error::Lost { .. }) if loss == Loss::Allowed => world.count("keys found lost, beyond the promise"),
            Err(error) => bail!("key {key} cannot be read after healing: {error}{}", describe_nodes(world)),
        }
    }
    Ok(())
}

/// Writes those keys on some node, into the history. None may fail.
pub fn write(world: &mut World, keys: impl Iterator<Item = Key>) -> Result<()> {
    let puts = keys.map(|key| (key, world.workload.fresh_put())).collect();
    for (key, result) in request(world, puts)? {
        result.with_context(|| format!("key {key} cannot be written in a whole cluster{}", describe_nodes(world)))?;
    }
    Ok(())
}

fn request(world: &mut World, requests: Vec<(Key, Request)>) -> Result<Vec<(Key, Result<(), Error>)>> {
    let (node, grid) = any_node(world)?;
    let calls: Vec<_> = requests.iter().map(|&(key, it)| world.workload.call(node, grid.clone(), key, it)).collect();
    let results = world.call(node, |_| join_all(calls))?;
    Ok(requests.into_iter().map(|(key, _)| key).zip(results).collect())
}

/// Lets the tellers finish, and then locks and writes every key of the bank. Nothing competes, so nothing may fail.
pub fn inspect_bank(world: &mut World) -> Result<()> {
    if !std::mem::take(&mut world.workload.bank.is_open) {
        return Ok(());
    }
    let is_idle = |world: &World| world.workload.bank.is_idle().then_some(()).ok_or("a teller has not ended".into());
    world.run_until(PATIENCE, is_idle).with_context(|| format!("in a whole cluster{}", describe_nodes(world)))?;
    await_release(world, "locks and prepared writes", |stats| {
        stats.open_transactions + stats.locked_keys + stats.transaction_records
    })?;
    for errand in world.workload.bank.inspection() {
        run_errand(world, errand).context("the bank cannot be inspected in a whole cluster")?;
    }
    world.workload.bank.is_open = true;
    Ok(())
}

/// A capture whose reader has died is in the way until its lease ends.
pub fn capture_bank(world: &mut World) -> Result<()> {
    let deadline = clock::now() + 2 * CAPTURE_LEASE;
    loop {
        let errand = world.workload.bank.capture();
        match run_errand(world, errand) {
            Err(error) if error.is::<CaptureError>() && clock::now() < deadline => world.run_for(CAPTURE_LEASE / 10)?,
            outcome => return outcome.context("a whole cluster cannot be captured"),
        }
    }
}

fn run_errand(world: &mut World, errand: Errand) -> Result<()> {
    let (node, grid) = any_node(world)?;
    let teller = world.workload.bank.teller(node, grid);
    world.call(node, |_| async move { teller.run(errand).await })?
}

/// Waits until the listeners have been told of every write so far.
pub fn await_events(world: &mut World) -> Result<()> {
    let now = clock::now();
    let told = world.run_until(PATIENCE, |world| world.workload.ledger.lock().feeds.check_delivery(now))?;
    *world.workload.ledger.lock().tally.entry("checked: deliveries".into()).or_default() += told as u64;
    Ok(())
}

/// Waits until no node holds any of something.
pub fn await_release(world: &mut World, what: &str, held: impl Fn(&Stats) -> u64) -> Result<()> {
    world.run_until(PATIENCE, |world| {
        let mut nodes = world.machines.iter().filter_map(|machine| Some((machine.index, machine.serving()?.stats())));
        let holder = nodes.find(|(_, stats)| held(stats) > 0);
        holder.map_or(Ok(()), |(index, stats)| Err(format!("n{index} still has {what}: {stats:?}")))
    })
}

fn any_node(world: &mut World) -> Result<(usize, Grid)> {
    let node = world.rng.random_range(0..world.machines.len());
    Ok((node, world.machines[node].serving().context("a node of a whole cluster does not serve")?.clone()))
}

/// Compares all copies, as `firesteel verify` does.
pub fn compare_copies(world: &mut World, loss: Loss) -> Result<()> {
    let node = world.rng.random_range(0..world.machines.len());
    let (found, lost) =
        world.call(node, |grid| async move { (grid.verify().await, grid.metadata().summary().lost_partitions) })?;
    let found = found.context("the copies cannot be compared")?;
    ensure!(found.mismatches.is_empty(), "copies disagree: {:?}", found.mismatches);
    let expected = PARTITIONS * world.newest().tables.len() - if loss == Loss::Allowed { lost } else { 0 };
    ensure!(found.partitions_checked as usize >= expected, "not all copies can be compared: {found:?}");
    for (index, grid) in world.machines.iter().filter_map(|machine| Some((machine.index, machine.serving()?))) {
        ensure!(grid.stats().damaged_partitions == 0, "n{index} found damage on a disk that has none");
    }
    Ok(())
}

fn describe_nodes(world: &World) -> String {
    let mut text = String::new();
    for machine in &world.machines {
        let _ = write!(text, "\n  n{}: ", machine.index);
        let Some(process) = machine.process() else {
            text.push_str("no process");
            continue;
        };
        let group = process.grid.cluster().group();
        let voter =
            |it: &firesteel_cluster::Voter| format!("{}{}", it.consistent_id, if it.reachable { "" } else { "?" });
        let voters: Vec<_> = group.voters.iter().map(voter).collect();
        let leader = group.leader.as_ref().map_or_else(|| "none".into(), voter);
        let (phase, metadata) = (process.phase(), describe(&process.grid.metadata()));
        let _ = write!(text, "{phase:?}, leader {leader}, voters {}, {metadata}", voters.join(" "));
        text.extend(group.waiting_for.map(|reason| format!(", waiting: {reason}")));
    }
    text
}

/// The members, with `-` for no seat, and each partition's copies, with `*` for the primary.
pub fn describe(metadata: &Metadata) -> String {
    let mut text = format!("version {}:", metadata.version);
    for (id, member) in &metadata.members {
        let _ = write!(text, " {id}{}={:?}", if metadata.baseline.contains(id) { "" } else { "-" }, member.status);
    }
    for (partition, assignment) in metadata.tables.values().flat_map(|table| table.assignments()) {
        let copy = |&node| {
            let name = metadata.member(node).map_or("former", |member| &member.identity.consistent_id);
            format!("{name}{}", if assignment.primary == Some(node) { "*" } else { "" })
        };
        text.push_str(if partition.index() == 0 { " |" } else { "" });
        let _ = write!(text, " {partition}:[{}]", assignment.in_sync.iter().map(copy).collect::<Vec<_>>().join(" "));
    }
    text
}
