//! A handle on one cache.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use firesteel_metadata::{Atomicity, CacheConfig, PartitionId};
use foldhash::HashMap;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::task::coop::consume_budget;

use crate::change::Verdict;
use crate::condition::Strain;
use crate::node::Node;
use crate::operation::value_bytes;
use crate::view::OpenCache;
use crate::wire::{Reply, Request, Task};
use crate::{Action, Condition, Entry, Error, KeyOp, MAX_ENTRY_BYTES, Moment, Outcome, Scan, ScanScope, Want, tx};

/// How many keys or partitions of one bulk operation are under way at once: enough to fill the links' batches.
pub(crate) const BULK_CONCURRENCY: usize = 256;
/// How much of a cache is read at once to remove its entries one by one.
const REMOVAL_PAGE_BYTES: usize = 256 << 10;

/// Which copies to look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Copies {
    Primary,
    Backup,
    All,
}

/// Once the cache is destroyed, every operation fails with [`Error::NoSuchCache`], even if another takes its name.
#[derive(Clone)]
pub struct Cache {
    pub(crate) node: Arc<Node>,
    pub(crate) open: Arc<OpenCache>,
}

impl Cache {
    /// Its query entities are those that it had when this node first saw it. [`Grid::metadata`](crate::Grid::metadata)
    /// has the present ones.
    pub fn config(&self) -> &CacheConfig {
        &self.open.descriptor.config
    }

    pub(crate) fn is_transactional(&self) -> bool {
        self.config().atomicity == Atomicity::Transactional
    }

    /// The fast path: finishes here and now and passes the outcome to `reply`, under the partition's lock. Or does
    /// nothing and returns None; then [`Self::execute`] does the work or reports the error.
    #[inline]
    pub fn try_execute<R>(&self, now: Moment, op: &KeyOp<&[u8]>, reply: impl FnOnce(Outcome<&[u8]>) -> R) -> Option<R> {
        check_size(op).ok()?;
        let (key, partition) = self.open.affinity.locate_at(&self.node, op.key, now.instant).ok()??;
        if !self.open.types.admit(&self.node, &key, &op.action) {
            return None;
        }
        self.try_here(now, &key, partition, op, |outcome| reply(outcome.map(Entry::value)))
    }

    #[inline]
    pub(crate) fn try_here<B: AsRef<[u8]>, R>(
        &self,
        now: Moment,
        key: &[u8],
        id: PartitionId,
        KeyOp { action, expiry, .. }: &KeyOp<B>,
        reply: impl FnOnce(Outcome<&Entry>) -> R,
    ) -> Option<R> {
        let (node, OpenCache { table, keyspace, .. }) = (&*self.node, &*self.open);
        let expiry = expiry.or(self.config().expiry);
        let mut partition = table.lock(id);
        self.open.check(node, action.is_write()).ok()?;
        if !action.changes(expiry) {
            partition.may_read(node, now.instant).ok()?;
            if !partition.is_durable(node) {
                return None;
            }
            return Some(reply(action.read(partition.read(*keyspace, key, now.wall).ok()??.as_deref())));
        }
        partition.may_change(node, now.instant).ok()?;
        let may_not_fit = table.watch_strain(node) > Some(Strain::Crowded)
            || (key.len() + action.value_bytes()) as u64 > table.region.limit() / 4;
        let is_locked = partition.replica.content().locks.stage_of(*keyspace, key).is_some();
        if may_not_fit || table.is_persistent() || is_locked || node.board.is_watched(*keyspace) {
            return None;
        }
        let wall = partition.advance_clock(now.wall);
        let shard = partition.replica.write_alone()?;
        let (effect, outcome) = action.decide(key, shard.get(*keyspace, key, wall).ok()?.as_deref(), expiry, wall);
        shard.perform(*keyspace, key, effect);
        Some(reply(match &outcome {
            Outcome::Flag(flag) => Outcome::Flag(*flag),
            Outcome::Value(value) => Outcome::Value(value.as_ref()),
        }))
    }

