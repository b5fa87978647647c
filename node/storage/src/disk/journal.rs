//! Puts all slots' changes in one order, and cuts that order into generations.
//!
//! A checkpoint holds exactly the generations before a cut, and a segment of the log exactly one. Cutting stops nobody:
//! a slot freezes its buffer when it learns that its generation is over, from its next change or from the flush.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::gauges::{Condition, Gauges};
use super::log::Frame;
use super::slot::Slot;

/// Frames are gathered into chunks of about this size, each written by one call.
const CHUNK_BYTES: usize = 256 << 10;

/// Frames that are yet to be written.
pub struct Chunk {
    pub generation: u64,
    pub start: u64,
    pub bytes: Vec<u8>,
}

impl Chunk {
    pub fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }
}

/// What a change adds to the next flush.
#[derive(Clone, Copy, Default)]
pub struct Load {
    pub weight: u64,
    pub freed_bytes: u64,
}

/// A generation that has ended.
pub struct Cut {
    pub generation: u64,
    pub position: u64,
    pub changed: Vec<Arc<Slot>>,
}

pub struct Journal {
    state: Mutex<State>,
    buffer_bytes: u64,
    gauges: Arc<Gauges>,
}

#[derive(Default)]
struct State {
    generation: u64,
    end: u64,
    chunks: VecDeque<Chunk>,
    /// In `chunks`, or being written.
    queued_bytes: u64,
    changed: Vec<Arc<Slot>>,
    filling: Load,
    frozen_weight: u64,
}

impl Journal {
    pub fn new(buffer_bytes: u64, gauges: Arc<Gauges>) -> Self {
        Self { state: Mutex::default(), buffer_bytes, gauges }
    }

    /// Says where the log that was found ends.
    pub fn resume_at(&self, end: u64) {
        self.state.lock().end = end;
    }

    /// Returns the change's generation, and where its frame ends. `last` is the generation of the slot's last change.
    pub fn append(&self, slot: &Arc<Slot>, last: Option<u64>, frame: Option<Frame>, load: Load) -> (u64, u64) {
        let mut state = self.state.lock();
        let (generation, start, was_idle) = (state.generation, state.end, state.chunks.is_empty());
        if last != Some(generation) {
            state.changed.push(slot.clone());
        }
        if let Some(bytes) = frame.map(|frame| frame.place_at(start)) {
            state.end += bytes.len() as u64;
            state.queued_bytes += bytes.len() as u64;
            match state.chunks.back_mut() {
                Some(chunk) if chunk.generation == generation && chunk.bytes.len() + bytes.len() <= CHUNK_BYTES => {
                    chunk.bytes.extend_from_slice(&bytes);
                }
                _ => state.chunks.push_back(Chunk { generation, start, bytes }),
            }
        }
        let was_filling = state.filling.weight < self.buffer_bytes;
        state.filling.weight += load.weight;
        state.filling.freed_bytes += load.freed_bytes;
        let (end, has_filled) = (state.end, was_filling && state.filling.weight >= self.buffer_bytes);
        self.weigh(&state);
        drop(state);
        if was_idle && end > start {
            self.gauges.log_wanted.raise();
        }
        if has_filled {
            self.gauges.flush_wanted.raise();
        }
        (generation, end)
    }

    fn weigh(&self, state: &State) {
        let (weight, limit) = (state.filling.weight + state.frozen_weight, self.buffer_bytes);
        self.gauges.set(Condition::BuffersFull, weight >= limit * 2 || state.queued_bytes >= limit / 4);
        self.gauges.set(Condition::BuffersOverflow, weight >= limit * 5 / 2);
    }

    pub fn end(&self) -> u64 {
        self.state.lock().end
    }

    /// What the generation that is filling has come to, unless it is empty.
    pub fn filling(&self) -> Option<Load> {
        let state = self.state.lock();
        (!state.changed.is_empty()).then_some(state.filling)
    }

    pub fn memory_bytes(&self) -> u64 {
        let state = self.state.lock();
        state.filling.weight + state.frozen_weight + state.queued_bytes
    }

    /// Ends a generation. The one before must have been [`flushed`](Self::flushed).
    pub fn cut(&self) -> Cut {
        let mut state = self.state.lock();
        state.frozen_weight = std::mem::take(&mut state.filling).weight;
        state.generation += 1;
        Cut { generation: state.generation - 1, position: state.end, changed: std::mem::take(&mut state.changed) }
    }

    pub fn flushed(&self) {
        let mut state = self.state.lock();
        state.frozen_weight = 0;
        self.weigh(&state);
    }

    /// Hands the queued chunks to `write` in order. The one that it fails on stays queued, and so do later ones.
    pub fn drain<E>(&self, mut write: impl FnMut(&Chunk) -> Result<(), E>) -> Result<(), E> {
        let mut chunks = std::mem::take(&mut self.state.lock().chunks);
        let (mut result, mut written_bytes) = (Ok(()), 0);
        while let Some(chunk) = chunks.front() {
            result = write(chunk);
            if result.is_err() {
                break;
            }
            written_bytes += chunk.bytes.len() as u64;
            chunks.pop_front();
        }
        let mut state = self.state.lock();
        chunks.into_iter().rev().for_each(|chunk| state.chunks.push_front(chunk));
        state.queued_bytes -= written_bytes;
        self.weigh(&state);
        result
    }
}
