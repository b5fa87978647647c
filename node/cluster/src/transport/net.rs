//! The only module that touches sockets, the resolver or other threads, so that a simulator can stand in for them.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

pub use tokio::net::TcpStream as Stream;
pub use tokio::task::spawn_blocking as run_blocking;

/// A resolver that hangs must not stop the search through the other seeds.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Listener(tokio::net::TcpListener);

impl Listener {
    pub fn adopt(listener: std::net::TcpListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        tokio::net::TcpListener::from_std(listener).map(Self)
    }

    pub async fn accept(&self) -> io::Result<(Stream, SocketAddr)> {
        let (stream, from) = self.0.accept().await?;
        // This fails only on a connection that is broken already, which its first read will report.
        let _ = stream.set_nodelay(true);
        Ok((stream, from))
    }
}

pub async fn connect(address: SocketAddr) -> io::Result<Stream> {
    let stream = Stream::connect(address).await?;
    // Dialling a free port of this machine can connect the socket to itself, when the kernel picks that same port as
    // the source. Nobody listens there.
    if stream.local_addr()? == address {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    stream.set_nodelay(true)?;
    Ok(stream)
}

pub async fn resolve(host: &str) -> io::Result<Vec<IpAddr>> {
    let addresses = tokio::time::timeout(RESOLVE_TIMEOUT, tokio::net::lookup_host((host, 0))).await??;
    // Where IPv6 is off, `localhost` often still names ::1. Dialling that fails without a refusal, and so would look like
    // a seed that may hold a cluster.
    let exists = |ip: &IpAddr| *ip != Ipv6Addr::LOCALHOST || UdpSocket::bind((*ip, 0)).is_ok();
    Ok(addresses.map(|address| address.ip()).filter(exists).collect())
}
