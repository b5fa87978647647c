//! Server CPU per operation, and operations a second, under a closed loop of requests.

use anyhow::Result;
use firesteel_e2e::thin::CacheSpec;

use crate::{
    Plan,
    load::{Load, Operation, Subject},
    report::{Metric, Report, Target},
    servers::System,
};

/// Workloads that share one cluster of each system.
pub struct Throughput {
    nodes: usize,
    backups: i32,
    workloads: &'static [Workload],
}

struct Workload {
    name: &'static str,
    load: Load,
    cpu_target: Target,
}

const A_FIFTH_OF_IGNITE: Target = Target::AtMostShareOf(System::Ignite, 0.2);

pub const PIPELINED: Throughput = Throughput {
    nodes: 1,
    backups: 0,
    workloads: &[
        Workload {
            name: "Pipelined get",
            load: Load { operation: Operation::Get, connections_per_node: 4, in_flight: 64 },
            cpu_target: A_FIFTH_OF_IGNITE,
        },
        Workload {
            name: "Pipelined put",
            load: Load { operation: Operation::Put, connections_per_node: 4, in_flight: 64 },
            cpu_target: A_FIFTH_OF_IGNITE,
        },
    ],
};

pub const ONE_AT_A_TIME: Throughput = Throughput {
    nodes: 1,
    backups: 0,
    workloads: &[
        Workload {
            name: "Get, one at a time",
            load: Load { operation: Operation::Get, connections_per_node: 32, in_flight: 1 },
            cpu_target: Target::None,
        },
        Workload {
            name: "Put, one at a time",
            load: Load { operation: Operation::Put, connections_per_node: 32, in_flight: 1 },
            cpu_target: Target::None,
        },
    ],
};

pub const BACKUP: Throughput = Throughput {
    nodes: 3,
    backups: 1,
    workloads: &[Workload {
        name: "Put with one backup, three nodes",
        load: Load { operation: Operation::Put, connections_per_node: 2, in_flight: 64 },
        cpu_target: Target::None,
    }],
};

impl Throughput {
    pub async fn run(&self, plan: &Plan, report: &mut Report) -> Result<()> {
        let mut subjects = Vec::new();
        for &system in &plan.systems {
            let spec = CacheSpec::partitioned("bench", self.backups);
            let mut subject = Subject::start(plan, system, self.nodes, spec).await?;
            // Each node compiles its own code, on the same cores. Alternating the workloads shows the compiler
            // all of them early, so that none undoes its work later.
            let warm_up = system.warm_up(plan) * self.nodes as u32;
            for _ in 0..warm_up.div_duration_f64(plan.window / 2).ceil() as u32 {
                for workload in self.workloads {
                    subject.run(workload.load, plan.window / 2).await?;
                }
            }
            subjects.push(subject);
        }

        for round in 0..plan.rounds {
            for &Workload { name, load, cpu_target } in self.workloads {
                for turn in plan.turns(round) {
                    let sample = subjects[turn].run(load, plan.window).await?;
                    let (system, operations) = (plan.systems[turn], sample.operations as f64);
                    let cpu = Metric { name, unit: "CPU µs each", target: cpu_target };
                    report.record(cpu, system, sample.server_cpu.as_secs_f64() * 1e6 / operations);
                    let rate = Metric { name, unit: "a second", target: Target::None };
                    report.record(rate, system, operations / sample.elapsed.as_secs_f64());
                }
            }
        }

        for subject in subjects {
            subject.finish().await?;
        }
        Ok(())
    }
}
