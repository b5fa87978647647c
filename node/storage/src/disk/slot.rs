//! One store's part of the engine: what it is made of, and its writes that are not in a table file yet.
//!
//! A write passes through three buffers: `unsealed` until its batch is logged, `filling` until the next checkpoint
//! begins, and `frozen` until that has written it out. Each slot has its own, so partitions do not contend for them,
//! and a snapshot shares only its own keyspace's records.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as Place;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::merge::Source;
use super::record::{Bytes, Space, SpaceId, Span};
use crate::memory::allocated;
use crate::{Fault, Keyspace, LogPosition, Mark, SlotName, Timestamp, Usage};

/// A key and a write in a B-tree node that is two thirds full.
const BUFFERED_BYTES: u64 = 96;
/// What a change weighs with no write in it, so that such changes too cannot make the log grow without end.
const CHANGE_BYTES: u64 = 64;

#[derive(Clone, Serialize, Deserialize)]
pub struct Write {
    pub value: Option<Bytes>,
    /// The size of the live record that it hides in older layers, or 0 if there is none.
    pub hides: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Buffer(pub BTreeMap<Bytes, Write>);

impl Buffer {
    pub fn lay(&mut self, key: Bytes, write: Write) {
        match self.0.entry(key) {
            // What never left this buffer needs no tombstone.
            Place::Occupied(old) if write.value.is_none() && old.get().hides == 0 => drop(old.remove()),
            Place::Occupied(mut old) => old.get_mut().value = write.value,
            Place::Vacant(place) => drop(place.insert(write)),
        }
    }
}

/// A [`Fault`] as it is kept.
#[derive(Clone, Serialize, Deserialize)]
pub struct Damage {
    file: String,
    cause: String,
}

impl From<&Fault> for Damage {
    fn from(fault: &Fault) -> Self {
        Self { file: fault.file().to_string_lossy().into(), cause: fault.cause().into() }
    }
}

impl From<&Damage> for Fault {
    fn from(damage: &Damage) -> Self {
        Self::new(&damage.file, &damage.cause)
    }
}

/// All of a slot but its records.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Image {
    pub mark: Option<Mark>,
    pub fault: Option<Box<Damage>>,
    /// Sorted by keyspace.
    pub spaces: Vec<(Keyspace, Space)>,
}

impl Image {
    pub fn is_blank(&self) -> bool {
        self.mark.is_none() && self.fault.is_none() && self.spaces.is_empty()
    }

    pub fn space(&self, keyspace: Keyspace) -> Option<Space> {
        self.spaces.binary_search_by_key(&keyspace, |(of, _)| *of).ok().map(|index| self.spaces[index].1)
    }

    fn replace(&mut self, keyspace: Keyspace, space: Option<Space>) -> Option<Space> {
        match (self.spaces.binary_search_by_key(&keyspace, |(of, _)| *of), space) {
            (Ok(index), Some(space)) => Some(std::mem::replace(&mut self.spaces[index].1, space)),
            (Ok(index), None) => Some(self.spaces.remove(index).1),
            (Err(index), Some(space)) => {
                self.spaces.reserve_exact(usize::from(self.spaces.is_empty()));
                self.spaces.insert(index, (keyspace, space));
                None
            }
            (Err(_), None) => None,
        }
    }
}

/// What the log says of a slot. It carries its outcome, so replaying it reads no table.
#[derive(Serialize, Deserialize)]
pub enum Change {
    Batch { mark: Option<Mark>, spaces: Vec<(Keyspace, Option<Space>)>, writes: Buffer },
    Reset,
    Damaged(Damage),
    Salvaged,
}

impl Change {
    /// The memory that it may take until it is flushed. It takes less in the log.
    pub fn weight(&self) -> u64 {
        let Self::Batch { spaces, writes, .. } = self else { return CHANGE_BYTES };
        // Up to 20 bytes are held inline, and more behind a reference count.
        let heap = |bytes: &Bytes| if bytes.len() > 20 { allocated(bytes.len() + 8) } else { 0 };
        let weigh = |(key, write): (&Bytes, &Write)| BUFFERED_BYTES + heap(key) + write.value.as_ref().map_or(0, heap);
        writes.0.iter().map(weigh).sum::<u64>().max(CHANGE_BYTES * (1 + spaces.len() as u64))
    }
}

