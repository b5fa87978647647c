//! The memory of indexes, which counts in the data region of their table.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use firesteel_grid::{Backing, Region};

/// Memory is counted in whole steps, since telling a region takes locks.
const STEP_BYTES: u64 = 64 << 10;

/// What the indexes of one region take.
pub(crate) struct Room {
    pub region: Arc<Region>,
    used: AtomicU64,
}

impl Room {
    pub fn new(region: Arc<Region>) -> Arc<Self> {
        Arc::new(Self { region, used: AtomicU64::new(0) })
    }

    fn refuses(&self) -> bool {
        matches!(self.region.backing(), Backing::Refuse)
    }

    /// What will not make way for an index.
    pub fn taken(&self) -> u64 {
        if self.refuses() { self.region.used() } else { self.used.load(Relaxed) }
    }

    /// Entries that are evicted, swapped or cached make way for indexes, but not altogether. Where they cannot, an
    /// index that is ready grows with the writes that the region admits, and a build must not get writes refused.
    fn admits(&self, more: u64, is_building: bool) -> bool {
        let limit = self.region.limit();
        let crowds_out_writes = self.refuses() && is_building && self.region.used() + more > limit - limit / 20;
        self.used.load(Relaxed) + more <= limit / 4 * 3 && !crowds_out_writes
    }
}

/// What one index takes. Dropping it gives that back.
pub(crate) struct Charge {
    room: Arc<Room>,
    bytes: u64,
}

impl Charge {
    pub fn new(room: Arc<Room>) -> Self {
        Self { room, bytes: 0 }
    }

    /// False if there is no room for so much.
    #[inline]
    #[must_use]
    pub fn set(&mut self, bytes: usize, is_building: bool) -> bool {
        let bytes = bytes as u64;
        if bytes.abs_diff(self.bytes) < STEP_BYTES {
            return true;
        }
        let fits = bytes < self.bytes || self.room.admits(bytes - self.bytes, is_building);
        if fits {
            self.book(bytes);
        }
        fits
    }

    fn book(&mut self, bytes: u64) {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        self.room.used.fetch_add(change, Relaxed);
        self.room.region.charge(change.cast_signed());
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.book(0);
    }
}
