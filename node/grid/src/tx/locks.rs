//! Who holds and awaits the keys of one partition. Only its primary keeps this.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use firesteel_storage::Keyspace;
use tokio::time::Instant;

use super::protocol::{Key, Seat, TxId};
use crate::wire::Address;

/// A coordinator tries for longer than this to finish a part before it acknowledges the commit anyway.
const OVERDUE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// The transaction may lose its locks at any time.
    Open,
    /// A change of its is on the way to the backups.
    Ordered,
    Prepared,
}

/// One transaction's locks.
struct Claim {
    seat: Seat,
    stage: Stage,
    interactive: bool,
    keys: Vec<Key>,
    awaited: Option<Key>,
}

struct KeyLock {
    holder: TxId,
    queue: VecDeque<TxId>,
}

/// A note in the ledger that some later step has to remove.
#[derive(Clone)]
pub(crate) struct Unsettled {
    pub next: Next,
    /// None if it is from before this term.
    pub since: Option<Instant>,
}

#[derive(Clone)]
pub(crate) enum Next {
    /// A prepared part, whose fate this anchor knows.
    Ask(Address),
    /// A decision, which these parts have to hear.
    Tell(Vec<Address>),
}

#[derive(Default)]
pub(crate) struct Locks {
    leads: bool,
    /// No inner map is empty.
    keys: BTreeMap<Keyspace, BTreeMap<Bytes, KeyLock>>,
    claims: BTreeMap<TxId, Claim>,
    unsettled: BTreeMap<TxId, Unsettled>,
    woken: Vec<TxId>,
}

impl Locks {
    pub fn lead(&mut self) {
        self.leads = true;
    }

    /// Forgets everything. Those who wait turn to the new primary.
    pub fn abdicate(&mut self) {
        let waiters = self.claims.iter().filter(|(_, claim)| claim.awaited.is_some()).map(|(tx, _)| *tx);
        *self = Self { woken: waiters.collect(), ..Self::default() };
    }

    pub fn len(&self) -> usize {
        self.keys.values().map(BTreeMap::len).sum()
    }

    pub fn is_idle(&self) -> bool {
        self.claims.is_empty() && self.unsettled.is_empty()
    }

    /// How far the transaction is that holds the key, if one does.
    #[inline]
    pub fn stage_of(&self, keyspace: Keyspace, key: &[u8]) -> Option<Stage> {
        if self.keys.is_empty() {
            return None;
        }
        Some(self.claims[&self.keys.get(&keyspace)?.get(key)?.holder].stage)
    }

    pub fn seat_of(&self, tx: TxId) -> Option<Seat> {
        self.claims.get(&tx).map(|claim| claim.seat)
    }

    /// The cache of each key that it holds.
    pub fn keyspaces_of(&self, tx: TxId) -> impl Iterator<Item = Keyspace> {
        self.claims.get(&tx).into_iter().flat_map(|claim| &claim.keys).map(|(keyspace, _)| *keyspace)
    }

    pub fn is_interactive(&self, tx: TxId) -> bool {
        self.claims.get(&tx).is_some_and(|claim| claim.interactive && claim.stage == Stage::Open)
    }

