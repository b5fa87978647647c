//! The primary's side of a request. Nothing here waits.

use std::borrow::Cow;

use bytes::Bytes;
use firesteel_metadata::PartitionId;
use firesteel_replication::RequestId;
use firesteel_storage::Keyspace;
use parking_lot::MutexGuard;

use crate::node::Node;
use crate::partition::{LocalTable, Partition};
use crate::shard::{Change, Shard, Verdict};
use crate::wire::{Reply, Request, Task};
use crate::{KeyOp, Moment, Obstacle};

impl Node {
    /// Returns the reply, or None for a write that was ordered: its reply comes when it commits.
    pub(crate) fn serve(&self, id: RequestId, request: &Request) -> Option<Reply> {
        let view = self.view.load();
        let known = request.task.keyspace().is_none_or(|keyspace| self.keyspaces.exists(keyspace));
        let Some(table) = view.tables.get(&request.address.table).filter(|_| known) else {
            return Some(Reply::Blocked(Obstacle::NotPrimary));
        };
        Attempt { node: self, table, id, request, now: Moment::now() }.run().unwrap_or_else(|obstacle| {
            if matches!(obstacle, Obstacle::NoLease | Obstacle::NoMajority) {
                self.lease_wanted.notify_one();
            }
            Some(Reply::Blocked(obstacle))
        })
    }
}

struct Attempt<'a> {
    node: &'a Node,
    table: &'a LocalTable,
    id: RequestId,
    request: &'a Request,
    now: Moment,
}

type Served = Result<Option<Reply>, Obstacle>;

impl Attempt<'_> {
    fn run(&self) -> Served {
        let wall = self.now.wall;
        match &self.request.task {
            Task::Key(keyspace, op) if op.action.changes(op.expiry) => self.order(self.lock(), *keyspace, op),
            Task::Key(keyspace, op) => {
                let mut partition = self.lock_to_read()?;
                match partition.read(*keyspace, &op.key, wall).map(|found| found.map(Cow::into_owned)) {
                    Some(found) => Ok(Some(Reply::Verdict(Verdict::Key(op.action.read(found))))),
                    None => self.order(partition, *keyspace, op),
                }
            }
            Task::Count(keyspace) => {
                let replica = &self.lock_to_read()?.replica;
                let entries = replica.content().store().count(*keyspace, wall);
                Ok(Some(Reply::Count { entries, copies: replica.assignment().in_sync.len() as u64 }))
            }
            Task::Clear(keyspace) => self.write(self.lock(), |_, _| (Change::Clear(*keyspace), Verdict::Done)),
            Task::Scan { keyspace, scan, after } => {
                let snapshot = || Ok(self.lock_to_read()?.replica.content().store().snapshot(*keyspace));
                let key = (self.id.origin, *scan, self.request.address.partition);
                self.node.remainders.next(key, after.as_deref(), wall, snapshot).map(Some)
            }
            Task::Checkpoint(id) => self.write(self.lock(), |_, _| (Change::Checkpoint(*id), Verdict::Done)),
            Task::Digests(id) => Ok(Some(Reply::Digests(self.lock().replica.content_mut().take_checkpoint(*id)))),
            Task::Weigh => {
                let weigh = |id| self.table.lock(id).replica.content().store().usage().bytes;
                Ok(Some(Reply::Weights {
                    partitions: PartitionId::all().map(weigh).collect(),
                    limit: self.node.memory.limit,
                }))
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, Partition> {
        self.table.lock(self.request.address.partition)
    }

    fn lock_to_read(&self) -> Result<MutexGuard<'_, Partition>, Obstacle> {
        let mut partition = self.lock();
        let allowed = partition.may_read(self.node, self.now.instant);
        if allowed == Err(Obstacle::NoLease) && !partition.replica.has_uncommitted() {
            // A backup that owes the primary nothing is never found unreachable, and so never dropped.
            let mut effects = self.table.effects(self.node, self.request.address.partition);
            let _ = partition.replica.write(None, |_, _| (Change::Nothing, Verdict::Done), &mut effects);
        }
        allowed.map(|()| partition)
    }

    /// Makes the operation a step in the partition's history.
    fn order(&self, mut partition: MutexGuard<'_, Partition>, keyspace: Keyspace, op: &KeyOp<Bytes>) -> Served {
        let (memory, now) = (&self.node.memory, partition.advance_clock(self.now.wall));
        let full_backup = || partition.replica.backups().find(|&backup| memory.is_peer_full(backup));
        let full = memory.is_full().then_some(self.node.id).or_else(full_backup);
        self.write(partition, |shard, uncommitted| {
            let found = shard.get_latest(uncommitted, keyspace, &op.key, now);
            let (effect, outcome) = op.action.decide(&op.key, found.as_ref(), op.expiry, now);
            match full.filter(|_| op.action.stores() && effect.grows(found.as_ref())) {
                Some(node) => (Change::Nothing, Verdict::OutOfMemory(node)),
                None => (Change::new(keyspace, &op.key, effect), Verdict::Key(outcome)),
            }
        })
    }

    fn write(
        &self,
        mut partition: MutexGuard<'_, Partition>,
        decide: impl FnOnce(&Shard, &mut dyn Iterator<Item = &Change>) -> (Change, Verdict),
    ) -> Served {
        partition.may_write(self.node, self.now.instant)?;
        if partition.replica.backups().any(|backup| self.node.is_busy(backup)) {
            return Err(Obstacle::Backlogged);
        }
        // Checked under the lock, since that is where answers are forgotten.
        if !self.node.origins.has_finished(self.id) {
            let mut effects = self.table.effects(self.node, self.request.address.partition);
            partition.replica.write(Some(self.id), decide, &mut effects)?;
        }
        Ok(None)
    }
}
