//! Replicas of one partition under a seeded storm of lost messages, late assignments, failovers and moves.
//!
//! The content is the list of all requests applied, and a request's answer is its place in that list. So a write that
//! is lost, repeated or reordered shows as an answer that disagrees with the final list.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

use crate::*;

const NODES: u64 = 4;

#[derive(Default)]
struct List(Vec<u64>);

impl Payload for u64 {
    fn bytes(&self) -> usize {
        8
    }
}

impl Payload for Vec<u64> {
    fn bytes(&self) -> usize {
        8 * self.len()
    }
}

impl Content for List {
    type Change = u64;
    type Answer = u64;
    type Snapshot = VecDeque<u64>;
    type Piece = Vec<u64>;
    type Receipt = u64;

    fn apply(&mut self, change: &u64) {
        self.0.push(*change);
    }

    fn seal(&mut self, _: Mark) {}

    fn mark(&self) -> Option<Mark> {
        None
    }

    fn is_damaged(&self) -> bool {
        false
    }

    fn set_aside(&mut self) {
        self.clear();
    }

    fn clear(&mut self) {
        self.0.clear();
    }

    fn snapshot(&self) -> VecDeque<u64> {
        self.0.iter().copied().collect()
    }

    fn cut(snapshot: &mut VecDeque<u64>, _: u64) -> Option<(Vec<u64>, bool)> {
        Some((snapshot.drain(..snapshot.len().min(16)).collect(), !snapshot.is_empty()))
    }

    fn load(&mut self, piece: Vec<u64>) -> Option<u64> {
        self.0.extend(piece);
        Some(0)
    }
}

#[derive(Default)]
struct Network {
    sender: u64,
    links: BTreeMap<(u64, u64), VecDeque<Envelope<List>>>,
    proposals: Vec<(Epoch, Goal)>,
    answers: BTreeMap<u64, u64>,
}

impl Outbox<List> for Network {
    fn send(&mut self, to: NodeId, envelope: Envelope<List>) {
        self.links.entry((self.sender, to.0)).or_default().push_back(envelope);
    }

    fn answer(&mut self, request: RequestId, answer: &u64) {
        assert_eq!(self.answers.entry(request.number).or_insert(*answer), answer, "a retry got another answer");
    }

    fn redirect(&mut self, _: RequestId) {}

    fn propose(&mut self, epoch: Epoch, goal: Goal) {
        self.proposals.push((epoch, goal));
    }
}

struct World {
    random: StdRng,
    replicas: Vec<Replica<List>>,
    network: Network,
    early: Vec<(u64, u64, Envelope<List>)>,
    /// Every assignment so far. Nodes learn of them late, and skip some.
    history: Vec<Assignment>,
    requests: u64,
}

impl World {
    fn new(seed: u64) -> Self {
        let in_sync = (0..=seed % 3).map(NodeId).collect();
        Self {
            random: StdRng::seed_from_u64(seed),
            replicas: (0..NODES).map(|node| Replica::new(NodeId(node), List::default())).collect(),
            network: Network::default(),
            early: Vec::new(),
            history: vec![Assignment {
                epoch: Epoch(1),
                term: Epoch(1),
                born: Epoch(1),
                primary: Some(NodeId(0)),
                in_sync,
                ..Assignment::default()
            }],
            requests: 0,
        }
    }

    fn on(&mut self, node: u64) -> (&mut Replica<List>, &mut Network) {
        self.network.sender = node;
        (&mut self.replicas[node as usize], &mut self.network)
    }

    fn current(&self) -> &Assignment {
        self.history.last().unwrap()
    }

    fn assign(&mut self, goal: Goal) {
        let (old, epoch) = (self.current(), Epoch(self.history.len() as u64 + 1));
        let term = if old.primary == Some(goal.primary) { old.term } else { epoch };
        self.history.push(Assignment {
            epoch,
            term,
            born: old.born,
            primary: Some(goal.primary),
            in_sync: goal.in_sync,
            ..Assignment::default()
        });
    }

    fn decide_proposals(&mut self) {
        for (epoch, goal) in std::mem::take(&mut self.network.proposals) {
            if epoch == self.current().epoch {
                self.assign(goal);
            }
        }
    }

    /// Drops a copy without telling it: to the others it is dead, and it carries on as if nothing had happened.
    fn suspect(&mut self, node: u64) {
        let in_sync: Nodes = self.current().in_sync.iter().copied().filter(|other| other.0 != node).collect();
        if let Some(&heir) = in_sync.iter().choose(&mut self.random) {
            self.assign(Goal {
                primary: self.current().primary.filter(|primary| primary.0 != node).unwrap_or(heir),
                in_sync,
            });
        }
    }

    fn learn(&mut self, node: u64, index: usize) {
        let assignment = self.history[index].clone();
        let (replica, network) = self.on(node);
        replica.configure(&assignment, network);
        for (from, to, envelope) in std::mem::take(&mut self.early) {
            self.deliver(from, to, envelope);
        }
    }

    fn deliver(&mut self, from: u64, to: u64, envelope: Envelope<List>) {
        let (replica, network) = self.on(to);
        if let Err(Early(envelope)) = replica.receive(NodeId(from), envelope, network) {
            self.early.push((from, to, envelope));
        }
    }

    fn take(&mut self, from: u64, to: u64) -> Option<Envelope<List>> {
        self.network.links.get_mut(&(from, to))?.pop_front()
    }

    fn write(&mut self, node: u64, number: u64) {
        let (replica, network) = self.on(node);
        let request = Some(RequestId { origin: NodeId(99), number });
        let _: Result<(), Refusal> = replica.write(
            request,
            |list, uncommitted| Ok((number, (list.0.len() + uncommitted.count()) as u64)),
            network,
        );
    }

