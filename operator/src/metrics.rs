//! The operator's own metrics. The nodes report on the data.

use std::time::Duration;

use kube::ResourceExt;
use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};

use crate::resource::{IgniteCluster, LossReason};
use crate::step::Step;

pub struct Metrics {
    registry: Registry,
    reconciles: IntCounterVec,
    reconcile_seconds: Histogram,
    steps: IntCounterVec,
    data_losses: IntCounterVec,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let counter = |name: &str, help: &str, label: &str| {
            registered(&registry, IntCounterVec::new(options(name, help), &[label])?)
        };
        let reconciles = counter("reconciles_total", "Turns of the control loop.", "result")?;
        let steps = counter("steps_total", "Changes made to clusters.", "step")?;
        let data_losses = counter("data_losses_total", "Losses of data that were reported.", "reason")?;
        let seconds = HistogramOpts::from(options("reconcile_duration_seconds", "The time that one turn took."));
        let reconcile_seconds = registered(&registry, Histogram::with_opts(seconds)?)?;
        // An alert on a counter's increase misses the first one unless the series was there before, at 0.
        use LossReason::{ClusterReplaced, PartitionsLost, PartitionsRestarted, ScaledToZero};
        for reason in [PartitionsRestarted, PartitionsLost, ClusterReplaced, ScaledToZero] {
            data_losses.with_label_values(&[format!("{reason:?}")]);
        }
        for result in ["ok", "error"] {
            reconciles.with_label_values(&[result]);
        }
        Ok(Self { registry, reconciles, reconcile_seconds, steps, data_losses })
    }

    pub fn reconciled<T, E>(&self, result: &Result<T, E>, took: Duration) {
        self.reconciles.with_label_values(&[if result.is_ok() { "ok" } else { "error" }]).inc();
        self.reconcile_seconds.observe(took.as_secs_f64());
    }

    pub fn took_step(&self, step: &Step) {
        self.steps.with_label_values(&[step.reason()]).inc();
    }

    pub fn lost_data(&self, reason: LossReason) {
        self.data_losses.with_label_values(&[format!("{reason:?}")]).inc();
    }

    /// The gauges are made anew for each scrape, so that a deleted cluster leaves no series behind.
    pub fn render<'a>(&self, clusters: impl IntoIterator<Item = &'a IgniteCluster>) -> prometheus::Result<String> {
        let scrape = Registry::new();
        let gauge = |name: &str, help: &str, labels: &[&str]| {
            registered(&scrape, IntGaugeVec::new(options(name, help), labels)?)
        };
        let desired = gauge("cluster_replicas", "The nodes that the spec asks for.", &["namespace", "name"])?;
        let ready = gauge("cluster_ready_replicas", "The pods that answer clients.", &["namespace", "name"])?;
        let conditions =
            gauge("cluster_condition", "1 if the condition is True.", &["namespace", "name", "condition"])?;
        for cluster in clusters {
            let (namespace, name) = (cluster.namespace().unwrap_or_default(), cluster.name_any());
            desired.with_label_values(&[&namespace, &name]).set(cluster.spec.replicas.into());
            let Some(status) = &cluster.status else { continue };
            ready.with_label_values(&[&namespace, &name]).set(status.ready_replicas.into());
            for condition in &status.conditions {
                let holds = condition.status == "True";
                conditions.with_label_values(&[&namespace, &name, &condition.type_]).set(holds.into());
            }
        }
        TextEncoder.encode_to_string(&[self.registry.gather(), scrape.gather()].concat())
    }
}

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("firesteel_operator")
}

fn registered<C: Collector + Clone + 'static>(registry: &Registry, collector: C) -> prometheus::Result<C> {
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::cluster;

    #[test]
    fn a_deleted_cluster_leaves_no_series() {
        let metrics = Metrics::new().unwrap();
        let text = metrics.render([&cluster(3)]).unwrap();
        assert!(text.contains(r#"firesteel_operator_cluster_replicas{name="demo",namespace="shop"} 3"#), "{text}");
        let text = metrics.render([]).unwrap();
        assert!(text.contains(r#"firesteel_operator_data_losses_total{reason="ClusterReplaced"} 0"#), "{text}");
        assert!(!text.contains("demo"), "{text}");
    }
}
