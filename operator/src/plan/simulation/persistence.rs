//! The same for a persistent cluster with no backups, through full stops, slow and lost volumes, and a resource that is
//! deleted and made again. The model knows which folders exist and what they hold; the plan sees only what it would
//! on Kubernetes.

use std::collections::{BTreeMap, BTreeSet};

use firesteel_admin::{NodeInfo, NodeStatus, Voter};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

use super::MOST_PODS;
use crate::fixtures::{name, pending_pod, persistent, persistent_cluster, volume};
use crate::observed::{Life, Observed, Pod, Process, Revision, Set, Template, Volume};
use crate::plan::plan;
use crate::report::{Turn, report};
use crate::step::{Refusal, Step};

const PARTITIONS: usize = 8;

/// A pod's ordinal, and a number that no other folder has.
type Folder = (u16, u32);

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Stage {
    Terminating,
    Pending,
    /// It answers, and has not taken up its log yet.
    Started,
    Searching,
    /// Online, and has not offered the copies on its disk yet.
    Joined,
    Ready,
}

/// The metadata group, as it is or as a folder last saw it.
#[derive(Clone, Debug, Default)]
struct Group {
    version: u64,
    voters: BTreeSet<Folder>,
    baseline: BTreeSet<u16>,
}

#[derive(Debug)]
struct Claim {
    folder: Folder,
    remembers: Option<Group>,
    made_here: bool,
    deleted: bool,
}

#[derive(Debug)]
struct World {
    rng: StdRng,
    wanted_template: u32,
    template: u32,
    set_replicas: Option<u16>,
    /// Each pod's stage and template.
    pods: BTreeMap<u16, (Stage, u32)>,
    claims: BTreeMap<u16, Claim>,
    /// Pods that cannot start for now.
    held: BTreeSet<u16>,
    folders_made: u32,
    group: Group,
    /// Where the only copy of each partition is.
    partitions: [Folder; PARTITIONS],
    /// Whether a fault has destroyed a folder, or may have.
    harmed: bool,
}

impl World {
    fn new(seed: u64) -> Self {
        let group = Group { version: 1, voters: (0..3).map(|n| (n, 0)).collect(), baseline: (0..3).collect() };
        let claim = |n| Claim { folder: (n, 0), remembers: Some(group.clone()), made_here: true, deleted: false };
        Self {
            rng: StdRng::seed_from_u64(seed),
            wanted_template: 0,
            template: 0,
            set_replicas: Some(3),
            pods: (0..3).map(|n| (n, (Stage::Ready, 0))).collect(),
            claims: (0..3).map(|n| (n, claim(n))).collect(),
            held: BTreeSet::new(),
            folders_made: 0,
            partitions: std::array::from_fn(|partition| (partition as u16 % 3, 0)),
            group,
            harmed: false,
        }
    }

    fn is_at(&self, n: u16, stage: Stage) -> bool {
        self.pods.get(&n).is_some_and(|(reached, _)| *reached >= stage)
    }

    fn exists(&self, folder: Folder) -> bool {
        self.claims.get(&folder.0).is_some_and(|claim| claim.folder == folder)
    }

    fn folder_is_at(&self, folder: Folder, stage: Stage) -> bool {
        self.exists(folder) && self.is_at(folder.0, stage)
    }

    fn most_voters(&self, are: impl Fn(Folder) -> bool) -> bool {
        2 * self.group.voters.iter().filter(|&&voter| are(voter)).count() > self.group.voters.len()
    }

    fn has_quorum(&self) -> bool {
        self.most_voters(|voter| self.folder_is_at(voter, Stage::Searching))
    }

    fn lost(&self) -> impl Iterator<Item = Folder> {
        self.partitions.into_iter().filter(|&folder| !self.folder_is_at(folder, Stage::Ready))
    }

    /// Where the partition should move to, if it can.
    fn next_move(&self, partition: usize) -> Option<Folder> {
        let owner = *self.group.baseline.iter().cycle().nth(partition)?;
        let (from, to) = (self.partitions[partition], self.claims.get(&owner)?.folder);
        (from != to && self.folder_is_at(from, Stage::Ready) && self.is_at(owner, Stage::Ready)).then_some(to)
    }

    fn commit(&mut self) {
        self.group.version += 1;
        for (n, claim) in &mut self.claims {
            if self.pods.get(n).is_some_and(|(stage, _)| *stage >= Stage::Searching) {
                claim.remembers = Some(self.group.clone());
            }
        }
    }

