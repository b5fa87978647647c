//! The `IgniteCluster` resource. The comments on its fields are the text of `kubectl explain`.

use std::borrow::Cow;
use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::{CustomResource, KubeSchema};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// The most members that a grid admits.
pub const MAX_REPLICAS: u16 = 256;

/// What the cluster should be.
#[derive(CustomResource, KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "firesteel.dev",
    version = "v1",
    kind = "IgniteCluster",
    namespaced,
    shortname = "ic",
    category = "firesteel",
    doc = "An in-memory data grid that Apache Ignite's thin clients reach through the Service of the same name.",
    status = "IgniteClusterStatus",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    // A StatefulSet puts its name and 11 more characters into a label of at most 63.
    validation = Rule::new("size(self.metadata.name) <= 52")
        .message("the name may have at most 52 characters, since pod labels are made from it"),
    validation = Rule::new("self.metadata.name.matches('^[a-z][-a-z0-9]*$')")
        .message("the name must begin with a letter and have no dots, since a Service takes it too"),
    printcolumn(name = "Replicas", type_ = "integer", json_path = ".spec.replicas"),
    printcolumn(name = "Ready", type_ = "integer", json_path = ".status.readyReplicas"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Rebalanced%", type_ = "integer", json_path = ".status.rebalance.percent"),
    printcolumn(name = "Last-Loss", type_ = "date", json_path = ".status.dataLosses[0].time"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].message",
        priority = "1"
    )
)]
#[x_kube(
    validation = Rule::new(
        "(has(self.persistence) && self.persistence.enabled) == \
         (has(oldSelf.persistence) && oldSelf.persistence.enabled)"
    )
    .message("persistence.enabled cannot change, since all nodes of a grid must keep their data in the same way")
)]
#[serde(rename_all = "camelCase")]
pub struct IgniteClusterSpec {
    /// The number of nodes. Automatic failover needs three. With 0 the cluster stops, and keeps its data only if it is
    /// persistent.
    #[schemars(with = "i32", range(min = 0, max = MAX_REPLICAS))]
    pub replicas: u16,

    /// The image of the nodes. By default it is the operator's image at the time the cluster was made, which
    /// `status.defaultImage` records. A change restarts the pods one at a time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024), regex(pattern = r"^\S+$"))]
    pub image: Option<String>,

    /// The CPU and memory of each node. A node keeps its data within a share of the memory limit. A change restarts
    /// the pods one at a time.
    #[serde(default = "Resources::standard")]
    pub resources: Resources,

    /// Keeps the data on a volume for each node, so that it may exceed memory and outlives the pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub persistence: Option<Persistence>,
}

impl IgniteClusterSpec {
    /// `None` unless it is enabled.
    pub fn persistent(&self) -> Option<&Persistence> {
        self.persistence.as_ref().filter(|persistence| persistence.enabled)
    }
}

/// As in a container's spec.
#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Resources {
    /// The most that a node may use, by resource name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub limits: BTreeMap<String, Amount>,
    /// What is set aside for a node, by resource name. A resource that has only a limit requests that much.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub requests: BTreeMap<String, Amount>,
}

impl Resources {
    /// Without a limit, each node would take the whole machine's memory for its own.
    pub fn standard() -> Self {
        let one = |name: &str, amount: &str| [(name.to_owned(), Amount(Quantity(amount.to_owned())))].into();
        Self { limits: one("memory", "1Gi"), requests: one("cpu", "100m") }
    }
}

/// A quantity whose schema refuses a malformed one at apply time, and not when a pod is made from it.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Amount(pub Quantity);

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(Quantity(match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => text,
            number => number.to_string(),
        })))
    }
}

impl JsonSchema for Amount {
    fn schema_name() -> Cow<'static, str> {
        "Amount".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "pattern": r"^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$",
        })
    }
}

