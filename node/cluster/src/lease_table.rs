//! When the lease from each peer ends, in a form that every read of a key can afford to consult.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use firesteel_metadata::{MAX_MEMBERS, NodeId};

/// Several for each member, so that a look-up nearly always ends at the first.
const SLOTS: usize = 4 * MAX_MEMBERS;
/// No node has this id.
const VACANT: u64 = 0;

/// An open-addressed table with any number of readers and one writer at a time. A slot whose lease has ended may be
/// given to another peer, but never becomes vacant again, so a search may stop at the first vacant one.
pub struct LeaseTable([Slot; SLOTS]);

#[derive(Default)]
struct Slot {
    peer: AtomicU64,
    until: AtomicU64,
}

impl LeaseTable {
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| Slot::default()))
    }

    #[inline]
    pub fn holds(&self, peer: NodeId, now: u64) -> bool {
        // The second look at the id catches a slot that changed hands in between.
        self.find(peer).is_some_and(|slot| now < slot.until.load(SeqCst) && slot.peer.load(SeqCst) == peer.0)
    }

    pub fn extend(&self, peer: NodeId, until: u64, now: u64) {
        if let Some(slot) = self.find(peer) {
            slot.until.fetch_max(until, SeqCst);
        } else if let Some(slot) = self.probe(peer).find(|slot| slot.until.load(SeqCst) <= now) {
            slot.until.store(0, SeqCst);
            slot.peer.store(peer.0, SeqCst);
            slot.until.store(until, SeqCst);
        }
    }

    #[inline]
    fn find(&self, peer: NodeId) -> Option<&Slot> {
        for slot in self.probe(peer) {
            match slot.peer.load(SeqCst) {
                VACANT => return None,
                id if id == peer.0 => return Some(slot),
                _ => {}
            }
        }
        None
    }

    /// Node ids are random, so they need no hashing.
    #[inline]
    fn probe(&self, peer: NodeId) -> impl Iterator<Item = &Slot> {
        (0..SLOTS).map(move |step| &self.0[(peer.0 as usize).wrapping_add(step) % SLOTS])
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn agrees_with_a_map_through_collisions_and_reuse() {
        let mut rng = StdRng::seed_from_u64(1);
        let (table, mut model) = (LeaseTable::new(), HashMap::new());
        let mut pick = |now: u64| NodeId(1 + now / 8 + rng.random_range(0..10) * SLOTS as u64);
        for now in 0..20_000 {
            let peer = pick(now);
            table.extend(peer, now + 3, now);
            model.insert(peer, now + 3);
            let asked = pick(now);
            assert_eq!(table.holds(asked, now), model.get(&asked).is_some_and(|until| now < *until), "at {now}");
        }
    }
}
