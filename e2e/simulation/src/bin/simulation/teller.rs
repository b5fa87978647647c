//! One client of the [bank](crate::bank): it runs an errand on its node, and records what it sees.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use firesteel_grid::{
    Abort, Action, Cache, CaptureError, CaptureId, Concurrency, Condition as When, Error, Grid, KeyOp, Outcome,
    TxOptions, Want,
};
use firesteel_metadata::cache_id;
use firesteel_simulation::{Account, Change, Key, Number, OPENING, Place, Request, Value};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tracing::debug;

use crate::bank::{FUNDED, place};
use crate::clock;
use crate::ledger::Ledger;
use crate::setup::{CHECKING, RECEIPTS, SAVINGS};
use crate::values::{Holding, decode, encode, execute, key_bytes, key_of};

/// Keys that are only ever written together, all with the same value. So they must pass for a single key.
pub const SHEET: [Key; 4] = [100, 101, 102, 108];

#[derive(Debug)]
pub enum Errand {
    Transact(Plan),
    /// Outside any transaction, as is the next.
    Get(Account),
    /// Gives the account a new version by a compare-and-set.
    Rewrite(Account),
    /// As one `putAll` or `removeAll`, within a transaction or not. A get reads one of the keys.
    Sheet(Request, Option<TxOptions>),
    Capture(CaptureId),
}

#[derive(Debug)]
pub struct Plan {
    pub options: TxOptions,
    /// The accounts in the order in which they are read, with what is added to those that are written.
    pub legs: Vec<(Account, Option<i32>)>,
    /// Between its reads and its writes.
    pub thinks: Duration,
    pub ending: Ending,
}

#[derive(Clone, Copy, Debug)]
pub enum Ending {
    Commit,
    Rollback,
    /// The transaction is dropped in place of a commit.
    Abandon,
    /// It is dropped wherever it then is: in a wait for a lock, say, or in its commit.
    HangUpAfter(Duration),
}

pub struct Teller {
    pub ledger: Arc<Mutex<Ledger>>,
    pub node: usize,
    pub grid: Grid,
    pub accounts: Range<Account>,
}

impl Teller {
    /// An error that no fault excuses also goes into the ledger.
    pub async fn run(&self, errand: Errand) -> Result<()> {
        let (kind, result) = match &errand {
            Errand::Transact(plan) => {
                let kind = match (plan.options.concurrency, plan.legs.iter().all(|leg| leg.1.is_none())) {
                    (Concurrency::Pessimistic, false) => "pessimistic transfer",
                    (Concurrency::Optimistic, false) => "optimistic transfer",
                    (_, true) => "audit",
                };
                let patience = if let Ending::HangUpAfter(time) = plan.ending { time } else { Duration::MAX };
                (kind, timeout(patience, self.transact(plan, kind)).await.unwrap_or(Ok("dropped under way")))
            }
            Errand::Get(account) => ("plain get", self.get(*account).await.map(|_| "done")),
            Errand::Rewrite(account) => ("plain compare-and-set", self.rewrite(*account).await),
            Errand::Sheet(Request::Get, _) => ("plain get", self.sheet(Request::Get, None).await),
            Errand::Sheet(request, within) => ("putAll", self.sheet(*request, within.clone()).await),
            Errand::Capture(id) => ("capture", self.capture(*id).await),
        };
        debug!(?errand, result = ?result.as_ref().map_err(|error| format!("{error:#}")), "ended");
        let ledger = &mut *self.ledger.lock();
        match result.as_ref().map_or_else(excuse, |outcome| Some(*outcome)) {
            Some(outcome) => ledger.count(format!("{kind}: {outcome}")),
            None => {
                ledger.object(format!("on n{}, {errand:?} ends with: {:#}", self.node, result.as_ref().unwrap_err()))
            }
        }
        result.map(drop)
    }

