//! How long writes stall when one node of three is killed.

use std::time::Duration;

use anyhow::Result;
use firesteel_e2e::{Ledger, Traffic, Write, thin::CacheSpec};

use crate::{
    Plan,
    report::{Metric, Report, Target},
    servers::Servers,
};

const FOLLOWER: Metric = Metric { name: "Write stall, follower killed", unit: "s", target: Target::AtMost(1.5) };
const LEADER: Metric = Metric { name: "Write stall, leader killed", unit: "s", target: Target::AtMost(1.5) };

const NODES: usize = 3;
const CACHE: CacheSpec = CacheSpec::partitioned("failover", 1);
/// One key in each partition.
const KEYS: i64 = 1024;
/// By each of the 16 writers: a full lap of its keys, and the write that was in flight.
const LAP: u64 = KEYS as u64 / 16 + 1;

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let mut subjects = Vec::new();
    for &system in &plan.systems {
        let (servers, cache) = Servers::with_cache(plan, system, NODES, CACHE).await?;
        subjects.push((servers, Some(Ledger::load(&cache, KEYS).await?)));
    }
    for round in 0..plan.rounds {
        for (metric, places_after_leader) in [(FOLLOWER, 1), (LEADER, 0)] {
            for turn in plan.turns_with_a_start(round) {
                let (servers, ledger) = &mut subjects[turn];
                let victim = (servers.leader().await? + places_after_leader) % NODES;
                let (stall, after) = kill(servers, victim, ledger.take().expect("it is put back below")).await?;
                report.record(metric, plan.systems[turn], stall.as_secs_f64());
                *ledger = Some(after);
                servers.start(victim).await?;
                servers.balanced(CACHE).await?;
            }
        }
    }
    subjects.into_iter().try_for_each(|(servers, _)| servers.finish())
}

/// Fails if a client of the survivors meets an error, or an acknowledged write is missing.
async fn kill(servers: &mut Servers, victim: usize, ledger: Ledger) -> Result<(Duration, Ledger)> {
    let mut survivors = Vec::new();
    for node in (0..NODES).filter(|&node| node != victim) {
        survivors.push(servers.node(node).connect().await?.cache(CACHE.name));
    }
    let traffic = Traffic::start(ledger, &survivors, Write::Put);
    traffic.advance(LAP).await?;
    traffic.take_longest_stall();
    servers.node_mut(victim).kill()?;
    traffic.advance(LAP).await?;
    let stall = traffic.take_longest_stall();
    let mut ledger = traffic.stop(&[]).await?;
    ledger.check(&survivors[0]).await?;
    Ok((stall, ledger))
}
