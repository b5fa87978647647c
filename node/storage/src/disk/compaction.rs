//! Carries out what [`plan`] asks for.
//!
//! A merge goes through a shard's live spaces one by one. So it never reads what was cleared, and when a read fails it
//! knows whose records are gone. It then condemns that slot and discards its own work. After the next checkpoint that
//! space is not live, and the same merge steps around the damage and leaves the file behind.
//!
//! Records that could not be read but are not known to be corrupt are not given up. They are [`Obstacles`], above which
//! merging goes on, until they can be read or their slot has been reset.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::engine::Engine;
use super::gauges::Condition;
use super::layout::{self, Layout, Piece, Shard};
use super::plan::{self, Limits, Step};
use super::record::{self, Bytes, SpaceId, Span};
use super::scrub::Scrubber;
use super::table::{ReadError, TableWriter, Trouble};
use crate::DiskError;

/// A device gets this many ticks to recover before the slots that compaction could not read from it are condemned.
const PATIENCE: u32 = 60;

#[derive(Default)]
pub struct Compactor {
    /// The size of the merged pieces whose files the manifest still holds on to.
    unsaved_bytes: u64,
    obstacles: Obstacles,
    scrubber: Scrubber,
}

/// By table and space, with the ticks until the second try. `None` if there is to be no further one.
#[derive(Default)]
struct Obstacles(BTreeMap<(u64, SpaceId), Option<u32>>);

impl Obstacles {
    /// Returns whether the trouble has to be taken as lasting.
    fn note(&mut self, error: &ReadError, space: SpaceId) -> bool {
        let is_lasting = error.trouble != Trouble::Unreadable || self.0.contains_key(&(error.table, space));
        self.0.insert((error.table, space), (!is_lasting).then_some(PATIENCE));
        is_lasting
    }

    fn update(&mut self, layout: &Layout, is_tick: bool) {
        if !self.0.is_empty() {
            let files = layout.files();
            self.0.retain(|(table, space), _| files.contains_key(table) && layout.checkpoint.is_live(*space));
            self.0.values_mut().flatten().for_each(|ticks| *ticks = ticks.saturating_sub(is_tick.into()));
        }
    }

    fn block(&self, Piece { file, span, .. }: &Piece) -> bool {
        let of = |key: &Bytes| (file.label.number, SpaceId::of(key));
        self.0.range(of(&span.from)..=of(&span.to)).any(|(_, ticks)| *ticks != Some(0))
    }
}

/// The files that a merge writes.
struct Output<'a> {
    engine: &'a Engine,
    file_bytes: u64,
    done: Vec<Piece>,
    /// With its first key and its last.
    open: Option<(TableWriter, Bytes, Bytes)>,
}

impl Output<'_> {
    fn write(&mut self, key: Bytes, value: Option<Bytes>) -> Result<(), DiskError> {
        let size = record::size(&key, value.as_deref());
        if self.open.as_ref().is_some_and(|(writer, ..)| writer.bytes + size > self.file_bytes) {
            self.finish_file()?;
        }
        let (writer, _, last) = match &mut self.open {
            Some(open) => open,
            // Copied, or the layout would keep the block that the key was read from.
            None => self.open.insert((self.engine.tables.create()?, Bytes::join(&[&key]), Bytes::default())),
        };
        writer.write(&key, value.as_ref())?;
        *last = key;
        Ok(())
    }

    fn finish_file(&mut self) -> Result<(), DiskError> {
        if let Some((writer, from, last)) = self.open.take() {
            let file = writer.finish()?;
            self.done.push(Piece { bytes: file.label.bytes, file, span: Span { from, to: last.successor() } });
        }
        Ok(())
    }
}

impl Engine {
    /// Takes one step, and returns whether the next can follow at once. On a tick it also scrubs a little.
    pub fn compact(&self, is_tick: bool) -> bool {
        let mut compactor = self.compactor.lock();
        if self.gauges.is_stopped() {
            return false;
        }
        if is_tick {
            compactor.scrubber.tick(&self.layout.load_full());
        }
        let result = self.take_step(&mut compactor, is_tick);
        if !self.gauges.is_stopped() {
            self.gauges.report(Condition::CompactionFails, "compact", result.as_ref().err());
        }
        result.unwrap_or(false)
    }

