//! A client's transaction, from its beginning to its end.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use firesteel_metadata::{ClusterState, MAX_NAME_BYTES};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep_until};

use super::commit::Failure;
use super::holdings::{Holdings, Manner};
use super::work::{Work, locate_all};
use super::{Abort, Concurrency, Isolation, TxOptions};
use crate::node::Node;
use crate::{Cache, Error, Grid, KeyOp, Outcome};

/// Calls run one after another. Dropping the last clone rolls it back, and so does dropping a call that is under way,
/// unless that is a commit which has come too far.
#[derive(Clone)]
pub struct Transaction(Arc<Shared>);

struct Shared {
    node: Arc<Node>,
    options: TxOptions,
    deadline: Option<Instant>,
    /// None while a call has it, and at the end.
    work: Mutex<Option<(Work, Tally)>>,
    /// The first reason that there was to roll it back.
    doom: watch::Sender<Option<Abort>>,
    held_bytes: AtomicUsize,
}

/// Counts a transaction as open, and when it is dropped, as rolled back unless it has been told otherwise.
struct Tally {
    node: Arc<Node>,
    is_rolled_back: bool,
}

impl Drop for Tally {
    fn drop(&mut self) {
        self.node.transactions.count_out();
        self.node.counters.rolled_back.fetch_add(self.is_rolled_back.into(), Relaxed);
    }
}

impl Grid {
    pub fn begin(&self, options: TxOptions) -> Result<Transaction, Error> {
        let node = self.node.clone();
        if node.state.load() == ClusterState::Inactive {
            return Err(Error::Inactive);
        }
        if options.label.as_ref().is_some_and(|label| label.len() > MAX_NAME_BYTES) {
            return Err(Error::LabelTooLong);
        }
        node.transactions.count_in()?;
        let holdings = Holdings::new(node.clone(), options.label.as_deref().map(Arc::from));
        let work = Work::new(holdings, options.concurrency, options.isolation, Manner::Interactive);
        let shared = Arc::new(Shared {
            work: Mutex::new(Some((work, Tally { node: node.clone(), is_rolled_back: true }))),
            node,
            deadline: options.timeout.and_then(|timeout| Instant::now().checked_add(timeout)),
            options,
            doom: watch::Sender::new(None),
            held_bytes: AtomicUsize::new(0),
        });
        if let Some(deadline) = shared.deadline {
            tokio::spawn(time_out(Arc::downgrade(&shared), shared.doom.subscribe(), deadline));
        }
        Ok(Transaction(shared))
    }
}

/// Frees the locks of a transaction whose client has fallen silent.
async fn time_out(shared: Weak<Shared>, mut doom: watch::Receiver<Option<Abort>>, deadline: Instant) {
    tokio::select! {
        _ = doom.changed() => {}
        () = sleep_until(deadline) => if let Some(shared) = shared.upgrade() {
            shared.check_deadline();
            shared.wind_up().await;
        },
    }
}

impl Transaction {
    pub async fn execute(&self, cache: &Cache, op: KeyOp<Bytes>) -> Result<Outcome<Bytes>, Error> {
        Ok(self.execute_all(cache, vec![op]).await?.remove(0))
    }

    /// Runs the operations in their order. If one is invalid, none is run and the transaction goes on; any later error
    /// rolls it back.
    pub async fn execute_all(&self, cache: &Cache, ops: Vec<KeyOp<Bytes>>) -> Result<Vec<Outcome<Bytes>>, Error> {
        let shared = &*self.0;
        let mut slot = shared.work.lock().await;
        if !cache.is_transactional() {
            return Err(Error::NotTransactional(cache.config().name.clone()));
        }
        let ops = locate_all(cache, ops).await?;
        let (mut work, tally) = shared.take(&mut slot)?;
        let outcomes = tokio::select! {
            biased;
            abort = shared.doomed() => Err(abort),
            outcomes = work.execute_all(cache, ops) => outcomes,
        };
        match outcomes {
            Ok(outcomes) => {
                shared.held_bytes.store(work.bytes, Relaxed);
                *slot = Some((work, tally));
                Ok(outcomes)
            }
            Err(abort) => {
                let error = shared.condemn(abort);
                work.holdings.release_all().await;
                Err(error)
            }
        }
    }

    /// After an error nothing was written, unless it [is in doubt](Error::is_in_doubt): then everything or nothing was.
    pub async fn commit(&self) -> Result<(), Error> {
        let shared = &*self.0;
        let mut slot = shared.work.lock().await;
        let (work, mut tally) = shared.take(&mut slot)?;
        let is_impatient = (shared.options.concurrency, shared.options.isolation)
            == (Concurrency::Optimistic, Isolation::Serializable);
        let manner = if is_impatient { Manner::Impatient } else { Manner::Patient };
        let (holdings, commit) = work.conclude(manner).map_err(|error| shared.condemn(error.into()))?;
        let outcome = commit.run(holdings, || shared.doomed()).await;
        tally.is_rolled_back = matches!(outcome, Err(Failure::Aborted(_)));
        shared.node.counters.committed.fetch_add(outcome.is_ok().into(), Relaxed);
        outcome.map_err(|failure| match failure {
            Failure::Aborted(abort) => shared.condemn(abort),
            Failure::InDoubt(error) => error,
        })
    }

    /// Interrupts a call that waits for a lock. It has no effect on a commit that has its locks.
    pub async fn rollback(&self) {
        self.0.condemn(Abort::Requested);
        self.0.wind_up().await;
    }

    /// The memory that it holds between calls.
    pub fn held_bytes(&self) -> usize {
        self.0.held_bytes.load(Relaxed)
    }
}

impl Shared {
    /// The work, for one call, unless the transaction is over.
    fn take(&self, slot: &mut Option<(Work, Tally)>) -> Result<(Work, Tally), Error> {
        self.held_bytes.store(0, Relaxed);
        self.check_deadline();
        let (work, doom) = (slot.take(), self.doom.borrow().clone());
        match doom {
            Some(cause) => Err(Error::RolledBack { label: self.options.label.clone(), cause }),
            None => work.ok_or(Error::TransactionOver),
        }
    }

    fn check_deadline(&self) {
        if let Some((_, timeout)) = self.deadline.filter(|it| *it <= Instant::now()).zip(self.options.timeout) {
            self.condemn(Abort::TimedOut(timeout));
        }
    }

    fn condemn(&self, cause: Abort) -> Error {
        self.node.counters.deadlocks.fetch_add(matches!(cause, Abort::Deadlock(_)).into(), Relaxed);
        self.doom.send_if_modified(|doom| doom.is_none() && doom.replace(cause.clone()).is_none());
        Error::RolledBack { label: self.options.label.clone(), cause }
    }

    async fn doomed(&self) -> Abort {
        // The sender is ours, so the wait cannot fail.
        let doom = self.doom.subscribe().wait_for(Option::is_some).await.ok().and_then(|doom| doom.clone());
        doom.unwrap_or(Abort::Requested)
    }

    async fn wind_up(&self) {
        let mut slot = self.work.lock().await;
        self.held_bytes.store(0, Relaxed);
        if let Some((work, _)) = slot.take() {
            work.holdings.release_all().await;
        }
    }
}
