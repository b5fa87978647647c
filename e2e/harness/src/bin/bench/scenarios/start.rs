//! One node on an empty folder: how soon it is ready, and what it then holds while idle.

use std::time::{Duration, Instant};

use anyhow::Result;
use firesteel_e2e::wait;

use crate::{
    Plan,
    report::{Metric, Report, Target},
    servers::Servers,
};

const READY: Metric = Metric { name: "Start to ready", unit: "s", target: Target::AtMost(0.5) };
const IDLE_MEMORY: Metric = Metric { name: "Resident memory, idle", unit: "MB", target: Target::AtMost(30.0) };

/// Sets the resolution of the time to ready.
const PROBE_INTERVAL: Duration = Duration::from_millis(2);

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    for turn in (0..plan.rounds).flat_map(|round| plan.turns_with_a_start(round)) {
        let system = plan.systems[turn];
        let mut servers = Servers::new(plan, system, 1)?;
        let start = Instant::now();
        servers.node_mut(0).start()?;
        wait::every(PROBE_INTERVAL, "the node is ready", async || servers.probe(0).await).await?;
        report.record(READY, system, start.elapsed().as_secs_f64());

        tokio::time::sleep(plan.window).await;
        report.record(IDLE_MEMORY, system, servers.node(0).process()?.resident_bytes()? as f64 / 1e6);
        servers.finish()?;
    }
    Ok(())
}
