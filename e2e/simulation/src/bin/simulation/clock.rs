//! True time, which only the simulator knows, and the machines' clocks, which stray from it.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::time::Duration;

use rand::Rng;

use crate::os::Reading;

/// The slowest and the fastest monotonic clock. Leases allow them to be 10% apart.
pub const RATES: RangeInclusive<f64> = 0.953..=1.047;
const UPTIME_AT_START: Duration = Duration::from_secs(3600);
const WALL_AT_START: Duration = Duration::from_secs(1_800_000_000);

thread_local! {
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// The true time since the simulation began.
pub fn now() -> Duration {
    NOW.get()
}

pub fn advance_to(time: Duration) {
    NOW.set(time.max(now()));
}

/// A time between the two that is as likely to be in one order of magnitude as in another.
pub fn between(rng: &mut impl Rng, shortest: Duration, longest: Duration) -> Duration {
    shortest.mul_f64(longest.div_duration_f64(shortest).powf(rng.random()))
}

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// One machine's clocks.
pub struct Clock {
    rate: f64,
    /// The true time at which the rate was set, and how much time had passed on this clock by then.
    since: (Duration, Duration),
    wall_at_start: Duration,
}

impl Clock {
    pub fn new() -> Self {
        Self { rate: 1.0, since: (Duration::ZERO, Duration::ZERO), wall_at_start: WALL_AT_START }
    }

    pub fn read(&self) -> Reading {
        let elapsed = self.elapsed();
        Reading { monotonic: UPTIME_AT_START + elapsed, wall: self.wall_at_start + elapsed }
    }

    /// The true time at which `wait` will have passed on this clock.
    pub fn after(&self, wait: Duration) -> Duration {
        // Rounding must not wake a node just before its timer.
        now() + wait.div_f64(self.rate) + Duration::from_micros(1)
    }

    pub fn set_rate(&mut self, rate: f64) {
        (self.since, self.rate) = ((now(), self.elapsed()), rate);
    }

    /// Steps the wall clock, to be that far ahead or behind.
    pub fn set_skew(&mut self, skew: Duration, ahead: bool) {
        self.wall_at_start = if ahead { WALL_AT_START + skew } else { WALL_AT_START - skew };
    }

    fn elapsed(&self) -> Duration {
        self.since.1 + (now() - self.since.0).mul_f64(self.rate)
    }
}
