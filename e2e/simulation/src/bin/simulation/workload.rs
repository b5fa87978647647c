//! The clients. They ask any node that serves, without waiting for each other, and most densely just after something
//! has happened: the windows in which a grid can go wrong are milliseconds long.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firesteel_grid::{Action, Cache, Condition as When, Error, Grid, KeyOp, Outcome, Want};
use firesteel_metadata::{Assignment, Epoch, ExpiryPolicy, Lifetime, Metadata, PARTITIONS, PartitionId, cache_id};
use firesteel_simulation::{Condition, History, Key, Request, Ticket, Value};
use futures::FutureExt;
use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::SmallRng;
use tracing::debug;

use crate::clock::{self, between, millis};
use crate::machine::Machine;
use crate::setup::{CACHE, pick};

/// A small key's partition is its remainder. So each partition has one key that is contended,
const HOT: Key = PARTITIONS as Key;
/// and three that a returning copy has mostly kept.
const COLD: Key = 4 * HOT;
/// Keys from here on share the first partition, and fill it to more than two chunks of a move.
const BULKY: Key = 1024;
const BULKY_KEYS: Key = 12;
const BULKY_BYTES: usize = 48 << 10;
/// Keys from here on expire by their primary's wall clock. They are in no history, but their copies must agree.
const FLEETING: Key = 2048;
/// Requests that are stuck on one node must not crowd out the others.
const MAX_IN_FLIGHT_PER_NODE: usize = 8;
/// Those that look for a stale read get in even so.
const MAX_PROBES_PER_NODE: usize = 16;
const VOLLEY: usize = 8;
const CALM_GAP: Duration = millis(150);
const BURST_GAP: Duration = millis(15);

/// What the clients' tasks share.
#[derive(Default)]
pub struct Ledger {
    pub history: History,
    /// An answer that no fault excuses.
    pub outrage: Option<String>,
    /// What a compare-and-set on each key would expect.
    last_found: BTreeMap<Key, Value>,
    just_written: Vec<Key>,
}

pub struct Workload {
    pub ledger: Arc<Mutex<Ledger>>,
    rng: SmallRng,
    bulky: bool,
    /// For each node, a token that each of its requests holds a clone of.
    in_flight: Vec<Arc<()>>,
    last_value: Value,
    due: Duration,
    burst_left: u32,
    /// The key that most of the present burst goes to.
    focus: Key,
}

