//! The primary's side of a transaction.

use std::borrow::Cow;

use firesteel_replication::planted::{Bug, reached};

use super::ledger::{Note, TxChange, note_of};
use super::protocol::{Digest, Intent, Key, Seat, TxId, TxReply, TxTask, TxVerdict};
use crate::Obstacle;
use crate::change::{Batch, Change, Edit, Verdict};
use crate::serve::{Attempt, Served};
use crate::wire::Reply;

impl Attempt<'_> {
    pub fn serve_transaction(&self, tx: TxId, task: &TxTask) -> Served {
        let settle = |commit| {
            self.write(self.lock(), |shard, _| {
                let hearers = self.node.board.hearers(|| shard.locks.keyspaces_of(tx));
                Ok((Change::Tx(Box::new(TxChange::Settle { tx, commit }), hearers), Verdict::Done))
            })
        };
        match task {
            TxTask::Lock { keys, interactive, queue, read } => self.lock_keys(tx, keys, *interactive, *queue, *read),
            TxTask::Release => {
                let mut partition = self.lock();
                // Without a lease, another primary may have granted the same locks.
                let was_sure = partition.may_read(self.node, self.now.instant).is_ok();
                let seat = partition.replica.content_mut().locks.release(tx).filter(|_| was_sure);
                partition.spread_news(self.node);
                Ok(Some(Reply::Tx(TxReply::Released(seat))))
            }
            TxTask::Prepare { intents, anchor } => self.order_part(tx, intents, None, |batch, others| {
                (TxChange::Prepare(tx, Note::Prepared { anchor: *anchor, batch, others }), TxVerdict::Prepared)
            }),
            TxTask::Commit { intents, others } => {
                let decision = others.as_ref().map(|(_, parts)| Note::Decided(parts.clone()));
                let commit = |batch, _| (TxChange::Commit(tx, batch, decision), TxVerdict::Committed);
                self.order_part(tx, intents, others.as_ref().map(|(seat, _)| *seat), commit)
            }
            TxTask::Finish { commit } => settle(*commit),
            TxTask::Forget => settle(false),
            TxTask::Resolve => self.resolve(tx),
        }
    }

    fn lock_keys(&self, tx: TxId, keys: &[Key], interactive: bool, queue: bool, read: bool) -> Served {
        let mut partition = self.lock_to_read()?;
        if !self.node.view.load().metadata.is_live(tx.origin) || self.node.origins.has_finished(tx) {
            return Err(Obstacle::NotPrimary);
        }
        let locks = &mut partition.replica.content_mut().locks;
        let seat = match locks.take(tx, keys.iter(), interactive, queue) {
            Ok(seat) => seat,
            Err((index, holder)) => {
                let held = TxReply::Held { index: index as u32, holder, interactive: locks.is_interactive(holder) };
                return Ok(Some(Reply::Tx(held)));
            }
        };
        let Some((keyspace, key)) = keys.last().filter(|_| read) else {
            return Ok(Some(Reply::Tx(TxReply::Locked { seat, found: None })));
        };
        // The lock keeps further writes away, so this passes.
        if partition.replica.uncommitted().any(|change| change.leaves(*keyspace, key).is_some()) {
            return Err(Obstacle::Committing);
        }
        let now = partition.advance_clock(self.now.wall);
        let found = partition.replica.content().get(*keyspace, key, now)?.map(Cow::into_owned);
        self.tell(partition.logged(), Reply::Tx(TxReply::Locked { seat, found }))
    }

    /// Checks a part, and orders what `conclude` makes of its edits and of its other keys. A refusal is ordered too, so
    /// that a stray copy of the request gets the same.
    fn order_part(
        &self,
        tx: TxId,
        intents: &[Intent],
        needed_seat: Option<Seat>,
        conclude: impl FnOnce(Batch, Vec<Key>) -> (TxChange, TxVerdict),
    ) -> Served {
        let mut partition = self.lock();
        let (at, strain) = (partition.advance_clock(self.now.wall), self.table.worst_strain(self.node, &partition));
        let refuse = |verdict| Ok((Change::Nothing, Verdict::Tx(verdict)));
        self.write(partition, |shard, uncommitted| {
            let seat = shard.locks.seat_of(tx);
            if needed_seat.is_some() && seat != needed_seat {
                reached("commit unseated");
                return refuse(TxVerdict::Unseated);
            }
            let keys = intents.iter().map(|intent| &intent.key);
            shard.locks.take(tx, keys, false, false).map_err(|_| Obstacle::Locked)?;
            let uncommitted: Vec<_> = uncommitted.filter(|change| !matches!(change, Change::Tx(..))).collect();
            let (mut edits, mut others) = (Vec::new(), Vec::new());
            for (index, Intent { key: whole @ (keyspace, key), saw, action, expiry }) in intents.iter().enumerate() {
                let found = shard.get_latest(uncommitted.iter().copied(), *keyspace, key, at)?;
                if let Some((digest, under)) = *saw
                    && (under.is_none() || under != seat)
                    && digest != Digest::of(found.as_ref())
                    && !Bug::SkipValidation.is_planted()
                {
                    reached(if under.is_some() { "lost lock noticed" } else { "optimistic conflict" });
                    return refuse(TxVerdict::Changed(index as u32));
                }
                let (effect, _) = action.decide(key, found.as_ref(), *expiry, at);
                self.check_room(strain, &effect, found.as_ref())?;
                self.node.board.check_room(*keyspace, &effect)?;
                match Edit::new(key, effect) {
                    Some(edit) => edits.push((*keyspace, edit)),
                    None => others.push(whole.clone()),
                }
            }
            shard.locks.pin(tx);
            let (change, verdict) = conclude(Batch { at, edits }, others);
            let hearers = self.node.board.hearers(|| shard.locks.keyspaces_of(tx));
            Ok((Change::Tx(Box::new(change), hearers), Verdict::Tx(verdict)))
        })
    }

    /// It is ordered, so the answer comes from the true primary, and only once what it tells of is on every copy.
    fn resolve(&self, tx: TxId) -> Served {
        self.write(self.lock(), |shard, mut uncommitted| {
            let commits = |change: &Change| matches!(change, Change::Tx(it, _) if matches!(**it, TxChange::Commit(of, ..) if of == tx));
            let verdict = if Iterator::any(&mut uncommitted, commits) || note_of(shard.store(), tx)?.is_some() {
                TxVerdict::Committed
            } else {
                shard.locks.release(tx);
                TxVerdict::Unseated
            };
            Ok((Change::Nothing, Verdict::Tx(verdict)))
        })
    }
}
