//! The client port: accepts connections, gives each a task, and winds them down when the node stops.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use firesteel_grid::Grid;
use firesteel_sql_api::Sql;
use futures::future::BoxFuture;
use nix::sys::resource::{Resource, getrlimit};
use prometheus::Registry;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use crate::ThinConfig;
use crate::budget::Budget;
use crate::handshake::{Admission, Agreed, Refusal, negotiate};
use crate::jdbc;
use crate::metrics::{Dropped, Metrics, register_budget};
use crate::thin::node_endpoints::{self, Departures};
use crate::thin::{self, Ending};

/// How many clients beyond the limit may be waiting to be told so. Any more are closed without a word.
const MAX_BEING_REFUSED: usize = 64;
/// About what an idle connection takes. Together they take no more than the buffers do.
const CONNECTION_BYTES: usize = 4 << 10;
/// The pause after a failed accept, which mostly means that the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Silence after which the kernel starts to probe a client, so that one whose machine vanished frees its place.
const KEEPALIVE: Duration = Duration::from_secs(60);
/// How long we go on reading from a connection that we are closing.
const LINGER: Duration = Duration::from_millis(250);

/// Serves Ignite's thin clients and its JDBC driver from a grid.
pub struct ThinServer {
    pub(crate) port: Arc<Port>,
}

/// What all connections share.
pub(crate) struct Port {
    pub grid: Grid,
    pub sql: Arc<dyn Sql>,
    pub config: ThinConfig,
    pub budget: Arc<Budget>,
    /// Also of connections that have not said what they are.
    pub metrics: Metrics,
    pub jdbc_metrics: Metrics,
    pub departures: Departures,
}

impl ThinServer {
    /// Registers the `firesteel_client_*` metrics.
    pub fn new(
        grid: Grid,
        sql: Arc<dyn Sql>,
        mut config: ThinConfig,
        registry: &Registry,
    ) -> Result<Self, prometheus::Error> {
        let budget = Arc::new(Budget::new(config.buffer_bytes, config.transaction_bytes));
        config.max_connections = config.max_connections.min(config.buffer_bytes / CONNECTION_BYTES);
        // Clients that took the last open file would keep the node from its peers and its disk.
        if let Ok((files, _)) = getrlimit(Resource::RLIMIT_NOFILE)
            && let Ok(connections) = usize::try_from(files - files / 4)
            && connections < config.max_connections
        {
            warn!(files, connections, "the limit on open files (ulimit -n) lowers the limit on client connections");
            config.max_connections = connections;
        }
        register_budget(registry, budget.clone())?;
        let metrics = Metrics::register(registry, "thin", thin::Op::NAMES)?;
        let jdbc_metrics = Metrics::register(registry, "jdbc", jdbc::Op::NAMES)?;
        Ok(Self {
            port: Arc::new(Port {
                grid,
                sql,
                config,
                budget,
                metrics,
                jdbc_metrics,
                departures: Departures::default(),
            }),
        })
    }

    /// Serves until `stop` resolves. Then it accepts and reads no more, answers the requests that it has read, within
    /// [`ThinConfig::drain_timeout`], and closes every connection.
    pub async fn serve(self, listener: TcpListener, stop: impl Future<Output = ()> + Send) {
        self.serving(listener, Box::pin(stop)).await;
    }

    /// Boxed, so that all that a request runs is compiled with this crate, and not with its less optimized caller.
    #[inline(never)]
    fn serving<'a>(self, listener: TcpListener, stop: BoxFuture<'a, ()>) -> BoxFuture<'a, ()> {
        Box::pin(self.accept_until(listener, stop))
    }

    async fn accept_until(self, listener: TcpListener, stop: BoxFuture<'_, ()>) {
        let mut stop = pin!(stop);
        let mut departures = pin!(self.port.departures.follow(&self.port.grid));
        let mut tasks = JoinSet::new();
        // Dropping a sender tells its connection to wind down.
        let mut admitted: HashMap<tokio::task::Id, oneshot::Sender<()>> = HashMap::new();
        loop {
            let accepted = tokio::select! {
                biased;
                () = &mut stop => break,
                never = &mut departures => match never {},
                Some(ended) = tasks.join_next_with_id() => {
                    admitted.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
                    continue;
                }
                accepted = listener.accept() => accepted,
            };
            let (stream, client) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    warn!(%error, "cannot accept a client connection");
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let admission = self.port.admission(admitted.len(), client);
            let is_admitted = matches!(admission, Admission::Open { .. });
            if !is_admitted && tasks.len() - admitted.len() >= MAX_BEING_REFUSED {
                self.port.metrics.count_dropped(Dropped::TooManyConnections);
                continue;
            }
            let (wind_down, winding_down) = oneshot::channel();
            let task = tasks.spawn(self.port.clone().serve_client(stream, client, admission, winding_down));
            if is_admitted {
                admitted.insert(task.id(), wind_down);
            }
        }
        drop((listener, admitted));
        let drained = async { while tasks.join_next().await.is_some() {} };
        if timeout(self.port.config.drain_timeout, drained).await.is_err() {
            warn!(connections = tasks.len(), "closing client connections that still have requests in flight");
            tasks.shutdown().await;
        }
    }
}

