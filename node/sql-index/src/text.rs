//! A table's text index on one node, and the changes that wait to go into it.
//!
//! Under a partition's lock a change is only queued. The keeper works the queue off, and so does each search before it
//! looks. When writes come faster than that, their partitions are forgotten and built again, so no write ever waits.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, ThreadId};

use firesteel_grid::{Entry, Follower, Following, Grid, PartitionSet};
use firesteel_metadata::PartitionId;
use firesteel_sql_api::Error;
use firesteel_sql_rows::{Datum, ReadError, RowReader};
use firesteel_storage::Timestamp;
use firesteel_text::{Batch, TextIndex};
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::generations::Generations;
use crate::mirror::{Mirror, Signals, Source, drop_elsewhere};
use crate::room::{Charge, Room};

/// A queue holds a sixteenth of its region, and this much at most.
const MAX_QUEUE_BYTES: u64 = 32 << 20;
/// What a queued change takes beside its entry, and a row beside its key.
const CHANGE_BYTES: usize = 48;
const KEY_BYTES: usize = 24;

/// What the index keeps of a row.
#[derive(Clone)]
pub(crate) struct TextRow {
    pub key: Arc<[u8]>,
    /// Tells whether the row is still as it was indexed.
    pub fingerprint: u64,
    pub deadline: Timestamp,
    pub partition: PartitionId,
    pub generation: u32,
}

pub(crate) fn fingerprint(entry: &Entry) -> u64 {
    xxhash_rust::xxh3::xxh3_64(entry.value())
}

impl TextRow {
    pub fn new(entry: &Entry, partition: PartitionId, generation: u32) -> Self {
        let deadline = entry.deadline().unwrap_or(Timestamp(u64::MAX));
        Self { key: entry.key().into(), fingerprint: fingerprint(entry), deadline, partition, generation }
    }
}

impl firesteel_text::Row for TextRow {
    fn key(&self) -> &[u8] {
        &self.key
    }

    fn bytes(&self) -> usize {
        KEY_BYTES + self.key.len()
    }
}

/// The cells of the reader's first so many columns, as text. None if the entry is not a row of its table.
pub(crate) fn texts<'a>(
    reader: &mut RowReader,
    columns: usize,
    entry: &'a Entry,
) -> Result<Option<Vec<Option<Cow<'a, str>>>>, ReadError> {
    let Some(row) = reader.row(entry.key(), entry.value())? else { return Ok(None) };
    let text = |at| match row.cell(at).map_err(ReadError::Failed)? {
        Datum::Varchar(text) => Ok(Some(text)),
        Datum::Null | Datum::Binary(_) | Datum::Other(_) => Ok(None),
        other => Ok(Some(other.to_string().into())),
    };
    (0..columns).map(text).collect::<Result<_, _>>().map(Some)
}

struct Change {
    entry: Entry,
    is_removal: bool,
    partition: PartitionId,
    generation: u32,
}

struct Queue {
    changes: Vec<Change>,
    bytes: usize,
    generations: Generations,
    has_forgotten: bool,
    /// The partitions that the index will not mirror even with these changes.
    unbuilt: PartitionSet,
    /// Those of them whose changes it drops, because their build has not begun.
    ignored: PartitionSet,
    /// The thread that builds keeps the queue short itself, and its changes are always taken.
    builder: Option<ThreadId>,
}

impl Queue {
    fn forget(&mut self, partition: PartitionId) {
        self.generations.advance(partition);
        self.has_forgotten = true;
    }
}

struct Content {
    index: TextIndex<TextRow>,
    reader: RowReader,
    /// Rows that could not be read, with the reasons. They are tried again with every search.
    unreadable: Vec<(Change, Error)>,
    charge: Charge,
}

pub(crate) struct TextMirror {
    grid: Grid,
    room: Arc<Room>,
    columns: usize,
    queue_limit: usize,
    queue: Mutex<Queue>,
    /// Locked before the queue, and never under a partition's lock.
    content: Mutex<Content>,
    signals: Signals,
    rows: AtomicU64,
    bytes: AtomicU64,
}

/// The index at one moment, with every change that came before it.
pub(crate) struct Snapshot {
    pub index: TextIndex<TextRow>,
    pub generations: Generations,
    pub unbuilt: PartitionSet,
    pub unreadable: Vec<(TextRow, Error)>,
}

impl TextMirror {
    pub fn generations(&self) -> Generations {
        self.queue.lock().generations.clone()
    }

    /// It may block. None if the index has been given up.
    pub fn snapshot(&self) -> Option<Snapshot> {
        let content = &mut *self.content.lock();
        let (generations, unbuilt) = self.drain(content);
        let row = |it: &Change| TextRow::new(&it.entry, it.partition, it.generation);
        let unreadable = content.unreadable.iter().map(|(change, why)| (row(change), why.clone())).collect();
        (!self.signals.is_given_up()).then(|| Snapshot {
            index: content.index.clone(),
            generations,
            unbuilt,
            unreadable,
        })
    }

    /// Says what the content then mirrors.
    fn drain(&self, content: &mut Content) -> (Generations, PartitionSet) {
        let (changes, generations, unbuilt, has_forgotten) = {
            let queue = &mut *self.queue.lock();
            queue.bytes = 0;
            let has_forgotten = std::mem::take(&mut queue.has_forgotten);
            (std::mem::take(&mut queue.changes), queue.generations.clone(), queue.unbuilt, has_forgotten)
        };
        if has_forgotten {
            content.index.retain(|row| row.generation == generations.of(row.partition));
        }
        if has_forgotten || !changes.is_empty() || !content.unreadable.is_empty() {
            let again = std::mem::take(&mut content.unreadable).into_iter().map(|(change, _)| change);
            let current = again.chain(changes).filter(|change| change.generation == generations.of(change.partition));
            if let Err(error) = self.apply(content, current.collect()) {
                self.signals.give_up(error.to_string());
            }
            self.charge(content, !unbuilt.is_empty());
            self.signals.untidy.notify_one();
        }
        (generations, unbuilt)
    }