    fn take_step(&self, compactor: &mut Compactor, is_tick: bool) -> Result<bool, DiskError> {
        let layout = self.layout.load_full();
        let Compactor { unsaved_bytes, obstacles, .. } = compactor;
        obstacles.update(&layout, is_tick);
        let is_tight = self.gauges.is(Condition::LowSpace);
        let shard_bytes = self.budget.shard_bytes(self.tables.file_bytes());
        // Some is left for the log and the manifest.
        let limits = Limits { shard_bytes, room_bytes: self.volumes.free_for_tables() / 8 * 7, is_tight };
        let goes_on = match plan::next(&layout, &limits, |piece| obstacles.block(piece)) {
            Some(Step::Merge { shard, from }) => {
                let result = self.merge(&layout, shard, from, shard_bytes, obstacles);
                let merged = layout.shards[shard].pieces[from..].iter().map(|piece| piece.bytes);
                *unsaved_bytes += if matches!(result, Ok(true)) { merged.sum() } else { 0 };
                result.map(|_| true)
            }
            Some(Step::Join { shard }) => {
                self.edit(|layout| join(layout, shard));
                Ok(true)
            }
            None => Ok(false),
        };
        drop(layout);
        // After an error too, since what the manifest then lets go of may be the room that was lacking.
        if *unsaved_bytes > if matches!(goes_on, Ok(true)) && !is_tight { shard_bytes } else { 0 } {
            self.save()?;
            *unsaved_bytes = 0;
        }
        goes_on
    }

    /// Returns false if it gave up, because of an obstacle or because the disk is stopping.
    fn merge(
        &self,
        layout: &Layout,
        index: usize,
        from: usize,
        shard_bytes: u64,
        obstacles: &mut Obstacles,
    ) -> Result<bool, DiskError> {
        let (shard, is_whole) = (&layout.shards[index], from == 0);
        // Only a whole stack can be cut into several shards. The cuts are spread evenly, with some slack.
        let expected = plan::output_bytes(layout, shard, from);
        let file_bytes = match expected / shard_bytes {
            _ if !is_whole => u64::MAX,
            0 | 1 => shard_bytes * 2,
            files => expected / files / 16 * 17,
        };
        let mut output = Some(Output { engine: self, file_bytes, done: Vec::new(), open: None });
        let mut dropped_bytes = 0;
        for live in layout.checkpoint.live_in(&shard.span) {
            let span = live.id.records().overlap(&shard.span).expect("the space reaches into the shard");
            let mut records = layout::merge(&shard.pieces[from..], &span);
            for record in &mut records {
                match (record, &mut output) {
                    _ if self.gauges.is_stopped() => return Ok(false),
                    (Err(error), _) if error.trouble == Trouble::Passing => return Err(error.into()),
                    // It reads on, to find every other slot that is hit.
                    (Err(error), _) => {
                        if obstacles.note(&error, live.id) {
                            self.condemn_space(&self.slot(live.slot), live.id, &error);
                        }
                        output = None;
                    }
                    (Ok((key, value)), Some(output)) if value.is_some() || !is_whole => output.write(key, value)?,
                    (Ok(_), _) => {}
                }
            }
            dropped_bytes += records.hidden_bytes;
        }
        let Some(mut output) = output else { return Ok(false) };
        output.finish_file()?;
        let dropped_bytes = if is_whole { shard.garbage } else { dropped_bytes };
        self.edit(|layout| replace(layout, index, from..shard.pieces.len(), output.done, dropped_bytes));
        self.gauges.compactions.fetch_add(1, Relaxed);
        Ok(true)
    }
}

/// Puts a merge's files in place of its pieces. Flushes may have laid more on top, but only compaction moves shards.
fn replace(layout: &mut Layout, index: usize, merged: std::ops::Range<usize>, files: Vec<Piece>, dropped_bytes: u64) {
    let old = layout.shards[index].clone();
    let garbage = old.garbage.saturating_sub(dropped_bytes);
    let mut shard = Shard { span: old.span.clone(), pieces: old.pieces[..merged.start].to_vec(), garbage };
    let mut shards = Vec::new();
    for (number, piece) in files.into_iter().enumerate() {
        if number > 0 {
            let span = Span { from: piece.span.from.clone(), to: old.span.to.clone() };
            shard.span.to = span.from.clone();
            shards.push(std::mem::replace(&mut shard, Shard { span, pieces: Vec::new(), garbage }));
        }
        shard.pieces.push(piece);
    }
    layout.shards.splice(index..=index, shards.into_iter().chain([shard]).map(Arc::new));
    old.pieces[merged.end..].iter().for_each(|piece| layout.lay(piece));
}

/// The two stacks have no key in common, so either may lie on the other.
fn join(layout: &mut Layout, index: usize) {
    let next = layout.shards.remove(index + 1);
    let shard = Arc::make_mut(&mut layout.shards[index]);
    shard.span.to = next.span.to.clone();
    shard.garbage += next.garbage;
    shard.pieces.extend(next.pieces.iter().cloned());
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Fault;

    #[test]
    fn only_a_failing_device_gets_a_second_try() {
        for (trouble, first_is_lasting) in [(Trouble::Unreadable, false), (Trouble::Absent, true)] {
            let (mut obstacles, error) =
                (Obstacles::default(), ReadError { fault: Fault::new("", ""), trouble, table: 1, space: None });
            assert_eq!(
                [2, 2, 4].map(|id| obstacles.note(&error, SpaceId(id))),
                [first_is_lasting, true, first_is_lasting]
            );
        }
    }
}
