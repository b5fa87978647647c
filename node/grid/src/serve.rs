//! The primary's side of a request. Nothing here waits.

use std::borrow::Cow;

use bytes::Bytes;
use firesteel_metadata::{Epoch, NodeId, PartitionId};
use firesteel_replication::RequestId;
use firesteel_storage::{Backing, Entry, Keyspace, LogPosition};
use parking_lot::MutexGuard;

use crate::barrier::Outgoing;
use crate::change::{Batch, Change, Edit, Verdict};
use crate::condition::Strain;
use crate::node::Node;
use crate::operation::Effect;
use crate::partition::Partition;
use crate::scan::Opened;
use crate::shard::Shard;
use crate::table::LocalTable;
use crate::tx::{Stage, TxReply};
use crate::wire::{Reply, Request, Task};
use crate::{KeyOp, Moment, Obstacle};

impl Node {
    /// Returns the reply, or None if that comes later: when a write commits, or what was read is durable. `term` is
    /// that of the primary for which the request was meant.
    pub(crate) fn serve(&self, id: RequestId, term: Epoch, request: &Request) -> Option<Reply> {
        let view = self.view.load();
        match &request.task {
            Task::Capture(task) => return Some(Reply::Capture(self.serve_capture(id.origin, task))),
            Task::WaitsFor(tx) => return Some(Reply::Tx(TxReply::Waits(self.transactions.wait_of(tx.number)))),
            Task::Reach(version) if view.metadata.version < *version => {
                return Some(Reply::Blocked(Obstacle::NotPrimary));
            }
            Task::Reach(_) => return Some(Reply::Verdict(Verdict::Done)),
            Task::Deliver(delivery) => return Some(self.take_in(delivery)),
            Task::Ask(name, question) => return self.consult(id, *name, question),
            _ => {}
        }
        let known = request.task.keyspace().is_none_or(|keyspace| self.keyspaces.exists(keyspace));
        let Some(table) = view.tables.get(&request.address.table).filter(|_| known) else {
            return Some(Reply::Blocked(Obstacle::NotPrimary));
        };
        Attempt { node: self, table, id, term, request, now: Moment::now() }.run().unwrap_or_else(|obstacle| {
            if obstacle == Obstacle::NoMajority {
                self.lease_wanted.notify_one();
            }
            Some(Reply::Blocked(obstacle))
        })
    }
}

pub(crate) struct Attempt<'a> {
    pub node: &'a Node,
    pub table: &'a LocalTable,
    id: RequestId,
    term: Epoch,
    request: &'a Request,
    pub now: Moment,
}

pub(crate) type Served = Result<Option<Reply>, Obstacle>;

