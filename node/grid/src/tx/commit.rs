//! The coordinator's side of a commit.

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use firesteel_metadata::TableShape;
use futures::{StreamExt, stream};
use tokio::time::sleep;

use super::holdings::{Holdings, Manner};
use super::protocol::{Intent, Key, TxId, TxTask, TxVerdict};
use super::{Abort, deadlock};
use crate::cache::BULK_CONCURRENCY;
use crate::change::Verdict;
use crate::node::Node;
use crate::route::{FIRST_PAUSE, LAST_PAUSE};
use crate::view::OpenCache;
use crate::wire::{Address, Reply, Request, Task};
use crate::{Error, Obstacle};

/// With the pauses between them, about as long as a request is retried.
const MAX_SETBACKS: u32 = 500;

/// The intents of each partition, in the order of their keys.
pub(super) type Parts = BTreeMap<Address, Vec<Intent>>;

pub(super) enum Failure {
    /// Nothing was written.
    Aborted(Abort),
    /// All of it was written, or will be, or none.
    InDoubt(Error),
}

/// Why one round did not commit.
enum Setback {
    /// Another round may, under a new id.
    Passing(Abort),
    Final(Failure),
}

impl From<Abort> for Setback {
    fn from(abort: Abort) -> Self {
        Self::Final(Failure::Aborted(abort))
    }
}

pub(super) struct Commit {
    pub parts: Parts,
    /// Each with whether it is written to.
    pub caches: Vec<(Arc<OpenCache>, bool)>,
    pub manner: Manner,
}

impl Commit {
    /// `interrupted` ends a wait for locks.
    pub async fn run<F: Future<Output = Abort>>(
        &self,
        mut holdings: Holdings,
        interrupted: impl Fn() -> F,
    ) -> Result<(), Failure> {
        let (node, label) = (holdings.node.clone(), holdings.label.clone());
        if self.only_looks_under_locks() {
            let seats = holdings.release_all().await;
            let lasted = |address, intent: &Intent| intent.saw.and_then(|saw| saw.1) == seats.get(address).copied();
            if self.parts.iter().all(|(address, intents)| intents.iter().all(|intent| lasted(address, intent))) {
                return Ok(());
            }
            holdings = Holdings::new(node.clone(), label.clone());
        }
        let (mut setbacks, mut pause) = (0, Duration::ZERO);
        loop {
            let Err(setback) = self.round(&mut holdings, !pause.is_zero(), interrupted()).await else { return Ok(()) };
            holdings.release_all().await;
            match setback {
                Setback::Final(failure) => return Err(failure),
                // Giving way lets another go on, so it is no sign that this will never commit.
                Setback::Passing(Abort::Deadlock(_)) => {}
                Setback::Passing(abort) if setbacks == MAX_SETBACKS => return Err(Failure::Aborted(abort)),
                Setback::Passing(_) => setbacks += 1,
            }
            if !pause.is_zero() {
                sleep(pause).await;
            }
            (holdings, pause) =
                (Holdings::new(node.clone(), label.clone()), (pause * 2).clamp(FIRST_PAUSE, LAST_PAUSE));
        }
    }

    /// Whether the cluster and the caches are in a state for it, as they may no longer be after a wait for locks.
    pub fn check(&self, node: &Node) -> Result<(), Error> {
        self.caches.iter().try_for_each(|(cache, is_written)| cache.check(node, *is_written))
    }

    fn only_looks_under_locks(&self) -> bool {
        let only_looks = |it: &Intent| !it.action.changes(it.expiry) && matches!(it.saw, Some((_, Some(_))));
        self.parts.values().flatten().all(only_looks)
    }

