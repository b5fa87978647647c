//! Reads a node's Prometheus metrics.

use anyhow::{Context, Result, ensure};

/// Has the labels `cache` and `role` (`primary` or `backup`).
pub const ENTRIES: &str = "firesteel_cache_entries";
pub const REBALANCE_SENT_BYTES: &str = "firesteel_rebalance_sent_bytes_total";
pub const REBALANCE_RECEIVED_BYTES: &str = "firesteel_rebalance_received_bytes_total";
pub const LOST_PARTITIONS: &str = "firesteel_cluster_lost_partitions";
pub const AWAITED_NODES: &str = "firesteel_cluster_awaited_nodes";
pub const DAMAGED_PARTITIONS: &str = "firesteel_damaged_partitions_total";
pub const DROPPED_LISTENERS: &str = "firesteel_listeners_dropped_total";
pub const EVICTED_ENTRIES: &str = "firesteel_evicted_entries_total";
/// These two have the label `region`.
pub const REGION_USED_BYTES: &str = "firesteel_region_used_bytes";
pub const REGION_FULL: &str = "firesteel_region_full";
pub const PARTITIONS_SENT: &str = "firesteel_rebalance_sent_partitions_total";
pub const PARTITIONS_RECEIVED: &str = "firesteel_rebalance_received_partitions_total";

/// One scrape.
pub struct Metrics(String);

impl Metrics {
    pub fn new(text: String) -> Self {
        Self(text)
    }

    /// The sum of the samples that have these labels. There has to be one, so that a renamed metric is not read as 0.
    pub fn sum(&self, name: &str, labels: &[(&str, &str)]) -> Result<u64> {
        let samples = self.0.lines().filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '));
        let values = samples
            .filter(|(found, _)| found.is_empty() || found.starts_with('{'))
            .filter(|(found, _)| labels.iter().all(|(label, value)| found.contains(&format!("{label}={value:?}"))))
            .map(|(_, value)| value.parse().with_context(|| format!("{name} is {value}, which is not a count")))
            .collect::<Result<Vec<u64>>>()?;
        ensure!(!values.is_empty(), "the node has no metric {name} with the labels {labels:?}");
        Ok(values.iter().sum())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_by_exact_name_and_labels() {
        let metrics = Metrics::new("# HELP n 9\nn{c=\"a\",r=\"x\"} 1\nn{c=\"b\",r=\"x\"} 2\nn_more 4\n".into());
        assert_eq!(metrics.sum("n", &[]).unwrap(), 3);
        assert_eq!(metrics.sum("n", &[("c", "b")]).unwrap(), 2);
        assert_eq!(metrics.sum("n_more", &[]).unwrap(), 4);
        assert!(metrics.sum("n", &[("c", "z")]).is_err());
    }
}
