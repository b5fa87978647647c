//! Request counts, errors, latencies and connections, labelled by protocol so that all protocols share the names.
//!
//! Shared counters are too dear to touch for each request. A connection notes its requests in a [`Tally`] and adds
//! them once per batch, with one reading of the clock.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use prometheus::core::{Collector, Desc};
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry, proto};
use tokio::time::Instant;

use crate::budget::Budget;

/// Upper bounds in microseconds, from a batch served on the spot to a request that waited out a failover.
const BUCKETS_MICROS: [u64; 16] = [
    10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 250_000, 1_000_000, 2_500_000, 10_000_000,
];

/// Why the server, not the client, ended a connection.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Dropped {
    TooManyConnections,
    Handshake,
    BrokenFraming,
    Stalled,
    Hoarding,
    Idle,
    EventsLost,
}

impl Dropped {
    const ALL: [Self; 7] = [
        Self::TooManyConnections,
        Self::Handshake,
        Self::BrokenFraming,
        Self::Stalled,
        Self::Hoarding,
        Self::Idle,
        Self::EventsLost,
    ];

    fn label(self) -> &'static str {
        match self {
            Self::TooManyConnections => "too_many_connections",
            Self::Handshake => "handshake",
            Self::BrokenFraming => "broken_framing",
            Self::Stalled => "stalled",
            Self::Hoarding => "hoarding",
            Self::Idle => "idle",
            Self::EventsLost => "events_lost",
        }
    }
}

pub(crate) struct Metrics {
    /// By the index of the operation's name, as are `errors` and the latencies.
    requests: Vec<IntCounter>,
    errors: Vec<IntCounter>,
    latencies: Latencies,
    connections: IntGauge,
    dropped: [IntCounter; Dropped::ALL.len()],
}

impl Metrics {
    pub fn register(registry: &Registry, protocol: &'static str, ops: &[&'static str]) -> prometheus::Result<Self> {
        let opts = |name: &str, help: &str| Opts::new(name, help).const_label("protocol", protocol);
        let counters = |name: &str, help: &str, label: &str| {
            let family = IntCounterVec::new(opts(name, help), &[label])?;
            registry.register(Box::new(family.clone())).map(|()| family)
        };
        let requests = counters("firesteel_client_requests_total", "Client requests answered, errors included.", "op")?;
        let errors = counters("firesteel_client_errors_total", "Client requests answered with an error.", "op")?;
        let dropped = counters(
            "firesteel_client_connections_dropped_total",
            "Client connections that the node refused or closed.",
            "reason",
        )?;
        let connections = IntGauge::with_opts(opts("firesteel_client_connections", "Open client connections."))?;
        registry.register(Box::new(connections.clone()))?;
        let latencies = Latencies::new(protocol, ops)?;
        registry.register(Box::new(latencies.clone()))?;
        Ok(Self {
            requests: ops.iter().map(|op| requests.with_label_values(&[op])).collect(),
            errors: ops.iter().map(|op| errors.with_label_values(&[op])).collect(),
            latencies,
            connections,
            dropped: Dropped::ALL.map(|reason| dropped.with_label_values(&[reason.label()])),
        })
    }

    pub fn count_connection(&self) -> Connected<'_> {
        self.connections.inc();
        Connected(&self.connections)
    }

    pub fn count_error(&self, op: usize) {
        self.errors[op].inc();
    }

    pub fn count_dropped(&self, reason: Dropped) {
        self.dropped[reason as usize].inc();
    }
}

/// Counts as an open connection until it is dropped.
pub(crate) struct Connected<'a>(&'a IntGauge);

impl Drop for Connected<'_> {
    fn drop(&mut self) {
        self.0.dec();
    }
}

/// The client port has one budget, which JDBC's connections share with the thin clients' under their label.
pub(crate) fn register_budget(registry: &Registry, budget: Arc<Budget>) -> prometheus::Result<()> {
    let help = "Memory that client connections hold or have reserved for requests, replies, cursors and transactions.";
    let gauge = IntGauge::with_opts(Opts::new("firesteel_client_buffer_bytes", help).const_label("protocol", "thin"))?;
    registry.register(Box::new(BufferGauge { gauge, budget }))
}

/// Reads the budget when it is scraped.
struct BufferGauge {
    gauge: IntGauge,
    budget: Arc<Budget>,
}

