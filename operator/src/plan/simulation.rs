//! Drives the plan against a small model of Kubernetes and a grid, through random changes of the spec and crashes.

mod persistence;

use std::collections::{BTreeMap, BTreeSet};

use firesteel_admin::NodeStatus;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::fixtures::{cluster, healthy, name, pending_pod, pod};

const MOST_PODS: u16 = 7;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Pending,
    Joined,
    Terminating,
}

struct World {
    rng: StdRng,
    wanted_template: u32,
    template: u32,
    set_replicas: u16,
    /// Each pod's stage and template.
    pods: BTreeMap<u16, (Stage, u32)>,
    baseline: BTreeSet<u16>,
    /// The nodes that hold copies.
    holders: BTreeSet<u16>,
}

impl World {
    fn joined(&self, ordinal: u16) -> bool {
        self.pods.get(&ordinal).is_some_and(|(stage, _)| *stage == Stage::Joined)
    }

    /// Kubernetes and the grid each get one pod a little further.
    fn tick(&mut self) {
        let n = self.rng.random_range(0..MOST_PODS);
        match (self.pods.get(&n).copied(), n < self.set_replicas) {
            (None, true) => drop(self.pods.insert(n, (Stage::Pending, self.template))),
            (Some((Stage::Pending, template)), true) => drop(self.pods.insert(n, (Stage::Joined, template))),
            (Some((Stage::Terminating, _)), _) => self.remove(n),
            (Some((_, template)), false) => drop(self.pods.insert(n, (Stage::Terminating, template))),
            (Some((Stage::Joined, _)), true) if self.baseline.contains(&n) => drop(self.holders.insert(n)),
            (Some((Stage::Joined, _)), true) if self.baseline.is_subset(&self.holders) => drop(self.holders.remove(&n)),
            _ => {}
        }
    }

    fn remove(&mut self, ordinal: u16) {
        self.pods.remove(&ordinal);
        self.holders.remove(&ordinal);
    }

    fn observe(&self) -> Observed {
        let mut seen = healthy(1);
        let template = if self.template == self.wanted_template { Template::Current } else { Template::Outdated };
        seen.set = Some(Set { replicas: self.set_replicas, template });
        let observed_pod = |(&n, &(stage, template))| Pod {
            revision: if template == self.template { Revision::Current } else { Revision::Old },
            ..match stage {
                Stage::Pending => pending_pod(n),
                Stage::Joined => pod(n, 0),
                Stage::Terminating => Pod { life: Life::Terminating, ..pod(n, 0) },
            }
        };
        seen.pods = self.pods.iter().map(observed_pod).collect();
        let node = |n| {
            let (in_baseline, holds) = (self.baseline.contains(&n), self.holders.contains(&n));
            let online = self.pods.get(&n).is_some_and(|(stage, _)| *stage != Stage::Pending);
            let (consistent_id, copies, safe_to_remove) = (name(n), holds.into(), !in_baseline && !holds);
            NodeStatus { consistent_id, online, in_baseline, copies, safe_to_remove, ..NodeStatus::default() }
        };
        let status = seen.status_mut();
        status.nodes = (0..MOST_PODS).map(node).filter(|node| node.online || node.in_baseline).collect();
        status.under_replicated_partitions = self.baseline.difference(&self.holders).count() as u64;
        status.partitions_to_move = self.holders.difference(&self.baseline).count() as u64;
        seen
    }

    /// Fails if the step could lose data.
    fn apply(&mut self, step: &Step) -> Result<(), &'static str> {
        match step {
            Step::UpdateTemplate => self.template = self.wanted_template,
            Step::Resize { to, .. } if self.holders.union(&self.baseline).any(|n| n >= to) => {
                return Err("removed a pod that has data or a seat");
            }
            Step::Resize { to, .. } => self.set_replicas = *to,
            Step::SetBaseline(names) => {
                self.baseline = (0..MOST_PODS).filter(|&n| names.contains(&name(n))).collect();
                if !self.baseline.iter().all(|&n| self.joined(n)) {
                    return Err("seated a node that is not there");
                }
            }
            Step::ReplacePod(pod) => {
                let n = (0..MOST_PODS).find(|&n| name(n) == *pod).unwrap();
                let whole = self.holders == self.baseline && self.baseline.iter().all(|&n| self.joined(n));
                if self.joined(n) && !(whole && self.baseline.len() > 1) {
                    return Err("stopped a member while another was missing");
                }
                if self.joined(n) {
                    self.pods.get_mut(&n).unwrap().0 = Stage::Terminating;
                } else {
                    self.remove(n);
                }
            }
            Step::Reform(_) => return Err("re-formed a group that has a quorum"),
            _ => {}
        }
        Ok(())
    }
}

#[test]
fn no_step_loses_data_and_the_cluster_always_settles() {
    let mut taken = BTreeSet::new();
    for seed in 0..300 {
        let mut world = World {
            rng: StdRng::seed_from_u64(seed),
            wanted_template: 0,
            template: 0,
            set_replicas: 3,
            pods: (0..3).map(|n| (n, (Stage::Joined, 0))).collect(),
            baseline: (0..3).collect(),
            holders: (0..3).collect(),
        };
        let mut cluster = cluster(3);
        let settled = (0..3000).any(|turn| {
            let troubled = turn < 300;
            match world.rng.random_range(0..60) {
                0 | 1 if troubled => cluster.spec.replicas = world.rng.random_range(1..=MOST_PODS),
                2 if troubled => world.wanted_template = world.rng.random_range(0..3),
                3 if troubled => {
                    let ordinal = world.rng.random_range(0..MOST_PODS);
                    world.remove(ordinal);
                }
                _ => world.tick(),
            }
            let mut seen = world.observe();
            seen.grid.take_if(|_| troubled && !world.holders.is_empty() && world.rng.random_bool(0.1));
            let step = plan(&cluster, &seen);
            // Without a view of the grid, a seat whose pod has not started may go before the baseline changes.
            if seen.grid.is_none()
                && let Step::Resize { to, .. } = step
            {
                world
                    .baseline
                    .retain(|n| *n < to || world.pods.get(n).is_some_and(|(stage, _)| *stage != Stage::Pending));
            }
            world
                .apply(&step)
                .unwrap_or_else(|harm| panic!("seed {seed}, turn {turn}: {harm}: {step:?} from {seen:#?}"));
            taken.insert(step.reason());
            if step == Step::Refuse(Refusal::OnlyNode) {
                cluster.spec.replicas = 2;
            }
            !troubled && step == Step::Settled
        });
        assert!(settled, "seed {seed} is stuck at {:?}", plan(&cluster, &world.observe()));
        let wanted: BTreeSet<_> = (0..cluster.spec.replicas).collect();
        assert_eq!((&world.baseline, &world.holders), (&wanted, &wanted), "seed {seed}");
        let expected = wanted.iter().map(|&n| (n, (Stage::Joined, world.wanted_template))).collect();
        assert!(world.pods == expected, "seed {seed} settled with the wrong pods");
    }
    for reason in ["AddingPods", "RemovingPods", "ChangingBaseline", "Draining", "ReplacingPod", "UpdateWouldLoseData"]
    {
        assert!(taken.contains(reason), "no seed led to {reason}");
    }
}