    fn set_stage(&mut self, n: u16, stage: Stage) {
        self.pods.entry(n).and_modify(|pod| pod.0 = stage);
    }

    fn tick_kubernetes(&mut self, n: u16) {
        let wanted = n < self.set_replicas.unwrap_or(0);
        let stage = self.pods.get(&n).map(|(stage, _)| *stage);
        let deleted = self.claims.get(&n).map(|claim| claim.deleted);
        match (stage, deleted) {
            (Some(Stage::Terminating), _) => drop(self.pods.remove(&n)),
            (Some(_), _) if !wanted => self.set_stage(n, Stage::Terminating),
            (None, Some(true)) => drop(self.claims.remove(&n)),
            // A pending pod holds on to its claim only if it has been scheduled.
            (Some(Stage::Pending), Some(true)) if self.held.contains(&n) => drop(self.claims.remove(&n)),
            (None | Some(Stage::Pending), None) if wanted => {
                self.folders_made += 1;
                let folder = (n, self.folders_made);
                self.claims.insert(n, Claim { folder, remembers: None, made_here: true, deleted: false });
            }
            (None, Some(false)) if wanted => drop(self.pods.insert(n, (Stage::Pending, self.template))),
            (Some(Stage::Pending), Some(_)) if !self.held.contains(&n) => self.set_stage(n, Stage::Started),
            (Some(Stage::Started), _) => self.set_stage(n, Stage::Searching),
            _ => {}
        }
    }

    fn tick_grid(&mut self, n: u16) {
        match self.pods.get(&n) {
            Some((Stage::Searching, _)) => self.set_stage(n, Stage::Joined),
            Some((Stage::Joined, _)) => self.set_stage(n, Stage::Ready),
            _ => {}
        }
        let partition = self.rng.random_range(0..PARTITIONS);
        if let Some(to) = self.next_move(partition) {
            self.partitions[partition] = to;
        }
        if self.group.baseline.iter().all(|&n| self.is_at(n, Stage::Joined)) {
            let count = if self.group.baseline.len() < 3 { 1 } else { 3 };
            self.group.voters = self.group.baseline.iter().rev().take(count).map(|n| self.claims[n].folder).collect();
        }
        self.commit();
    }

    fn tick(&mut self) {
        let n = self.rng.random_range(0..MOST_PODS);
        self.tick_kubernetes(n);
        if self.has_quorum() {
            let n = self.rng.random_range(0..MOST_PODS);
            self.tick_grid(n);
        }
    }

    /// Spares pod 0's volume, so that the grid never ends and is never founded anew.
    fn harm(&mut self) {
        let Some(&n) = self.claims.keys().filter(|&&n| n > 0).choose(&mut self.rng) else { return };
        self.harmed = true;
        self.claims.entry(n).and_modify(|claim| claim.deleted = true);
        if self.rng.random_bool(0.7) {
            self.pods.remove(&n);
        }
    }

    fn node_info(&self, n: u16) -> NodeInfo {
        let claim = &self.claims[&n];
        let group = claim.remembers.clone().unwrap_or_default();
        let voter = |&folder: &Folder| Voter {
            folder_id: format!("{folder:?}"),
            consistent_id: name(folder.0),
            reachable: self.folder_is_at(folder, Stage::Searching),
        };
        NodeInfo {
            folder_id: format!("{:?}", claim.folder),
            joined: self.is_at(n, Stage::Joined),
            cluster_id: claim.remembers.as_ref().map(|_| "first".into()),
            version: group.version,
            quorum: self.has_quorum() && claim.remembers.as_ref().is_some_and(|old| old.voters == self.group.voters),
            voters: group.voters.iter().filter(|_| self.is_at(n, Stage::Searching)).map(voter).collect(),
            ..NodeInfo::default()
        }
    }

    /// As the grid has it: a node that has not offered its copies has none, and one without a seat is soon forgotten.
    fn node_status(&self, n: u16) -> Option<NodeStatus> {
        let (online, in_baseline) = (self.is_at(n, Stage::Joined), self.group.baseline.contains(&n));
        let held = self.partitions.iter().filter(|&&folder| folder.0 == n && self.folder_is_at(folder, Stage::Ready));
        let (consistent_id, copies) = (name(n), held.count() as u64);
        let votes = self.group.voters.iter().any(|voter| voter.0 == n);
        let safe_to_remove = !in_baseline && copies == 0 && !votes;
        let node = NodeStatus { consistent_id, online, in_baseline, copies, safe_to_remove, ..NodeStatus::default() };
        (online || in_baseline || votes).then_some(node)
    }