impl Collector for BufferGauge {
    fn desc(&self) -> Vec<&Desc> {
        self.gauge.desc()
    }

    fn collect(&self) -> Vec<proto::MetricFamily> {
        self.gauge.set(self.budget.used() as i64);
        self.gauge.collect()
    }
}

/// The requests that one connection has answered since it last reported.
#[derive(Default)]
pub(crate) struct Tally {
    runs: Vec<Run>,
}

/// Requests for one operation that were read together.
struct Run {
    op: usize,
    received: Instant,
    count: u64,
}

impl Tally {
    /// A batch seldom mixes more operations than this; if it does, it merely takes more runs.
    const RUNS_SEARCHED: usize = 4;

    #[inline]
    pub fn note(&mut self, op: usize, received: Instant) {
        let mut recent = self.runs.iter_mut().rev().take(Self::RUNS_SEARCHED);
        match recent.find(|run| run.op == op && run.received == received) {
            Some(run) => run.count += 1,
            None => self.runs.push(Run { op, received, count: 1 }),
        }
    }

    /// Reports all that was noted as answered now.
    pub fn report(&mut self, metrics: &Metrics) {
        if self.runs.is_empty() {
            return;
        }
        let now = Instant::now();
        for Run { op, received, count } in self.runs.drain(..) {
            metrics.requests[op].inc_by(count);
            metrics.latencies.ops[op].observe(now - received, count);
        }
    }
}

/// A histogram for each operation. The library's own cannot take many equal observations in one step.
#[derive(Clone)]
struct Latencies {
    desc: Desc,
    ops: Arc<[Histogram]>,
}

#[derive(Default)]
struct Histogram {
    op: &'static str,
    /// Not cumulative. The last is for what exceeds every bound.
    buckets: [AtomicU64; BUCKETS_MICROS.len() + 1],
    sum_micros: AtomicU64,
}

impl Latencies {
    fn new(protocol: &str, ops: &[&'static str]) -> prometheus::Result<Self> {
        let desc = Desc::new(
            "firesteel_client_request_duration_seconds".into(),
            "Time from reading a client's request to having its reply ready to send.".into(),
            vec!["op".into()],
            HashMap::from([("protocol".into(), protocol.into())]),
        )?;
        Ok(Self { desc, ops: ops.iter().map(|op| Histogram { op, ..Histogram::default() }).collect() })
    }
}

impl Histogram {
    fn observe(&self, latency: Duration, count: u64) {
        let nanos = latency.as_nanos() as u64;
        self.buckets[BUCKETS_MICROS.partition_point(|bound| bound * 1000 < nanos)].fetch_add(count, Relaxed);
        self.sum_micros.fetch_add((nanos.saturating_mul(count).saturating_add(500)) / 1000, Relaxed);
    }

    /// `None` until the first observation: most operations are never used, and a histogram is many series.
    fn snapshot(&self, desc: &Desc) -> Option<proto::Metric> {
        let mut total = 0;
        let cumulative = self.buckets.each_ref().map(|count| {
            total += count.load(Relaxed);
            total
        });
        if total == 0 {
            return None;
        }
        let buckets = BUCKETS_MICROS.iter().zip(cumulative).map(|(&bound, count)| {
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(bound as f64 / 1e6);
            bucket.set_cumulative_count(count);
            bucket
        });
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(total);
        histogram.set_sample_sum(self.sum_micros.load(Relaxed) as f64 / 1e6);

        let mut op = proto::LabelPair::default();
        op.set_name("op".into());
        op.set_value(self.op.into());
        let mut metric = proto::Metric::default();
        metric.set_label([op].into_iter().chain(desc.const_label_pairs.iter().cloned()).collect());
        metric.set_histogram(histogram);
        Some(metric)
    }
}

impl Collector for Latencies {
    fn desc(&self) -> Vec<&Desc> {
        vec![&self.desc]
    }

    fn collect(&self) -> Vec<proto::MetricFamily> {
        let mut family = proto::MetricFamily::default();
        family.set_name(self.desc.fq_name.clone());
        family.set_help(self.desc.help.clone());
        family.set_field_type(proto::MetricType::HISTOGRAM);
        family.set_metric(self.ops.iter().filter_map(|histogram| histogram.snapshot(&self.desc)).collect());
        vec![family]
    }
}
