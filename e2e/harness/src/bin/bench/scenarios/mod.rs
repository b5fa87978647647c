//! What is measured, with the targets.

mod beyond_memory;
mod catch_up;
mod failover;
mod scale_out;
mod sql;
mod start;
mod throughput;

use anyhow::Result;
use clap::ValueEnum;

use crate::{Plan, report::Report, servers::System};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Scenario {
    /// Gets and puts on one node: 4 connections with 64 requests in flight on each
    Pipelined,
    /// Gets and puts on one node: 32 connections with one request at a time
    OneAtATime,
    /// Pipelined puts with one backup on three nodes
    Backup,
    /// The time from start to ready, and the memory of an idle node
    Start,
    /// The write stall after kill -9 of one node of three
    Failover,
    /// The data moved when a fourth node joins (Firesteel only)
    ScaleOut,
    /// 2.5 GB on a persistent node with a budget of 256 MB, and its restart after kill -9 (Firesteel only)
    BeyondMemory,
    /// What a persistent node receives after it has missed 1% of the keys (Firesteel only)
    CatchUp,
    /// A key look-up and an indexed range by SQL, on one node
    SqlLookUp,
    /// A GROUP BY over a million rows and a colocated join, on three nodes
    SqlAnalytics,
    /// A sort of ten times its memory quota (Firesteel only)
    SqlSort,
}

impl Scenario {
    pub fn measures(self, system: System) -> bool {
        system == System::Firesteel
            || !matches!(self, Self::ScaleOut | Self::BeyondMemory | Self::CatchUp | Self::SqlSort)
    }

    pub async fn run(self, plan: &Plan, report: &mut Report) -> Result<()> {
        match self {
            Self::Pipelined => throughput::PIPELINED.run(plan, report).await,
            Self::OneAtATime => throughput::ONE_AT_A_TIME.run(plan, report).await,
            Self::Backup => throughput::BACKUP.run(plan, report).await,
            Self::Start => start::run(plan, report).await,
            Self::Failover => failover::run(plan, report).await,
            Self::ScaleOut => scale_out::run(plan, report).await,
            Self::BeyondMemory => beyond_memory::run(plan, report).await,
            Self::CatchUp => catch_up::run(plan, report).await,
            Self::SqlLookUp => sql::look_ups(plan, report).await,
            Self::SqlAnalytics => sql::analytics(plan, report).await,
            Self::SqlSort => sql::sort(plan, report).await,
        }
    }
}
