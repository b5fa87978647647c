//! The load generator. It shares the machine with the servers, so it spends one read and one write on each batch of
//! replies and allocates nothing for a request.
//!
//! Each connection owns some of the keys, all with their primary on the node that it talks to, as a partition-aware
//! client would arrange. It walks them in a fixed random order and never has one key in flight twice, so it knows
//! what every get has to return, down to the last byte.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use firesteel_e2e::{
    Ledger,
    thin::{
        self, CacheSpec,
        wire::{Reader, Reply, Writer, cache_id, op, split_frame},
    },
    value, wait,
};
use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
};

use crate::{
    Plan,
    servers::{Servers, System},
};

pub const KEYS: i64 = 100_000;
const READ_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub enum Operation {
    Get,
    Put,
}

#[derive(Clone, Copy)]
pub struct Load {
    pub operation: Operation,
    pub connections_per_node: usize,
    /// On each connection. A reply is followed by the next request at once.
    pub in_flight: usize,
}

pub struct Sample {
    pub operations: u64,
    pub elapsed: Duration,
    pub server_cpu: Duration,
}

#[derive(Clone, Copy)]
struct Key {
    key: i64,
    version: u32,
}

/// Servers with a loaded cache, and what it holds.
pub struct Subject {
    servers: Servers,
    cache_id: i32,
    /// For each node, the keys of which it is the primary.
    keys: Vec<Vec<Key>>,
}

impl Subject {
    pub async fn start(plan: &Plan, system: System, nodes: usize, spec: CacheSpec) -> Result<Self> {
        let (servers, cache) = Servers::with_cache(plan, system, nodes, spec).await?;
        Ledger::load(&cache, KEYS).await?;
        let map = servers.balanced(spec).await?;
        let mut order: Vec<_> = (0..KEYS).map(|key| Key { key, version: 0 }).collect();
        order.shuffle(&mut SmallRng::seed_from_u64(0));
        let mut keys = Vec::new();
        for node in servers.nodes() {
            let uuid = node.connect().await?.node();
            keys.push(order.iter().copied().filter(|entry| map.primary(entry.key) == uuid).collect::<Vec<_>>());
        }
        ensure!(keys.iter().map(Vec::len).sum::<usize>() == order.len(), "the partition map names an unknown node");
        Ok(Self { servers, cache_id: cache_id(spec.name), keys })
    }

    pub async fn run(&mut self, load: Load, duration: Duration) -> Result<Sample> {
        self.run_until(load, Extent::For(duration)).await
    }

    /// Checks that every acknowledged put is there, and stops the servers.
    pub async fn finish(mut self) -> Result<()> {
        let read_back = Load { operation: Operation::Get, connections_per_node: 1, in_flight: 64 };
        self.run_until(read_back, Extent::EachKeyOnce).await?;
        self.servers.finish()
    }

    async fn run_until(&mut self, load: Load, extent: Extent) -> Result<Sample> {
        let mut lanes = Vec::new();
        for (node, keys) in self.keys.iter_mut().enumerate() {
            let keys = std::mem::take(keys);
            for share in keys.chunks(keys.len().div_ceil(load.connections_per_node)) {
                let (stream, _) = thin::handshake(self.servers.node(node).client_address()).await?;
                lanes.push(Lane::new(node, stream, self.cache_id, load, share.to_vec()));
            }
        }

        let (cpu_before, start) = (self.servers.cpu_time()?, Instant::now());
        let tasks: JoinSet<_> = lanes.into_iter().map(|lane| lane.run(start, extent)).collect();
        let lanes = tokio::time::timeout(extent.duration() + wait::DEADLINE, tasks.join_all()).await;
        let (elapsed, server_cpu) = (start.elapsed(), self.servers.cpu_time()? - cpu_before);

        let mut operations = 0;
        for lane in lanes.context("a request was never answered")? {
            let lane = lane?;
            operations += lane.sent as u64;
            self.keys[lane.node].extend(lane.keys);
        }
        Ok(Sample { operations, elapsed, server_cpu })
    }
}

#[derive(Clone, Copy)]
enum Extent {
    For(Duration),
    EachKeyOnce,
}

impl Extent {
    fn duration(self) -> Duration {
        match self {
            Self::For(duration) => duration,
            Self::EachKeyOnce => Duration::ZERO,
        }
    }
}

/// One connection. A request's id is the index of its key.
struct Lane {
    node: usize,
    stream: TcpStream,
    cache_id: i32,
    load: Load,
    keys: Vec<Key>,
    awaited: Vec<bool>,
    in_flight: usize,
    sent: usize,
}

impl Lane {
    fn new(node: usize, stream: TcpStream, cache_id: i32, load: Load, keys: Vec<Key>) -> Self {
        Self { node, stream, cache_id, load, awaited: vec![false; keys.len()], keys, in_flight: 0, sent: 0 }
    }

    async fn run(mut self, start: Instant, extent: Extent) -> Result<Self> {
        let (mut input, mut output) = (Vec::with_capacity(READ_BYTES), Vec::new());
        loop {
            let limit = match extent {
                Extent::For(duration) if start.elapsed() < duration => usize::MAX,
                Extent::For(_) => 0,
                Extent::EachKeyOnce => self.keys.len(),
            };
            self.top_up(limit, &mut output);
            if self.in_flight == 0 {
                return Ok(self);
            }
            // This cannot deadlock with the server's writes: all that is in flight fits the socket's buffers.
            self.stream.write_all(&output).await?;
            output.clear();

            ensure!(self.stream.read_buf(&mut input).await? > 0, "the server closed the connection");
            let mut unread = &input[..];
            while let Some((frame, rest)) = split_frame(unread) {
                self.check(Reply::parse(frame)?)?;
                unread = rest;
            }
            input.drain(..input.len() - unread.len());
        }
    }

    fn top_up(&mut self, limit: usize, output: &mut Vec<u8>) {
        while self.in_flight < self.load.in_flight && self.sent < limit {
            let index = self.sent % self.keys.len();
            if std::mem::replace(&mut self.awaited[index], true) {
                // Its last request has been overtaken by a whole lap.
                return;
            }
            let Key { key, version } = &mut self.keys[index];
            match self.load.operation {
                Operation::Get => {
                    Writer::request(output, op::GET, index as i64).i32(self.cache_id).u8(0).long(*key);
                }
                Operation::Put => {
                    *version += 1;
                    let mut request = Writer::request(output, op::PUT, index as i64);
                    request.i32(self.cache_id).u8(0).long(*key).bytes(&value(*key, *version));
                }
            }
            self.in_flight += 1;
            self.sent += 1;
        }
    }

    fn check(&mut self, Reply { id, outcome }: Reply) -> Result<()> {
        let awaited = self.awaited.get_mut(id as usize).is_some_and(std::mem::take);
        ensure!(awaited, "a reply has the id {id}, which no request in flight has");
        self.in_flight -= 1;
        let Key { key, version } = self.keys[id as usize];
        match self.load.operation {
            Operation::Get => {
                let found = Reader::whole(outcome?, Reader::bytes_or_null)?;
                ensure!(found == Some(&value(key, version)), "key {key} holds {found:?}, not its version {version}");
            }
            Operation::Put => Reader::whole(outcome?, |_| Ok(()))?,
        }
        Ok(())
    }
}
