//! Tellers that keep moving money between accounts in two caches, and audits of what they leave.
//!
//! In the same transaction as each transfer, a teller updates a journal of its own: the number of the attempt, and what
//! it has moved in all. So its next transaction shows whether the last one is there, and an audit can tell what each
//! account must hold, whatever was in doubt. An entry that is absent has its opening value.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::index};
use tokio::{task::JoinHandle, time::sleep};

use crate::{
    thin::{self, Cache, Connection, Locking, Transaction},
    wait,
};

/// Keys up to here are the accounts, and the journals follow.
const ACCOUNTS: usize = 24;
const TELLERS: usize = 8;
const OPENING_BALANCE: i64 = 1000;
/// After an error, so that a cluster that is down is not flooded.
const PAUSE: Duration = Duration::from_millis(10);

/// The names of the two caches.
pub type Branches = [&'static str; 2];

pub struct Bank {
    stop: Arc<AtomicBool>,
    tellers: Vec<(Arc<AtomicU64>, JoinHandle<Result<()>>)>,
}

impl Bank {
    /// The tellers spread over these nodes. Each turns to the next node when it loses its own, and now and then anyway.
    pub fn open(branches: Branches, nodes: &[SocketAddr]) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let start = |number| {
            let (commits, random) = (Arc::new(AtomicU64::new(0)), SmallRng::seed_from_u64(number as u64));
            let teller = Teller { number, branches, random, attempts: 0, possible: vec![0], commits: commits.clone() };
            (commits, tokio::spawn(teller.work(nodes.to_vec(), stop.clone())))
        };
        Self { tellers: (0..TELLERS).map(start).collect(), stop }
    }

    /// Waits until each teller has made this many more transfers. Fails if one has met a wrong journal.
    pub async fn advance(&mut self, transfers: u64) -> Result<()> {
        let goals: Vec<_> = self.tellers.iter().map(|(commits, _)| commits.load(Relaxed) + transfers).collect();
        for ((commits, task), goal) in self.tellers.iter_mut().zip(goals) {
            let progress = wait::until("a teller makes progress", async || {
                ensure!(commits.load(Relaxed) >= goal, "it has {commits:?} of {goal} transfers");
                Ok(())
            });
            tokio::select! {
                ended = task => return ended?.and(Err(anyhow::anyhow!("a teller has stopped"))),
                progress = progress => progress?,
            }
        }
        Ok(())
    }

    /// Returns how many transfers were acknowledged.
    pub async fn close(mut self) -> Result<u64> {
        // Each teller thus reads its journal after the last fault.
        self.advance(2).await?;
        self.stop.store(true, Relaxed);
        let mut total = 0;
        for (commits, task) in self.tellers {
            tokio::time::timeout(wait::DEADLINE, task).await.context("a transfer never ends")???;
            total += commits.load(Relaxed);
        }
        Ok(total)
    }

    /// Reads everything in one transaction, and checks each account against the journals. Returns how many transfers
    /// those count.
    pub async fn audit(branches: Branches, connection: &Connection) -> Result<u64> {
        // It may be the victim of a deadlock.
        let rows = wait::until("an audit commits", async || {
            let (transaction, mut rows) = (connection.begin(Locking::PessimisticRepeatableRead).await?, Vec::new());
            for key in (0..ACCOUNTS + TELLERS).rev() {
                rows.push(read(&branch(branches, connection, &transaction, key), key).await?);
            }
            transaction.commit().await?;
            Ok(rows)
        });
        check(rows.await?.into_iter().rev().collect())
    }
}

/// An account has its balance. A journal has what it has added to each account, its transfers and its last attempt.
type Row = Vec<i64>;
const TRANSFERS: usize = ACCOUNTS;
const ATTEMPT: usize = ACCOUNTS + 1;

fn check(rows: Vec<Row>) -> Result<u64> {
    let (accounts, journals) = rows.split_at(ACCOUNTS);
    let total: i64 = accounts.iter().map(|account| account[0]).sum();
    ensure!(total == ACCOUNTS as i64 * OPENING_BALANCE, "the total is {total}: {accounts:?}");
    let sum = |column: usize| journals.iter().map(|journal| journal[column]).sum::<i64>();
    for (key, account) in accounts.iter().enumerate() {
        let expected = OPENING_BALANCE + sum(key);
        ensure!(account[0] == expected, "account {key} holds {}, and by the journals {expected}", account[0]);
    }
    Ok(sum(TRANSFERS) as u64)
}

