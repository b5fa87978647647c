//! A configuration as an `IgniteCluster` resource, which has room for little of it.

use firesteel_metadata::DEFAULT_REGION;
use serde_json::json;

use super::value::{Choice, show_size};
use super::{Config, Error, budget};

/// The resource's own default, and what a region without a size is taken to need.
const DEFAULT_MEMORY_BYTES: u64 = 1 << 30;
/// The resource's own limit: pod labels are made from the name.
const MAX_NAME_BYTES: usize = 52;
const CARRIED: &[&str] = &["persistence", "walMode", "memory"];
/// The operator gives each pod its own.
const REPLACED: &str = "consistentId clusterName dataDir walDir host advertiseHost clientPort httpPort peerPort \
                        adminPort seeds multicast s3Discovery s3InstanceCredentials founder foundingNode \
                        kubernetesService";

pub struct Manifest {
    pub yaml: String,
    /// What the resource does not carry, a sentence for each.
    pub losses: Vec<String>,
}

impl Config {
    pub fn to_manifest(&self, name: &str, replicas: u16) -> Result<Manifest, Error> {
        let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        let has_ends = name.starts_with(|c: char| c.is_ascii_lowercase()) && !name.ends_with('-');
        if !has_ends || name.len() > MAX_NAME_BYTES || !name.chars().all(is_plain) {
            return Err(Error::Unusable(format!(
                "{name:?} cannot name an IgniteCluster: use up to {MAX_NAME_BYTES} small letters, digits and dashes, \
                 with a letter first and no dash last"
            )));
        }
        let mut spec = json!({
            "replicas": replicas,
            "resources": {"requests": {"cpu": "100m"}, "limits": {"memory": show_size(self.pod_memory())}},
        });
        if self.is_persistent() {
            spec["persistence"] = json!({"enabled": true, "size": "10Gi", "walMode": self.wal_mode.name()});
        }
        let resource = json!({
            "apiVersion": "firesteel.dev/v1",
            "kind": "IgniteCluster",
            "metadata": {"name": name},
            "spec": spec,
        });
        let yaml = serde_saphyr::to_string(&resource).map_err(|error| Error::Unusable(error.to_string()))?;
        Ok(Manifest { yaml, losses: self.losses() })
    }

    /// A pod has one region, which is to hold what all of these do.
    fn pod_memory(&self) -> u64 {
        let sized = self.regions().filter_map(|region| region.size_bytes).fold(0, u64::saturating_add);
        let shared =
            if self.regions().any(|region| region.size_bytes.is_none()) { DEFAULT_MEMORY_BYTES / 2 } else { 0 };
        self.memory_bytes.unwrap_or_else(|| budget::enough_for(sized.saturating_add(shared)).max(DEFAULT_MEMORY_BYTES))
    }

    fn losses(&self) -> Vec<String> {
        let mut losses = Vec::new();
        for (setting, text) in self.changed().filter(|(setting, _)| !CARRIED.contains(&setting.key)) {
            let is_replaced = REPLACED.split(' ').any(|key| key == setting.key);
            let reason = if is_replaced { "the operator sets up its own" } else { "the resource has no field for it" };
            losses.push(format!("{}: {text} is left out: {reason}", setting.key));
        }
        let kind = if self.is_persistent() { "persistent" } else { "in memory, and does not evict" };
        for region in self.regions() {
            if region.name != DEFAULT_REGION
                || region.size_bytes.is_some()
                || region.persistence != self.is_persistent()
            {
                losses.push(format!(
                    "the region {:?} is not kept as it is: a pod has one region, which is {kind} and has a share of \
                     the memory limit",
                    region.name
                ));
            }
        }
        losses.extend(self.caches.iter().map(|cache| {
            format!(
                "the cache {:?} is left out: a client has to create it, with its backups and other settings",
                cache.name
            )
        }));
        if self.is_persistent() {
            losses.push("persistence.size is only the default, and cannot change later: set it to fit the data".into());
        }
        losses
    }
}
