//! The data moved when a fourth node joins. Ignite does not tell a thin client, so it is left out.

use anyhow::Result;
use firesteel_e2e::scale_out::data_moved;

use crate::{
    Plan,
    load::KEYS,
    report::{Metric, Report, Target},
    servers::System,
};

const MOVED: Metric = Metric { name: "Data moved, 3 to 4 nodes", unit: "× minimum", target: Target::AtMost(1.2) };

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    for _ in 0..plan.rounds {
        report.record(MOVED, System::Firesteel, data_moved(&plan.firesteel, KEYS as u32).await?);
    }
    Ok(())
}
