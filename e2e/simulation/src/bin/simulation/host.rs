//! The machine as `firesteel_cluster` meets it: sockets on the simulated network, and the time of a disk sync.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use firesteel_cluster::{Host, Port, Stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::network::{self, EndId};

/// The machine whose process is running.
#[derive(Clone, Copy)]
pub struct Current {
    pub machine: usize,
    pub port: u16,
    pub disk_time: Duration,
}

thread_local! {
    pub static CURRENT: Cell<Option<Current>> = const { Cell::new(None) };
}

fn current() -> Current {
    CURRENT.get().expect("only nodes use sockets")
}

pub struct Simulated;

impl Host for Simulated {
    fn listen(&self) -> Box<dyn Port> {
        let Current { machine, port, .. } = current();
        network::with(|network| network.listen(machine, port));
        Box::new(Listener(machine))
    }

    fn connect(&self, address: SocketAddr) -> Pin<Box<dyn Future<Output = io::Result<Stream>> + Send>> {
        let socket = Socket(network::with(|network| network.dial(current().machine, address)));
        Box::pin(async move {
            poll_fn(|context| network::with(|network| network.poll_connected(socket.0, context.waker()))).await?;
            Ok(socket.into())
        })
    }

    fn blocking_time(&self) -> Duration {
        current().disk_time
    }
}

struct Listener(usize);

impl Port for Listener {
    fn poll_accept(&self, context: &mut Context<'_>) -> Poll<(Stream, SocketAddr)> {
        let accepted = network::with(|network| network.poll_accept(self.0, context.waker()));
        accepted.map(|(end, ip)| (Socket(end).into(), SocketAddr::new(ip, 0)))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        network::with(|network| network.stop_listening(self.0));
    }
}

struct Socket(EndId);

impl Drop for Socket {
    fn drop(&mut self) {
        network::with(|network| network.close(self.0));
    }
}

impl From<Socket> for Stream {
    fn from(socket: Socket) -> Self {
        let socket = Arc::new(socket);
        Self { reader: Box::new(Half(socket.clone())), writer: Box::new(Half(socket)) }
    }
}

struct Half(Arc<Socket>);

impl AsyncRead for Half {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let room = into.remaining();
        network::with(|network| network.poll_read(self.0.0, context.waker(), room, |bytes| into.put_slice(bytes)))
    }
}

impl AsyncWrite for Half {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        network::with(|network| network.poll_write(self.0.0, context.waker(), bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        unreachable!("nodes end a connection only by dropping it")
    }
}
