//! Every node announces itself to a multicast group, for as long as it runs, and remembers whom it has heard.
//!
//! Nobody answers a packet, so the traffic is the same whatever else is sent to the group.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use firesteel_cluster::DiscoveryError;
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;
use tokio::time::{Instant, sleep};

use crate::packet::{MAX_NAME_BYTES, Packet};
use crate::{Background, Directory, MAX_ADDRESSES};

const PERIOD: Duration = Duration::from_millis(500);
/// A census needs this many of our own packets to have come back. That proves that we can hear, and unlike a clock it
/// does not count time for which this process was paused.
const ECHOES: u32 = 7;
/// How long an address is kept after its last packet.
const MEMORY: Duration = Duration::from_secs(30);
/// Packets stay on the local network.
const HOPS: u32 = 1;

pub struct Multicast {
    group: SocketAddr,
    heard: Arc<Mutex<Heard>>,
    _tasks: [Background; 2],
}

#[derive(Default)]
struct Heard {
    at: BTreeMap<SocketAddr, Instant>,
    echoes: u32,
    /// Why the latest packet could not be sent.
    failure: Option<String>,
}

impl Multicast {
    /// Uses the network interface that has the address `peer`, and no other.
    pub fn start(group: SocketAddr, cluster_name: &str, peer: SocketAddr) -> Result<Self, DiscoveryError> {
        let failed =
            |cause| DiscoveryError(format!("cannot use the multicast group {group} from {}: {cause}", peer.ip()));
        let (SocketAddr::V4(group_v4), SocketAddr::V4(peer_v4)) = (group, peer) else {
            return Err(failed("multicast discovery is for IPv4 only".into()));
        };
        let packet = Packet { port: peer.port(), cluster_name }.encode();
        let packet = packet.ok_or_else(|| failed(format!("the cluster's name has over {MAX_NAME_BYTES} bytes")))?;
        let (sender, receiver) = sockets(group_v4, *peer_v4.ip()).map_err(|error| {
            failed(match error.kind() {
                io::ErrorKind::AddrNotAvailable => "the advertised address must be one of this machine's".into(),
                _ => error.to_string(),
            })
        })?;
        let heard = Arc::new(Mutex::new(Heard::default()));
        let _tasks = [
            Background::spawn(announce(sender, group, packet, heard.clone())),
            Background::spawn(listen(receiver, cluster_name.into(), peer, heard.clone())),
        ];
        Ok(Self { group, heard, _tasks })
    }
}

fn sockets(group: SocketAddrV4, interface: Ipv4Addr) -> io::Result<(UdpSocket, UdpSocket)> {
    let open = || Socket::new(Domain::IPV4, Type::DGRAM, None).and_then(|it| it.set_nonblocking(true).map(|()| it));
    let (sender, receiver) = (open()?, open()?);
    sender.bind(&SocketAddrV4::new(interface, 0).into())?;
    sender.set_multicast_if_v4(&interface)?;
    sender.set_multicast_ttl_v4(HOPS)?;
    sender.set_multicast_loop_v4(true)?;
    // Other nodes on this machine listen too. Bound to the group's address, the socket gets nothing that is unicast.
    receiver.set_reuse_address(true)?;
    #[cfg(target_os = "linux")]
    receiver.set_multicast_all_v4(false)?;
    receiver.bind(&group.into())?;
    receiver.join_multicast_v4(group.ip(), &interface)?;
    Ok((UdpSocket::from_std(sender.into())?, UdpSocket::from_std(receiver.into())?))
}

async fn announce(socket: UdpSocket, group: SocketAddr, packet: Vec<u8>, heard: Arc<Mutex<Heard>>) {
    loop {
        let failure = socket.send_to(&packet, group).await.err().map(|error| error.to_string());
        heard.lock().sent(failure);
        sleep(PERIOD).await;
    }
}

async fn listen(socket: UdpSocket, cluster_name: String, own: SocketAddr, heard: Arc<Mutex<Heard>>) {
    // What a longer packet has past this is dropped.
    let mut buffer = vec![0; 2 * MAX_NAME_BYTES];
    loop {
        let Ok((length, from)) = socket.recv_from(&mut buffer).await else {
            sleep(PERIOD).await;
            continue;
        };
        if let Some(packet) = Packet::decode(&buffer[..length]).filter(|packet| packet.cluster_name == cluster_name) {
            let address = SocketAddr::new(from.ip(), packet.port);
            heard.lock().note(address, address == own, Instant::now());
        }
    }
}

impl Heard {
    fn sent(&mut self, failure: Option<String>) {
        if failure.is_some() {
            // A node that cannot send has probably not been hearing either.
            self.echoes = 0;
        }
        self.failure = failure;
        self.forget(Instant::now());
    }

    fn note(&mut self, address: SocketAddr, is_own: bool, now: Instant) {
        self.echoes = self.echoes.saturating_add(is_own.into());
        if self.at.len() < MAX_ADDRESSES || self.at.contains_key(&address) {
            self.at.insert(address, now);
        }
    }

    fn forget(&mut self, now: Instant) {
        self.at.retain(|_, at| now.duration_since(*at) < MEMORY);
    }
}

impl Directory for Multicast {
    async fn list(&self) -> Result<Vec<SocketAddr>, String> {
        let heard = self.heard.lock();
        match &heard.failure {
            Some(cause) => Err(format!("cannot send to the multicast group {}: {cause}", self.group)),
            None => Ok(heard.at.keys().copied().collect()),
        }
    }

    async fn census(&self) -> Result<Vec<SocketAddr>, String> {
        let (echoes, group) = (self.heard.lock().echoes, self.group);
        match self.list().await? {
            _ if echoes < ECHOES => Err(format!(
                "listening on {group} for a running cluster; that takes 3 s, unless a firewall drops the packets"
            )),
            all if all.len() >= MAX_ADDRESSES => {
                Err(format!("over {MAX_ADDRESSES} addresses are announced on {group}"))
            }
            all => Ok(all),
        }
    }
}

/// No test here opens a socket: those that do run in a network namespace, from `e2e/discovery`.
#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_bounded_and_forgotten() {
        let (mut heard, start) = (Heard::default(), Instant::now());
        let at = |port| SocketAddr::from(([10, 0, 0, 1], port));
        (1..=2000).for_each(|port| heard.note(at(port), false, start));
        assert_eq!((heard.at.len(), heard.echoes), (MAX_ADDRESSES, 0));
        heard.note(at(7), true, start + PERIOD);
        heard.forget(start + MEMORY);
        assert_eq!((heard.at.into_keys().collect::<Vec<_>>(), heard.echoes), (vec![at(7)], 1));
    }
}