    fn observe(&self) -> Observed {
        let mut seen = persistent(1);
        let template = if self.template == self.wanted_template { Template::Current } else { Template::Outdated };
        seen.set = self.set_replicas.map(|replicas| Set { replicas, template });
        let observed_pod = |(&n, &(stage, template))| Pod {
            revision: if template == self.template { Revision::Current } else { Revision::Old },
            life: match stage {
                Stage::Terminating => Life::Terminating,
                Stage::Ready => Life::Ready,
                _ => Life::NotReady,
            },
            process: match stage {
                Stage::Terminating => Process::Exited,
                Stage::Pending => Process::NeverStarted,
                _ => Process::Answered(self.node_info(n)),
            },
            ..pending_pod(n)
        };
        seen.pods = self.pods.iter().map(observed_pod).collect();
        let observed_volume =
            |(&n, claim): (_, &Claim)| Volume { made_here: claim.made_here, deleted: claim.deleted, ..volume(n) };
        seen.volumes = Some(self.claims.iter().map(observed_volume).collect());

        let status = seen.status_mut();
        status.nodes = (0..MOST_PODS).filter_map(|n| self.node_status(n)).collect();
        status.lost_partitions = self.lost().count() as u64;
        status.awaited_nodes =
            self.lost().filter(|lost| !self.is_at(lost.0, Stage::Joined)).map(|l| name(l.0)).collect();
        status.partitions_to_move = (0..PARTITIONS).filter_map(|partition| self.next_move(partition)).count() as u64;
        seen.grid.take_if(|_| !self.has_quorum() || !self.pods.keys().any(|&n| self.is_at(n, Stage::Joined)));
        seen
    }

    fn is_needed(&self, n: u16) -> bool {
        let folder = self.claims[&n].folder;
        self.partitions.contains(&folder) || self.group.voters.contains(&folder)
    }

    fn would_take_data_along(&self, n: u16) -> bool {
        self.is_at(n, Stage::Pending) && self.claims.get(&n).is_some_and(|claim| claim.deleted) && self.is_needed(n)
    }

    /// Fails if the step could lose data, or split the grid.
    fn apply(&mut self, step: &Step) -> Result<(), &'static str> {
        let ordinal = |pod: &String| (0..MOST_PODS).find(|&n| name(n) == *pod).unwrap();
        match step {
            Step::CreateSet { replicas } => {
                (self.set_replicas, self.template) = (Some(*replicas), self.wanted_template)
            }
            Step::UpdateTemplate => self.template = self.wanted_template,
            Step::Stop { .. } if self.pods.keys().any(|&n| self.would_take_data_along(n)) => {
                return Err("stopped a pod whose deleted volume was not drained");
            }
            Step::Stop { .. } => self.set_replicas = Some(0),
            Step::Resize { from, to } if self.claims.range(to..from.max(to)).any(|(_, claim)| !claim.deleted) => {
                return Err("removed a pod and left its volume to be revived");
            }
            Step::Resize { to, .. } => self.set_replicas = Some(*to),
            Step::Retire { pods, replicas } => {
                for n in pods.iter().map(ordinal) {
                    if self.is_needed(n) || self.group.baseline.contains(&n) || self.lost().next().is_some() {
                        return Err("destroyed a volume that the grid may need");
                    }
                    self.claims.entry(n).and_modify(|claim| claim.deleted = true);
                }
                // Else the operator was killed half way.
                if self.rng.random_bool(0.7) {
                    self.set_replicas = Some(*replicas);
                }
            }
            Step::SetBaseline(_) if self.lost().any(|folder| self.exists(folder)) => {
                return Err("changed the baseline while a last copy was away");
            }
            Step::SetBaseline(names) => self.group.baseline = names.iter().map(ordinal).collect(),
            Step::ReplacePod(pod) | Step::ReplaceVolume(pod) => {
                let n = ordinal(pod);
                if self.would_take_data_along(n) {
                    return Err("destroyed a deleted volume before it was drained");
                }
                let is_whole = self.group.baseline.iter().all(|&n| self.is_at(n, Stage::Ready));
                if self.is_at(n, Stage::Joined) && self.is_needed(n) && !is_whole {
                    return Err("stopped a member before another was back");
                }
                self.set_stage(n, Stage::Terminating);
            }
            Step::Reform(_) if self.most_voters(|voter| self.exists(voter)) => {
                return Err("re-formed a group whose majority could come back");
            }
            Step::Reform(survivors) => {
                let folder = self.claims[&ordinal(&survivors[0])].folder;
                let version = |claim: &Claim| claim.remembers.as_ref().map(|group| group.version);
                if self.claims.values().any(|other| version(other) > version(&self.claims[&folder.0])) {
                    return Err("re-formed from a volume that is behind another");
                }
                self.group.voters = [folder].into();
                self.commit();
            }
            _ => {}
        }
        Ok(())
    }

    /// What `firesteel reset-lost` does.
    fn reset_lost(&mut self) {
        let heir = self.claims[&0].folder;
        self.partitions = self.partitions.map(|folder| if self.exists(folder) { folder } else { heir });
    }
}

