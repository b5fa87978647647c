//! Stands in for `net` under the feature `simulation`: sockets and blocking calls are a simulator's.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::OnceLock;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::JoinHandle;

static HOST: OnceLock<Box<dyn Host>> = OnceLock::new();

/// The machine under whichever node is running at the moment of the call.
pub trait Host: Send + Sync {
    /// Opens the node's peer port, until the result is dropped.
    fn listen(&self) -> Box<dyn Port>;
    fn connect(&self, address: SocketAddr) -> BoxFuture<'static, io::Result<Stream>>;
    /// How long the next blocking call takes.
    fn blocking_time(&self) -> Duration;
}

/// A port that listens.
pub trait Port: Send + Sync {
    fn poll_accept(&self, context: &mut Context<'_>) -> Poll<(Stream, SocketAddr)>;
}

/// Puts every node of this process on the simulator's machines.
///
/// # Panics
/// If it is called twice.
pub fn install(host: Box<dyn Host>) {
    assert!(HOST.set(host).is_ok(), "a process runs one simulation");
}

fn host() -> &'static dyn Host {
    &**HOST.get().expect("this build runs only under a simulator")
}

type Reader = Box<dyn AsyncRead + Send + Sync + Unpin>;
type Writer = Box<dyn AsyncWrite + Send + Sync + Unpin>;

/// One end of a connection.
pub struct Stream {
    pub reader: Reader,
    pub writer: Writer,
}

impl Stream {
    pub fn into_split(self) -> (Reader, Writer) {
        (self.reader, self.writer)
    }
}

impl AsyncRead for Stream {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.reader).poll_read(context, into)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.writer).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_shutdown(context)
    }
}

pub struct Listener(Box<dyn Port>);

impl Listener {
    /// The real socket is closed unused. Taking it keeps the configuration the same in both builds.
    pub fn adopt(_: std::net::TcpListener) -> io::Result<Self> {
        Ok(Self(host().listen()))
    }

    pub async fn accept(&self) -> io::Result<(Stream, SocketAddr)> {
        Ok(std::future::poll_fn(|context| self.0.poll_accept(context)).await)
    }
}

pub async fn connect(address: SocketAddr) -> io::Result<Stream> {
    host().connect(address).await
}

/// Simulated machines have no names.
pub async fn resolve(host: &str) -> io::Result<Vec<IpAddr>> {
    Ok(vec![host.parse().map_err(io::Error::other)?])
}

/// Runs `work` on the node's own thread, at some point of the time that it is said to take. As on a real thread, it is
/// done even if the caller has stopped waiting.
pub fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let time = host().blocking_time();
    let pass = |time: Duration| async move {
        if !time.is_zero() {
            tokio::time::sleep(time).await;
        }
    };
    tokio::spawn(async move {
        pass(time / 2).await;
        let result = work();
        pass(time / 2).await;
        result
    })
}