    /// Runs the operation on its key's primary, wherever that is.
    pub async fn execute(&self, op: KeyOp<Bytes>) -> Result<Outcome<Bytes>, Error> {
        let (partition, op) = self.locate(op).await?;
        self.send(partition, op).await
    }

    /// As [`Self::execute_each`], but all or nothing if the cache is transactional and some of them write.
    pub async fn execute_all(&self, ops: Vec<KeyOp<Bytes>>) -> Result<Vec<Outcome<Bytes>>, Error> {
        if self.is_transactional() && ops.len() > 1 && ops.iter().any(|op| op.action.is_write()) {
            return Box::pin(tx::atomically(self, ops)).await;
        }
        self.execute_each(ops).await
    }

    /// Runs the operations side by side, but those on one key in their order. It is not atomic. If one is invalid, none
    /// is run.
    pub async fn execute_each(&self, ops: Vec<KeyOp<Bytes>>) -> Result<Vec<Outcome<Bytes>>, Error> {
        self.open.check(&self.node, false)?;
        let mut outcomes = vec![Outcome::Flag(false); ops.len()];
        let mut by_key: HashMap<Bytes, Vec<_>> = HashMap::default();
        for (index, op) in ops.into_iter().enumerate() {
            let (partition, op) = self.locate(op).await?;
            by_key.entry(op.key.clone()).or_default().push((index, partition, op));
            consume_budget().await;
        }
        let runs = by_key.into_values().map(|run| self.execute_run(run));
        let mut runs = stream::iter(runs).buffer_unordered(BULK_CONCURRENCY).boxed();
        while let Some(run) = runs.try_next().await? {
            run.into_iter().for_each(|(index, outcome)| outcomes[index] = outcome);
            consume_budget().await;
        }
        Ok(outcomes)
    }

    async fn execute_run(
        &self,
        run: Vec<(usize, PartitionId, KeyOp<Bytes>)>,
    ) -> Result<Vec<(usize, Outcome<Bytes>)>, Error> {
        let mut outcomes = Vec::with_capacity(run.len());
        for (index, partition, op) in run {
            let here = self.try_here(Moment::now(), &op.key, partition, &op, |outcome| {
                outcome.map(|entry| value_bytes(entry.clone()))
            });
            outcomes.push((index, if let Some(outcome) = here { outcome } else { self.send(partition, op).await? }));
        }
        Ok(outcomes)
    }

    /// Checks the operation, and makes its key canonical and its expiry policy the one in force.
    pub(crate) async fn locate(&self, mut op: KeyOp<Bytes>) -> Result<(PartitionId, KeyOp<Bytes>), Error> {
        check_size(&op)?;
        let (key, partition) = self.open.affinity.locate_surely(&self.node, &op.key).await?;
        op.key = match key {
            Cow::Borrowed(part) => op.key.slice_ref(part),
            Cow::Owned(rewritten) => rewritten.into(),
        };
        self.open.types.check(self, &op.key, &op.action).await?;
        op.expiry = op.expiry.or(self.config().expiry);
        check_size(&op).map(|()| (partition, op))
    }

    async fn send(&self, partition: PartitionId, op: KeyOp<Bytes>) -> Result<Outcome<Bytes>, Error> {
        let request = Request { address: self.open.table.address(partition), task: Task::Key(self.open.keyspace, op) };
        match (self.node.call_primary(Some(&self.open), &request).await, request.task) {
            (Ok(Reply::Verdict(Verdict::Key(outcome))), _) => Ok(outcome.map(value_bytes)),
            (Err(error), Task::Key(_, op)) if error.is_locked() => Box::pin(tx::in_turn(self, op)).await,
            (reply, _) => Err(reply.err().unwrap_or_else(|| request.address.wrong_reply())),
        }
    }

