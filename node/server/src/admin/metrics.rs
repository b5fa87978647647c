//! The node's metrics, in Prometheus's text format.
//!
//! The connectors count operations as they happen, in the node's registry. Everything here is instead read from the
//! grid and the metadata at each scrape, so it costs nothing in between, and a destroyed cache leaves no series.

use firesteel_admin::RegionStatus;
use firesteel_cluster::GroupStatus;
use firesteel_grid::{DiskStats, Pressure, Stats};
use firesteel_metadata::{ClusterState, Metadata};
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

use super::{Node, Phase, view};
use crate::VERSION;
use crate::node::memory;
use crate::node::storage::OpenDisk;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(node: &Node) -> prometheus::Result<String> {
    let cluster = node.grid.cluster();
    let (metadata, stats) = (cluster.metadata(), node.grid.stats());
    let mut scrape = Scrape(node.registry.gather());
    scrape.process(node);
    scrape.data(&stats);
    scrape.transactions(&stats);
    scrape.listeners(&stats);
    scrape.regions(&view::storage(node, &stats).regions);
    scrape.disks(&node.storage.disks);
    scrape.group(&cluster.group());
    // A node that has not joined knows nothing of the cluster, and "0 lost partitions" would be a claim.
    if metadata.is_founded() {
        scrape.cluster(&metadata, &node.consistent_id);
    }
    let families: Vec<_> = scrape.0.into_iter().filter(|family| !family.get_metric().is_empty()).collect();
    prometheus::TextEncoder::new().encode_to_string(&families)
}

struct Scrape(Vec<MetricFamily>);

impl Scrape {
    fn process(&mut self, node: &Node) {
        self.gauge("build_info", "The release that the node runs; always 1").with(&[("version", VERSION)], 1);
        self.gauge("ready", "1 while /readyz answers 200").set((node.phase() == Phase::Ready).into());
        self.gauge("memory_budget_bytes", "The node's memory budget").set(node.memory_budget);
        if let Some(anonymous) = memory::anonymous() {
            self.gauge("memory_anonymous_bytes", "The resident memory that no file backs").set(anonymous);
        }
        if let Some(resident) = memory::resident() {
            self.gauge("memory_resident_bytes", "The process's resident memory").set(resident);
        }
    }

    fn data(&mut self, stats: &Stats) {
        let mut entries = self.gauge("cache_entries", "Entries on this node, by the role of their copy");
        for cache in &stats.caches {
            entries.with(&[("cache", &cache.name), ("role", "primary")], cache.primary_entries);
            entries.with(&[("cache", &cache.name), ("role", "backup")], cache.backup_entries);
        }
        let mut bytes = self.gauge("cache_bytes", "The size of the cache's entries on this node, in memory or on disk");
        stats.caches.iter().for_each(|cache| bytes.with(&[("cache", &cache.name)], cache.bytes));
        self.counter("evicted_entries_total", "Entries dropped to make room").set(stats.evicted_entries);
        self.counter("damaged_partitions_total", "Copies on this node that were found damaged")
            .set(stats.damaged_partitions);

        self.counter("rebalance_sent_bytes_total", "Bytes sent to fill new copies").set(stats.rebalance_bytes_sent);
        self.counter("rebalance_received_bytes_total", "Bytes received to fill new copies")
            .set(stats.rebalance_bytes_received);
        self.counter("rebalance_sent_partitions_total", "Partitions copied to other nodes").set(stats.partitions_sent);
        self.counter("rebalance_received_partitions_total", "Partitions copied to this node")
            .set(stats.partitions_received);
        self.counter("forwarded_requests_total", "Requests sent on to another node").set(stats.forwarded_requests);
        self.counter("retried_requests_total", "Requests tried again for their client").set(stats.retried_requests);
    }

    fn transactions(&mut self, stats: &Stats) {
        self.gauge("transactions_open", "Transactions that began here and have not ended").set(stats.open_transactions);
        self.counter("transactions_committed_total", "Those that were committed").set(stats.committed_transactions);
        self.counter("transactions_rolled_back_total", "Those that were rolled back")
            .set(stats.rolled_back_transactions);
        self.counter("transaction_deadlocks_total", "Those that were rolled back to end a deadlock")
            .set(stats.deadlocks);
        self.gauge("transaction_locked_keys", "Locked keys in the partitions that this node leads")
            .set(stats.locked_keys);
        self.gauge("transaction_records", "Prepared parts and decisions in this node's copies")
            .set(stats.transaction_records);
    }

    fn listeners(&mut self, stats: &Stats) {
        self.gauge("listeners", "Continuous queries of this node's clients").set(stats.listeners);
        self.counter("listeners_dropped_total", "Those that the grid ended").set(stats.dropped_listeners);
        self.gauge("undelivered_event_bytes", "Events that listeners have yet to take")
            .set(stats.undelivered_event_bytes);
    }

    fn regions(&mut self, regions: &[RegionStatus]) {
        let each = |figure: fn(&RegionStatus) -> u64| regions.iter().map(move |region| (&*region.name, figure(region)));
        let (used, limits) = (each(|region| region.used_bytes), each(|region| region.limit_bytes));
        self.gauge("memory_data_bytes", "Memory that all regions take").set(used.clone().map(|(_, bytes)| bytes).sum());
        self.gauge("memory_data_limit_bytes", "The most that they may take")
            .set(limits.clone().map(|(_, bytes)| bytes).sum());
        self.gauge("region_used_bytes", "Memory that the region takes").by("region", used);
        self.gauge("region_limit_bytes", "The region's size").by("region", limits);
        self.gauge("region_full", "1 while the region refuses values").by("region", each(|region| region.full.into()));
    }

