//! The clients. They ask any node that serves, without waiting for each other, and most densely just after something
//! has happened: the windows in which a grid can go wrong are milliseconds long.
//!
//! Those of single keys, the registers, are here. They set the pace for the [`Bank`] and the [`Audience`].

use std::sync::Arc;
use std::time::Duration;

use firesteel_grid::{Error, Grid, KeyOp};
use firesteel_metadata::{Assignment, Epoch, ExpiryPolicy, Lifetime, Metadata, PARTITIONS, PartitionId, cache_id};
use firesteel_simulation::{Change, Condition, Key, Place, Request, Ticket, Value};
use futures::FutureExt;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tracing::debug;

use crate::audience::Audience;
use crate::bank::Bank;
use crate::clock::{self, between, millis};
use crate::ledger::{Ledger, Tasks};
use crate::machine::Machine;
use crate::setup::{CACHE, Setup, pick};
use crate::values::{BULKY, FLEETING, decode, encode, execute};

/// A small key's partition is its remainder. So each partition has one key that is contended,
const HOT: Key = PARTITIONS as Key;
/// and three that a returning copy has mostly kept.
const COLD: Key = 4 * HOT;
const BULKY_KEYS: Key = 12;
const MAX_IN_FLIGHT_PER_NODE: usize = 8;
/// Those that look for a stale read get in even so.
const MAX_PROBES_PER_NODE: usize = 16;
const VOLLEY: usize = 8;
const CALM_GAP: Duration = millis(150);
const BURST_GAP: Duration = millis(15);
/// How many requests come with an errand for the bank, and how many with a new listener.
const BANK_SHARE: f64 = 0.5;
const AUDIENCE_SHARE: f64 = 0.1;

pub struct Workload {
    pub ledger: Arc<Mutex<Ledger>>,
    pub bank: Bank,
    pub audience: Audience,
    rng: SmallRng,
    bulky: bool,
    requests: Tasks,
    last_value: Value,
    due: Duration,
    burst_left: u32,
    /// The key that most of the present burst goes to.
    focus: Key,
}

impl Workload {
    pub fn new(mut rng: SmallRng, setup: &Setup) -> Self {
        let ledger = Arc::<Mutex<Ledger>>::default();
        Self {
            bank: Bank::new(ledger.clone(), SmallRng::from_rng(&mut rng), setup),
            audience: Audience::new(ledger.clone(), SmallRng::from_rng(&mut rng), setup),
            ledger,
            rng,
            bulky: setup.bulky,
            requests: Tasks::new(setup.nodes),
            last_value: 0,
            due: Duration::MAX,
            burst_left: 0,
            focus: 0,
        }
    }

    /// Every key that has a history.
    pub fn keys(&self) -> impl Iterator<Item = Key> + use<> {
        (0..COLD).chain((0..if self.bulky { BULKY_KEYS } else { 0 }).map(|index| BULKY + index * HOT))
    }

    /// Those, and the ones that expire.
    pub fn all_keys(&self) -> impl Iterator<Item = Key> + use<> {
        self.keys().chain(FLEETING..FLEETING + COLD)
    }

    pub fn set_running(&mut self, running: bool) {
        self.due = if running { clock::now() } else { Duration::MAX };
    }

    pub fn is_idle(&self) -> bool {
        self.requests.count() == 0
    }

    /// The next `requests` come quickly.
    pub fn burst(&mut self, requests: u32) {
        if self.burst_left == 0 && self.due != Duration::MAX {
            (self.due, self.focus) = (clock::now(), self.rng.random_range(0..HOT));
        }
        self.burst_left = self.burst_left.max(requests);
    }

    pub fn due(&self) -> Duration {
        self.due
    }

    /// Sends the request that is due.
    pub fn step(&mut self, machines: &mut [Machine]) {
        let gap = if self.burst_left > 0 { BURST_GAP } else { CALM_GAP };
        self.due = clock::now() + between(&mut self.rng, gap / 30, gap * 3);
        self.burst_left = self.burst_left.saturating_sub(1);
        self.send_any(machines);
    }

    /// Sends several requests at once, for a fault to catch under way.
    pub fn volley(&mut self, machines: &mut [Machine]) {
        (0..VOLLEY).for_each(|_| self.send_any(machines));
    }

    /// Writes a key on the node that has just become its primary.
    pub fn greet_primary(&mut self, machine: &mut Machine, key: Key) {
        if self.due != Duration::MAX {
            let put = self.fresh_put();
            self.send(machine, key, put, MAX_PROBES_PER_NODE);
        }
    }

    /// Reads each key that has just been written on any node that still takes itself for its primary, and should know
    /// better than to answer.
    pub fn tempt_deposed(&mut self, machines: &mut [Machine], newest: &Metadata) {
        let written = std::mem::take(&mut self.ledger.lock().just_written);
        for key in written {
            let is_deposed = |grid: &Grid| {
                let leads = |metadata: &Metadata| {
                    assignment(metadata, (CACHE, key)).is_some_and(|it| it.primary == Some(grid.cluster().node_id()))
                };
                !leads(newest) && leads(&grid.metadata())
            };
            for machine in machines.iter_mut().filter(|machine| machine.serving().is_some_and(is_deposed)) {
                self.send(machine, key, Request::Get, MAX_PROBES_PER_NODE);
            }
        }
    }