impl Port {
    fn admission(&self, connections: usize, client: SocketAddr) -> Admission {
        if connections >= self.config.max_connections {
            Admission::Full { limit: self.config.max_connections }
        } else if self.grid.metadata().is_founded() {
            let (metadata, this) = (self.grid.metadata(), self.grid.cluster().node_id());
            let offers_discovery = node_endpoints::is_offered(&metadata, this, client.ip());
            Admission::Open { node: self.grid.node_uuid(), offers_discovery }
        } else {
            Admission::NotJoined
        }
    }

    async fn serve_client(
        self: Arc<Self>,
        mut stream: TcpStream,
        client: SocketAddr,
        admission: Admission,
        mut winding_down: oneshot::Receiver<()>,
    ) {
        let mut metrics = &self.metrics;
        let mut _connected = matches!(admission, Admission::Open { .. }).then(|| metrics.count_connection());
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE);
        if let Err(error) = stream.set_nodelay(true).and_then(|()| SockRef::from(&stream).set_tcp_keepalive(&keepalive))
        {
            return debug!(%client, %error, "client left before its handshake");
        }
        let handshake = tokio::select! {
            handshake = timeout(self.config.handshake_timeout, negotiate(&mut stream, admission)) => handshake,
            _ = &mut winding_down, if matches!(admission, Admission::Open { .. }) => return,
        };
        let (dropped, reason) = match handshake {
            Ok(Ok(agreed)) => {
                debug!(%client, ?agreed, "client connected");
                // If the process is killed, the client gets a reset, as it does from Ignite, and not an orderly end.
                let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
                let ending = match agreed {
                    Agreed::Thin(protocol) => thin::serve(&self, protocol, client, &mut stream, winding_down).await,
                    Agreed::Jdbc(protocol) => {
                        metrics = &self.jdbc_metrics;
                        _connected = Some(metrics.count_connection());
                        Box::pin(jdbc::serve(&self, protocol, client, &mut stream, winding_down)).await
                    }
                };
                match ending {
                    Ending::Io(error) => return debug!(%client, %error, "client connection failed"),
                    // A loss of events is counted when it is found.
                    ending @ (Ending::Finished | Ending::Forsaken | Ending::EventsLost) => (None, ending.to_string()),
                    ending @ Ending::BrokenFraming(_) => (Some(Dropped::BrokenFraming), ending.to_string()),
                    ending @ Ending::Stalled(_) => (Some(Dropped::Stalled), ending.to_string()),
                    ending @ Ending::Idle(_) => (Some(Dropped::Idle), ending.to_string()),
                    ending @ Ending::Hoarding(_) => (Some(Dropped::Hoarding), ending.to_string()),
                }
            }
            // Port probes end here.
            Ok(Err(Refusal::Io(error))) => return debug!(%client, %error, "client left during its handshake"),
            Ok(Err(refusal @ Refusal::Full(_))) => (Some(Dropped::TooManyConnections), refusal.to_string()),
            Ok(Err(refusal)) => (Some(Dropped::Handshake), refusal.to_string()),
            Err(_) => (Some(Dropped::Handshake), "its handshake timed out".into()),
        };
        // Anyone can cause these at any rate, so they are counted, and logged only on request.
        debug!(%client, reason, "closing a client connection");
        if let Some(dropped) = dropped {
            metrics.count_dropped(dropped);
        }
        close_gently(stream).await;
    }
}

/// Closing a socket that has unread input resets it, and the client may then lose replies that we have sent.
async fn close_gently(mut stream: TcpStream) {
    if SockRef::from(&stream).set_linger(None).is_ok() && stream.shutdown().await.is_ok() {
        let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    }
}
