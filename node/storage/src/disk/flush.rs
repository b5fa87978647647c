//! Checkpoints: the write buffers go to a table file, the slots' images to the manifest, and the log is deleted.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::engine::Engine;
use super::gauges::Condition;
use super::journal::Cut;
use super::layout::{Checkpoint, Piece};
use super::record::{self, Bytes, SpaceId, Span};
use super::slot::{Frozen, Slot, Write};
use super::space::Need;
use crate::DiskError;

/// No write stays in the log alone for longer than this many ticks.
const MAX_AGE: u32 = 300;
/// The same, where a checkpoint would let much disk space return or the disk is nearly full.
const MAX_AGE_IF_IT_FREES_SPACE: u32 = 10;
/// How often, in ticks, the slots of dropped tables are forgotten.
const SWEEP_EVERY: u64 = 100;

#[derive(Default)]
pub struct Flusher {
    /// Ticks since the write buffers were empty.
    age: u32,
    /// A generation that has ended, kept until it could be written.
    ended: Option<Ended>,
    is_unsaved: bool,
    ticks: u64,
}

struct Ended {
    position: u64,
    slots: Vec<(Arc<Slot>, Arc<Frozen>)>,
}

/// What a flush has written within one shard.
struct Part {
    first: Bytes,
    last: Bytes,
    bytes: u64,
    garbage: u64,
}

impl Engine {
    /// Checks free space and makes a checkpoint if one is due. Every tick makes the buffered writes older.
    pub fn flush_if_due(&self, is_tick: bool) {
        let mut flusher = self.flusher.lock();
        if self.gauges.is_stopped() {
            return;
        }
        self.volumes.check(&self.gauges);
        flusher.ticks += u64::from(is_tick);
        if is_tick && flusher.ticks.is_multiple_of(SWEEP_EVERY) {
            self.sweep_slots();
        }
        if !is_tick && self.gauges.is(Condition::FlushFails) {
            return;
        }
        let is_urgent = self.gauges.checkpoint_is_urgent.swap(false, SeqCst);
        let is_due = self.journal.filling().is_some_and(|load| {
            flusher.age += u32::from(is_tick);
            let frees_space = load.freed_bytes > self.tables.file_bytes() / 16 || self.gauges.is(Condition::LowSpace);
            let max_age = if frees_space { MAX_AGE_IF_IT_FREES_SPACE } else { MAX_AGE };
            is_urgent || load.weight >= self.budget.buffer_bytes || flusher.age >= max_age
        });
        if is_due || flusher.ended.is_some() || flusher.is_unsaved {
            self.flush(&mut flusher);
            self.volumes.check(&self.gauges);
        }
    }

    /// Finishes a checkpoint that failed, and makes one of all that has been sealed since.
    pub fn flush(&self, flusher: &mut Flusher) {
        let result = self.volumes.with_room(Need::Checkpoint, || {
            self.finish_checkpoint(flusher)?;
            if self.journal.filling().is_some() {
                flusher.age = 0;
                flusher.ended = Some(freeze(self.journal.cut()));
            }
            self.finish_checkpoint(flusher)
        });
        self.gauges.report(Condition::FlushFails, "write a checkpoint", result.as_ref().err());
        self.publish();
    }

    fn finish_checkpoint(&self, flusher: &mut Flusher) -> Result<(), DiskError> {
        if let Some(ended) = &flusher.ended {
            self.write_out(ended)?;
            // Only now, so that a reader finds each record in one place or the other.
            ended.slots.iter().for_each(|(slot, _)| slot.state.lock().frozen = None);
            (flusher.ended, flusher.is_unsaved) = (None, true);
            self.journal.flushed();
            self.gauges.flushes.fetch_add(1, Relaxed);
            self.gauges.compaction_wanted.raise();
            self.publish();
        }
        if flusher.is_unsaved {
            self.save()?;
            flusher.is_unsaved = false;
        }
        Ok(())
    }

    fn write_out(&self, ended: &Ended) -> Result<(), DiskError> {
        let before = self.layout.load_full();
        let mut images = before.checkpoint.slots.clone();
        images.extend(ended.slots.iter().map(|(slot, frozen)| (slot.name, frozen.image.clone())));
        images.retain(|_, image| !image.is_blank());
        let checkpoint = Arc::new(Checkpoint::new(ended.position, images));

        let (mut writer, mut parts, mut shard_end) = (None, Vec::<Part>::new(), Bytes::default());
        for (key, Write { value, hides }) in live_writes(ended) {
            let writer = match &mut writer {
                Some(writer) => writer,
                None => writer.insert(self.tables.create()?),
            };
            writer.write(key, value.as_ref())?;
            if *key >= shard_end {
                shard_end = before.shard_of(key).span.to.clone();
                parts.push(Part { first: key.clone(), last: key.clone(), bytes: 0, garbage: 0 });
            }
            let (part, size) =
                (parts.last_mut().expect("the first key opens one"), record::size(key, value.as_deref()));
            part.last = key.clone();
            part.bytes += size;
            part.garbage += hides + if value.is_none() { size } else { 0 };
        }
        let file = writer.map(|writer| writer.finish()).transpose()?;

        self.edit(|layout| {
            for (Part { first, last, bytes, garbage }, file) in parts.into_iter().zip(file.iter().cycle()) {
                let piece = Piece { file: file.clone(), span: Span { from: first, to: last.successor() }, bytes };
                layout.lay(&piece);
                layout.add_garbage(&piece.span, garbage);
            }
            for gone in before.checkpoint.live.iter().filter(|space| !checkpoint.is_live(space.id)) {
                layout.add_garbage(&gone.id.records(), gone.bytes);
            }
            layout.checkpoint = checkpoint;
        });
        Ok(())
    }
}

fn freeze(Cut { generation, position, changed }: Cut) -> Ended {
    let freeze = |slot: Arc<Slot>| {
        let mut state = slot.state.lock();
        if state.generation == Some(generation) {
            state.freeze();
        }
        let frozen = state.frozen.clone().expect("a slot that has gone on to the next generation froze itself");
        drop(state);
        (slot, frozen)
    };
    Ended { position, slots: changed.into_iter().map(freeze).collect() }
}

/// The writes to spaces that are live when the generation ends, in the order of their keys.
fn live_writes(ended: &Ended) -> impl Iterator<Item = (&Bytes, &Write)> {
    let mut spaces: Vec<(SpaceId, &Frozen)> = Vec::new();
    for (_, frozen) in &ended.slots {
        spaces.extend(frozen.image.spaces.iter().map(|(_, space)| (space.id, &**frozen)));
    }
    spaces.sort_unstable_by_key(|(id, _)| *id);
    spaces.into_iter().flat_map(|(id, frozen)| {
        let Span { from, to } = id.records();
        frozen.writes.0.range(from..to)
    })
}
