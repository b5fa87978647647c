//! Counts of statements, and what queries and indexes hold.

use std::sync::{Arc, Weak};

use firesteel_sql_dialect::Statement;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

use crate::engine::Node;

const KINDS: [&str; 8] = ["select", "insert", "merge", "update", "delete", "copy", "ddl", "other"];
/// Upper bounds in seconds.
const BUCKETS: [f64; 10] = [0.001, 0.002_5, 0.01, 0.025, 0.1, 0.25, 1.0, 10.0, 60.0, 600.0];

fn opts(name: &str, help: &str) -> Opts {
    Opts::new(format!("firesteel_sql_{name}"), help)
}

pub(crate) struct Metrics {
    /// By kind, and then by whether they were planned.
    statements: [[IntCounter; 2]; KINDS.len()],
    pub errors: IntCounter,
    pub timeouts: IntCounter,
    pub kills: IntCounter,
    pub planned_seconds: Histogram,
    pub rows_written: IntCounter,
    pub write_retries: IntCounter,
    pub parsed: IntCounter,
}

impl Metrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        fn add<C: Collector + Clone + 'static>(registry: &Registry, metric: C) -> prometheus::Result<C> {
            registry.register(Box::new(metric.clone())).map(|()| metric)
        }
        let counter = |name, help| add(registry, IntCounter::with_opts(opts(name, help))?);
        let family = |name, help, labels: &[&str]| add(registry, IntCounterVec::new(opts(name, help), labels)?);
        let statements = family("statements_total", "SQL statements run, errors included.", &["kind", "path"])?;
        let failures = family("failures_total", "SQL statements that failed.", &["cause"])?;
        let seconds = opts("planned_seconds", "Time from planning a query to its last row.");
        Ok(Self {
            statements: KINDS.map(|kind| ["direct", "planned"].map(|path| statements.with_label_values(&[kind, path]))),
            errors: failures.with_label_values(&["error"]),
            timeouts: failures.with_label_values(&["timeout"]),
            kills: failures.with_label_values(&["cancelled"]),
            planned_seconds: add(
                registry,
                Histogram::with_opts(HistogramOpts::from(seconds).buckets(BUCKETS.into()))?,
            )?,
            rows_written: counter("rows_written_total", "Rows that SQL inserted, changed or deleted.")?,
            write_retries: counter("write_retries_total", "Rows read again because others were writing them.")?,
            parsed: counter("parsed_total", "SQL texts that were not in the statement cache.")?,
        })
    }

    pub fn count(&self, statement: &Statement, was_planned: bool) {
        let kind = match statement {
            Statement::Query(_) => 0,
            Statement::Insert(insert) => 1 + usize::from(insert.merge),
            Statement::Update(_) => 3,
            Statement::Delete(_) => 4,
            Statement::Copy(_) => 5,
            Statement::Ddl(_) => 6,
            _ => 7,
        };
        self.statements[kind][usize::from(was_planned)].inc();
    }
}

/// The figures that others keep, read when they are asked for.
pub(crate) struct Gauges {
    node: Weak<Node>,
    descriptions: Vec<Desc>,
}

impl Gauges {
    pub fn register(node: &Arc<Node>, registry: &Registry) -> prometheus::Result<()> {
        let descriptions = read(node)?.iter().flat_map(|metric| metric.desc()).cloned().collect();
        registry.register(Box::new(Self { node: Arc::downgrade(node), descriptions }))
    }
}

impl Collector for Gauges {
    fn desc(&self) -> Vec<&Desc> {
        self.descriptions.iter().collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let metrics = self.node.upgrade().and_then(|node| read(&node).ok()).unwrap_or_default();
        metrics.iter().flat_map(|metric| metric.collect()).collect()
    }
}

fn read(node: &Node) -> prometheus::Result<Vec<Box<dyn Collector>>> {
    let (executor, indexes) = (node.executor.stats(), node.indexes.stats());
    let mut metrics: Vec<Box<dyn Collector>> = Vec::new();
    for (name, help, value) in [
        ("running_queries", "SQL statements that are running, or whose cursors are open.", node.jobs.count() as u64),
        ("memory_bytes", "Memory that queries hold.", executor.reserved_bytes),
    ] {
        let gauge = IntGauge::with_opts(opts(name, help))?;
        gauge.set(value as i64);
        metrics.push(Box::new(gauge));
    }
    for (name, help, value) in [
        ("fragments_total", "Parts of queries run for other nodes.", executor.fragments),
        ("fragments_taken_back_total", "Parts that had to run here in another's place.", executor.fragments_taken_back),
        ("spilled_bytes_total", "Bytes written to spill files.", executor.spilled_bytes),
        ("index_reads_total", "Reads that an index served.", indexes.index_reads),
        ("index_fallbacks_total", "Reads that scanned because their index was not ready.", indexes.fallback_scans),
        ("indexes_given_up_total", "Indexes dropped from memory for lack of room.", indexes.given_up),
        ("text_searches_total", "Text searches.", indexes.text_searches),
    ] {
        let counter = IntCounter::with_opts(opts(name, help))?;
        counter.inc_by(value);
        metrics.push(Box::new(counter));
    }
    let family = |name, help| IntGaugeVec::new(opts(name, help), &["schema", "table", "index", "state"]);
    let (entries, bytes) = (family("index_entries", "Entries in an index.")?, family("index_bytes", "Its memory.")?);
    for index in &indexes.indexes {
        let labels = [&*index.schema, &index.table, &index.name, index.state.name()];
        entries.with_label_values(&labels).set(index.entries as i64);
        bytes.with_label_values(&labels).set(index.bytes as i64);
    }
    metrics.extend([Box::new(entries) as Box<dyn Collector>, Box::new(bytes)]);
    Ok(metrics)
}
