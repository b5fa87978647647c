//! The admin port: probes, metrics and the admin API.
//!
//! It runs on the same threads as the clients' requests, so a node that answers `/healthz` is one that can do work.
//! A connection carries one request, and every stage of it has a limit. [`guard`] decides whether a request is meant
//! for this node, [`routes`] does what it asks, and [`view`] and [`metrics`] describe the node and its cluster.

mod guard;
mod metrics;
mod refusal;
mod routes;
mod snapshot;
mod view;

use std::sync::Arc;
use std::time::Duration;

use firesteel_grid::Grid;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use crate::node::storage::Storage;

/// Far more than probes, scrapers and operators need, and too few to use up the clients' file descriptors. Further
/// connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 256;
/// The request line and the headers together.
const MAX_HEAD_BYTES: usize = 32 << 10;
/// For the head of a request to arrive, and again for its body.
const READ_TIMEOUT: Duration = Duration::from_secs(5);
/// Long enough to verify a large cluster, which is the only slow request.
const MAX_CONNECTION_TIME: Duration = Duration::from_secs(3600);
/// After a failed `accept`, which mostly means that file descriptors have run out and would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Where a node is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Joining,
    /// It has joined, and is offering the copies on its disk.
    Recovering,
    CreatingCaches,
    Ready,
    Stopping,
}

/// What the admin port knows of its node.
pub struct Node {
    pub grid: Grid,
    pub storage: Arc<Storage>,
    pub cluster_name: String,
    pub consistent_id: String,
    pub memory_budget: u64,
    /// The metrics that other parts of the node keep up to date.
    pub registry: prometheus::Registry,
    pub phase: watch::Receiver<Phase>,
}

impl Node {
    fn phase(&self) -> Phase {
        *self.phase.borrow()
    }
}

/// Serves until the process ends.
pub async fn serve(listener: TcpListener, node: Node) {
    let service = TowerToHyperService::new(routes::router(Arc::new(node)));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(READ_TIMEOUT).max_buf_size(MAX_HEAD_BYTES).keep_alive(false);
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                let connection = http.serve_connection(TokioIo::new(stream), service.clone());
                tokio::spawn(async move {
                    if let Ok(Err(error)) = timeout(MAX_CONNECTION_TIME, connection).await {
                        tracing::debug!(%error, "an admin connection failed");
                    }
                    drop(slot);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection on the admin port");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}
