//! The faults, how each is drawn, and how each ends. Which of them may be combined is for [`crate::episodes`].

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::Result;
use firesteel_metadata::{BaselineChange, ClusterState, Command};
use futures::future::ready;
use futures::{StreamExt, stream};
use rand::Rng;
use rand::seq::SliceRandom;
use tracing::info;

use crate::clock::{self, RATES, between, millis};
use crate::network::{self, Link};
use crate::setup::{Storage, Wiring, name, pick};
use crate::world::World;

/// The requests that quickly follow a fault, and its end.
const BURST_AT_FAULT: u32 = 20;
const BURST_AT_REPAIR: u32 = 8;
/// How often a restart looks whether the process before it has exited.
const RESTART_RETRY: Duration = millis(50);
/// The group takes a snapshot every 1,024 entries.
const FLOOD: usize = 1100;
const FLOOD_AT_ONCE: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// SIGKILL.
    Kill,
    /// The machine falls silent, and its log loses some or all of what was not synced.
    PowerCut,
    /// A kill, after which the data folder is empty.
    LostDisk,
    /// SIGTERM.
    Stop,
    /// SIGSTOP.
    Pause,
    SlowDisk,
    ClockDrift,
    WallClockStep,
    /// Nothing passes between the node and any other.
    Isolation,
    /// The nodes fall into two sides.
    Split,
    /// The node cannot send to some or all others, or they to it.
    OneWayCut,
    /// The node and one other lose each other, and both reach the rest.
    PartialCut,
    /// The node can be called but cannot call.
    NoDialling,
    SlowLink,
    ConnectionReset,
    BaselineChange,
    /// So many entries go through the metadata group that it cuts its log, and absent nodes need a snapshot.
    MetadataFlood,
}

#[derive(Debug)]
enum Repair {
    Start(usize),
    Resume(usize),
    Disk(usize),
    Links(Vec<(usize, usize)>),
    Baseline(usize, Vec<String>),
}

/// The faults of one episode, with the times at which they end.
pub struct Havoc<'a> {
    pub world: &'a mut World,
    /// A baseline change leaves at least this many seats.
    pub min_seats: usize,
    /// Whether a power cut may take acknowledged writes with it, as in log-only mode it does once it hits all copies.
    pub may_lose_tails: bool,
    /// Whether cuts are silent and last until every process is back.
    pub lasting_cuts: bool,
    /// Since when the first copy that a power cut has hit may lack writes.
    tail_since: Option<Duration>,
    repairs: Vec<(Duration, Repair)>,
}

impl<'a> Havoc<'a> {
    pub fn new(world: &'a mut World) -> Self {
        Self { world, min_seats: 1, may_lose_tails: false, lasting_cuts: false, tail_since: None, repairs: Vec::new() }
    }

