//! The open scans of a node. HTTP has no connection to tie them to, so they end when they go unused.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use firesteel_grid::{Page, Scan};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::RestConfig;
use crate::failure::{Failure, Fallible};

#[derive(Default)]
pub(crate) struct Cursors(Mutex<HashMap<i64, Slot>>);

struct Slot {
    cursor: Shared,
    used: Instant,
    bytes: usize,
}

pub(super) type Shared = Arc<tokio::sync::Mutex<Cursor>>;

pub(super) struct Cursor {
    pub scan: Scan,
    /// A page that has been taken from the scan, and could not be sent.
    pub unsent: Option<Page>,
}

impl Cursor {
    pub fn held_bytes(&self) -> usize {
        let unsent = self.unsent.iter().flat_map(|page| &page.entries);
        self.scan.held_bytes() + unsent.map(|entry| entry.bytes()).sum::<usize>()
    }
}

/// Random, so that a fetch that reaches another node finds nothing there, and not somebody else's scan.
pub(super) fn new_id() -> i64 {
    rand::random_range(1..=i32::MAX).into()
}

impl Cursors {
    /// Returns its id. Where there is no room, those that look abandoned make way.
    pub(super) fn add(&self, cursor: Cursor, config: &RestConfig) -> Fallible<i64> {
        let (mut slots, bytes) = (self.0.lock(), cursor.held_bytes());
        let mut held: usize = slots.values().map(|slot| slot.bytes).sum();
        while slots.len() >= config.max_cursors || held > 0 && held + bytes > config.cursor_bytes() {
            let oldest = slots.iter().min_by_key(|(_, slot)| slot.used);
            let Some((&id, slot)) = oldest.filter(|(_, slot)| slot.used.elapsed() >= config.client_timeout) else {
                return Err(Failure::new(format!(
                    "this node has room for {} open cursors, holding {} bytes; read some to their end, or close them \
                     with qrycls",
                    config.max_cursors,
                    config.cursor_bytes()
                )));
            };
            held -= slot.bytes;
            slots.remove(&id);
        }
        let mut id = new_id();
        while slots.contains_key(&id) {
            id = new_id();
        }
        slots.insert(id, Slot { cursor: Arc::new(cursor.into()), used: Instant::now(), bytes });
        Ok(id)
    }

    pub(super) fn get(&self, id: i64) -> Option<Shared> {
        let mut slots = self.0.lock();
        let slot = slots.get_mut(&id)?;
        slot.used = Instant::now();
        Some(slot.cursor.clone())
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.0.lock().values().map(|slot| slot.bytes).sum()
    }

    pub(super) fn set_bytes(&self, id: i64, bytes: usize) {
        self.0.lock().entry(id).and_modify(|slot| slot.bytes = bytes);
    }

    pub(super) fn remove(&self, id: i64) {
        self.0.lock().remove(&id);
    }

    /// Returns how many are left, and the bytes that they hold.
    pub fn close_unused(&self, limit: Duration) -> (usize, usize) {
        let (mut slots, now) = (self.0.lock(), Instant::now());
        slots.retain(|_, slot| now - slot.used < limit);
        (slots.len(), slots.values().map(|slot| slot.bytes).sum())
    }
}
