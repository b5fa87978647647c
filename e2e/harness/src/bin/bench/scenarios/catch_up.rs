//! What a persistent node is sent after it has missed 1% of the keys.

use std::fs;

use anyhow::{Context, Result};
use firesteel_e2e::{Bulk, VALUE_BYTES, catch_up::Absence};

use crate::{
    Plan,
    report::{Metric, Report, Target},
    servers::System,
};

const UNIT: &str = "% of its data";
const COUNTED: Metric = Metric { name: "Catch-up: by the node's metric", unit: UNIT, target: Target::None };
const RECEIVED: Metric =
    Metric { name: "Catch-up: all that the node received", unit: UNIT, target: Target::AtMost(5.0) };
const TRAFFIC: Metric = Metric { name: "Catch-up: all traffic of the cluster", unit: UNIT, target: Target::None };

const KEYS: i64 = 1_000_000;

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    for _ in 0..plan.rounds {
        let mut absence = Absence::arrange(&plan.firesteel, Bulk::new(KEYS, VALUE_BYTES)).await?;
        let before = loopback_bytes()?;
        absence.end().await?;
        let (traffic, received) = (loopback_bytes()? - before, absence.bytes_received()?);
        for (metric, bytes) in [(COUNTED, absence.bytes_counted().await?), (RECEIVED, received), (TRAFFIC, traffic)] {
            report.record(metric, System::Firesteel, absence.percent(bytes));
        }
        absence.finish().await?;
    }
    Ok(())
}

/// In both directions, with headers, and whoever sent them.
fn loopback_bytes() -> Result<u64> {
    let devices = fs::read_to_string("/proc/net/dev")?;
    let bytes = devices.lines().find_map(|line| line.trim_start().strip_prefix("lo:")?.split_whitespace().next());
    Ok(bytes.context("there is no loopback device")?.parse()?)
}