#[derive(KubeSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[x_kube(
    // The generated schema lets a number-or-string be null.
    validation = Rule::new("has(self.size)").message("size may not be null"),
    validation = Rule::new("!oldSelf.enabled || self.size == oldSelf.size")
        .message("size cannot change, since the operator does not resize volumes; grow each PersistentVolumeClaim"),
    validation = Rule::new(
        "!oldSelf.enabled || (has(self.storageClassName) ? has(oldSelf.storageClassName) && \
         self.storageClassName == oldSelf.storageClassName : !has(oldSelf.storageClassName))"
    )
    .message("storageClassName cannot change, since a volume keeps its class")
)]
#[serde(rename_all = "camelCase")]
pub struct Persistence {
    /// Whether data is kept on disk. It cannot change, and while it is false the other fields have no effect.
    #[serde(default)]
    pub enabled: bool,
    /// The size of each node's volume, at least 256Mi. It cannot change.
    #[serde(default = "standard_size")]
    #[x_kube(
        validation = Rule::new("type(self) == int ? self >= 268435456 : !quantity(self).isLessThan(quantity('256Mi'))")
            .message("size must be at least 256Mi, since a node keeps a log and a reserve beside its data")
    )]
    pub size: Amount,
    /// The class of the volumes; by default, the Kubernetes cluster's default class. It cannot change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = r"^([a-z0-9]([-a-z0-9.]*[a-z0-9])?)?$"))]
    pub storage_class_name: Option<String>,
    /// `log-only` survives a killed process, and `fsync` a power cut too. A change restarts the pods one at a time.
    #[serde(default)]
    pub wal_mode: WalMode,
    /// Whether the volumes stay when this resource is deleted. A new resource of the same name finds their data.
    #[serde(default = "retained")]
    pub retain: bool,
}

fn standard_size() -> Amount {
    Amount(Quantity("10Gi".into()))
}

fn retained() -> bool {
    true
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WalMode {
    #[default]
    LogOnly,
    Fsync,
}

impl WalMode {
    /// As a node's `--wal-mode` takes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::LogOnly => "log-only",
            Self::Fsync => "fsync",
        }
    }
}

/// What the operator last saw.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct IgniteClusterStatus {
    /// The generation of the spec that this status is about.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// A summary for people. Programs should read the conditions.
    #[serde(default)]
    pub phase: Phase,
    /// The number of pods.
    #[serde(default)]
    pub replicas: i32,
    /// The number of pods that answer clients.
    #[serde(default)]
    pub ready_replicas: i32,
    /// The label selector of the pods, for autoscalers.
    #[serde(default)]
    pub selector: String,
    /// The image that is used while `spec.image` is not set. It is kept when the operator is upgraded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default_image: Option<String>,
    /// The id of the grid. It changes when all data was lost and an empty grid was founded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster_id: Option<String>,
    /// The nodes that own data, as last confirmed by the grid.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub baseline: Vec<String>,
    /// Pods that are not back yet, and whose volumes may hold votes or data that the grid is without.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub awaited_nodes: Vec<String>,
    /// Present while partitions are moving.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rebalance: Option<Rebalance>,
    /// Partitions that have lost every copy, and answer with an error until they are reset. Those that may come back
    /// with an awaited node do not count.
    #[serde(default)]
    pub lost_partitions: i64,
    /// How many partitions of this grid have lost every copy and restarted empty.
    #[serde(default)]
    pub restarted_partitions: i64,
    /// The last ten losses of data, newest first. They stay after the cluster has recovered.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub data_losses: Vec<DataLoss>,
    /// Ready, Rebalancing and Degraded.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["type".into()]))]
    pub conditions: Vec<Condition>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    #[default]
    Starting,
    Running,
    ScalingOut,
    ScalingIn,
    Rebalancing,
    Updating,
    Recovering,
    Stopping,
    Stopped,
    Blocked,
}

#[derive(JsonSchema, Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rebalance {
    /// The partitions that still have to move.
    pub partitions_to_move: i64,
    /// The most that had to move since this rebalancing began.
    pub partitions_total: i64,
    /// The share that has moved, from 0 to 99.
    pub percent: i64,
}

#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DataLoss {
    /// When the operator learnt of it.
    pub time: Time,
    /// The kind of loss.
    pub reason: LossReason,
    /// What was lost.
    pub message: String,
}

#[derive(JsonSchema, Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LossReason {
    PartitionsRestarted,
    PartitionsLost,
    ClusterReplaced,
    ScaledToZero,
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn replicas_alone_make_a_spec_with_a_memory_limit() {
        let spec: IgniteClusterSpec = serde_json::from_value(json!({"replicas": 3})).unwrap();
        assert_eq!(spec.resources.limits["memory"].0.0, "1Gi");
    }

    /// One resource that did not parse would fail the list of all of them.
    #[test]
    fn an_amount_may_be_a_number_of_any_size() {
        let limits = json!({"limits": {"cpu": 2, "memory": 68719476736_u64}});
        let resources: Resources = serde_json::from_value(limits).unwrap();
        assert_eq!(json!(resources), json!({"limits": {"cpu": "2", "memory": "68719476736"}}));
    }
}
