//! Binding the ports, and choosing the address at which others are told to reach them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use anyhow::{Context, bail};
use firesteel_metadata::{Addresses, ClientAddress};
use nix::net::if_::InterfaceFlags;
use tokio::net::{TcpListener, TcpSocket};

use crate::config::{Config, Ports};

/// When a node fails, all its clients connect to the others at once. The kernel caps this at `somaxconn`.
const BACKLOG: u32 = 4096;

pub struct Listeners {
    pub client: TcpListener,
    pub peer: TcpListener,
    pub admin: TcpListener,
    /// Unless REST is off.
    pub http: Option<TcpListener>,
    pub advertised: Addresses,
}

impl Listeners {
    pub fn bind(config: &Config) -> anyhow::Result<Self> {
        let host = resolve(&config.host)?;
        let advertised_host = advertised_host(config)?;
        if !host.is_loopback() {
            tracing::warn!(
                %host,
                "listening beyond loopback with no authentication or encryption: whoever reaches these ports can read \
                 and change all data"
            );
        }
        // The peer port comes first, so that nodes started together move up all their ports in the same order.
        let peer = bind(host, config.peer_ports, "peer")?;
        let client = bind(host, config.client_ports, "client")?;
        let admin = bind(host, config.admin_ports, "admin")?;
        let http = config.rest.then(|| bind(host, config.http_ports, "http")).transpose()?;
        let address =
            |listener: &TcpListener| anyhow::Ok(SocketAddr::new(advertised_host, listener.local_addr()?.port()));
        let client_port = client.local_addr()?.port();
        let advertised_client = (config.advertise_client.as_ref())
            .map(|given| ClientAddress { host: given.host.clone(), port: given.port.unwrap_or(client_port) });
        let advertised =
            Addresses { peer: address(&peer)?, client: address(&client)?, admin: address(&admin)?, advertised_client };
        Ok(Self { client, peer, admin, http, advertised })
    }
}

/// Listens on the first free one of `ports`. `role` is the first word of the port's flag.
pub fn bind(host: IpAddr, ports: Ports, role: &str) -> anyhow::Result<TcpListener> {
    for port in ports.all() {
        let address = SocketAddr::new(host, port);
        match bound_socket(address).and_then(|socket| socket.listen(BACKLOG)) {
            Ok(listener) => {
                if port != ports.first() {
                    tracing::info!("the {role} port {} is taken, so this node uses {port}", ports.first());
                }
                return Ok(listener);
            }
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            Err(error) => return Err(error).with_context(|| format!("cannot listen on {address}, the {role} port")),
        }
    }
    bail!(
        "the {role} port {ports} is already in use on {host}; stop what uses it, or choose another with --{role}-port"
    )
}

pub fn bound_socket(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // A restart must not wait for the connections of the last run to time out.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

/// Of a name's addresses, one of IPv4 if it has any: `localhost` has both kinds, and clients mostly try that one.
pub fn resolve(host: &str) -> anyhow::Result<IpAddr> {
    let context = || format!("cannot resolve the host {host:?}");
    (host, 0).to_socket_addrs().with_context(context)?.map(|address| address.ip()).min().with_context(context)
}

pub fn advertised_host(config: &Config) -> anyhow::Result<IpAddr> {
    let host = resolve(config.advertise_host.as_ref().unwrap_or(&config.host))?;
    if !host.is_unspecified() {
        return Ok(host);
    }
    if config.advertise_host.is_some() {
        bail!("--advertise-host cannot be {host}: it has to be an address that peers and clients can connect to");
    }
    let interfaces =
        nix::ifaddrs::getifaddrs().context("cannot list this machine's addresses; set --advertise-host")?;
    let addresses = interfaces.filter(|interface| interface.flags.contains(InterfaceFlags::IFF_RUNNING));
    let addresses = addresses.filter_map(|interface| {
        let address = interface.address?;
        address.as_sockaddr_in().map(|v4| v4.ip().into()).or_else(|| address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    });
    only_address(host, addresses)
}

/// The address that stands for `wildcard` on a machine with these addresses. A container has one; among several, a
/// wrong guess would only show later, as peers that cannot connect.
fn only_address(wildcard: IpAddr, addresses: impl IntoIterator<Item = IpAddr>) -> anyhow::Result<IpAddr> {
    let is_candidate = |address: &IpAddr| match address {
        IpAddr::V4(v4) => wildcard.is_ipv4() && !v4.is_loopback() && !v4.is_link_local(),
        IpAddr::V6(v6) => wildcard.is_ipv6() && !v6.is_loopback() && !v6.is_unicast_link_local(),
    };
    match addresses.into_iter().filter(is_candidate).collect::<Vec<_>>()[..] {
        [] if wildcard.is_ipv4() => Ok(Ipv4Addr::LOCALHOST.into()),
        [] => Ok(Ipv6Addr::LOCALHOST.into()),
        [only] => Ok(only),
        ref several => bail!(
            "--host {wildcard} needs --advertise-host, to say at which address peers and clients reach this node: \
             the machine has {}",
            several.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_is_advertised_as_the_only_address_of_its_family() {
        let pick = |wildcard: &str, addresses: &[&str]| {
            let addresses = addresses.iter().map(|address| address.parse().unwrap());
            only_address(wildcard.parse().unwrap(), addresses).map_or_else(|e| e.to_string(), |ip| ip.to_string())
        };
        let container = ["127.0.0.1", "::1", "10.1.2.3", "fe80::1", "fd00::3"];
        assert_eq!(pick("0.0.0.0", &container), "10.1.2.3");
        assert_eq!(pick("::", &container), "fd00::3");
        assert_eq!(pick("0.0.0.0", &["127.0.0.1"]), "127.0.0.1");
        assert!(pick("0.0.0.0", &["10.1.2.3", "172.17.0.1"]).ends_with("the machine has 10.1.2.3, 172.17.0.1"));
    }

    #[tokio::test]
    async fn a_range_moves_up_and_a_single_port_does_not() {
        let host = Ipv4Addr::LOCALHOST.into();
        let holder = bind(host, Ports::exactly(0), "client").unwrap();
        let taken = holder.local_addr().unwrap().port();
        let error = bind(host, Ports::exactly(taken), "client").unwrap_err().to_string();
        assert!(error.contains(&format!("client port {taken} is already in use")), "{error}");
        let moved = bind(host, format!("{taken}..65535").parse().unwrap(), "client").unwrap();
        assert!(moved.local_addr().unwrap().port() > taken);
    }
}
