//! The operator's admin port: probes and metrics.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use futures::FutureExt;
use kube::runtime::reflector::Store;

use crate::metrics::Metrics;
use crate::resource::IgniteCluster;

type Shared = (Arc<Metrics>, Store<IgniteCluster>);

pub fn router(metrics: Arc<Metrics>, clusters: Store<IgniteCluster>) -> Router {
    Router::new()
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape))
        .with_state((metrics, clusters))
}

async fn ready(State((_, clusters)): State<Shared>) -> (StatusCode, &'static str) {
    match clusters.wait_until_ready().now_or_never() {
        Some(Ok(())) => (StatusCode::OK, "ready\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "IgniteClusters have not been listed yet; the log says why\n"),
    }
}

async fn scrape(State((metrics, clusters)): State<Shared>) -> Result<String, (StatusCode, String)> {
    let text = metrics.render(clusters.state().iter().map(AsRef::as_ref));
    text.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}
