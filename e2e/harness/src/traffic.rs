//! Clients that keep reading and writing, and check each reply against a [`Ledger`].
//!
//! Each key has one writer, with one request in flight, so the right answer to every read is known. A writer reads a
//! key before it overwrites it: otherwise the next write would hide the loss of the last.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};
use tokio::task::JoinHandle;

use crate::{
    Ledger,
    ledger::{NextWrite, Record},
    thin::{self, Cache},
    value, wait,
};

/// Enough that a fault catches writes at every stage of their way.
const WRITERS_PER_CONNECTION: usize = 8;

#[derive(Clone, Copy)]
pub enum Write {
    Put,
    /// Also shows a write that was applied twice, which would return itself as the old value.
    GetAndPut,
}

pub struct Traffic {
    shared: Arc<Shared>,
    writers: Vec<Writer>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    longest_stall_micros: AtomicU64,
}

struct Writer {
    address: SocketAddr,
    writes: Arc<AtomicU64>,
    /// Ends at its first error.
    task: JoinHandle<(Vec<Record>, Result<()>)>,
}

impl Traffic {
    /// Shares the ledger's keys out among writers on each of these connections.
    pub fn start(mut ledger: Ledger, caches: &[Cache], write: Write) -> Self {
        ledger.records.shuffle(&mut SmallRng::seed_from_u64(0));
        let shared = Arc::new(Shared::default());
        let share = ledger.records.len().div_ceil(caches.len() * WRITERS_PER_CONNECTION);
        let writers = ledger.records.chunks(share).zip(caches.iter().cycle()).map(|(records, cache)| {
            let (address, writes) = (cache.connection().address(), Arc::new(AtomicU64::new(0)));
            let (mut records, cache, shared, count) = (records.to_vec(), cache.clone(), shared.clone(), writes.clone());
            let task = tokio::spawn(async move {
                let outcome = keep_writing(&cache, &mut records, write, &shared, &count).await;
                (records, outcome)
            });
            Writer { address, writes, task }
        });
        Self { writers: writers.collect(), shared }
    }

    /// Waits until each writer has had this many more writes acknowledged, or has ended.
    pub async fn advance(&self, writes: u64) -> Result<()> {
        let goals: Vec<_> = self.writers.iter().map(|writer| writer.writes.load(Relaxed) + writes).collect();
        wait::until("the writers make progress", async || {
            for (writer, &goal) in self.writers.iter().zip(&goals) {
                let left = goal.saturating_sub(writer.writes.load(Relaxed));
                ensure!(left == 0 || writer.task.is_finished(), "one at {} has {left} writes to go", writer.address);
            }
            Ok(())
        })
        .await
    }

    /// The longest that any writer went between two acknowledged writes, since the last call.
    pub fn take_longest_stall(&self) -> Duration {
        Duration::from_micros(self.shared.longest_stall_micros.swap(0, Relaxed))
    }

    /// Fails if any writer met a wrong value or an error, other than losing its connection to a node in `ended`.
    pub async fn stop(self, ended: &[SocketAddr]) -> Result<Ledger> {
        self.stop_excusing(|address, error| ended.contains(&address) && matches!(error, thin::Error::Disconnected(_)))
            .await
    }

    /// For when more nodes have died than the cache can bear: it may then refuse, but still gives no wrong value.
    pub async fn stop_after_outage(self) -> Result<Ledger> {
        self.stop_excusing(|_, error| !matches!(error, thin::Error::Protocol(_))).await
    }

    async fn stop_excusing(self, excused: impl Fn(SocketAddr, &thin::Error) -> bool) -> Result<Ledger> {
        self.shared.stop.store(true, Relaxed);
        let mut ledger = Ledger { records: Vec::new() };
        for Writer { address, task, .. } in self.writers {
            let joined = tokio::time::timeout(wait::DEADLINE, task).await;
            let (records, outcome) = joined.with_context(|| format!("{address} never answered a request"))??;
            match outcome {
                Err(error) if error.downcast_ref().is_some_and(|error| excused(address, error)) => {}
                outcome => outcome.with_context(|| format!("a client of {address} failed"))?,
            }
            ledger.records.extend(records);
        }
        Ok(ledger)
    }
}

async fn keep_writing(
    cache: &Cache,
    records: &mut [Record],
    write: Write,
    shared: &Shared,
    writes: &AtomicU64,
) -> Result<()> {
    let mut last_write = Instant::now();
    for index in (0..records.len()).cycle().take_while(|_| !shared.stop.load(Relaxed)) {
        let record = &mut records[index];
        overwrite(cache, record, write).await.with_context(|| format!("at key {}", record.key))?;
        let previous = std::mem::replace(&mut last_write, Instant::now());
        shared.longest_stall_micros.fetch_max((last_write - previous).as_micros() as u64, Relaxed);
        writes.fetch_add(1, Relaxed);
    }
    Ok(())
}

async fn overwrite(cache: &Cache, record: &mut Record, write: Write) -> Result<()> {
    record.observe(cache.get(record.key).await.context("get")?.as_deref()).context("get")?;
    let new = value(record.key, record.version + 1);
    record.next = NextWrite::InDoubt;
    match write {
        Write::Put => cache.put(record.key, &new).await.context("put")?,
        Write::GetAndPut => {
            let old = cache.get_and_put(record.key, &new).await.context("getAndPut")?;
            record.next = NextWrite::NotSent;
            record.observe(old.as_deref()).context("the old value from getAndPut")?;
        }
    }
    (record.version, record.next) = (record.version + 1, NextWrite::NotSent);
    Ok(())
}
