//! What the stores and the background work share.
//!
//! Locks are taken in this order: `flusher` or `compactor`, `slots`, a slot, `listed`, the log's, the journal's. No
//! lock that a store takes is held while a file is written or synced.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use parking_lot::{Mutex, RwLock};

use super::compaction::Compactor;
use super::files::Lock;
use super::flush::Flusher;
use super::gauges::{Condition, Gauges};
use super::journal::{Journal, Load};
use super::layout::Layout;
use super::log::Log;
use super::manifest::{Identity, Listed};
use super::record::{Space, SpaceId};
use super::slot::{Buffer, Change, Image, Slot, State};
use super::space::{Budget, Volumes};
use super::table::{ReadError, Tables, Trouble};
use crate::{DiskConfig, LogPosition, SlotName};

/// Writers wait once a read may have to ask this many files, which compaction could make fewer.
const MAX_DEPTH: usize = 20;

pub struct Engine {
    pub config: DiskConfig,
    pub budget: Budget,
    pub volumes: Volumes,
    pub gauges: Arc<Gauges>,
    pub locks: Mutex<Vec<Lock>>,

    pub slots: Mutex<BTreeMap<SlotName, Arc<Slot>>>,
    pub next_space: AtomicU64,
    pub journal: Journal,
    /// Set once the log that was found has been replayed. A disk for swapping has none.
    pub log: OnceLock<Log>,
    durable: AtomicU64,
    pub wakers: RwLock<Vec<Box<dyn Fn() + Send + Sync>>>,

    pub tables: Arc<Tables>,
    pub layout: ArcSwap<Layout>,
    editing: Mutex<()>,
    pub identity: Mutex<Identity>,
    /// Held while the manifest is written.
    pub listed: Mutex<Listed>,
    pub flusher: Mutex<Flusher>,
    pub compactor: Mutex<Compactor>,
}

impl Engine {
    /// With nothing in it.
    pub fn new(config: DiskConfig, volumes: Volumes, locks: Vec<Lock>) -> Self {
        let (gauges, budget) = (Arc::<Gauges>::default(), Budget::new(config.memory_bytes, &volumes));
        Self {
            tables: Tables::new(config.folder.join(super::recovery::TABLES), budget.cache_bytes, gauges.clone()),
            journal: Journal::new(budget.buffer_bytes, gauges.clone()),
            config,
            budget,
            volumes,
            gauges,
            locks: Mutex::new(locks),
            slots: Mutex::default(),
            next_space: AtomicU64::new(0),
            log: OnceLock::new(),
            durable: AtomicU64::new(0),
            wakers: RwLock::default(),
            layout: ArcSwap::default(),
            editing: Mutex::new(()),
            identity: Mutex::default(),
            listed: Mutex::default(),
            flusher: Mutex::default(),
            compactor: Mutex::default(),
        }
    }

    pub fn slot(&self, name: SlotName) -> Arc<Slot> {
        self.slots.lock().entry(name).or_insert_with(|| Slot::new(name, &Image::default())).clone()
    }

    pub fn new_space(&self) -> SpaceId {
        SpaceId(self.next_space.fetch_add(SpaceId::STEP, Relaxed))
    }

    /// Queues a change for the log and applies it.
    pub fn commit(&self, slot: &Arc<Slot>, state: &mut State, change: Change) {
        let load = Load { weight: change.weight(), freed_bytes: state.freed_by(&change) };
        let frame = self.log.get().map(|log| log.frame(slot.name, &change, load.weight));
        let (generation, end) = self.journal.append(slot, state.generation, frame, load);
        if state.generation.is_some_and(|last| last != generation) {
            state.freeze();
        }
        (state.generation, state.logged) = (Some(generation), LogPosition(end));
        state.apply(change);
    }

    pub fn reset(&self, slot: &Arc<Slot>) {
        let mut state = slot.state.lock();
        if !state.is_blank() {
            self.commit(slot, &mut state, Change::Reset);
        }
    }