impl Attempt<'_> {
    fn run(&self) -> Served {
        let wall = self.now.wall;
        match &self.request.task {
            Task::Key(keyspace, op) if op.action.changes(op.expiry) => self.order(self.lock(), *keyspace, op),
            Task::Key(keyspace, op) => {
                let mut partition = self.lock_to_read()?;
                match partition.read(*keyspace, &op.key, wall)?.map(|found| found.map(Cow::into_owned)) {
                    Some(found) => self.tell(partition.logged(), Reply::Verdict(Verdict::Key(op.action.read(found)))),
                    None => self.order(partition, *keyspace, op),
                }
            }
            Task::Count(keyspace) => {
                let partition = self.lock_to_read_all()?;
                let entries = partition.replica.content().store().count(*keyspace, wall)?;
                let copies = partition.replica.assignment().in_sync.len() as u64;
                self.tell(partition.logged(), Reply::Count { entries, copies })
            }
            Task::Clear(keyspace) => self.write_whole(Change::Clear(*keyspace)),
            Task::Evict(keys) => self.write_whole(Change::Evict(keys.clone())),
            Task::Checkpoint(id) => self.write_whole(Change::Checkpoint(*id)),
            Task::Scan { keyspace, scan, after } => {
                let mut position = LogPosition::default();
                let open = || {
                    let partition = self.lock_to_read_all()?;
                    position = partition.logged();
                    Ok(Opened::new(self.table, partition.replica.content().store(), *keyspace, after.as_deref()))
                };
                let key = (self.id.origin, *scan, self.request.address.partition);
                let reply = self.node.remainders.next(key, after.as_deref(), wall, open)?;
                self.tell(position, reply)
            }
            Task::Digests(id) => Ok(Some(Reply::Digests(self.lock().replica.content_mut().checkpoints.step(*id)))),
            Task::Weigh => {
                let weigh = |id| self.table.lock(id).replica.content().store().usage().bytes;
                let limit = crate::capacity::room_in(&self.table.region);
                Ok(Some(Reply::Weights { partitions: PartitionId::all().map(weigh).collect(), limit }))
            }
            Task::Tx(tx, task) => self.serve_transaction(*tx, task),
            Task::Vouch(asked) => Ok(Some(Reply::Vouched(Box::new(crate::reading::vouch_for(
                self.node,
                self.table,
                self.id.origin,
                asked,
            ))))),
            Task::Capture(_) | Task::WaitsFor(_) | Task::Reach(_) | Task::Deliver(_) | Task::Ask(..) => {
                unreachable!("a task that is about no table")
            }
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, Partition> {
        self.table.lock(self.request.address.partition)
    }

    pub fn lock_to_read(&self) -> Result<MutexGuard<'_, Partition>, Obstacle> {
        let mut partition = self.lock();
        partition.demand_read(self.node, self.now.instant).map(|()| partition)
    }

    fn lock_to_read_all(&self) -> Result<MutexGuard<'_, Partition>, Obstacle> {
        let mut partition = self.lock();
        partition.demand_read_all(self.node, self.now.instant).map(|()| partition)
    }

    /// Replies with what was read, once no crash can undo that.
    pub fn tell(&self, logged: LogPosition, reply: Reply) -> Served {
        match self.node.barrier.as_ref().filter(|barrier| !barrier.has_passed(logged)) {
            Some(barrier) => barrier.send_after(self.node, logged, Outgoing::Reply(self.id, reply)),
            None => return Ok(Some(reply)),
        }
        Ok(None)
    }

    /// Makes the operation a step in the partition's history.
    fn order(&self, mut partition: MutexGuard<'_, Partition>, keyspace: Keyspace, op: &KeyOp<Bytes>) -> Served {
        let (now, strain) = (partition.advance_clock(self.now.wall), self.table.worst_strain(self.node, &partition));
        self.write(partition, |shard, uncommitted| {
            match shard.locks.stage_of(keyspace, &op.key) {
                Some(_) if op.action.is_write() => return Err(Obstacle::Locked),
                Some(Stage::Ordered | Stage::Prepared) => return Err(Obstacle::Committing),
                Some(Stage::Open) | None => {}
            }
            let found = shard.get_latest(uncommitted, keyspace, &op.key, now)?;
            let (effect, outcome) = op.action.decide(&op.key, found.as_ref(), op.expiry, now);
            self.check_room(strain, &effect, found.as_ref())?;
            self.node.board.check_room(keyspace, &effect)?;
            let hearers = self.node.board.hearers(|| [keyspace]);
            let change = if hearers.is_empty() {
                Change::new(keyspace, &op.key, effect)
            } else {
                let edits = Edit::new(&op.key, effect).map(|edit| (keyspace, edit));
                Change::Edit(Batch { at: now, edits: edits.into_iter().collect() }, hearers)
            };
            Ok((change, Verdict::Key(outcome)))
        })
    }

    /// Orders a change that needs no room and has no answer of its own.
    fn write_whole(&self, change: Change) -> Served {
        let partition = self.lock();
        let strain = self.table.worst_strain(self.node, &partition);
        self.write(partition, |_, _| self.check_room(strain, &Effect::Nothing, None).map(|()| (change, Verdict::Done)))
    }

    /// `old` is the entry that the write found.
    pub fn check_room(
        &self,
        strain: Option<(Strain, NodeId)>,
        effect: &Effect,
        old: Option<&Entry>,
    ) -> Result<(), Obstacle> {
        let (region, grows) = (&self.table.region, effect.grows(old));
        if let (Backing::Evict, Effect::Put(entry)) = (region.backing(), effect)
            && entry.bytes() as u64 > region.limit() / 2
        {
            // It would push out most of the others, and then itself.
            return Err(Obstacle::MemoryFull(self.node.id));
        }
        match strain {
            Some((Strain::Overcrowded, _)) if grows => Err(Obstacle::Evicting),
            Some((Strain::DiskBusy, _)) => Err(Obstacle::DiskBusy),
            Some((Strain::MemoryFull, node)) if grows => Err(Obstacle::MemoryFull(node)),
            Some((Strain::DiskFull, node)) if matches!(effect, Effect::Put(_)) => Err(Obstacle::DiskFull(node)),
            Some((Strain::DiskStuck, node)) => Err(Obstacle::DiskFull(node)),
            _ => Ok(()),
        }
    }

    pub fn write(
        &self,
        mut partition: MutexGuard<'_, Partition>,
        decide: impl FnOnce(&mut Shard, &mut dyn Iterator<Item = &Change>) -> Result<(Change, Verdict), Obstacle>,
    ) -> Served {
        // An attempt can sit in a broken link while its retry is applied elsewhere, the answer is forgotten, and the
        // partition comes back here. Only within one term does this node know of every answer that was forgotten.
        if partition.replica.assignment().term != self.term {
            return Err(Obstacle::NotPrimary);
        }
        partition.may_change(self.node, self.now.instant)?;
        if partition.replica.backups().any(|backup| self.node.is_busy(backup)) {
            return Err(Obstacle::Backlogged);
        }
        // Checked under the lock, since that is where answers are forgotten.
        if !self.node.origins.has_finished(self.id) {
            partition.act(self.node, |replica, out| replica.write(Some(self.id), decide, out))?;
        }
        Ok(None)
    }
}
