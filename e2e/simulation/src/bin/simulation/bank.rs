//! Accounts in several caches, and what the [tellers](crate::teller) are sent to do with them. There are few accounts
//! and they are taken in any order, so that lock waits, deadlocks and conflicts are everyday events.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use firesteel_grid::{CaptureId, Concurrency, Grid, Isolation, TxOptions};
use firesteel_simulation::{Account, Condition, Key, Place, Request, Value};
use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::{SliceRandom, index};

use crate::clock::{between, millis};
use crate::ledger::{Ledger, Tasks};
use crate::machine::Machine;
use crate::setup::{CHECKING, RECEIPTS, SAVINGS, Setup, pick};
use crate::teller::{Ending, Errand, Plan, Teller};

/// These hold the money. Half of them are in each of two caches.
pub const FUNDED: Range<Account> = 0..14;
/// These are in a cache that may lose them at any time. Transfers write them too, and move nothing there.
pub const FRAIL: Range<Account> = 14..17;
const MAX_TELLERS_PER_NODE: usize = 4;

/// Accounts share partitions across caches, and the last of a cache shares one with its first.
pub fn place(account: Account) -> Place {
    match account {
        _ if FRAIL.contains(&account) => (RECEIPTS, (account - FRAIL.start) as Key),
        _ => ([SAVINGS, CHECKING][account % 2], [0, 1, 2, 3, 4, 5, 8][account / 2]),
    }
}

pub struct Bank {
    ledger: Arc<Mutex<Ledger>>,
    rng: SmallRng,
    accounts: Range<Account>,
    tellers: Tasks,
    last_stamp: Value,
    pub is_open: bool,
}

impl Bank {
    pub fn new(ledger: Arc<Mutex<Ledger>>, rng: SmallRng, setup: &Setup) -> Self {
        let accounts = 0..if setup.receipt_backups.is_some() { FRAIL.end } else { FUNDED.end };
        Self { ledger, rng, accounts, tellers: Tasks::new(setup.nodes), last_stamp: 0, is_open: setup.banking }
    }

    pub fn is_idle(&self) -> bool {
        self.tellers.count() == 0
    }

    pub fn teller(&self, node: usize, grid: Grid) -> Teller {
        Teller { ledger: self.ledger.clone(), node, grid, accounts: self.accounts.clone() }
    }

    pub fn send_any(&mut self, machines: &mut [Machine]) {
        if self.is_open {
            let node = self.rng.random_range(0..machines.len());
            let errand = self.draw_errand();
            let run = |grid| {
                let teller = self.teller(node, grid);
                async move { drop(teller.run(errand).await) }
            };
            self.tellers.spawn(&mut machines[node], MAX_TELLERS_PER_NODE, run);
        }
    }

    /// Locks and writes every key, and so fails or hangs if any was left locked or prepared.
    pub fn inspection(&mut self) -> [Errand; 2] {
        let legs = self.accounts.clone().map(|account| (account, Some(0))).collect();
        let options = options(Concurrency::Pessimistic, Isolation::RepeatableRead, None);
        let plan = Plan { options, legs, thinks: Duration::ZERO, ending: Ending::Commit };
        [Errand::Transact(plan), Errand::Sheet(self.fresh_stamp(), None)]
    }

    pub fn capture(&mut self) -> Errand {
        Errand::Capture(CaptureId(self.rng.random()))
    }

    fn draw_errand(&mut self) -> Errand {
        let account = self.rng.random_range(self.accounts.clone());
        match self.rng.random_range(0..100) {
            0..48 => {
                let legs = self.draw_transfer();
                Errand::Transact(self.draw_plan(legs))
            }
            48..54 => {
                let mut legs: Vec<_> = self.accounts.clone().map(|account| (account, None)).collect();
                legs.shuffle(&mut self.rng);
                legs.sort_by_key(|&(account, _)| place(account).0);
                Errand::Transact(self.draw_plan(legs))
            }
            54..72 => Errand::Get(account),
            72..80 => Errand::Rewrite(account),
            80..98 => {
                let requests = [Request::Get, Request::Get, self.fresh_stamp(), self.fresh_stamp()];
                let request =
                    if account == 0 { Request::Write(Condition::Always, None) } else { pick(&mut self.rng, &requests) };
                let within = options(Concurrency::Pessimistic, Isolation::ReadCommitted, None);
                Errand::Sheet(request, Some(within).filter(|_| self.rng.random_bool(0.25)))
            }
            _ => self.capture(),
        }
    }

    /// Two accounts between which money moves, and maybe others that are rewritten or only read.
    fn draw_transfer(&mut self) -> Vec<(Account, Option<i32>)> {
        let (amount, pair) = (self.rng.random_range(1..50), index::sample(&mut self.rng, FUNDED.end, 2));
        let mut legs = vec![(pair.index(0), Some(amount)), (pair.index(1), Some(-amount))];
        for among in [FUNDED, FRAIL, FRAIL] {
            let other = self.rng.random_range(among);
            if self.accounts.contains(&other) && legs.iter().all(|leg| leg.0 != other) && self.rng.random_bool(0.3) {
                legs.push((other, pick(&mut self.rng, &[None, Some(0), Some(0)])));
            }
        }
        legs.shuffle(&mut self.rng);
        legs
    }

    fn draw_plan(&mut self, legs: Vec<(Account, Option<i32>)>) -> Plan {
        let rng = &mut self.rng;
        let kinds = [
            (Concurrency::Pessimistic, Isolation::RepeatableRead),
            (Concurrency::Pessimistic, Isolation::RepeatableRead),
            (Concurrency::Pessimistic, Isolation::Serializable),
            (Concurrency::Optimistic, Isolation::Serializable),
            (Concurrency::Optimistic, Isolation::Serializable),
        ];
        let (concurrency, isolation) = pick(rng, &kinds);
        let timeout = rng.random_bool(0.3).then(|| between(rng, millis(5), millis(5000)));
        let thinks = if rng.random_bool(0.15) { between(rng, millis(1), millis(2000)) } else { Duration::ZERO };
        let ending = match rng.random_range(0..20) {
            0 => Ending::Rollback,
            1 => Ending::Abandon,
            2 | 3 => Ending::HangUpAfter(between(rng, millis(1), millis(200))),
            _ => Ending::Commit,
        };
        Plan { options: options(concurrency, isolation, timeout), legs, thinks, ending }
    }

    fn fresh_stamp(&mut self) -> Request {
        self.last_stamp += 1;
        Request::Write(Condition::Always, Some(self.last_stamp))
    }
}

fn options(concurrency: Concurrency, isolation: Isolation, timeout: Option<Duration>) -> TxOptions {
    TxOptions { concurrency, isolation, timeout, label: None }
}