    pub(crate) async fn call(&self, partition: PartitionId, task: Task) -> Result<Reply, Error> {
        self.node.call_primary(Some(&self.open), &Request { address: self.open.table.address(partition), task }).await
    }

    /// By the types that this node knows.
    pub fn partition_of(&self, key: &[u8]) -> Result<PartitionId, Error> {
        Ok(self.open.affinity.locate_as_known(&self.node, key)?.1)
    }

    /// The value in this node's own copy, if it is of that kind. It may be out of date.
    pub fn peek(&self, key: &[u8], copies: Copies) -> Result<Option<Bytes>, Error> {
        self.open.check(&self.node, false)?;
        let (key, id) = self.open.affinity.locate_as_known(&self.node, key)?;
        let partition = self.open.table.lock(id);
        let assignment = partition.replica.assignment();
        let is_primary = assignment.primary == Some(self.node.id);
        let held = assignment.in_sync.contains(&self.node.id)
            && (copies == Copies::All || is_primary == (copies == Copies::Primary));
        if !held {
            return Ok(None);
        }
        match partition.replica.content().get(self.open.keyspace, &key, Moment::now().wall) {
            Ok(found) => Ok(found.map(|entry| value_bytes(entry.into_owned()))),
            Err(fault) => Err(Error::Unavailable { partition: id, obstacle: fault.into(), in_doubt: false }),
        }
    }

    /// The number of entries in those copies. Each partition is counted once, whatever moves meanwhile.
    pub async fn size(&self, copies: Copies) -> Result<u64, Error> {
        let count = move |partition| async move {
            let Reply::Count { entries, copies: all } = self.call(partition, Task::Count(self.open.keyspace)).await?
            else {
                return Err(self.open.table.address(partition).wrong_reply());
            };
            Ok(match copies {
                Copies::Primary => entries,
                Copies::Backup => entries * all.saturating_sub(1),
                Copies::All => entries * all,
            })
        };
        let counts = stream::iter(PartitionId::all()).map(count).buffer_unordered(BULK_CONCURRENCY);
        counts.try_fold(0, |sum, count| std::future::ready(Ok(sum + count))).await
    }

    /// Removes every entry as a write of its own would: listeners are told, and locks are waited for.
    pub async fn remove_all(&self) -> Result<(), Error> {
        if !self.is_transactional() && !self.node.board.is_watched(self.open.keyspace) {
            return self.clear().await;
        }
        self.open.check(&self.node, true)?;
        let mut scan = self.scan(ScanScope::All)?;
        scan.limit_bytes(REMOVAL_PAGE_BYTES);
        loop {
            let page = scan.next_page(usize::MAX).await?;
            let action = Action::Write { when: Condition::Always, value: None, want: Want::Applied };
            let key = |entry: Entry| Bytes::copy_from_slice(entry.key());
            let removals =
                page.entries.into_iter().map(key).map(|key| KeyOp { key, action: action.clone(), expiry: None });
            self.execute_each(removals.collect()).await?;
            if !page.more {
                return Ok(());
            }
        }
    }

    /// Removes every entry, one partition at a time. Listeners are not told, and locks do not count.
    pub async fn clear(&self) -> Result<(), Error> {
        let clear = |partition| self.call(partition, Task::Clear(self.open.keyspace));
        let mut cleared = stream::iter(PartitionId::all()).map(clear).buffer_unordered(BULK_CONCURRENCY);
        while cleared.try_next().await?.is_some() {
            consume_budget().await;
        }
        Ok(())
    }

    pub fn scan(&self, scope: ScanScope) -> Result<Scan, Error> {
        self.open.check(&self.node, false)?;
        Scan::new(self.clone(), scope)
    }
}

#[inline]
fn check_size<B: AsRef<[u8]>>(op: &KeyOp<B>) -> Result<(), Error> {
    let bytes = op.key.as_ref().len() + op.action.value_bytes();
    if bytes > MAX_ENTRY_BYTES { Err(Error::TooLarge(bytes)) } else { Ok(()) }
}