    async fn transact(&self, plan: &Plan, kind: &'static str) -> Result<&'static str> {
        let (number, called) = (self.begin(kind), self.called());
        debug!(number, ?plan, "begins");
        let (transaction, mut found) = (self.grid.begin(plan.options.clone())?, BTreeMap::new());
        for legs in plan.legs.chunk_by(|a, b| place(a.0).0 == place(b.0).0) {
            let gets = legs.iter().map(|leg| encode(place(leg.0).1, Request::Get)).collect();
            let outcomes = transaction.execute_all(&self.cache(place(legs[0].0).0)?, gets).await?;
            for (&(account, _), outcome) in legs.iter().zip(&outcomes) {
                found.insert(account, self.note_read(number, account, outcome)?);
            }
        }
        if !plan.thinks.is_zero() {
            sleep(plan.thinks).await;
        }
        let writes: Vec<_> = plan.legs.iter().filter_map(|&(account, amount)| Some((account, amount?))).collect();
        for &(account, amount) in &writes {
            let (cache, new) = (self.cache(place(account).0)?, found[&account].after(number, amount));
            let previous = transaction.execute(&cache, put(account, When::Always, new)).await?;
            ensure!(Holding::decode(&previous)? == found[&account], "account {account} changed within the transaction");
        }
        match plan.ending {
            Ending::Rollback => transaction.rollback().await,
            Ending::Abandon => drop(transaction),
            Ending::Commit | Ending::HangUpAfter(_) => {
                self.ledger.lock().books.submit(number, writes.iter().map(|write| write.0));
                let result = transaction.commit().await;
                self.conclude(number, called, result, writes.iter().map(|write| (write.0, found[&write.0])))?;
                return self.check_total(&found).map(|()| "committed");
            }
        }
        Ok("given up")
    }

    async fn get(&self, account: Account) -> Result<Holding> {
        let (number, (cache, key)) = (self.begin("plain get"), place(account));
        let outcome = execute(&self.grid, &self.cache(cache)?, encode(key, Request::Get)).await?;
        let found = self.note_read(number, account, &outcome)?;
        self.ledger.lock().books.commit(clock::now(), number);
        Ok(found)
    }

    async fn rewrite(&self, account: Account) -> Result<&'static str> {
        let (old, cache) = (self.get(account).await?, self.cache(place(account).0)?);
        let (number, called) = (self.begin("compare-and-set"), self.called());
        self.ledger.lock().books.read(number, account, old.version);
        self.ledger.lock().books.submit(number, [account]);
        let when = if old.version == OPENING { When::Absent } else { When::Equals(old.bytes()) };
        let result = execute(&self.grid, &cache, put(account, when, old.after(number, 0))).await;
        if let Ok(outcome) = &result
            && Holding::decode(outcome)? != old
        {
            self.ledger.lock().books.refuse(number);
            return Ok("overtaken");
        }
        self.conclude(number, called, result.map(drop), [(account, old)].into_iter()).map(|()| "done")
    }