/// A slot as it was when a checkpoint began.
pub struct Frozen {
    pub image: Arc<Image>,
    pub writes: Buffer,
}

pub struct Slot {
    pub name: SlotName,
    pub state: Mutex<State>,
}

#[derive(Default)]
pub struct State {
    /// With the effect of unsealed writes.
    image: Image,
    /// A fault that does not prove the records lost. It is not logged and they are kept, so a restart may end it.
    outage: Option<Fault>,
    usage: Usage,
    /// No space's `due_from` is earlier.
    due_from: Option<Timestamp>,
    /// The spaces that unsealed writes have changed, as they were before.
    undo: Vec<(Keyspace, Option<Space>)>,
    pub unsealed: Buffer,
    filling: Buffer,
    pub frozen: Option<Arc<Frozen>>,
    /// The journal's generation that `filling` belongs to, if the slot has changed since it was last frozen.
    pub generation: Option<u64>,
    pub logged: LogPosition,
}

impl Slot {
    pub fn new(name: SlotName, image: &Image) -> Arc<Self> {
        let mut state = State::default();
        (state.image.mark, state.image.fault) = (image.mark, image.fault.clone());
        for &(keyspace, space) in &image.spaces {
            state.replace(keyspace, Some(space));
        }
        Arc::new(Self { name, state: Mutex::new(state) })
    }
}

pub fn earlier(a: Option<Timestamp>, b: Option<Timestamp>) -> Option<Timestamp> {
    a.into_iter().chain(b).min()
}

impl State {
    pub fn image(&self) -> &Image {
        &self.image
    }

    pub fn usage(&self) -> Usage {
        self.usage
    }

    pub fn fault(&self) -> Option<Fault> {
        self.outage.clone().or_else(|| self.image.fault.as_deref().map(Fault::from))
    }

    pub fn has_fault(&self) -> bool {
        self.outage.is_some() || self.image.fault.is_some()
    }

    /// Whether all that is wrong with it is the loss of spaces that have been given up.
    pub fn is_salvageable(&self) -> bool {
        self.image.fault.is_some() && self.outage.is_none()
    }

    /// Leaves the slot as last sealed, and out of use.
    pub fn suspend(&mut self, fault: &Fault) {
        self.roll_back();
        self.outage = Some(fault.clone());
    }

    pub fn is_blank(&self) -> bool {
        self.image.is_blank() && self.undo.is_empty() && self.outage.is_none()
    }

    /// Whether a space is part of the slot, with its unsealed writes or without.
    pub fn needs(&self, id: SpaceId) -> bool {
        let before = self.undo.iter().filter_map(|(_, space)| space.as_ref());
        self.image.spaces.iter().map(|(_, space)| space).chain(before).any(|space| space.id == id)
    }

    fn replace(&mut self, keyspace: Keyspace, new: Option<Space>) -> Option<Space> {
        let old = self.image.replace(keyspace, new);
        let of = |space: Option<Space>| space.map_or((0, 0), |space| (space.entries, space.bytes));
        self.usage.entries = self.usage.entries + of(new).0 - of(old).0;
        self.usage.bytes = self.usage.bytes + of(new).1 - of(old).1;
        self.due_from = earlier(self.due_from, new.and_then(|space| space.due_from));
        old
    }

    /// Changes a space as part of the unsealed batch. It follows every write to the space's records.
    pub fn set(&mut self, keyspace: Keyspace, space: Option<Space>) {
        let old = self.replace(keyspace, space);
        if self.undo.iter().all(|(of, _)| *of != keyspace) {
            self.undo.push((keyspace, old));
        }
    }

