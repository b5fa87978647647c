//! The ports for clients, the thin protocol with JDBC and REST, and the SQL engine behind them.

use std::sync::Arc;
use std::time::Duration;

use firesteel_connectors::{ThinConfig, ThinServer};
use firesteel_grid::Grid;
use firesteel_rest::{RestConfig, RestServer, Stage};
use firesteel_sql::{Engine, Limits, SqlConfig};
use firesteel_sql_api::Sql;
use futures::FutureExt;
use nix::sys::resource::{Resource, getrlimit};
use prometheus::Registry;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::admin::Phase;
use crate::config::{Budget, Config};

/// How long after the start thin clients are left waiting for the node to be ready. From then on the handshake tells
/// them that it has no cluster, so that they try another node.
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);
/// Thin clients may take three quarters of the files that the process can open, and peers and disks need the rest.
const OPEN_FILES_PER_REST_CONNECTION: usize = 8;

pub struct Clients {
    thin: (ThinServer, TcpListener),
    rest: Option<(RestServer, TcpListener)>,
    phase: watch::Receiver<Phase>,
}

impl Clients {
    pub fn new(
        config: &Config,
        budget: &Budget,
        grid: &Grid,
        (client, http): (TcpListener, Option<TcpListener>),
        phase: watch::Receiver<Phase>,
        registry: &Registry,
    ) -> prometheus::Result<Self> {
        let thin_config = ThinConfig {
            buffer_bytes: budget.client_bytes,
            transaction_bytes: budget.client_bytes / 2,
            idle_timeout: config.idle_timeout,
            ..ThinConfig::default()
        };
        let sql = Engine::start(grid.clone(), sql_config(config, budget), registry);
        let thin = (ThinServer::new(grid.clone(), sql.clone(), thin_config, registry)?, client);
        let rest =
            http.map(|listener| rest_server(config, budget, grid, sql, phase.clone(), registry).map(|s| (s, listener)));
        Ok(Self { thin, rest: rest.transpose()?, phase })
    }

    /// Serves until `stop` resolves, and then until the requests in flight are answered.
    pub async fn serve(self, stop: impl Future<Output = ()> + Send) {
        let (Self { thin: (thin, client), rest, mut phase }, stop) = (self, stop.shared());
        let thin = async {
            let started = phase.wait_for(|phase| matches!(phase, Phase::Ready | Phase::Stopping));
            let _ = timeout(CLIENT_PATIENCE, started).await.map(drop);
            thin.serve(client, stop.clone()).await;
        };
        let rest = async {
            if let Some((rest, http)) = rest {
                rest.serve(http, stop.clone()).await;
            }
        };
        tokio::join!(thin, rest);
    }
}

fn sql_config(config: &Config, budget: &Budget) -> SqlConfig {
    let limits = Limits {
        guaranteed_bytes: budget.sql_guaranteed_bytes,
        node_bytes: budget.sql_bytes,
        query_bytes: budget.sql_query_bytes,
        spill_dir: config.spill_dir(),
        spill_bytes: config.sql_spill_bytes,
    };
    SqlConfig { limits, timeout: config.sql_timeout }
}

fn rest_server(
    config: &Config,
    budget: &Budget,
    grid: &Grid,
    sql: Arc<dyn Sql>,
    phase: watch::Receiver<Phase>,
    registry: &Registry,
) -> prometheus::Result<RestServer> {
    let for_clients = config.advertise_client.as_ref().map(|endpoint| &endpoint.host);
    let open_files = getrlimit(Resource::RLIMIT_NOFILE).ok().and_then(|(soft, _)| soft.try_into().ok());
    let (open_files, defaults) = (open_files.unwrap_or(usize::MAX), RestConfig::default());
    let rest_config = RestConfig {
        cluster_name: config.cluster_name.clone(),
        host_names: [&config.host].into_iter().chain(&config.advertise_host).chain(for_clients).cloned().collect(),
        buffer_bytes: budget.rest_bytes,
        max_connections: defaults.max_connections.min(open_files / OPEN_FILES_PER_REST_CONNECTION),
        ..defaults
    };
    let stage = move || match *phase.borrow() {
        Phase::Joining | Phase::Recovering | Phase::CreatingCaches => Stage::Starting,
        Phase::Ready => Stage::Ready,
        Phase::Stopping => Stage::Stopping,
    };
    RestServer::new(grid.clone(), sql, rest_config, stage, registry)
}