    async fn sheet(&self, request: Request, within: Option<TxOptions>) -> Result<&'static str> {
        let (cache, called) = (self.cache(SAVINGS)?, self.called());
        let ticket = self.ledger.lock().sheet.call(clock::now(), self.node, SHEET[0], request);
        let mut keys = SHEET.to_vec();
        keys.rotate_left(called.0.subsec_micros() as usize % SHEET.len());
        keys.truncate(if request == Request::Get { 1 } else { SHEET.len() });
        let ops = keys.iter().map(|&key| encode(key, request)).collect();
        let outcomes = async {
            let Some(options) = within else { return cache.execute_all(ops).await };
            let transaction = self.grid.begin(options)?;
            let outcomes = transaction.execute_all(&cache, ops).await?;
            transaction.commit().await.map(|()| outcomes)
        };
        let outcomes = outcomes.await.inspect_err(|error| {
            if !error.is_in_doubt() {
                self.ledger.lock().sheet.refuse(ticket);
            }
        })?;
        let found = self.one_stamp(keys.iter().copied().zip(outcomes))?;
        let (ledger, new) = (&mut *self.ledger.lock(), request.apply(found));
        ledger.sheet.answer(clock::now(), ticket, found);
        for key in keys.into_iter().filter(|_| new != found && !ledger.books.is_closed()) {
            ledger.feeds.acknowledge(Change { place: (SAVINGS, key), old: found, new }, called, clock::now());
        }
        Ok("done")
    }

    /// To the books a capture is a transaction that reads everything.
    async fn capture(&self, id: CaptureId) -> Result<&'static str> {
        let number = self.begin("capture");
        let ticket = self.ledger.lock().sheet.call(clock::now(), self.node, SHEET[0], Request::Get);
        let entries = self.read_capture(id).await;
        self.grid.end_capture(id).await;
        let entries = entries?;
        let at = |place: Place| Outcome::Value(entries.get(&place).cloned());
        let read = |account| Ok((account, self.note_read(number, account, &at(place(account)))?));
        let found = self.accounts.clone().map(read).collect::<Result<_>>()?;
        let stamp = self.one_stamp(SHEET.into_iter().map(|key| (key, at((SAVINGS, key)))))?;
        self.ledger.lock().books.commit(clock::now(), number);
        self.ledger.lock().sheet.answer(clock::now(), ticket, stamp);
        self.check_total(&found).map(|()| "done")
    }

    async fn read_capture(&self, id: CaptureId) -> Result<BTreeMap<Place, Bytes>> {
        let (capture, mut entries) = (self.grid.capture(id).await?, BTreeMap::new());
        for part in &capture.parts {
            for number in 0.. {
                let page = self.grid.capture_page(id, part.node, number).await?;
                let cache = capture.metadata.caches.values().find(|cache| cache.uid.created == page.cache);
                let name = [SAVINGS, CHECKING, RECEIPTS].into_iter();
                for name in name.filter(|&name| cache.is_some_and(|cache| cache.config.name == name)) {
                    for entry in &page.entries {
                        let twice = entries.insert((name, key_of(entry)?), Bytes::copy_from_slice(entry.value()));
                        ensure!(twice.is_none(), "the capture has an entry twice");
                    }
                }
                if page.last {
                    break;
                }
            }
        }
        Ok(entries)
    }

    fn cache(&self, name: &str) -> Result<Cache> {
        self.grid.cache(cache_id(name)).context("a node that serves lacks a cache")
    }

    fn begin(&self, kind: &'static str) -> Number {
        self.ledger.lock().books.begin(clock::now(), self.node, kind)
    }

    fn called(&self) -> (Duration, u64) {
        (clock::now(), self.grid.metadata().version)
    }

    fn note_read(&self, number: Number, account: Account, outcome: &Outcome<Bytes>) -> Result<Holding> {
        let found = Holding::decode(outcome)?;
        self.ledger.lock().books.read(number, account, found.version);
        Ok(found)
    }

    /// Records how a commit ended. `replaced` has what the accounts that it writes held before.
    fn conclude(
        &self,
        number: Number,
        called: (Duration, u64),
        result: Result<(), Error>,
        replaced: impl Iterator<Item = (Account, Holding)>,
    ) -> Result<()> {
        let ledger = &mut *self.ledger.lock();
        match &result {
            Ok(()) => ledger.books.commit(clock::now(), number),
            Err(error) if error.is_in_doubt() => {}
            Err(_) => ledger.books.refuse(number),
        }
        for (account, old) in replaced.filter(|_| result.is_ok() && !ledger.books.is_closed()) {
            let old = Some(old.version).filter(|&version| version != OPENING);
            ledger.feeds.acknowledge(Change { place: place(account), old, new: Some(number) }, called, clock::now());
        }
        Ok(result?)
    }

    /// Does nothing unless every funded account was read.
    fn check_total(&self, found: &BTreeMap<Account, Holding>) -> Result<()> {
        let total: Option<i32> = FUNDED.map(|account| Some(found.get(&account)?.balance)).sum();
        let ledger = &mut *self.ledger.lock();
        if let Some(total) = total.filter(|_| !ledger.books.is_closed()) {
            ensure!(total == FUNDED.len() as i32 * Holding::AT_FIRST.balance, "the total is {total}: {found:?}");
            ledger.count("checked: totals");
        }
        Ok(())
    }

    fn one_stamp(&self, outcomes: impl Iterator<Item = (Key, Outcome<Bytes>)>) -> Result<Option<Value>> {
        let stamps = outcomes.map(|(key, outcome)| decode(key, &outcome)).collect::<Result<Vec<_>>>()?;
        if stamps.iter().any(|stamp| *stamp != stamps[0]) && !self.ledger.lock().books.is_closed() {
            bail!("the keys of the sheet differ: {stamps:?}");
        }
        Ok(stamps[0])
    }
}

fn put(account: Account, when: When<Bytes>, new: Holding) -> KeyOp<Bytes> {
    let action = Action::Write { when, value: Some(new.bytes()), want: Want::Previous };
    KeyOp { key: key_bytes(place(account).1), action, expiry: None }
}

/// What to count the error as, if faults or other transactions can cause it.
fn excuse(error: &anyhow::Error) -> Option<&'static str> {
    fn of_grid(error: &Error) -> Option<&'static str> {
        match error {
            Error::RolledBack { cause: Abort::TimedOut(..), .. } => Some("timed out"),
            Error::RolledBack { cause: Abort::Deadlock(..), .. } => Some("deadlocked"),
            Error::RolledBack { cause: Abort::Conflict(..), .. } => Some("in conflict"),
            Error::RolledBack { cause: Abort::Failed(cause), .. } => of_grid(cause).map(|_| "failed"),
            Error::InDoubt(cause) => of_grid(cause).map(|_| "in doubt"),
            Error::Unavailable { in_doubt: true, .. } => Some("in doubt"),
            Error::Unavailable { .. } | Error::Lost { .. } => Some("failed"),
            _ => None,
        }
    }
    if error.is::<CaptureError>() { Some("failed") } else { of_grid(error.downcast_ref()?) }
}
