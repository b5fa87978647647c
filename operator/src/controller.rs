//! Wires the watches, the turns and the admin port together.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use firesteel_kube_client::explain;
use futures::StreamExt;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::{Controller, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use tokio::net::TcpListener;
use tracing::warn;

use crate::http;
use crate::manifests::{INSTANCE_LABEL, MANAGED};
use crate::metrics::Metrics;
use crate::parts::PartCache;
use crate::reconcile::{RETRY, Reconciler};
use crate::resource::IgniteCluster;

/// Folds the burst of changes that one pod's start makes into one turn.
const DEBOUNCE: Duration = Duration::from_millis(250);
/// Turns mostly wait for nodes, so many can run at once; the bound is for the API server's sake.
const CONCURRENT_TURNS: u16 = 32;

pub struct Config {
    /// `None` watches all namespaces.
    pub namespace: Option<String>,
    pub default_image: String,
}

/// Runs until SIGTERM or SIGINT, and lets the turns under way finish.
pub async fn run(client: Client, config: Config, admin: TcpListener) -> anyhow::Result<()> {
    let namespace = config.namespace.as_deref();
    let managed = || watcher::Config::default().labels(MANAGED);
    let cluster_of =
        |pod: PartialObjectMeta<Pod>| Some(ObjectRef::new(pod.labels().get(INSTANCE_LABEL)?).within(&pod.namespace()?));
    let mut controller = Controller::new(watched::<IgniteCluster>(&client, namespace), watcher::Config::default())
        .with_config(controller::Config::default().debounce(DEBOUNCE).concurrency(CONCURRENT_TURNS))
        .owns(watched::<StatefulSet>(&client, namespace), managed())
        .watches(watched::<PartialObjectMeta<Pod>>(&client, namespace), managed(), cluster_of)
        .shutdown_on_signal();
    let (parts, streams) = PartCache::new(&client, namespace);
    for (kind, changes) in streams {
        controller = controller.owns_stream_with(changes, kind);
    }

    let metrics = Arc::new(Metrics::new()?);
    let clusters = controller.store();
    let serve = axum::serve(admin, http::router(metrics.clone(), clusters.clone()));
    let default_image = config.default_image;
    let reconciler = Reconciler { client, parts, clusters, metrics, default_image, deletions: Default::default() };
    let turns = controller.run(
        |cluster, reconciler: Arc<Reconciler>| async move { reconciler.reconcile(&cluster).await },
        |_, error, _| {
            warn!(error = explain(error), "the turn failed, and will be tried again");
            Action::requeue(RETRY)
        },
        Arc::new(reconciler),
    );
    let turns = turns.for_each(async |result| {
        if let Err(controller::Error::QueueError(error)) = result {
            warn!(error = explain(&error), "a watch failed, and will be started again");
        }
    });
    tokio::select! {
        () = turns => Ok(()),
        result = serve => result.context("the admin port failed"),
    }
}

fn watched<K>(client: &Client, namespace: Option<&str>) -> Api<K>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
{
    match namespace {
        Some(namespace) => Api::namespaced(client.clone(), namespace),
        None => Api::all(client.clone()),
    }
}