    /// Takes a slot out of use until it is reset or salvaged. A space whose records are corrupt is given up, and once a
    /// checkpoint says so, compaction no longer reads it. The slot's other spaces are kept: they may be the last copy.
    pub fn condemn(&self, slot: &Arc<Slot>, state: &mut State, ReadError { fault, trouble, space, .. }: &ReadError) {
        let SlotName { table, partition } = slot.name;
        if *trouble == Trouble::Corrupt {
            if state.image().fault.is_none() {
                tracing::error!("this node's copy of partition {partition} of table {table} is damaged: {fault}");
                self.commit(slot, state, Change::Damaged(fault.into()));
            }
            let Image { mark, spaces, .. } = state.image();
            if let Some(&(keyspace, _)) = spaces.iter().find(|(_, it)| Some(it.id) == *space) {
                // The keyspace stays listed, so that whoever goes through them meets the fault.
                let empty = Space { id: self.new_space(), entries: 0, bytes: 0, due_from: None };
                let (mark, spaces) = (*mark, vec![(keyspace, Some(empty))]);
                self.commit(slot, state, Change::Batch { mark, spaces, writes: Buffer::default() });
            }
            self.gauges.hasten_checkpoint();
        } else if !state.has_fault() {
            tracing::error!("this node's copy of partition {partition} of table {table} cannot be read: {fault}");
            state.suspend(fault);
        }
    }

    pub fn salvage(&self, slot: &Arc<Slot>) {
        let mut state = slot.state.lock();
        if state.is_salvageable() {
            self.commit(slot, &mut state, Change::Salvaged);
        }
    }

    /// Condemns a slot for trouble in a space, unless it has been rid of that space meanwhile.
    pub fn condemn_space(&self, slot: &Arc<Slot>, space: SpaceId, error: &ReadError) {
        let mut state = slot.state.lock();
        if state.needs(space) {
            self.condemn(slot, &mut state, error);
        }
    }

    /// Forgets the blank slots that neither a store nor the next checkpoint has a hold on.
    pub fn sweep_slots(&self) {
        self.slots.lock().retain(|_, slot| Arc::strong_count(slot) > 1 || !slot.state.lock().is_blank());
    }

    /// Replaces the layout in memory. [`Self::save`] makes that durable.
    pub fn edit(&self, change: impl FnOnce(&mut Layout)) {
        let _editing = self.editing.lock();
        let mut layout = Layout::clone(&self.layout.load());
        change(&mut layout);
        self.gauges.set(Condition::CompactionLags, layout.backlog() >= MAX_DEPTH);
        self.layout.store(Arc::new(layout));
    }

    #[inline]
    pub fn durable(&self) -> LogPosition {
        LogPosition(self.durable.load(Acquire))
    }

    /// Lets what the log has promised be acknowledged, unless the write buffers have to drain first.
    pub fn publish(&self) {
        // If they cannot drain, writers are being refused, and waiting would only hold up reads.
        let waits = self.gauges.is(Condition::BuffersOverflow) && !self.gauges.is(Condition::FlushFails);
        let Some(log) = self.log.get().filter(|_| !waits) else { return };
        let promised = log.promised();
        if self.durable.fetch_max(promised, SeqCst) < promised {
            self.wakers.read().iter().for_each(|wake| wake());
        }
    }

    pub fn write_log(&self) {
        if let Some(log) = self.log.get() {
            log.write(&self.journal, &self.volumes);
            self.publish();
        }
    }

    pub fn sync_log(&self) {
        if let Some(log) = self.log.get() {
            log.sync(&self.journal);
            self.publish();
        }
    }

    pub fn sync_reach(&self) {
        if let Some(log) = self.log.get() {
            log.sync_reach();
        }
    }

    /// Ends all work on the folders. When it returns, none is under way.
    pub fn stop(&self) {
        let gauges = &self.gauges;
        gauges.set(Condition::Stopped, true);
        for signal in [&gauges.log_wanted, &gauges.flush_wanted, &gauges.compaction_wanted, &gauges.stop_wanted] {
            signal.raise();
        }
        drop(self.flusher.lock());
        drop(self.compactor.lock());
        drop(self.listed.lock());
        if let Some(log) = self.log.get() {
            log.wait_until_still();
        }
    }
}
