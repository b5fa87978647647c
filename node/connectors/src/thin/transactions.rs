//! The transactions that a connection has open. They end with it.
//!
//! The requests of one transaction take turns, in the order in which they were sent, so a commit covers every write
//! before it even if the client did not wait for their replies. Only a rollback goes ahead of them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firesteel_binary::Reader;
use firesteel_grid::{Cache, Concurrency, Isolation, KeyOp, Outcome, Transaction, TxOptions};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::failure::{Failure, Status};
use super::reply::Reply;
use super::session::Answer;
use crate::budget::{Grant, Waiters};
use crate::encode::Encode;
use crate::server::Port;

/// About what a transaction takes before it holds any key.
const TRANSACTION_BYTES: usize = 2 << 10;

/// Only the connection's task takes the lock, which is there to make its futures `Send`.
pub(super) struct Transactions<'a> {
    port: &'a Port,
    table: parking_lot::Mutex<Table>,
    /// Its requests that wait for memory.
    waiters: Waiters,
}

#[derive(Default)]
struct Table {
    /// Ids start at 1, since pyignite reads 0 as "no transaction".
    last_id: i32,
    open: HashMap<i32, Open>,
}

struct Open {
    transaction: Transaction,
    locking: Locking,
    is_used: bool,
    /// For what the transaction holds. The request that has locked it has the turn.
    grant: Arc<Mutex<Grant>>,
}

/// What takes a lock before the commit.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Locking {
    Nothing,
    Writes,
    ReadsAndWrites,
}

impl<'a> Transactions<'a> {
    pub fn new(port: &'a Port) -> Self {
        Self { port, table: Default::default(), waiters: Waiters::default() }
    }

    /// Op 4000.
    pub async fn start(&self, body: &mut Reader<'_>) -> Answer {
        let options = read_options(body)?;
        let locking = match (options.concurrency, options.isolation) {
            (Concurrency::Optimistic, _) => Locking::Nothing,
            (Concurrency::Pessimistic, Isolation::ReadCommitted) => Locking::Writes,
            (Concurrency::Pessimistic, _) => Locking::ReadsAndWrites,
        };
        let grant = Arc::new(Mutex::new(self.reserve(TRANSACTION_BYTES).await?));
        let (table, limit) = (&mut *self.table.lock(), self.port.config.max_transactions);
        if table.open.len() >= limit {
            let message = format!("Active transactions per connection limit ({limit}) exceeded; end some first");
            return Err(Failure::new(Status::TooManyTransactions, message));
        }
        let (transaction, id) = (self.port.grid.begin(options)?, table.next_id());
        table.open.insert(id, Open { transaction, locking, is_used: false, grant });
        Ok(Reply::encode(|out| out.i32(id)))
    }

    /// Op 4001. The id is free again whatever the outcome.
    pub async fn end(&self, body: &mut Reader<'_>) -> Answer {
        let (id, commits) = (body.i32()?, body.bool()?);
        let open = self.table.lock().open.remove(&id);
        match open {
            Some(open) if commits => {
                let _turn = open.grant.lock().await;
                open.transaction.commit().await?;
            }
            Some(open) => open.transaction.rollback().await,
            None if commits => return Err(not_found(id)),
            // Clients roll back after a failed commit.
            None => {}
        }
        Ok(Reply::Nothing)
    }

    /// Waits for the transaction's earlier requests. To keep its place, a request must not await anything before this.
    pub async fn turn(&self, id: i32) -> Result<Turn<'_>, Failure> {
        let (transaction, locking, grant) = {
            let table = &mut *self.table.lock();
            let open = table.open.get_mut(&id).ok_or_else(|| not_found(id))?;
            open.is_used = true;
            (open.transaction.clone(), open.locking, open.grant.clone())
        };
        Ok(Turn { all: self, transaction, locking, grant: grant.lock_owned().await })
    }

    /// Memory for a transaction or a continuous query.
    pub async fn reserve(&self, bytes: usize) -> Result<Grant, Failure> {
        self.reserve_within(self.port.config.hoarding_timeout, bytes).await
    }

    /// Memory for a list of writes outside any transaction. It holds no lock yet, so it can wait out a slow disk.
    pub async fn reserve_for_list(&self, bytes: usize) -> Result<Grant, Failure> {
        self.reserve_within(self.port.config.stall_timeout, bytes).await
    }

    /// What fits at once passes those that wait, since it may be what they are waiting for.
    async fn reserve_within(&self, patience: Duration, bytes: usize) -> Result<Grant, Failure> {
        check_size(self.port, bytes)?;
        let pool = &self.port.budget.transactions;
        let mut grant = pool.nothing();
        if grant.try_set(bytes) {
            return Ok(grant);
        }
        let waited = Box::pin(pool.take_unless_stuck(bytes, &self.waiters, patience)).await;
        waited.ok_or_else(|| memory_is_taken(self.port))
    }

    pub fn any_await_memory(&self) -> bool {
        self.waiters.count() > 0
    }

    pub fn may_hold_locks(&self, id: i32) -> bool {
        self.table.lock().open.get(&id).is_some_and(|open| open.is_used && open.locking != Locking::Nothing)
    }

    pub fn any_open(&self) -> bool {
        !self.table.lock().open.is_empty()
    }

    /// Gives back the memory of those that have timed out.
    pub fn trim(&self) {
        for open in self.table.lock().open.values() {
            if let Ok(mut grant) = open.grant.try_lock() {
                grant.set(TRANSACTION_BYTES + open.transaction.held_bytes());
            }
        }
    }

    /// For when no commit can come any more. Requests that wait for a lock on their behalf fail.
    pub fn roll_back_all(&self) {
        for (_, open) in self.table.lock().open.drain() {
            tokio::spawn(async move { open.transaction.rollback().await });
        }
    }
}