#[test]
fn no_step_gives_up_a_volume_that_counts_and_the_cluster_always_settles() {
    let mut taken = BTreeSet::new();
    for seed in 0..400 {
        let (mut world, mut cluster) = (World::new(seed), persistent_cluster(3));
        let settled = (0..5000).any(|turn| {
            let troubled = turn < 600;
            let n = world.rng.random_range(0..MOST_PODS);
            match world.rng.random_range(0..250) {
                0..4 if troubled => cluster.spec.replicas = n + 1,
                4 if troubled => cluster.spec.replicas = 0,
                5 if troubled => world.wanted_template = world.rng.random_range(0..3),
                6 | 7 if troubled => drop(world.pods.remove(&n)),
                8 if troubled => world.pods.clear(),
                9 if troubled => {
                    (world.set_replicas, cluster.status) = (None, None);
                    world.pods.values_mut().for_each(|pod| pod.0 = Stage::Terminating);
                    world.claims.values_mut().for_each(|claim| claim.made_here = false);
                }
                10 | 11 if troubled => world.held = [n].into(),
                12..15 if troubled && seed % 2 == 1 => world.harm(),
                _ => world.tick(),
            }
            if !troubled {
                world.held.clear();
                cluster.spec.replicas = cluster.spec.replicas.max(1);
            }
            let mut seen = world.observe();
            seen.grid.take_if(|_| troubled && world.rng.random_bool(0.05));
            let step = plan(&cluster, &seen);
            let now = Time(Timestamp::UNIX_EPOCH);
            let report =
                report(&Turn { cluster: &cluster, seen: &seen, step: &step, failure: None, default_image: "", now });
            let outcome = match &step {
                _ if !report.new_losses.is_empty() && !world.harmed => Err("reported a loss that is none"),
                Step::Settled if world.lost().any(|folder| world.exists(folder)) => Err("is ready without its data"),
                Step::Refuse(Refusal::LostPartitions(_)) if world.lost().any(|folder| world.exists(folder)) => {
                    Err("advised a reset while a last copy was away")
                }
                step => world.apply(step),
            };
            outcome.unwrap_or_else(|harm| panic!("seed {seed}, turn {turn}: {harm}: {step:?} in {world:?}"));
            cluster.status = Some(report.status);
            taken.insert(step.reason());
            if matches!(step, Step::Refuse(Refusal::LostPartitions(_))) {
                world.reset_lost();
            }
            !troubled && step == Step::Settled && world.claims.values().all(|claim| !claim.deleted)
        });
        assert!(settled, "seed {seed} is stuck at {:?} in {world:?}", plan(&cluster, &world.observe()));
        let wanted: BTreeSet<_> = (0..cluster.spec.replicas).collect();
        assert_eq!((&world.group.baseline, &world.claims.keys().copied().collect()), (&wanted, &wanted), "seed {seed}");
        let expected = wanted.iter().map(|&n| (n, (Stage::Ready, world.wanted_template))).collect();
        assert_eq!(world.pods, expected, "seed {seed}");
        assert!(world.harmed || world.lost().next().is_none(), "seed {seed} lost data");
    }
    let reasons = [
        "Stopped",
        "RetiringVolumes",
        "ReplacingPod",
        "ReplacingVolume",
        "WaitingForVolumes",
        "ReformingGroup",
        "PartitionsLost",
        "StopWouldLoseData",
    ];
    for reason in reasons {
        assert!(taken.contains(reason), "no seed led to {reason}");
    }
}