    fn send_any(&mut self, machines: &mut [Machine]) {
        if self.rng.random_bool(BANK_SHARE) {
            self.bank.send_any(machines);
        }
        if self.rng.random_bool(AUDIENCE_SHARE) {
            self.audience.admit(machines);
        }
        let machine = &mut machines[self.rng.random_range(0..machines.len())];
        let key = match self.rng.random_range(0..100) {
            0..35 if self.burst_left > 0 => self.focus,
            0..82 => self.rng.random_range(0..HOT),
            82 if self.bulky => BULKY + self.rng.random_range(0..BULKY_KEYS) * HOT,
            82..94 => self.rng.random_range(HOT..COLD),
            _ => {
                let (key, life) = (FLEETING + self.rng.random_range(0..COLD), self.rng.random_range(1..3000));
                let put = self.fresh_put();
                return self.requests.spawn(machine, MAX_IN_FLIGHT_PER_NODE, |grid| put_fleeting(grid, key, put, life));
            }
        };
        let request = self.draw_request(key);
        self.send(machine, key, request, 0);
    }

    fn send(&self, machine: &mut Machine, key: Key, request: Request, allowance: usize) {
        let node = machine.index;
        let call = |grid| self.call(node, grid, key, request).map(drop);
        self.requests.spawn(machine, MAX_IN_FLIGHT_PER_NODE + allowance, call);
    }

    pub fn fresh_put(&mut self) -> Request {
        Request::Write(Condition::Always, self.fresh_value())
    }

    fn fresh_value(&mut self) -> Option<Value> {
        self.last_value += 1;
        Some(self.last_value)
    }

    fn draw_request(&mut self, key: Key) -> Request {
        let expected = self.ledger.lock().last_found.get(&key).map_or(Condition::Absent, |it| Condition::Equals(*it));
        match self.rng.random_range(0..100) {
            0..45 => Request::Get,
            45..72 => self.fresh_put(),
            72..88 => Request::Write(expected, self.fresh_value()),
            88..93 => Request::Write(Condition::Absent, self.fresh_value()),
            _ => Request::Write(pick(&mut self.rng, &[Condition::Always, expected]), None),
        }
    }

    /// One recorded request, to be run on that node.
    pub fn call(
        &self,
        node: usize,
        grid: Grid,
        key: Key,
        request: Request,
    ) -> impl Future<Output = Result<(), Error>> + use<> {
        let ledger = self.ledger.clone();
        async move {
            let cache = grid.cache(cache_id(CACHE)).ok_or(Error::NoSuchCache(cache_id(CACHE)))?;
            let ticket = ledger.lock().history.call(clock::now(), node, key, request);
            let (called, born) = ((clock::now(), grid.metadata().version), born(&grid.metadata(), (CACHE, key)));
            let under_way = UnderWay { ledger: &ledger, grid: &grid, key, ticket, born };
            let result = execute(&grid, &cache, encode(key, request)).await;
            drop(under_way);
            let ledger = &mut *ledger.lock();
            match result.as_ref().map(|outcome| decode(key, outcome)) {
                Ok(Ok(found)) => {
                    debug!(key, ?request, ?found, "answered");
                    ledger.history.answer(clock::now(), ticket, found);
                    let change = Change { place: (CACHE, key), old: found, new: request.apply(found) };
                    if change.new != change.old {
                        ledger.just_written.push(key);
                        ledger.feeds.acknowledge(change, called, clock::now());
                    }
                    ledger.last_found.remove(&key);
                    ledger.last_found.extend(change.new.map(|value| (key, value)));
                }
                Ok(Err(garbage)) => ledger.object(format!("n{node} answers key {key} with {garbage}")),
                Err(error) => {
                    debug!(key, ?request, %error, "failed");
                    match error {
                        Error::Unavailable { in_doubt: false, .. } | Error::Lost { .. } => {
                            ledger.history.refuse(ticket)
                        }
                        Error::Unavailable { in_doubt: true, .. } => {}
                        Error::InDoubt(cause) if matches!(**cause, Error::Lost { .. }) => {}
                        _ => ledger.object(format!("n{node} fails key {key} with: {error}")),
                    }
                }
            }
            result.map(drop)
        }
    }
}

/// Notes that a request has outlived its partition's data, whether it then returns or dies with its node.
struct UnderWay<'a> {
    ledger: &'a Mutex<Ledger>,
    grid: &'a Grid,
    key: Key,
    ticket: Ticket,
    born: Option<Epoch>,
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        if born(&self.grid.metadata(), (CACHE, self.key)) != self.born {
            self.ledger.lock().history.repeat(self.ticket);
        }
    }
}

/// When the key's partition last began empty.
pub fn born(metadata: &Metadata, place: Place) -> Option<Epoch> {
    Some(assignment(metadata, place)?.born)
}

pub fn assignment(metadata: &Metadata, (cache, key): Place) -> Option<&Assignment> {
    Some(metadata.tables.get(&metadata.caches.get(&cache_id(cache))?.table)?.assignment(PartitionId::of_hash(key)))
}

async fn put_fleeting(grid: Grid, key: Key, put: Request, life_millis: u64) {
    let Some(cache) = grid.cache(cache_id(CACHE)) else { return };
    let life = Lifetime::Millis(life_millis);
    let expiry = Some(ExpiryPolicy { create: life, update: life, ..ExpiryPolicy::default() });
    let _ = execute(&grid, &cache, KeyOp { expiry, ..encode(key, put) }).await;
}