    /// Takes the keys in order. Fails with the place and the holder of the first that is another's.
    pub fn take<'k>(
        &mut self,
        tx: TxId,
        keys: impl Iterator<Item = &'k Key>,
        interactive: bool,
        queue: bool,
    ) -> Result<Seat, (usize, TxId)> {
        let new = || Claim { seat: Seat(rand::random()), stage: Stage::Open, interactive, keys: vec![], awaited: None };
        let claim = self.claims.entry(tx).or_insert_with(new);
        for (index, key) in keys.enumerate() {
            let locks = self.keys.entry(key.0).or_default();
            match locks.get_mut(&key.1) {
                Some(lock) if lock.holder == tx => {}
                Some(lock) => {
                    if queue && claim.awaited.as_ref() != Some(key) {
                        claim.awaited = Some(key.clone());
                        lock.queue.push_back(tx);
                    }
                    return Err((index, lock.holder));
                }
                None => {
                    locks.insert(key.1.clone(), KeyLock { holder: tx, queue: VecDeque::new() });
                    claim.keys.push(key.clone());
                }
            }
        }
        Ok(claim.seat)
    }

    /// The transaction keeps its locks from now until the change that is being ordered has been applied.
    pub fn pin(&mut self, tx: TxId) {
        self.set_stage(tx, Stage::Ordered);
    }

    /// Returns the seat that it had, unless it is being committed and so keeps it.
    pub fn release(&mut self, tx: TxId) -> Option<Seat> {
        self.release_if(tx, |stage| stage == Stage::Open)
    }

    /// Releases those transactions that are over, as far as they are not being committed.
    pub fn release_all(&mut self, is_over: impl Fn(TxId) -> bool) {
        let over: Vec<TxId> = self.claims.keys().copied().filter(|&tx| is_over(tx)).collect();
        over.into_iter().for_each(|tx| _ = self.release(tx));
    }

    pub fn note_prepared(&mut self, tx: TxId, keys: impl FnOnce() -> Vec<Key>, unsettled: Unsettled) {
        if !self.leads {
            return;
        }
        // The primary that ordered it has the locks already. Any other has granted none yet, and two parts that share a
        // key are never prepared at once.
        if !self.claims.contains_key(&tx) {
            let _ = self.take(tx, keys().iter(), false, false);
        }
        self.set_stage(tx, Stage::Prepared);
        self.unsettled.insert(tx, unsettled);
    }

    /// The anchor's part has been applied, with a decision if there are other parts.
    pub fn note_committed(&mut self, tx: TxId, unsettled: Option<Unsettled>) {
        self.release_if(tx, |_| true);
        self.unsettled.extend(unsettled.filter(|_| self.leads).map(|unsettled| (tx, unsettled)));
    }

    /// Its note has left the ledger.
    pub fn note_settled(&mut self, tx: TxId) {
        self.release_if(tx, |stage| stage != Stage::Ordered);
        self.unsettled.remove(&tx);
    }

    pub fn unsettled(&self) -> impl Iterator<Item = (TxId, &Unsettled)> {
        self.unsettled.iter().map(|(tx, unsettled)| (*tx, unsettled))
    }

    /// Whether some prepared part may belong to a commit that has been acknowledged.
    pub fn has_overdue(&self, now: Instant) -> bool {
        let is_overdue = |it: &Unsettled| it.since.is_none_or(|since| now - since > OVERDUE);
        self.unsettled.values().any(|it| matches!(it.next, Next::Ask(_)) && is_overdue(it))
    }

    /// A waiter that should ask again.
    #[inline]
    pub fn next_woken(&mut self) -> Option<TxId> {
        self.woken.pop()
    }

    fn set_stage(&mut self, tx: TxId, stage: Stage) {
        if let Some(claim) = self.claims.get_mut(&tx) {
            claim.stage = stage;
        }
    }

    fn release_if(&mut self, tx: TxId, may: impl FnOnce(Stage) -> bool) -> Option<Seat> {
        self.claims.get(&tx).filter(|claim| may(claim.stage))?;
        let claim = self.claims.remove(&tx)?;
        if let Some(lock) = claim.awaited.and_then(|key| self.keys.get_mut(&key.0)?.get_mut(&key.1)) {
            // Those who have left are passed over, so the queue is swept only when they are most of it.
            if lock.queue.len() > 2 * self.claims.len() {
                lock.queue.retain(|waiter| self.claims.contains_key(waiter));
            }
        }
        claim.keys.into_iter().for_each(|key| self.pass_on(key));
        Some(claim.seat)
    }

    /// Gives the key to whoever has waited longest.
    fn pass_on(&mut self, key: Key) {
        let Some(locks) = self.keys.get_mut(&key.0) else { return };
        let Some(lock) = locks.get_mut(&key.1) else { return };
        while let Some(next) = lock.queue.pop_front() {
            if let Some(claim) = self.claims.get_mut(&next).filter(|claim| claim.awaited.as_ref() == Some(&key)) {
                (lock.holder, claim.awaited) = (next, None);
                claim.keys.push(key);
                return self.woken.push(next);
            }
        }
        locks.remove(&key.1);
        if locks.is_empty() {
            self.keys.remove(&key.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use firesteel_metadata::NodeId;

    use super::*;

    const CACHE: Keyspace = Keyspace(2);

    fn tx(number: u64) -> TxId {
        TxId { origin: NodeId(1), number }
    }

    fn take(locks: &mut Locks, number: u64, keys: &[&'static str]) -> Result<Seat, (usize, TxId)> {
        let keys: Vec<Key> = keys.iter().map(|key| (CACHE, Bytes::from_static(key.as_bytes()))).collect();
        locks.take(tx(number), keys.iter(), true, true)
    }

    #[test]
    fn a_lock_passes_to_those_who_still_wait_in_the_order_of_their_coming() {
        let locks = &mut Locks::default();
        take(locks, 1, &["a"]).unwrap();
        for waiter in [2, 3, 4, 3] {
            assert_eq!(take(locks, waiter, &["a"]), Err((0, tx(1))));
        }
        locks.release(tx(2));
        locks.release(tx(1));
        assert_eq!((locks.next_woken(), locks.next_woken()), (Some(tx(3)), None));
        assert_eq!(take(locks, 5, &["b", "a"]), Err((1, tx(3))));
        locks.release_all(|_| true);
        assert!(locks.is_idle() && locks.len() == 0);
    }

    #[test]
    fn a_seat_is_never_had_twice_and_a_commit_under_way_keeps_its_locks() {
        let locks = &mut Locks::default();
        let first = take(locks, 1, &["a"]).unwrap();
        assert_eq!(take(locks, 1, &["b"]), Ok(first));
        assert_eq!(locks.release(tx(1)), Some(first));
        assert_ne!(take(locks, 1, &["a"]), Ok(first));
        locks.pin(tx(1));
        locks.release_all(|_| true);
        locks.note_settled(tx(1));
        assert_eq!(locks.stage_of(CACHE, b"a"), Some(Stage::Ordered));
        locks.note_committed(tx(1), None);
        assert_eq!(locks.stage_of(CACHE, b"a"), None);
    }
}