    fn apply(&self, content: &mut Content, changes: Vec<Change>) -> Result<(), firesteel_text::Error> {
        let Content { index, reader, unreadable, .. } = content;
        let latest: HashMap<&[u8], &Change> = changes.iter().map(|change| (change.entry.key(), change)).collect();
        let mut batch: Batch<TextRow> = index.batch();
        reader.learn(&self.grid.metadata());
        for &Change { ref entry, is_removal, partition, generation } in latest.into_values() {
            match if is_removal { Ok(None) } else { texts(reader, self.columns, entry) } {
                Ok(Some(texts)) => batch.push(TextRow::new(entry, partition, generation), &texts)?,
                Ok(None) => index.remove(entry.key()),
                Err(why) => {
                    index.remove(entry.key());
                    unreadable.push((Change { entry: entry.clone(), is_removal, partition, generation }, why.into()));
                }
            }
        }
        index.add(batch)
    }

    fn charge(&self, content: &mut Content, is_building: bool) {
        let unreadable = content.unreadable.iter().map(|(change, why)| change.entry.bytes() + why.message.len());
        let bytes = content.index.bytes() + unreadable.sum::<usize>();
        self.rows.store(content.index.rows() as u64, Relaxed);
        self.bytes.store(bytes as u64, Relaxed);
        if !content.charge.set(bytes, is_building) {
            self.signals.give_up_for_room(&self.room);
        }
    }
}

impl Follower for TextMirror {
    fn change(&self, partition: PartitionId, old: Option<&Entry>, new: Option<&Entry>) {
        let queue = &mut *self.queue.lock();
        let Some(entry) = new.or(old).filter(|_| !queue.ignored.contains(partition)) else { return };
        if queue.changes.is_empty() {
            self.signals.behind.notify_one();
        }
        if queue.bytes > self.queue_limit && queue.builder != Some(thread::current().id()) {
            queue.forget(partition);
            queue.unbuilt.insert(partition);
            return queue.ignored.insert(partition);
        }
        let generation = queue.generations.of(partition);
        queue.bytes += CHANGE_BYTES + entry.bytes();
        queue.changes.push(Change { entry: entry.clone(), is_removal: new.is_none(), partition, generation });
    }

    fn forget(&self, partition: PartitionId) {
        self.queue.lock().forget(partition);
        self.signals.behind.notify_one();
    }
}

impl Mirror for TextMirror {
    fn new(Source { grid, room, table, columns, .. }: &Source) -> Self {
        let positions: Vec<_> = columns.iter().map(|it| it.column).collect();
        let queue = Queue {
            changes: Vec::new(),
            bytes: 0,
            generations: Generations::default(),
            has_forgotten: false,
            unbuilt: PartitionSet::all(),
            ignored: PartitionSet::all(),
            builder: None,
        };
        let content = Content {
            index: TextIndex::new(columns.len()),
            reader: RowReader::new(table.clone(), &positions, &grid.metadata()),
            unreadable: Vec::new(),
            charge: Charge::new(room.clone()),
        };
        Self {
            grid: grid.clone(),
            room: room.clone(),
            columns: columns.len(),
            queue_limit: MAX_QUEUE_BYTES.min(room.region.limit() / 16) as usize,
            queue: Mutex::new(queue),
            content: Mutex::new(content),
            signals: Signals::default(),
            rows: AtomicU64::new(0),
            bytes: AtomicU64::new(0),
        }
    }

    fn signals(&self) -> &Signals {
        &self.signals
    }

    fn unbuilt(&self) -> PartitionSet {
        self.queue.lock().unbuilt
    }

    fn build(&self, following: &Following, partition: PartitionId, go_on: &mut dyn FnMut() -> bool) {
        {
            let queue = &mut *self.queue.lock();
            queue.builder = Some(thread::current().id());
            queue.ignored.remove(partition);
        }
        let is_done = following.build(partition).all(|()| {
            if self.queue.lock().bytes > self.queue_limit / 4 {
                self.catch_up();
            }
            go_on()
        });
        let queue = &mut *self.queue.lock();
        queue.builder = None;
        if is_done && !queue.ignored.contains(partition) {
            queue.unbuilt.remove(partition);
        }
    }

    fn catch_up(&self) {
        self.drain(&mut self.content.lock());
    }

    fn tidy(&self) -> bool {
        let Some(merge) = self.content.lock().index.plan_merge() else { return false };
        let merged = merge.run().inspect_err(|error| self.signals.give_up(error.to_string()));
        let content = &mut *self.content.lock();
        let is_merged = merged.map(|merged| content.index.install(merged)).is_ok();
        self.charge(content, false);
        is_merged
    }

    fn size(&self) -> (u64, u64) {
        (self.rows.load(Relaxed), self.bytes.load(Relaxed))
    }
}

impl Drop for TextMirror {
    fn drop(&mut self) {
        let index = std::mem::replace(&mut self.content.get_mut().index, TextIndex::new(0));
        drop_elsewhere(index.rows(), index);
    }
}