struct Teller {
    number: usize,
    branches: Branches,
    random: SmallRng,
    attempts: i64,
    /// The attempts that its journal may name: the last that is known to be there, and those in doubt since.
    possible: Vec<i64>,
    commits: Arc<AtomicU64>,
}

impl Teller {
    async fn work(mut self, nodes: Vec<SocketAddr>, stop: Arc<AtomicBool>) -> Result<()> {
        const TRANSFERS_PER_VISIT: usize = 20;
        for &node in nodes.iter().cycle().skip(self.number).take_while(|_| !stop.load(Relaxed)) {
            let visit = async {
                let connection = Connection::open(node).await?;
                for _ in (0..TRANSFERS_PER_VISIT).take_while(|_| !stop.load(Relaxed)) {
                    self.transfer(&connection).await?;
                }
                anyhow::Ok(())
            };
            let Err(error) = visit.await else { continue };
            match error.downcast_ref() {
                Some(thin::Error::Disconnected(_) | thin::Error::Server { .. }) => sleep(PAUSE).await,
                _ => return Err(error.context(format!("teller {} at {node}", self.number))),
            }
        }
        Ok(())
    }

    async fn transfer(&mut self, connection: &Connection) -> Result<()> {
        let locking =
            [Locking::PessimisticRepeatableRead, Locking::OptimisticSerializable][self.random.random_range(0..2)];
        let (amount, pair) = (self.random.random_range(1..100), index::sample(&mut self.random, ACCOUNTS, 2));
        let (transaction, own) = (connection.begin(locking).await?, ACCOUNTS + self.number);
        let cache = |key| branch(self.branches, connection, &transaction, key);
        let mut journal = read(&cache(own), own).await?;
        let (found, possible) = (journal[ATTEMPT], &mut self.possible);
        ensure!(possible.contains(&found), "its journal has attempt {found}, and should have one of {possible:?}");
        possible.retain(|&attempt| attempt >= found);
        for (key, amount) in [(pair.index(0), amount), (pair.index(1), -amount)] {
            let balance = read(&cache(key), key).await?[0];
            cache(key).put(key as i64, &(balance + amount).to_le_bytes()).await?;
            journal[key] += amount;
        }
        self.attempts += 1;
        (journal[TRANSFERS], journal[ATTEMPT]) = (journal[TRANSFERS] + 1, self.attempts);
        cache(own).put(own as i64, &journal.iter().flat_map(|it| it.to_le_bytes()).collect::<Vec<_>>()).await?;
        let outcome = transaction.commit().await;
        match &outcome {
            Ok(()) => *possible = vec![self.attempts],
            Err(thin::Error::Server { message, .. }) if !message.contains("may or may not") => {}
            Err(_) => possible.push(self.attempts),
        }
        outcome?;
        self.commits.fetch_add(1, Relaxed);
        Ok(())
    }
}

fn branch(branches: Branches, connection: &Connection, transaction: &Transaction, key: usize) -> Cache {
    connection.cache(branches[key % 2]).within(transaction)
}

async fn read(cache: &Cache, key: usize) -> Result<Row, thin::Error> {
    Ok(match cache.get(key as i64).await? {
        Some(bytes) => bytes.as_chunks().0.iter().map(|number| i64::from_le_bytes(*number)).collect(),
        None if key < ACCOUNTS => vec![OPENING_BALANCE],
        None => vec![0; ATTEMPT + 1],
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_audit_misses_no_part_of_a_transfer() {
        for parts in 0..8 {
            let mut rows = [vec![vec![OPENING_BALANCE]; ACCOUNTS], vec![vec![0; ATTEMPT + 1]; TELLERS]].concat();
            let [from, to, journal] = [1, 2, 4].map(|part| i64::from(parts & part != 0));
            (rows[0][0], rows[1][0]) = (OPENING_BALANCE - from, OPENING_BALANCE + to);
            rows[ACCOUNTS][..2].copy_from_slice(&[-journal, journal]);
            assert_eq!(check(rows).is_ok(), parts == 0 || parts == 7);
        }
    }
}
