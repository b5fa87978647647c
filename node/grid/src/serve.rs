//! The primary's side of a request. Nothing here waits.

use std::borrow::Cow;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use firesteel_replication::RequestId;
use firesteel_storage::Keyspace;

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
        let (partition, wall) = (self.request.address.partition, self.now.wall);
        match &self.request.task {
            Task::Key(keyspace, op) if op.action.changes(op.expiry) => {
                self.write(|shard, uncommitted| self.decide(shard, uncommitted, *keyspace, op))
            }
            Task::Key(keyspace, op) => self.read(|partition| {
                let found = partition.replica.content().get(*keyspace, &op.key, wall).map(Cow::into_owned);
                Some(Reply::Verdict(Verdict::Key(op.action.read(found))))
            }),
            Task::Count(keyspace) => self.read(|Partition { replica, .. }| {
                let entries = replica.content().store().count(*keyspace, wall);
                Some(Reply::Count { entries, copies: replica.assignment().in_sync.len() as u64 })
            }),
            Task::Clear(keyspace) => self.write(|_, _| (Change::Clear(*keyspace), Verdict::Done)),
            Task::Scan { keyspace, scan, after } => {
                let snapshot = || self.read(|partition| partition.replica.content().store().snapshot(*keyspace));
                self.node
                    .remainders
                    .next((self.id.origin, *scan, partition), after.as_deref(), wall, snapshot)
                    .map(Some)
            }
            Task::Checkpoint(id) => self.write(|_, _| (Change::Checkpoint(*id), Verdict::Done)),
            Task::Digests(id) => {
                Ok(Some(Reply::Digests(self.table.lock(partition).replica.content_mut().take_checkpoint(*id))))
            }
        }
    }

    fn read<R>(&self, read: impl FnOnce(&Partition) -> R) -> Result<R, Obstacle> {
        let id = self.request.address.partition;
        let mut partition = self.table.lock(id);
        let allowed = self.table.may_read(self.node, &partition, self.now.instant);
        if allowed == Err(Obstacle::NoLease) && !partition.replica.has_uncommitted() {
            // A backup that owes the primary nothing is never found unreachable, and so never dropped.
            let _ = partition.replica.write(
                None,
                |_, _| (Change::Nothing, Verdict::Done),
                &mut self.table.effects(self.node, id),
            );
        }
        allowed.map(|()| read(&partition))
    }

    fn write(&self, decide: impl FnOnce(&Shard, &mut dyn Iterator<Item = &Change>) -> (Change, Verdict)) -> Served {
        let id = self.request.address.partition;
        let mut partition = self.table.lock(id);
        self.table.may_write(self.node, &partition, self.now.instant)?;
        // Checked under the lock, since that is where answers are forgotten.
        if !self.node.origins.has_finished(self.id) {
            partition.replica.write(Some(self.id), decide, &mut self.table.effects(self.node, id))?;
        }
        Ok(None)
    }

    fn decide(
        &self,
        shard: &Shard,
        uncommitted: &mut dyn Iterator<Item = &Change>,
        keyspace: Keyspace,
        op: &KeyOp<Bytes>,
    ) -> (Change, Verdict) {
        if op.action.stores() && self.node.full.load(Ordering::Relaxed) {
            return (Change::Nothing, Verdict::OutOfMemory);
        }
        let found = shard.get_latest(uncommitted, keyspace, &op.key, self.now.wall);
        let (effect, outcome) = op.action.decide(&op.key, found.as_ref(), op.expiry, self.now.wall);
        (Change::new(keyspace, &op.key, effect), Verdict::Key(outcome))
    }
}
