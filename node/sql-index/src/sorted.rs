//! A sorted index: one ordered map over all of this node's copies of a table.
//!
//! The map is persistent, so a reader takes a snapshot in constant time, and sees each row once however it is updated
//! meanwhile. In a region that is all in memory the map holds the shared entries. Otherwise it holds their keys.

use std::ops::Bound::{Included, Unbounded};
use std::sync::{Arc, Weak};

use firesteel_grid::{Entry, Follower, Following, PartitionSet};
use firesteel_metadata::{PARTITIONS, PartitionId};
use imbl::OrdMap;
use parking_lot::Mutex;

use crate::generations::Generations;
use crate::item_key::{CUT, ItemKey, Span, UNREADABLE};
use crate::key_maker::KeyMaker;
use crate::mirror::{Mirror, Signals, Source, drop_elsewhere};
use crate::room::{Charge, Room};
use crate::superseded::Superseded;

/// An item has 40 bytes, in nodes that are between half and two thirds full.
const ITEM_BYTES: usize = 96;
/// How many items one call of `tidy` looks at, and how many it removes while it holds the lock.
const SWEEP_STEP: usize = 16_384;
const REMOVED_AT_ONCE: usize = 128;

pub(crate) type Map = OrdMap<ItemKey, Item>;

#[derive(Clone)]
pub(crate) struct Item {
    /// None if it may lie on a disk.
    pub entry: Option<Entry>,
    pub generation: u32,
    pub partition: PartitionId,
    /// Where the entry's key begins in the item's.
    pub key_start: u16,
}

/// The map, and what it adds up to.
struct Items {
    map: Map,
    generations: Generations,
    /// How many items of each partition are of its current generation, and of all together.
    live: Vec<u32>,
    all_live: usize,
    /// How many items are [`UNREADABLE`] and [`CUT`].
    odd: [usize; 2],
    bytes: usize,
}

impl Items {
    fn insert(&mut self, key: &[u8], item: Item) {
        self.count(key, &item, 1);
        if let Some(old) = self.map.insert(ItemKey::new(key), item) {
            self.count(key, &old, -1);
        }
    }

    fn remove(&mut self, key: &[u8]) {
        if let Some(old) = self.map.remove(key) {
            self.count(key, &old, -1);
        }
    }

    fn is_live(&self, item: &Item) -> bool {
        item.generation == self.generations.of(item.partition)
    }

    fn count(&mut self, key: &[u8], item: &Item, change: isize) {
        self.bytes = self.bytes.wrapping_add_signed(change * (ITEM_BYTES + ItemKey::allocated(key.len())) as isize);
        if let Some(odd) = self.odd.get_mut(usize::from(key[0])) {
            *odd = odd.wrapping_add_signed(change);
        }
        if self.is_live(item) {
            let live = &mut self.live[item.partition.index()];
            (*live, self.all_live) =
                (live.wrapping_add_signed(change as i32), self.all_live.wrapping_add_signed(change));
        }
    }
}

struct State {
    items: Items,
    /// One for old entries and one for new.
    makers: [KeyMaker; 2],
    unbuilt: PartitionSet,
    charge: Charge,
    readers: Vec<Weak<Superseded>>,
    /// Where a sweep that is under way goes on.
    swept_to: Option<ItemKey>,
}

pub(crate) struct SortedIndex {
    state: Mutex<State>,
    signals: Signals,
    room: Arc<Room>,
    pub is_on_disk: bool,
}

/// An index at one moment.
pub(crate) struct Snapshot {
    pub map: Map,
    pub generations: Generations,
    pub has_unreadable: bool,
    pub has_cut: bool,
    /// If they were asked for: the entries whose place changes from now on, and a way to tell an entry's place.
    pub superseded: Option<(Arc<Superseded>, KeyMaker)>,
}

impl SortedIndex {
    pub fn generations(&self) -> Generations {
        self.state.lock().items.generations.clone()
    }

    /// None if it has been given up.
    pub fn snapshot(&self, watched: Option<Span>) -> Option<Snapshot> {
        let State { items, makers, readers, .. } = &mut *self.state.lock();
        let superseded = watched.map(|span| (Arc::new(Superseded::new(span)), makers[0].clone()));
        readers.retain(|reader| reader.strong_count() > 0);
        readers.extend(superseded.as_ref().map(|(superseded, _)| Arc::downgrade(superseded)));
        (!self.signals.is_given_up()).then(|| Snapshot {
            map: items.map.clone(),
            generations: items.generations.clone(),
            has_unreadable: items.odd[usize::from(UNREADABLE)] > 0,
            has_cut: items.odd[usize::from(CUT)] > 0,
            superseded,
        })
    }