    fn start_move(&mut self, node: u64, other: u64) {
        let mut in_sync = self.replicas[node as usize].assignment().in_sync.clone();
        if !in_sync.contains(&NodeId(other)) {
            in_sync.push(NodeId(other));
        }
        if in_sync.len() > 1 && self.random.random_ratio(1, 4) {
            in_sync.remove(self.random.random_range(0..in_sync.len()));
        }
        let primary = *in_sync.iter().choose(&mut self.random).unwrap();
        let (replica, network) = self.on(node);
        replica.pursue(Goal { primary, in_sync }, network);
    }

    fn step(&mut self) {
        let (node, other) = (self.random.random_range(0..NODES), self.random.random_range(0..NODES));
        match self.random.random_range(0..1000) {
            0..3 => self.suspect(node),
            3..6 => {
                let (replica, network) = self.on(node);
                replica.abandon(network);
            }
            6..40 => self.start_move(node, other),
            40..60 => self.decide_proposals(),
            60..80 => drop(self.take(node, other)),
            80..130 => {
                let index = self.random.random_range(self.history.len().saturating_sub(2)..self.history.len());
                self.learn(node, index);
            }
            130..180 => {
                let (replica, network) = self.on(node);
                replica.tick(|_| false, network);
            }
            180..250 => {
                self.requests += 1;
                self.write(node, self.requests);
            }
            250..300 => {
                let retried = self.random.random_range(self.requests.saturating_sub(20)..=self.requests);
                self.write(node, retried);
            }
            _ => {
                for _ in 0..self.random.random_range(1..8) {
                    let Some(envelope) = self.take(node, other) else { break };
                    self.deliver(node, other, envelope);
                }
            }
        }
    }

    /// Every acknowledged write is on every in-sync copy, and a serving primary shows nothing that one of them lacks.
    fn check(&self) {
        let current = self.current();
        let primary = &self.replicas[current.primary.unwrap().0 as usize];
        let serves = primary.assignment().term == current.term && primary.serving().is_ok();
        for node in &current.in_sync {
            let replica = &self.replicas[node.0 as usize];
            let list = &replica.content().0;
            assert!(!serves || list.starts_with(&primary.content().0), "the primary shows an uncommitted write");
            if replica.serving() != Err(Refusal::NotPrimary) && replica.assignment().term != current.term {
                // A deposed primary applies its last records when it learns of that.
                continue;
            }
            for (request, place) in &self.network.answers {
                assert_eq!(list.get(*place as usize), Some(request), "node {node} lacks an acknowledged write");
            }
        }
    }

    fn heal(&mut self) {
        for _ in 0..20 {
            self.decide_proposals();
            for node in 0..NODES {
                self.learn(node, self.history.len() - 1);
                let (replica, network) = self.on(node);
                replica.tick(|_| false, network);
            }
            while let Some(&(from, to)) =
                self.network.links.iter().find(|(_, queue)| !queue.is_empty()).map(|(link, _)| link)
            {
                let envelope = self.take(from, to).unwrap();
                self.deliver(from, to, envelope);
            }
        }
    }
}

#[test]
fn acknowledged_writes_survive_and_are_applied_once() {
    let (mut terms, mut acknowledged) = (0, 0);
    for seed in 0..200 {
        println!("seed {seed}");
        let mut world = World::new(seed);
        for step in 0..10_000 {
            world.step();
            if step % 16 == 0 {
                world.check();
            }
        }
        terms += world.history.iter().filter(|assignment| assignment.term == assignment.epoch).count();
        acknowledged += world.network.answers.len();

        world.heal();
        let primary = world.current().primary.unwrap().0;
        (0..=world.requests).for_each(|number| world.write(primary, number));
        world.heal();
        world.check();
        let list = &world.replicas[primary as usize].content().0;
        assert_eq!(world.network.answers.len() as u64, world.requests + 1, "a retry was not answered");
        assert_eq!(list.iter().collect::<BTreeSet<_>>().len(), list.len(), "a write was applied twice");
        for (node, replica) in world.replicas.iter().enumerate() {
            let in_sync = world.current().in_sync.contains(&NodeId(node as u64));
            assert_eq!(replica.content().0, if in_sync { list.clone() } else { Vec::new() });
        }
    }
    assert!(terms > 500 && acknowledged > 10_000, "the storm tested little: {terms} terms, {acknowledged} writes");
}

#[test]
fn a_backup_that_only_the_primary_cannot_reach_is_dropped() {
    let mut world = World::new(1);
    world.heal();
    world.write(0, 1);
    for _ in 0..primary::PATIENCE_TICKS {
        assert!(world.network.proposals.is_empty());
        let (replica, network) = world.on(0);
        replica.tick(|_| false, network);
    }
    world.decide_proposals();
    assert_eq!(world.current().in_sync[..], [NodeId(0)]);
    assert!(world.network.answers.is_empty(), "answered before the metadata group agreed");
    world.learn(0, 1);
    assert_eq!(world.network.answers, BTreeMap::from([(1, 0)]));
}

#[test]
fn nothing_commits_while_a_dropped_copy_is_taken_to_be_complete() {
    let mut world = World::new(1);
    world.heal();
    world.write(0, 1);
    world.suspect(1);
    world.history[1].eligible.push(NodeId(1));
    world.learn(0, 1);
    assert!(world.network.answers.is_empty());
    assert_eq!(world.replicas[0].serving(), Err(Refusal::Confirming));
    world.decide_proposals();
    world.learn(0, 2);
    assert_eq!(world.network.answers, BTreeMap::from([(1, 0)]));
}