    /// Inflicts the fault on the machine, or around it.
    pub fn inflict(&mut self, fault: Fault, machine: usize) -> Result<()> {
        let world = &mut *self.world;
        let (rng, target) = (&mut world.rng, &mut world.machines[machine]);
        let needs_process = matches!(fault, Fault::Kill | Fault::PowerCut | Fault::Stop | Fault::Pause);
        let needs_service = matches!(fault, Fault::BaselineChange | Fault::MetadataFlood);
        if needs_process && target.process().is_none() || needs_service && target.serving().is_none() {
            return Ok(());
        }
        let mut others: Vec<usize> = (0..world.setup.nodes).filter(|other| *other != machine).collect();
        others.shuffle(rng);
        let one_other = &others[..others.len().min(1)];
        let some_others = &others[..rng.random_range(one_other.len()..=others.len())];
        let rejects = world.setup.wiring == Wiring::Firewalled && !self.lasting_cuts && rng.random_bool(0.7);
        let cut = if rejects { Link::Rejecting } else { Link::Dropping };
        info!("{fault:?} at n{machine}");
        let repair = match fault {
            Fault::Kill => target.kill().map(|()| Some(Repair::Start(machine)))?,
            Fault::PowerCut => {
                if self.may_lose_tails && world.setup.storage == Storage::LogOnly {
                    world.workload.ledger.lock().forgive(target.synced_at());
                    self.tail_since.get_or_insert(target.synced_at());
                }
                target.cut_power().map(|()| Some(Repair::Start(machine)))?
            }
            Fault::LostDisk => {
                // It may have been the last to hold, and to serve, what that copy lacks.
                if let Some(since) = self.tail_since {
                    world.workload.ledger.lock().forgive(since);
                }
                let repair = target.process().map(|_| Repair::Start(machine));
                target.kill()?;
                target.wipe().map(|()| repair)?
            }
            Fault::Stop => {
                target.ask_to_stop();
                Some(Repair::Start(machine))
            }
            Fault::Pause => {
                target.set_paused(true);
                Some(Repair::Resume(machine))
            }
            Fault::SlowDisk => {
                target.disk_stall = between(rng, millis(10), millis(1000));
                Some(Repair::Disk(machine))
            }
            Fault::ClockDrift => {
                let rate = pick(rng, &[*RATES.start(), *RATES.end()]);
                target.adjust_clock(|clock| clock.set_rate(rate));
                None
            }
            Fault::WallClockStep => {
                let (skew, ahead) = (between(rng, millis(10), Duration::from_secs(86_400)), rng.random());
                target.adjust_clock(|clock| clock.set_skew(skew, ahead));
                None
            }
            Fault::Isolation => set_links(both_ways(&[machine], &others), cut),
            Fault::Split => {
                let (near, far) = others.split_at(others.len().saturating_sub(1) / 2);
                set_links(both_ways(&[near, &[machine]].concat(), far), cut)
            }
            Fault::OneWayCut if rng.random() => set_links(one_way(&[machine], some_others), cut),
            Fault::OneWayCut => set_links(one_way(some_others, &[machine]), cut),
            Fault::PartialCut => set_links(both_ways(&[machine], one_other), cut),
            Fault::NoDialling => set_links(one_way(&[machine], some_others), Link::NoDialling),
            Fault::SlowLink => {
                set_links(both_ways(&[machine], some_others), Link::Slow(between(rng, millis(20), millis(1200))))
            }
            Fault::ConnectionReset => {
                network::with(|network| some_others.iter().for_each(|&other| network.reset_between(machine, other)));
                None
            }
            Fault::MetadataFlood => {
                let cluster = target.serving().expect("that was checked").cluster().clone();
                target.spawn(async move {
                    let proposals = (0..FLOOD).map(|_| cluster.propose(Command::SetState(ClusterState::Active)));
                    stream::iter(proposals).buffer_unordered(FLOOD_AT_ONCE).all(|it| ready(it.is_ok())).await;
                });
                None
            }
            Fault::BaselineChange => {
                let before = world.newest().baseline.seats().iter().map(|seat| seat.consistent_id.clone()).collect();
                let seats = draw_baseline(world, self.min_seats);
                change_baseline(world, machine, seats);
                // Taking it back returns partitions to nodes that may still get frames from the last time.
                Some(Repair::Baseline(machine, before)).filter(|_| world.rng.random())
            }
        };
        if let Some(repair) = repair {
            let due = match repair {
                Repair::Links(_) if self.lasting_cuts => Duration::MAX,
                Repair::Baseline(..) => clock::now() + between(&mut world.rng, millis(20), millis(2000)),
                _ => clock::now() + draw_length(&mut world.rng),
            };
            self.repairs.push((due, repair));
        }
        world.count(format!("fault: {fault:?}"));
        if world.newest().summary().partitions_to_move > 0 {
            world.count(if fault == Fault::BaselineChange { "mid-move: baseline changes" } else { "mid-move: faults" });
        }
        world.workload.burst(BURST_AT_FAULT);
        Ok(())
    }

    /// Lets some time pass, and ends the faults that are due. Half the time it stops just after a change of the metadata,
    /// so that the next fault meets a failover, a handover or an admission half done.
    pub fn linger(&mut self) -> Result<()> {
        if self.world.rng.random() {
            let time = between(&mut self.world.rng, millis(2), millis(3000));
            self.run(clock::now() + time, u64::MAX)?;
        } else {
            let version = self.world.newest().version + pick(&mut self.world.rng, &[1, 1, 2, 3]);
            self.run(clock::now() + millis(2500), version)?;
        }
        self.stir()
    }

    /// Returns within a few round trips, while requests are under way.
    pub fn stir(&mut self) -> Result<()> {
        self.world.workload.volley(&mut self.world.machines);
        let round_trip = 2 * self.world.setup.latency + self.world.setup.disk_time;
        let time = between(&mut self.world.rng, round_trip / 8, round_trip * 5);
        self.run(clock::now() + time, u64::MAX)
    }