    fn disks(&mut self, disks: &[OpenDisk]) {
        let stats: Vec<_> = disks.iter().map(|open| (&*open.name, open.disk.stats())).collect();
        let each = |figure: fn(&DiskStats) -> u64| stats.iter().map(move |(name, stats)| (*name, figure(stats)));
        self.gauge("disk_data_bytes", "The size of the disk's table files").by("disk", each(|disk| disk.data_bytes));
        self.gauge("disk_log_bytes", "The size of the disk's log").by("disk", each(|disk| disk.log_bytes));
        self.gauge("disk_free_bytes", "Free space for the data or for the log, whichever is less")
            .by("disk", each(|disk| disk.free_bytes));
        self.gauge("disk_memory_bytes", "Memory that the disk's buffers and cache take")
            .by("disk", each(|disk| disk.memory_bytes));
        self.counter("disk_log_syncs_total", "Times that the log was synced").by("disk", each(|disk| disk.log_syncs));
        self.counter("disk_write_errors_total", "Writes and syncs that the system refused")
            .by("disk", each(|disk| disk.write_errors));
        self.counter("disk_damage_found_total", "Files found damaged or missing")
            .by("disk", each(|disk| disk.damage_found));
        let full = disks.iter().map(|open| (&*open.name, (open.disk.pressure() >= Pressure::Full).into()));
        self.gauge("disk_full", "1 while the disk refuses values").by("disk", full);
    }

    fn group(&mut self, group: &GroupStatus) {
        let leads = group.leader.as_ref().is_some_and(|leader| leader.folder_id == group.folder_id);
        self.gauge("metadata_leader", "1 if this node leads the metadata group").set(leads.into());
        self.gauge("metadata_quorum", "1 if this node reaches a majority of the voters").set(group.has_quorum.into());
        self.gauge("metadata_voters", "Voters in the metadata group").set(group.voters.len() as u64);
    }

    fn cluster(&mut self, metadata: &Metadata, consistent_id: &str) {
        self.gauge("metadata_version", "The version of the metadata on this node").set(metadata.version);
        let mut states = self.gauge("cluster_state", "1 for the state that the cluster is in");
        for state in [ClusterState::Active, ClusterState::ReadOnly, ClusterState::Inactive] {
            states.with(&[("state", &state.to_string())], (state == metadata.state).into());
        }
        let online = metadata.live_members().count();
        let mut nodes = self.gauge("cluster_nodes", "Nodes in the cluster");
        nodes.with(&[("status", "online")], online as u64);
        nodes.with(&[("status", "offline")], (metadata.members.len() - online) as u64);
        self.gauge("cluster_baseline_nodes", "Nodes in the baseline").set(metadata.baseline.seats().len() as u64);
        self.gauge("cluster_caches", "Caches in the cluster").set(metadata.caches.len() as u64);

        let summary = metadata.summary();
        self.gauge("cluster_partitions_to_move", "Partitions that rebalancing has yet to move")
            .set(summary.partitions_to_move as u64);
        self.gauge("cluster_under_replicated_partitions", "Partitions with fewer live copies than they should have")
            .set(summary.under_replicated_partitions as u64);
        self.gauge("cluster_lost_partitions", "Partitions that have no copy left").set(summary.lost_partitions as u64);
        self.gauge("cluster_awaited_nodes", "Nodes whose return would bring lost partitions back")
            .set(summary.awaited_nodes.len() as u64);
        self.counter(
            "cluster_restarted_partitions_total",
            "Partitions that lost their last copy and began again, stale or empty",
        )
        .set(metadata.restarted_partitions);

        let ours = summary.nodes.get(consistent_id).copied().unwrap_or_default();
        self.gauge("primary_partitions", "Partitions of which this node is the primary")
            .set(ours.primary_partitions as u64);
        self.gauge("partition_copies", "In-sync partition copies on this node").set(ours.copies as u64);
    }

    fn gauge(&mut self, name: &str, help: &str) -> Samples<'_> {
        self.family(MetricType::GAUGE, name, help)
    }

    fn counter(&mut self, name: &str, help: &str) -> Samples<'_> {
        self.family(MetricType::COUNTER, name, help)
    }

    fn family(&mut self, kind: MetricType, name: &str, help: &str) -> Samples<'_> {
        let mut family = MetricFamily::default();
        family.set_field_type(kind);
        family.set_name(format!("firesteel_{name}"));
        family.set_help(help.into());
        Samples(self.0.push_mut(family))
    }
}

struct Samples<'a>(&'a mut MetricFamily);

impl Samples<'_> {
    fn set(mut self, value: u64) {
        self.with(&[], value);
    }

    fn by<'v>(mut self, label: &str, values: impl Iterator<Item = (&'v str, u64)>) {
        values.for_each(|(name, value)| self.with(&[(label, name)], value));
    }

    fn with(&mut self, labels: &[(&str, &str)], value: u64) {
        let labels = labels.iter().map(|(name, value)| {
            let mut label = LabelPair::default();
            label.set_name((*name).into());
            label.set_value((*value).into());
            label
        });
        let mut sample = Metric::from_label(labels.collect());
        if self.0.get_field_type() == MetricType::COUNTER {
            let mut counter = Counter::default();
            counter.set_value(value as f64);
            sample.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value as f64);
            sample.set_gauge(gauge);
        }
        self.0.mut_metric().push(sample);
    }
}
