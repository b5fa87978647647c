//! Runs the real judge and record in three pods, one small step at a time, under crashes, freezes, forced deletions
//! and stale watches.

use std::collections::BTreeSet;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::tests::{claim, looking};
use super::*;

const PODS: usize = 3;
const STEP: Duration = Duration::from_millis(50);
/// How long the process of a force-deleted pod runs on.
const LINGER: Duration = Duration::from_secs(3);

enum Phase {
    Enrolling,
    Surveying { unasked: Vec<IpAddr>, survey: Survey },
    Claiming { record: Record, read_at: u64 },
    Founding,
    Member { cluster: u64 },
}

struct Process {
    id: u64,
    pod: Pod,
    phase: Phase,
    judge: Judge,
    watched: Vec<Pod>,
    frozen_until: Instant,
    killed_at: Option<Instant>,
}

struct World {
    rng: StdRng,
    now: Instant,
    ids: u64,
    record: Record,
    resource_version: u64,
    /// The first [`PODS`] are in listed pods; the rest linger.
    processes: Vec<Process>,
}

impl World {
    fn new(seed: u64) -> Self {
        let (rng, now, record) = (StdRng::seed_from_u64(seed), Instant::now(), Record::default());
        let mut world = Self { rng, now, ids: 0, record, resource_version: 0, processes: Vec::new() };
        world.processes = (0..PODS).map(|n| world.start_pod(n)).collect();
        world
    }

    fn start_pod(&mut self, n: usize) -> Process {
        let ip = std::net::Ipv4Addr::from(self.ids as u32).into();
        self.start_in(Pod { name: format!("demo-{n}"), uid: self.ids.to_string(), ip })
    }

    fn start_in(&mut self, pod: Pod) -> Process {
        self.ids += 1;
        let (phase, judge, watched) = (Phase::Enrolling, Judge::default(), vec![pod.clone()]);
        Process { id: self.ids, pod, phase, judge, watched, frozen_until: self.now, killed_at: None }
    }

    fn listed(&self) -> Vec<Pod> {
        self.processes[..PODS].iter().map(|process| process.pod.clone()).collect()
    }

    fn fault(&mut self, n: usize) {
        match self.rng.random_range(0..12) {
            0 => self.processes[n].frozen_until = self.now + 2 * DELETION_GRACE,
            // One forced deletion of a name at a time: see `PODS_PER_NAME`.
            1 | 2 if self.processes[PODS..].iter().all(|old| old.pod.name != self.processes[n].pod.name) => {
                let new = self.start_pod(n);
                let old = std::mem::replace(&mut self.processes[n], new);
                self.processes.push(Process { killed_at: Some(self.now + LINGER), ..old });
            }
            _ => self.processes[n] = self.start_in(self.processes[n].pod.clone()),
        }
    }

    fn step(&mut self) {
        self.now += STEP;
        self.processes.retain(|process| process.killed_at.is_none_or(|at| at > self.now));
        let n = self.rng.random_range(0..self.processes.len());
        if self.rng.random_bool(0.2) {
            self.processes[n].watched = self.listed();
        }
        if self.processes[n].frozen_until <= self.now {
            let phase = std::mem::replace(&mut self.processes[n].phase, Phase::Enrolling);
            self.processes[n].phase = self.advance(n, phase);
        }
    }

    fn advance(&mut self, n: usize, phase: Phase) -> Phase {
        let id = self.processes[n].id;
        match phase {
            Phase::Enrolling => {
                if let Some(record) = self.record.enrolling(&self.processes[n].pod) {
                    (self.record, self.resource_version) = (record, self.resource_version + 1);
                }
                self.new_survey(n)
            }
            Phase::Surveying { mut unasked, mut survey } if !unasked.is_empty() => {
                let ip = unasked.swap_remove(self.rng.random_range(0..unasked.len()));
                let answer = match self.processes.iter().find(|other| other.pod.ip == ip) {
                    Some(other) if other.id == id => Answer::Myself,
                    Some(other) if other.frozen_until <= self.now => match other.phase {
                        Phase::Member { cluster } => return Phase::Member { cluster },
                        _ => looking(other.id),
                    },
                    _ => Answer::Silent,
                };
                survey.answers.push(((ip, 47500).into(), answer));
                Phase::Surveying { unasked, survey }
            }
            Phase::Surveying { survey, .. } => {
                let round = Round { survey: &survey, record: &self.record, listed: &self.listed(), now: self.now };
                match self.processes[n].judge.judge(claim(id), &round) {
                    Verdict::Claim(record) => Phase::Claiming { record, read_at: self.resource_version },
                    Verdict::Wait(_) => self.new_survey(n),
                }
            }
            Phase::Claiming { record, read_at } if read_at == self.resource_version => {
                (self.record, self.resource_version) = (record, read_at + 1);
                let answer_lost = self.rng.random_bool(0.2);
                if answer_lost { self.new_survey(n) } else { Phase::Founding }
            }
            Phase::Claiming { .. } => self.new_survey(n),
            Phase::Founding => Phase::Member { cluster: id },
            member @ Phase::Member { .. } => member,
        }
    }

    fn new_survey(&self, n: usize) -> Phase {
        let process = &self.processes[n];
        let unasked = process.watched.iter().map(|pod| pod.ip).chain(process.judge.deleted_addresses()).collect();
        Phase::Surveying { unasked, survey: Survey::default() }
    }

    fn memberships(&self) -> Vec<u64> {
        let cluster =
            |process: &Process| if let Phase::Member { cluster } = process.phase { Some(cluster) } else { None };
        self.processes.iter().filter_map(cluster).collect()
    }
}

#[test]
fn never_two_clusters_at_once_and_in_the_end_one() {
    let mut foundings = 0;
    for seed in 0..200 {
        let mut world = World::new(seed);
        let mut clusters = BTreeSet::new();
        for step in 0..3500 {
            // Only the end of every member leads to a new founding, so most faults hit all pods.
            let outage = world.rng.random_bool(0.005);
            for n in 0..PODS {
                if step < 2000 && (outage || world.rng.random_bool(0.005)) {
                    world.fault(n);
                }
            }
            world.step();
            let memberships = world.memberships();
            assert!(memberships.windows(2).all(|pair| pair[0] == pair[1]), "seed {seed}, step {step}: {memberships:?}");
            clusters.extend(memberships);
        }
        assert_eq!(world.memberships().len(), PODS, "seed {seed} did not settle");
        foundings += clusters.len();
    }
    assert!(foundings > 400, "only {foundings} foundings: the faults no longer end clusters");
}