    /// Notes that a space has no earlier deadline. That is no news about its content, so it is not logged.
    pub fn raise_due_from(&mut self, keyspace: Keyspace, space: Space, due_from: Option<Timestamp>) {
        self.replace(keyspace, Some(Space { due_from, ..space }));
    }

    /// The spaces in which something may be due.
    pub fn maybe_due(&mut self, now: Timestamp) -> Vec<(Keyspace, Space)> {
        let is_due = |due_from: Option<Timestamp>| due_from.is_some_and(|from| from <= now);
        if !is_due(self.due_from) {
            return Vec::new();
        }
        self.due_from = self.image.spaces.iter().filter_map(|(_, space)| space.due_from).min();
        self.image.spaces.iter().filter(|(_, space)| is_due(space.due_from)).copied().collect()
    }

    /// Newest first.
    fn buffers(&self) -> impl Iterator<Item = &Buffer> {
        [&self.unsealed, &self.filling].into_iter().chain(self.frozen.as_ref().map(|frozen| &frozen.writes))
    }

    pub fn buffered(&self, key: &Bytes) -> Option<&Write> {
        self.buffers().find_map(|buffer| buffer.0.get(key))
    }

    /// Newest first.
    pub fn buffered_in<'a>(&'a self, span: &Span) -> impl Iterator<Item = Source<'a>> {
        self.buffers().map(|buffer| {
            let records = buffer.0.range::<Bytes, _>(&span.from..&span.to);
            Box::new(records.map(|(key, write)| Ok((key.clone(), write.value.clone())))) as Source<'a>
        })
    }

    /// Takes the unsealed writes, which the caller must then [`apply`](Self::apply). `None` if nothing would change.
    pub fn take_batch(&mut self, mark: Option<Mark>) -> Option<Change> {
        if self.has_fault() || (self.undo.is_empty() && self.image.mark == mark) {
            return None;
        }
        let spaces = self.undo.iter().map(|&(keyspace, _)| (keyspace, self.image.space(keyspace))).collect();
        Some(Change::Batch { mark, spaces, writes: std::mem::take(&mut self.unsealed) })
    }

    /// About how much disk space a change will set free.
    pub fn freed_by(&self, change: &Change) -> u64 {
        let spaces = match change {
            Change::Batch { spaces, .. } => spaces,
            Change::Reset => return self.usage.bytes,
            Change::Damaged(_) | Change::Salvaged => return 0,
        };
        let bytes = |(_, space): &(Keyspace, Option<Space>)| space.map_or(0, |space| space.bytes);
        self.undo.iter().map(bytes).sum::<u64>().saturating_sub(spaces.iter().map(bytes).sum())
    }

    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Batch { mark, spaces, writes } => {
                self.undo.clear();
                self.image.mark = mark;
                for (keyspace, space) in spaces {
                    self.replace(keyspace, space);
                }
                writes.0.into_iter().for_each(|(key, write)| self.filling.lay(key, write));
            }
            // What is in `filling` belongs to no live space now, and the flush will drop it.
            Change::Reset => {
                self.roll_back();
                (self.image, self.outage, self.usage, self.due_from) = Default::default();
            }
            Change::Damaged(damage) => {
                self.roll_back();
                self.image.fault = Some(Box::new(damage));
            }
            Change::Salvaged => {
                self.image.fault = None;
                self.image.mark.iter_mut().for_each(|mark| mark.position = None);
            }
        }
    }

    fn roll_back(&mut self) {
        self.unsealed = Buffer::default();
        for (keyspace, space) in std::mem::take(&mut self.undo) {
            self.replace(keyspace, space);
        }
    }

    /// Sets the slot as last sealed apart for the checkpoint that has begun.
    pub fn freeze(&mut self) {
        assert!(self.frozen.is_none(), "a checkpoint began before the last had ended");
        let mut image = self.image.clone();
        for &(keyspace, space) in &self.undo {
            image.replace(keyspace, space);
        }
        self.frozen = Some(Arc::new(Frozen { image: Arc::new(image), writes: std::mem::take(&mut self.filling) }));
        self.generation = None;
    }
}
