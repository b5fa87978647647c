use std::time::Duration;

use crate::discovery::POD_UID;

/// Why discovery cannot start, or cannot answer just now.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("Kubernetes discovery works only in a pod that has its service account's token: {0}")]
    NotInCluster(kube::config::InClusterError),
    #[error("Kubernetes discovery needs the variable {POD_UID}, set from the pod's metadata.uid")]
    NoPodUid,
    #[error("cannot make a Kubernetes client: {0}")]
    Client(kube::Error),
    #[error("cannot {what}: {}", firesteel_kube_client::explain(cause))]
    Api { what: String, cause: kube::Error },
    #[error("cannot {what}: the API server did not answer within {deadline:?}")]
    Timeout { what: String, deadline: Duration },
    #[error("the founding record is damaged; delete its ConfigMap, and the operator makes a new one: {0}")]
    Record(#[from] serde_json::Error),
    #[error("the founding record has version {found}, and this release knows only version {known}")]
    RecordVersion { found: u32, known: u32 },
}
