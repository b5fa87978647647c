//! What keeps a read of an index in order while its rows change on disk.
//!
//! Such a reader has a snapshot of keys, and fetches each entry when its turn comes. If the row has moved by then, it
//! needs the entry as it was.

use firesteel_grid::Entry;
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::item_key::Span;

/// Past this a reader keeps no more, and fails if it comes to a row that it lacks.
const MAX_BYTES: usize = 16 << 20;
const SLOT_BYTES: usize = 64;

pub(crate) struct Superseded(Mutex<Kept>);

struct Kept {
    /// What the reader has still before it.
    ahead: Span,
    /// By the keys of their items.
    entries: HashMap<Box<[u8]>, Entry>,
    bytes: usize,
}

impl Superseded {
    pub fn new(ahead: Span) -> Self {
        Self(Mutex::new(Kept { ahead, entries: HashMap::default(), bytes: 0 }))
    }

    pub fn note(&self, key: &[u8], old: &Entry) {
        let kept = &mut *self.0.lock();
        if kept.bytes < MAX_BYTES && kept.ahead.contains(key) && !kept.entries.contains_key(key) {
            kept.bytes += SLOT_BYTES + key.len() + old.bytes();
            kept.entries.insert(key.into(), old.clone());
        }
    }

    pub fn take(&self, key: &[u8]) -> Option<Entry> {
        let kept = &mut *self.0.lock();
        kept.entries.remove(key).inspect(|old| kept.bytes -= SLOT_BYTES + key.len() + old.bytes())
    }

    /// The reader is done with everything up to that key.
    pub fn pass(&self, key: &[u8], is_backward: bool) {
        let ahead = &mut self.0.lock().ahead;
        *(if is_backward { &mut ahead.until } else { &mut ahead.from }) = key.to_vec();
    }
}