    /// Lets every fault run its course.
    pub fn end(mut self) -> Result<()> {
        while let Some(due) = self.repairs.iter().map(|(due, _)| *due).filter(|due| *due != Duration::MAX).min() {
            self.run(due, u64::MAX)?;
        }
        while let Some((_, repair)) = self.repairs.pop() {
            self.linger()?;
            self.repair(repair)?;
        }
        Ok(())
    }

    /// Runs until `end` or that version of the metadata, making the repairs that come due.
    fn run(&mut self, end: Duration, version: u64) -> Result<()> {
        loop {
            self.repairs.sort_by_key(|(due, _)| Reverse(*due));
            let stop = self.repairs.last().map_or(end, |(due, _)| end.min(*due));
            self.world.run(stop.saturating_sub(clock::now()), version)?;
            let Some((_, repair)) = self.repairs.pop_if(|(due, _)| *due <= clock::now()) else { return Ok(()) };
            self.repair(repair)?;
        }
    }

    fn repair(&mut self, repair: Repair) -> Result<()> {
        let machines = &mut self.world.machines;
        if let Repair::Start(machine) = repair
            && let Some(process) = machines[machine].process()
        {
            // Otherwise the restart that belongs to another fault has come first.
            if process.is_stopping() {
                self.repairs.push((clock::now() + RESTART_RETRY, repair));
            }
            return Ok(());
        }
        info!("repair: {repair:?}");
        match repair {
            Repair::Start(machine) => machines[machine].start()?,
            Repair::Baseline(machine, seats) => change_baseline(self.world, machine, seats),
            Repair::Resume(machine) => machines[machine].set_paused(false),
            Repair::Disk(machine) => machines[machine].disk_stall = Duration::ZERO,
            Repair::Links(links) => {
                network::with(|network| {
                    links.into_iter().for_each(|(from, to)| network.set_link(from, to, Link::Open))
                });
            }
        }
        self.world.workload.burst(BURST_AT_REPAIR);
        Ok(())
    }
}

/// Mostly around the lease and the 1.5 s that make a node offline. Some outlast the 10 s that make it gone and the 15 s
/// of a request, and a few the minute for which answers are remembered.
fn draw_length(rng: &mut impl Rng) -> Duration {
    match rng.random_range(0..400) {
        0 => between(rng, millis(60_000), millis(70_000)),
        1..20 => between(rng, millis(8000), millis(17_000)),
        20..220 => between(rng, millis(1000), millis(7000)),
        _ => between(rng, millis(5), millis(1500)),
    }
}

/// The consistent ids of a new baseline; often of all nodes, or clusters would dwindle.
pub fn draw_baseline(world: &mut World, min_seats: usize) -> Vec<String> {
    let mut seats: Vec<String> = (0..world.setup.nodes).map(name).collect();
    seats.shuffle(&mut world.rng);
    if world.rng.random_bool(0.7) {
        seats.truncate(world.rng.random_range(min_seats.min(seats.len())..=seats.len()));
    }
    seats.sort();
    seats
}

/// It goes straight to the metadata group, since the command's check for room would refuse it under most faults.
fn change_baseline(world: &mut World, machine: usize, ids: Vec<String>) {
    let Some(cluster) = world.machines[machine].serving().map(|grid| grid.cluster().clone()) else { return };
    world.machines[machine].spawn(async move {
        let outcome = cluster.propose(Command::ChangeBaseline { change: BaselineChange::Set, ids: ids.clone() }).await;
        info!(?ids, ?outcome, "the baseline change has returned");
    });
}

fn one_way(from: &[usize], to: &[usize]) -> Vec<(usize, usize)> {
    from.iter().flat_map(|&from| to.iter().map(move |&to| (from, to))).collect()
}

fn both_ways(one: &[usize], other: &[usize]) -> Vec<(usize, usize)> {
    [one_way(one, other), one_way(other, one)].concat()
}

fn set_links(links: Vec<(usize, usize)>, link: Link) -> Option<Repair> {
    info!("{link:?}: {links:?}");
    network::with(|network| links.iter().for_each(|&(from, to)| network.set_link(from, to, link)));
    Some(Repair::Links(links))
}