    async fn round(
        &self,
        holdings: &mut Holdings,
        is_again: bool,
        interrupted: impl Future<Output = Abort>,
    ) -> Result<(), Setback> {
        let (node, tx) = (&*holdings.node.clone(), holdings.id);
        let Some(anchor) = self.anchor(node) else { return Ok(()) };
        let others: Vec<Address> = self.parts.keys().copied().filter(|&address| address != anchor).collect();
        // A single part takes its locks itself, if they are free.
        if is_again || !others.is_empty() {
            let keys = |intents: &[Intent]| intents.iter().map(|intent| intent.key.clone()).collect::<Vec<Key>>();
            let unseated = self.parts.iter().filter(|(address, _)| holdings.seat(**address).is_none());
            let unseated = unseated.map(|(address, intents)| (*address, keys(intents))).collect();
            tokio::select! {
                biased;
                abort = interrupted => return Err(abort.into()),
                locked = holdings.lock_all(unseated, self.manner) => match locked {
                    Err(abort @ Abort::Deadlock(_)) => return Err(Setback::Passing(abort)),
                    locked => locked?,
                },
            }
        }
        self.check(node).map_err(Abort::from)?;
        holdings.involve(anchor);
        let seated = match holdings.seat(anchor) {
            _ if others.is_empty() => None,
            Some(seat) => Some((seat, others.clone())),
            None => return Err(unseated(anchor)),
        };

        let prepare = |address| async move {
            let task = TxTask::Prepare { intents: self.parts[&address].clone(), anchor };
            (address, self.judge(node, address, order(node, tx, address, task).await))
        };
        let has_failed = &AtomicBool::new(false);
        let parts = stream::iter(others.clone()).take_while(|_| ready(!has_failed.load(Relaxed)));
        let votes = parts.map(prepare).buffer_unordered(BULK_CONCURRENCY);
        let (mut votes, mut prepared, mut outcome) = (votes.boxed(), Vec::new(), Ok(()));
        while let Some((address, vote)) = votes.next().await {
            has_failed.fetch_or(vote.is_err(), Relaxed);
            prepared.extend(vote.is_ok().then_some(address));
            outcome = if matches!(outcome, Err(Setback::Final(_))) { outcome } else { vote.and(outcome) };
        }
        if outcome.is_ok() {
            let task = TxTask::Commit { intents: self.parts[&anchor].clone(), others: seated };
            outcome = match order(node, tx, anchor, task).await {
                // The primaries find out among themselves, once they hear that this node is done with it.
                Err(error) if error.is_in_doubt() => return Err(Setback::Final(Failure::InDoubt(error))),
                verdict => self.judge(node, anchor, verdict),
            };
        }
        let is_finished = finish(node, tx, &prepared, outcome.is_ok()).await.is_empty();
        prepared.into_iter().for_each(|address| holdings.discharge(address));
        outcome?;
        holdings.discharge(anchor);
        if is_finished && !others.is_empty() {
            node.post(&Request { address: anchor, task: Task::Tx(tx, TxTask::Forget) });
        }
        Ok(())
    }

    /// The part whose history is the least likely to be lost, and of those one that this node leads.
    fn anchor(&self, node: &Node) -> Option<Address> {
        let metadata = &node.view.load().metadata;
        let merit = |address: &Address| {
            let table = metadata.tables.get(&address.table)?;
            let TableShape { persistent, copies, restarts_empty } = table.shape;
            Some((persistent, copies, !restarts_empty, table.assignment(address.partition).primary == Some(node.id)))
        };
        self.parts.keys().copied().max_by_key(merit)
    }

    fn judge(&self, node: &Node, address: Address, verdict: Result<Option<TxVerdict>, Error>) -> Result<(), Setback> {
        match verdict {
            Ok(Some(TxVerdict::Prepared | TxVerdict::Committed)) => Ok(()),
            Ok(Some(TxVerdict::Unseated)) => Err(unseated(address)),
            Ok(Some(TxVerdict::Changed(index))) if (index as usize) < self.parts[&address].len() => {
                let key = deadlock::describe(node, &self.parts[&address][index as usize].key);
                Err(Abort::Conflict(format!("read/write conflict: {key} has changed since it was read")).into())
            }
            Ok(_) => Err(Abort::from(address.wrong_reply()).into()),
            Err(error) if error.is_locked() => Err(Setback::Passing(error.into())),
            Err(error) => Err(Abort::from(error).into()),
        }
    }
}

fn unseated(Address { partition, .. }: Address) -> Setback {
    Setback::Passing(Error::Unavailable { partition, obstacle: Obstacle::HandingOver, in_doubt: false }.into())
}

/// Has a step ordered in a partition's history.
pub(super) async fn order(node: &Node, tx: TxId, address: Address, task: TxTask) -> Result<Option<TxVerdict>, Error> {
    match node.call_primary(None, &Request { address, task: Task::Tx(tx, task) }).await? {
        Reply::Verdict(Verdict::Tx(verdict)) => Ok(Some(verdict)),
        Reply::Verdict(Verdict::Done) => Ok(None),
        _ => Err(Error::InDoubt(Box::new(address.wrong_reply()))),
    }
}

/// Tells prepared parts what was decided. Returns those that may not have heard.
pub(super) async fn finish(node: &Node, tx: TxId, parts: &[Address], commit: bool) -> Vec<Address> {
    let tell = |address| async move {
        let is_told =
            matches!(order(node, tx, address, TxTask::Finish { commit }).await, Ok(_) | Err(Error::Destroyed));
        (!is_told).then_some(address)
    };
    stream::iter(parts.to_vec()).map(tell).buffer_unordered(BULK_CONCURRENCY).filter_map(ready).collect().await
}
