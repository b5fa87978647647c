//! The HTTP port: accepts connections, gives each a task, and winds them down when the node stops.

use std::convert::Infallible;
use std::io::Write;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use firesteel_grid::Grid;
use firesteel_sql_api::Sql;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use prometheus::Registry;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};
use tracing::{debug, warn};

use crate::budget::Budget;
use crate::commands::{Cursors, Usage};
use crate::metrics::{Dropped, Metrics};
use crate::seats::{Seat, Seats};
use crate::{RestConfig, exchange};

type Boxed<'a> = Pin<Box<dyn Future<Output = ()> + Send + 'a>>;

/// The request line and the headers together: four times what Ignite takes.
const MAX_HEAD_BYTES: usize = 32 << 10;
/// About what a connection takes. Together they take no more than the buffers do.
const CONNECTION_BYTES: usize = 16 << 10;
/// The pause after a failed accept, which mostly means that the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const SWEEP_PERIOD: Duration = Duration::from_millis(250);
/// How long we go on reading from a connection that we are closing.
const LINGER: Duration = Duration::from_secs(2);
const FULL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\n\r\n\
    every connection that this node has for REST is running a command\n";

/// Where a node is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Every command is refused.
    Starting,
    Ready,
    /// Commands are served, but `probe` fails.
    Stopping,
}

/// Serves Ignite's REST API from a grid.
pub struct RestServer {
    port: Arc<Port>,
}

/// What all connections share.
pub(crate) struct Port {
    pub grid: Grid,
    pub sql: Arc<dyn Sql>,
    pub config: RestConfig,
    pub stage: Box<dyn Fn() -> Stage + Send + Sync>,
    pub budget: Arc<Budget>,
    pub seats: Seats,
    pub cursors: Cursors,
    pub usage: Usage,
    pub metrics: Metrics,
}

impl RestServer {
    /// Registers the `firesteel_rest_*` metrics.
    pub fn new(
        grid: Grid,
        sql: Arc<dyn Sql>,
        mut config: RestConfig,
        stage: impl Fn() -> Stage + Send + Sync + 'static,
        registry: &Registry,
    ) -> Result<Self, prometheus::Error> {
        config.max_connections = config.max_connections.min(config.buffer_bytes / CONNECTION_BYTES);
        let port = Port {
            grid,
            sql,
            stage: Box::new(stage),
            budget: Budget::new(config.buffer_bytes - config.cursor_bytes()),
            config,
            seats: Seats::default(),
            cursors: Cursors::default(),
            usage: Usage::default(),
            metrics: Metrics::register(registry)?,
        };
        Ok(Self { port: Arc::new(port) })
    }

    /// Serves until `stop` resolves. Then it accepts no more, answers the requests that have begun, within
    /// [`RestConfig::drain_timeout`], and closes every connection.
    pub async fn serve(self, listener: TcpListener, stop: impl Future<Output = ()> + Send) {
        self.serving(listener, Box::pin(stop)).await;
    }

    /// Boxed, so that all that a request runs is compiled with this crate, and not with its less optimized caller.
    #[inline(never)]
    fn serving<'a>(self, listener: TcpListener, stop: Boxed<'a>) -> Boxed<'a> {
        Box::pin(self.accept_until(listener, stop))
    }

    async fn accept_until(self, listener: TcpListener, stop: Boxed<'_>) {
        let (port, mut stop, mut tasks) = (self.port, pin!(stop), JoinSet::new());
        let wind_down = watch::Sender::new(());
        let mut sweeps = interval(SWEEP_PERIOD);
        sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            port.metrics.connections.set(tasks.len() as i64);
            let accepted = tokio::select! {
                biased;
                () = &mut stop => break,
                _ = sweeps.tick() => {
                    port.sweep();
                    continue;
                }
                Some(_) = tasks.join_next() => continue,
                // One too many means that another is making way.
                accepted = listener.accept(), if tasks.len() <= port.config.max_connections => accepted,
            };
            let stream = match accepted {
                Ok((stream, _)) => stream,
                Err(error) => {
                    warn!(%error, "cannot accept a connection on the HTTP port");
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            if tasks.len() >= port.config.max_connections {
                port.metrics.count_dropped(Dropped::TooManyConnections, 1);
                if !port.seats.make_way() {
                    // A new socket has room for this much.
                    let _ = stream.into_std().and_then(|mut stream| stream.write(FULL));
                    continue;
                }
            }
            let seat = Arc::new(Seat::default());
            port.seats.wait(&seat);
            tasks.spawn(port.clone().serve_client(stream, seat, wind_down.subscribe()));
        }
        drop((listener, wind_down));
        let drained = async { while tasks.join_next().await.is_some() {} };
        if timeout(port.config.drain_timeout, drained).await.is_err() {
            warn!(connections = tasks.len(), "closing HTTP connections that still have a request in flight");
            tasks.shutdown().await;
        }
        port.metrics.connections.set(0);
    }
}

impl Port {
    fn sweep(&self) {
        let Self { config, seats, metrics, .. } = self;
        metrics.count_dropped(Dropped::Idle, seats.close_after(config.client_timeout, |_| true));
        if self.budget.ran_short() {
            let holds_memory = |seat: &Seat| seat.account.load(Relaxed) > 0;
            metrics.count_dropped(Dropped::Hoarding, seats.close_after(config.hoarding_timeout, holds_memory));
        }
        let (cursors, cursor_bytes) = self.cursors.close_unused(config.cursor_timeout);
        metrics.cursors.set(cursors as i64);
        metrics.buffer_bytes.set((self.budget.used() + cursor_bytes) as i64);
    }

    async fn serve_client(self: Arc<Self>, mut stream: TcpStream, seat: Arc<Seat>, stop: watch::Receiver<()>) {
        tokio::select! {
            biased;
            () = seat.lost.notified() => {}
            () = self.converse(&mut stream, &seat, stop) => {}
        }
        self.seats.leave_line(&seat);
    }

    async fn converse(&self, stream: &mut TcpStream, seat: &Arc<Seat>, mut stop: watch::Receiver<()>) {
        // Until it has said something, a connection needs no buffers.
        let local = tokio::select! {
            biased;
            readable = stream.readable() => readable.and_then(|()| stream.set_nodelay(true)).and(stream.local_addr()),
            _ = stop.changed() => return,
        };
        let Ok(local) = local else { return };
        let service = service_fn(|request| {
            Box::pin(async move { Ok::<_, Infallible>(exchange::answer(self, seat, local.ip(), request).await) })
        });
        let mut http = http1::Builder::new();
        let io = TokioIo::new(&mut *stream);
        let mut connection = Box::pin(http.max_buf_size(MAX_HEAD_BYTES).serve_connection(io, service));
        let (ended, is_stopping) = tokio::select! {
            biased;
            ended = &mut connection => (ended, false),
            _ = stop.changed() => {
                connection.as_mut().graceful_shutdown();
                ((&mut connection).await, true)
            }
        };
        drop(connection);
        if let Err(error) = ended {
            // Anyone can cause these at any rate, so they are counted, and logged only on request.
            debug!(%error, "an HTTP connection failed");
            self.metrics.count_dropped(Dropped::Malformed, error.is_parse().into());
        }
        if !is_stopping {
            // Closing a socket that has unread input resets it, and the client may then lose our refusal.
            let _ = stream.shutdown().await;
            let _ = timeout(LINGER, tokio::io::copy(stream, &mut tokio::io::sink())).await;
        }
    }
}
