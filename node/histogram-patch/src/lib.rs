//! Histograms that keep nothing, which the root manifest patches in for the crate of this name.
//!
//! openraft fills a few histograms whether or not its `runtime-stats` feature is on, and without that feature nothing
//! can read them. The real crate builds the bucket tables of all its sixteen precisions when the first histogram is
//! made, which takes 26 MB for the life of the process: more than all the rest of an idle node.
//!
//! This has only what openraft needs to compile. Remove it once openraft or the real crate stops doing so.

use std::fmt;
use std::marker::PhantomData;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Histogram<T = ()>(PhantomData<T>);

impl<T> Histogram<T> {
    pub fn new() -> Self {
        Self(PhantomData)
    }

    pub fn record(&mut self, _value: u64) {}

    pub fn record_n(&mut self, _value: u64, _times: u64) {}

    pub fn percentile_stats(&self) -> PercentileStats {
        PercentileStats::default()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PercentileStats {
    pub samples: u64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p99_9: u64,
}

impl fmt::Display for PercentileStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("not recorded")
    }
}

#[derive(Debug, Default)]
pub struct AsciiChart;

impl AsciiChart {
    pub fn new() -> Self {
        Self
    }

    #[allow(clippy::should_implement_trait, reason = "the name is the real crate's")]
    pub fn add(self, _name: &str, _histogram: Histogram) -> Self {
        self
    }
}
