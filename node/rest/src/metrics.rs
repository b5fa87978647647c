//! Request counts, errors, latencies and connections.

use std::time::Duration;

use http::StatusCode;
use prometheus::core::Collector;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, IntGauge, Opts, Registry};

use crate::Command;

/// Upper bounds in seconds, from a request served on the spot to one that waited out a failover.
const BUCKETS: [f64; 12] = [0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 10.0];
const REFUSALS: [&str; 7] = ["400", "403", "404", "405", "413", "415", "503"];

/// Why the server, not the client, ended a connection.
#[derive(Clone, Copy)]
pub(crate) enum Dropped {
    TooManyConnections,
    Malformed,
    Idle,
    Hoarding,
}

impl Dropped {
    const LABELS: [&str; 4] = ["too_many_connections", "malformed", "idle", "hoarding"];
}

pub(crate) struct Metrics {
    requests: IntCounterVec,
    errors: IntCounterVec,
    latencies: HistogramVec,
    refused: IntCounterVec,
    dropped: IntCounterVec,
    pub connections: IntGauge,
    pub cursors: IntGauge,
    pub buffer_bytes: IntGauge,
}

impl Metrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        fn add<C: Collector + Clone + 'static>(registry: &Registry, metric: C) -> prometheus::Result<C> {
            registry.register(Box::new(metric.clone())).map(|()| metric)
        }
        let opts = |name: &str, help: &str| Opts::new(format!("firesteel_rest_{name}"), help);
        let gauge = |name, help| add(registry, IntGauge::with_opts(opts(name, help))?);
        let counters = |name, help, label, values: &[&str]| {
            let family = IntCounterVec::new(opts(name, help), &[label])?;
            values.iter().for_each(|value| family.with_label_values(&[value]).reset());
            add(registry, family)
        };
        let commands: Vec<_> = Command::ALL.iter().map(|command| command.name()).collect();
        let latencies = opts("request_duration_seconds", "Time from reading a REST request to having its reply.");
        let latencies = HistogramVec::new(HistogramOpts::from(latencies).buckets(BUCKETS.into()), &["cmd"])?;
        let dropped = "REST connections that the node refused or closed.";
        Ok(Self {
            requests: counters("requests_total", "REST commands run, errors included.", "cmd", &commands)?,
            errors: counters("errors_total", "REST commands that failed.", "cmd", &commands)?,
            latencies: add(registry, latencies)?,
            refused: counters("refused_total", "REST requests answered with an HTTP error.", "status", &REFUSALS)?,
            dropped: counters("connections_dropped_total", dropped, "reason", &Dropped::LABELS)?,
            connections: gauge("connections", "Open REST connections.")?,
            cursors: gauge("cursors", "Open REST cursors.")?,
            buffer_bytes: gauge("buffer_bytes", "Memory that REST requests, replies and cursors hold.")?,
        })
    }

    pub fn count(&self, command: Command, has_failed: bool, latency: Duration) {
        let labels = [command.name()];
        self.requests.with_label_values(&labels).inc();
        self.latencies.with_label_values(&labels).observe(latency.as_secs_f64());
        if has_failed {
            self.errors.with_label_values(&labels).inc();
        }
    }

    pub fn count_refused(&self, status: StatusCode) {
        self.refused.with_label_values(&[status.as_str()]).inc();
    }

    pub fn count_dropped(&self, reason: Dropped, connections: u64) {
        self.dropped.with_label_values(&[Dropped::LABELS[reason as usize]]).inc_by(connections);
    }
}