    fn charge(&self, state: &mut State) {
        if !state.charge.set(state.items.bytes, !state.unbuilt.is_empty()) {
            self.signals.give_up_for_room(&self.room);
        }
    }
}

impl Follower for SortedIndex {
    fn change(&self, partition: PartitionId, old: Option<&Entry>, new: Option<&Entry>) {
        let state = &mut *self.state.lock();
        if self.signals.is_given_up() {
            return;
        }
        let State { items, makers: [of_old, of_new], readers, .. } = state;
        // It may have been unreadable when it came, for lack of its type, and be readable now.
        if let Some(entry) = old.or(new).filter(|_| items.odd[usize::from(UNREADABLE)] > 0) {
            items.remove(&[&[UNREADABLE], entry.key()].concat());
        }
        let new_key = new.and_then(|new| of_new.key_of(new));
        if let Some(old) = old
            && let Some((key, _)) = of_old.key_of(old).filter(|old_key| Some(*old_key) != new_key)
        {
            items.remove(key);
            readers.retain(|reader| reader.upgrade().map(|reader| reader.note(key, old)).is_some());
        }
        if let Some((key, key_start)) = new_key {
            let (entry, generation) = (new.filter(|_| !self.is_on_disk).cloned(), items.generations.of(partition));
            items.insert(key, Item { entry, generation, partition, key_start });
        }
        self.charge(state);
    }

    fn forget(&self, partition: PartitionId) {
        let items = &mut self.state.lock().items;
        items.generations.advance(partition);
        items.all_live -= std::mem::take(&mut items.live[partition.index()]) as usize;
        self.signals.untidy.notify_one();
    }
}

impl Mirror for SortedIndex {
    fn new(Source { grid, cache, room, table, columns }: &Source) -> Self {
        let maker = KeyMaker::new(grid, table, columns);
        let (map, generations) = (Map::new(), Generations::default());
        let state = State {
            items: Items { map, generations, live: vec![0; PARTITIONS], all_live: 0, odd: [0; 2], bytes: 0 },
            makers: [maker.clone(), maker],
            unbuilt: PartitionSet::all(),
            charge: Charge::new(room.clone()),
            readers: Vec::new(),
            swept_to: None,
        };
        Self {
            state: Mutex::new(state),
            signals: Signals::default(),
            room: room.clone(),
            is_on_disk: cache.is_on_disk(),
        }
    }

    fn signals(&self) -> &Signals {
        &self.signals
    }

    fn unbuilt(&self) -> PartitionSet {
        self.state.lock().unbuilt
    }

    fn build(&self, following: &Following, partition: PartitionId, go_on: &mut dyn FnMut() -> bool) {
        if following.build(partition).all(|()| go_on()) {
            self.state.lock().unbuilt.remove(partition);
        }
    }

    /// Removes the items of forgotten partitions.
    fn tidy(&self) -> bool {
        let (map, generations, from) = {
            let mut state = self.state.lock();
            let (from, items) = (state.swept_to.take(), &state.items);
            if items.map.len() == items.all_live {
                return false;
            }
            (items.map.clone(), items.generations.clone(), from)
        };
        let mut rest = map.range::<_, ItemKey>((from.as_ref().map_or(Unbounded, Included), Unbounded));
        let stale =
            rest.by_ref().take(SWEEP_STEP).filter(|(_, item)| item.generation != generations.of(item.partition));
        let stale: Vec<ItemKey> = stale.map(|(key, _)| key.clone()).collect();
        let next = rest.next().map(|(key, _)| key.clone());
        drop(rest);
        drop(map);
        for keys in stale.chunks(REMOVED_AT_ONCE) {
            let state = &mut *self.state.lock();
            for key in keys {
                if state.items.map.get(key).is_some_and(|item| !state.items.is_live(item)) {
                    state.items.remove(key.bytes());
                }
            }
            self.charge(state);
        }
        // What was forgotten behind this sweep has called for another.
        let goes_on = next.is_some();
        self.state.lock().swept_to = next;
        goes_on
    }

    fn size(&self) -> (u64, u64) {
        let items = &self.state.lock().items;
        (items.all_live as u64, items.bytes as u64)
    }
}

impl Drop for SortedIndex {
    fn drop(&mut self) {
        let map = std::mem::take(&mut self.state.get_mut().items.map);
        drop_elsewhere(map.len(), map);
    }
}
