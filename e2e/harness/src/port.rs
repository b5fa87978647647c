//! Loopback ports that stay ours while the process that listens on them is down.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
};

use tokio::net::TcpSocket;

/// A free port, reserved until this is dropped.
///
/// Seeds have to be known before any node starts, and a node restarts on its old ports. A port that was merely seen
/// to be free may meanwhile go to another test or to an outgoing connection. So a socket stays bound to it, with
/// `SO_REUSEADDR` and without listening: Linux then hands the port to nobody who asks for a free one, lets a server
/// that names it listen, and refuses connections while none does.
pub struct Port {
    address: SocketAddr,
    _reservation: Option<TcpSocket>,
}

impl Port {
    pub fn reserve() -> io::Result<Self> {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        // Other systems would keep the server out as well.
        Ok(Self { address: socket.local_addr()?, _reservation: cfg!(target_os = "linux").then_some(socket) })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn number(&self) -> u16 {
        self.address.port()
    }
}

#[cfg(test)]
mod tests {
    use std::{
        net::{TcpListener, TcpStream},
        thread::sleep,
        time::Duration,
    };

    use super::*;

    #[test]
    fn refuses_connections_except_while_a_server_listens() {
        let port = Port::reserve().unwrap();
        for _ in 0..2 {
            // A child that another test has just forked holds the last listener open until it runs its program.
            let refusal = (0..100)
                .find_map(|_| TcpStream::connect(port.address()).inspect(|_| sleep(Duration::from_millis(100))).err());
            assert_eq!(refusal.map(|error| error.kind()), Some(io::ErrorKind::ConnectionRefused));
            let _server = TcpListener::bind(port.address()).unwrap();
            TcpStream::connect(port.address()).unwrap();
        }
    }
}