impl Workload {
    pub fn new(rng: SmallRng, nodes: usize, bulky: bool) -> Self {
        let in_flight = (0..nodes).map(|_| Arc::new(())).collect();
        Self {
            ledger: Arc::default(),
            rng,
            bulky,
            in_flight,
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

    pub fn set_running(&mut self, running: bool) {
        self.due = if running { clock::now() } else { Duration::MAX };
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.iter().all(|token| Arc::strong_count(token) == 1)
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
                    assignment(metadata, key).is_some_and(|it| it.primary == Some(grid.cluster().node_id()))
                };
                !leads(newest) && leads(&grid.metadata())
            };
            for machine in machines.iter_mut().filter(|machine| machine.serving().is_some_and(is_deposed)) {
                self.send(machine, key, Request::Get, MAX_PROBES_PER_NODE);
            }
        }
    }

    fn send_any(&mut self, machines: &mut [Machine]) {
        let machine = &mut machines[self.rng.random_range(0..machines.len())];
        let key = match self.rng.random_range(0..100) {
            0..35 if self.burst_left > 0 => self.focus,
            0..82 => self.rng.random_range(0..HOT),
            82 if self.bulky => BULKY + self.rng.random_range(0..BULKY_KEYS) * HOT,
            82..94 => self.rng.random_range(HOT..COLD),
            _ => {
                let (key, life) = (FLEETING + self.rng.random_range(0..COLD), self.rng.random_range(1..3000));
                return self.spawn(machine, 0, |grid| put_fleeting(grid, key, life));
            }
        };
        let request = self.draw_request(key);
        self.send(machine, key, request, 0);
    }

    fn send(&self, machine: &mut Machine, key: Key, request: Request, allowance: usize) {
        let node = machine.index;
        self.spawn(machine, allowance, |grid| self.call(node, grid, key, request).map(drop));
    }

    /// Does nothing if the node does not serve, or has more than `allowance` requests beyond its share.
    fn spawn<F>(&self, machine: &mut Machine, allowance: usize, request: impl FnOnce(Grid) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let in_flight = &self.in_flight[machine.index];
        let has_room = Arc::strong_count(in_flight) <= MAX_IN_FLIGHT_PER_NODE + allowance;
        if let Some(grid) = machine.serving().filter(|_| has_room) {
            let token = in_flight.clone();
            machine.spawn(request(grid.clone()).map(move |()| drop(token)));
        }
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
            let under_way = UnderWay { ledger: &ledger, grid: &grid, key, ticket, born: born(&grid.metadata(), key) };
            let result = execute(&grid, &cache, encode(key, request)).await;
            drop(under_way);
            let ledger = &mut *ledger.lock();
            match result.as_ref().map(|outcome| decode(key, outcome)) {
                Ok(Ok(found)) => {
                    debug!(key, ?request, ?found, "answered");
                    ledger.history.answer(clock::now(), ticket, found);
                    ledger.just_written.extend((request.apply(found) != found).then_some(key));
                    ledger.last_found.remove(&key);
                    ledger.last_found.extend(request.apply(found).map(|value| (key, value)));
                }
                Ok(Err(garbage)) => ledger.outrage = Some(format!("n{node} answers key {key} with {garbage}")),
                Err(error) => {
                    debug!(key, ?request, %error, "failed");
                    match error {
                        Error::Unavailable { in_doubt: false, .. } | Error::Lost { .. } => {
                            ledger.history.refuse(ticket)
                        }
                        Error::Unavailable { in_doubt: true, .. } => {}
                        Error::InDoubt(cause) if matches!(**cause, Error::Lost { .. }) => {}
                        _ => ledger.outrage = Some(format!("n{node} fails key {key} with: {error}")),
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
        if born(&self.grid.metadata(), self.key) != self.born {
            self.ledger.lock().history.repeat(self.ticket);
        }
    }
}

/// When the key's partition last began empty.
pub fn born(metadata: &Metadata, key: Key) -> Option<Epoch> {
    Some(assignment(metadata, key)?.born)
}

pub fn assignment(metadata: &Metadata, key: Key) -> Option<&Assignment> {
    Some(metadata.tables.values().next()?.assignment(PartitionId::of_hash(key)))
}

/// As a connector does it: by the fast path if that will do.
async fn execute(grid: &Grid, cache: &Cache, op: KeyOp<Bytes>) -> Result<Outcome<Bytes>, Error> {
    let action = match &op.action {
        Action::Get => Action::Get,
        Action::Contains => Action::Contains,
        Action::Write { when, value, want } => {
            let when = match when {
                When::Always => When::Always,
                When::Absent => When::Absent,
                When::Present => When::Present,
                When::Equals(expected) => When::Equals(&expected[..]),
            };
            Action::Write { when, value: value.as_deref(), want: *want }
        }
    };
    let copy = |outcome: Outcome<&[u8]>| match outcome {
        Outcome::Flag(flag) => Outcome::Flag(flag),
        Outcome::Value(value) => Outcome::Value(value.map(Bytes::copy_from_slice)),
    };
    match cache.try_execute(grid.now(), &KeyOp { key: &op.key[..], action, expiry: op.expiry }, copy) {
        Some(outcome) => Ok(outcome),
        None => cache.execute(op).await,
    }
}

async fn put_fleeting(grid: Grid, key: Key, life_millis: u64) {
    let Some(cache) = grid.cache(cache_id(CACHE)) else { return };
    let life = Lifetime::Millis(life_millis);
    let expiry = Some(ExpiryPolicy { create: life, update: life, ..ExpiryPolicy::default() });
    let put = encode(key, Request::Write(Condition::Always, Some(life_millis as Value)));
    let _ = execute(&grid, &cache, KeyOp { expiry, ..put }).await;
}

fn encode(key: Key, request: Request) -> KeyOp<Bytes> {
    const INT: u8 = 3;
    let action = match request {
        Request::Get => Action::Get,
        Request::Write(condition, value) => {
            let when = match condition {
                Condition::Always => When::Always,
                Condition::Absent => When::Absent,
                Condition::Equals(expected) => When::Equals(bytes_of(key, expected)),
            };
            Action::Write { when, value: value.map(|value| bytes_of(key, value)), want: Want::Previous }
        }
    };
    KeyOp { key: [&[INT][..], &key.to_le_bytes()].concat().into(), action, expiry: None }
}

/// A binary byte array that begins with the value and the key, and whose length follows from them.
fn bytes_of(key: Key, value: Value) -> Bytes {
    const BYTE_ARRAY: u8 = 12;
    let padding = if (BULKY..FLEETING).contains(&key) { BULKY_BYTES } else { value as usize % 64 };
    let length = (8 + padding) as i32;
    let mut bytes = [&[BYTE_ARRAY][..], &length.to_le_bytes(), &value.to_le_bytes(), &key.to_le_bytes()].concat();
    bytes.resize(bytes.len() + padding, value as u8);
    bytes.into()
}

fn decode(key: Key, outcome: &Outcome<Bytes>) -> Result<Option<Value>, String> {
    let Outcome::Value(found) = outcome else { return Err("a flag".into()) };
    let Some(bytes) = found else { return Ok(None) };
    let value = bytes.get(5..).and_then(<[u8]>::first_chunk).map(|value| Value::from_le_bytes(*value));
    match value.filter(|value| bytes_of(key, *value) == bytes) {
        Some(value) => Ok(Some(value)),
        None => Err(format!("{} bytes that nobody wrote there", bytes.len())),
    }
}