impl Table {
    fn next_id(&mut self) -> i32 {
        loop {
            self.last_id = self.last_id.checked_add(1).unwrap_or(1);
            if !self.open.contains_key(&self.last_id) {
                return self.last_id;
            }
        }
    }
}

/// One request's use of its transaction.
pub(super) struct Turn<'a> {
    all: &'a Transactions<'a>,
    transaction: Transaction,
    locking: Locking,
    grant: OwnedMutexGuard<Grant>,
}

impl Turn<'_> {
    pub fn locks_reads(&self) -> bool {
        self.locking == Locking::ReadsAndWrites
    }

    /// Makes room for what the next operations bring. If there is none, the transaction stays as it was.
    pub async fn reserve(&mut self, bytes: usize) -> Result<(), Failure> {
        let total = self.grant.bytes() + bytes;
        check_size(self.all.port, total)?;
        self.grant.absorb(self.all.reserve(bytes).await?);
        Ok(())
    }

    pub async fn execute(&mut self, cache: &Cache, op: KeyOp<Bytes>) -> Result<Outcome<Bytes>, Failure> {
        let outcome = self.transaction.execute(cache, op).await;
        self.settle().await?;
        Ok(outcome?)
    }

    pub async fn execute_all(&mut self, cache: &Cache, ops: Vec<KeyOp<Bytes>>) -> Result<Vec<Outcome<Bytes>>, Failure> {
        let outcomes = self.transaction.execute_all(cache, ops).await;
        self.settle().await?;
        Ok(outcomes?)
    }

    /// Pays for what the transaction holds now. The size of what it has read shows only then, and it cannot forget that.
    async fn settle(&mut self) -> Result<(), Failure> {
        let held = TRANSACTION_BYTES + self.transaction.held_bytes();
        if self.grant.try_set(held) {
            return Ok(());
        }
        self.transaction.rollback().await;
        self.grant.set(TRANSACTION_BYTES);
        Err(Failure::invalid(format!(
            "The transaction was rolled back: with what it has read it needs {held} bytes, and this node has {} for \
             all transactions together; read less in one, or give the node more memory",
            self.all.port.budget.transactions.largest
        )))
    }
}

fn check_size(port: &Port, bytes: usize) -> Result<(), Failure> {
    let limit = port.budget.transactions.largest;
    if bytes <= limit {
        return Ok(());
    }
    Err(Failure::invalid(format!(
        "The transaction would need {bytes} bytes, and this node has {limit} for all transactions together; use fewer \
         keys in one, or give the node more memory"
    )))
}

pub(super) fn memory_is_taken(port: &Port) -> Failure {
    Failure::invalid(format!(
        "The request was not run: open transactions and requests that wait for locks have taken the {} bytes that this \
         node has for them; end some, or give the node more memory",
        port.budget.transactions.largest
    ))
}

fn not_found(id: i32) -> Failure {
    Failure::new(Status::NoSuchTransaction, format!("Transaction with id {id} not found."))
}

fn read_options(body: &mut Reader) -> Result<TxOptions, Failure> {
    let concurrency = match body.u8()? {
        0 => Concurrency::Optimistic,
        1 => Concurrency::Pessimistic,
        unknown => return Err(Failure::invalid(format!("Unknown transaction concurrency {unknown}"))),
    };
    let isolation = match body.u8()? {
        0 => Isolation::ReadCommitted,
        1 => Isolation::RepeatableRead,
        2 => Isolation::Serializable,
        unknown => return Err(Failure::invalid(format!("Unknown transaction isolation {unknown}"))),
    };
    // Ignite takes a negative timeout too.
    let timeout = u64::try_from(body.i64()?).ok().filter(|&millis| millis > 0).map(Duration::from_millis);
    Ok(TxOptions { concurrency, isolation, timeout, label: body.optional_string()?.map(str::to_owned) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_start_over_at_one() {
        let mut table = Table { last_id: i32::MAX - 1, ..Table::default() };
        assert_eq!([table.next_id(), table.next_id()], [i32::MAX, 1]);
    }
}
