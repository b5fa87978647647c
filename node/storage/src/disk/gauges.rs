//! What the engine's parts tell each other and their callers without a lock.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::{DiskError, Fault, Pressure};

/// A reason for [`Pressure`]. Each has one owner, which sets and clears it.
#[derive(Clone, Copy)]
#[repr(u16)]
pub enum Condition {
    BuffersFull = 1,
    /// Acknowledgements are held back, since backups cannot refuse writes.
    BuffersOverflow = 1 << 1,
    CompactionLags = 1 << 2,
    LowSpace = 1 << 3,
    FlushFails = 1 << 4,
    CompactionFails = 1 << 5,
    LogFails = 1 << 6,
    /// Does not bear on pressure, since no acknowledgement waits for it.
    ReachFails = 1 << 7,
    /// The disk is full and the ballast all but gone.
    NoSpace = 1 << 8,
    Stopped = 1 << 9,
}

#[derive(Default)]
pub struct Gauges {
    conditions: AtomicU16,
    pub log_wanted: Signal,
    pub flush_wanted: Signal,
    pub compaction_wanted: Signal,
    pub stop_wanted: Signal,
    /// Set when something waits for a checkpoint, however little is buffered.
    pub checkpoint_is_urgent: AtomicBool,
    pub log_syncs: AtomicU64,
    pub flushes: AtomicU64,
    pub compactions: AtomicU64,
    pub damage_found: AtomicU64,
    pub write_errors: AtomicU64,
}

impl Gauges {
    pub fn is(&self, condition: Condition) -> bool {
        self.conditions.load(SeqCst) & condition as u16 != 0
    }

    pub fn is_stopped(&self) -> bool {
        self.is(Condition::Stopped)
    }

    /// Returns whether that changed it.
    pub fn set(&self, condition: Condition, holds: bool) -> bool {
        let changes = self.is(condition) != holds;
        if changes && holds {
            self.conditions.fetch_or(condition as u16, SeqCst);
        } else if changes {
            self.conditions.fetch_and(!(condition as u16), SeqCst);
        }
        changes
    }

    #[inline]
    pub fn pressure(&self) -> Pressure {
        use Condition::*;
        let conditions = self.conditions.load(Relaxed);
        let is = |condition| conditions & condition as u16 != 0;
        // Writers are only told to wait for work that is getting on.
        if conditions == 0 {
            Pressure::None
        } else if is(Stopped) || is(NoSpace) || is(LogFails) || (is(FlushFails) && is(BuffersFull)) {
            Pressure::Stuck
        } else if is(LowSpace) || is(FlushFails) || (is(CompactionFails) && is(CompactionLags)) {
            Pressure::Full
        } else if is(BuffersFull) || is(CompactionLags) {
            Pressure::Busy
        } else {
            Pressure::None
        }
    }

    /// Notes how some work went. Only a change is logged, since failed work is tried again many times a second.
    pub fn report(&self, failing: Condition, work: &str, error: Option<&DiskError>) {
        self.write_errors.fetch_add(error.is_some().into(), Relaxed);
        match (self.set(failing, error.is_some()), error) {
            (true, Some(error)) => tracing::error!("cannot {work}, and will keep trying: {error}"),
            (true, None) => tracing::info!("can {work} again"),
            (false, _) => {}
        }
    }

    pub fn found_damage(&self, fault: &Fault) {
        self.damage_found.fetch_add(1, Relaxed);
        tracing::error!("found damage in {fault}");
    }

    pub fn hasten_checkpoint(&self) {
        self.checkpoint_is_urgent.store(true, SeqCst);
        self.flush_wanted.raise();
    }
}

/// Wakes one thread, now or when it next waits.
#[derive(Default)]
pub struct Signal {
    is_raised: Mutex<bool>,
    changed: Condvar,
}

impl Signal {
    pub fn raise(&self) {
        *self.is_raised.lock() = true;
        self.changed.notify_one();
    }

    pub fn wait(&self, at_most: Duration) {
        let mut is_raised = self.is_raised.lock();
        self.changed.wait_while_for(&mut is_raised, |is_raised| !*is_raised, at_most);
        *is_raised = false;
    }
}
