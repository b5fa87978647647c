//! The connections that carry the data plane's frames: one for each pair of members, dialled by the lower node id.
//!
//! Within one connection frames arrive in order and without gaps. When it ends, both sides drop what they have queued
//! and then call [`DataPlane::link_reset`], before any frame of the next connection is delivered.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use firesteel_metadata::{Member, MemberStatus, Metadata, NodeId};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::config::DataPlane;
use crate::messages::Contact;
use crate::node::Node;
use crate::tasks::Backoff;
use crate::transport::frames::{FrameReader, Outbox};
use crate::transport::handshake::{self, HANDSHAKE_TIMEOUT, Purpose};
use crate::transport::net::Stream;

/// Keepalives expose a connection that a firewall has forgotten, and let idle buffers shrink.
const KEEPALIVE_PERIOD: Duration = Duration::from_secs(1);
const MAX_QUIET_PERIODS: u32 = 4;
const FIRST_REDIAL: Duration = Duration::from_millis(5);
const SLOWEST_REDIAL: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct DataLinks {
    /// Sorted by peer.
    links: ArcSwap<Vec<Link>>,
}

/// The link's task ends when the last clone is dropped.
#[derive(Clone)]
struct Link {
    peer: NodeId,
    outbox: Arc<Outbox>,
    arrivals: mpsc::Sender<Stream>,
}

fn find(links: &[Link], peer: NodeId) -> Option<&Link> {
    links.binary_search_by_key(&peer, |link| link.peer).ok().map(|position| &links[position])
}

impl DataLinks {
    pub fn send(&self, to: NodeId, encode: impl FnOnce(&mut Vec<u8>)) {
        if let Some(link) = find(&self.links.load(), to) {
            link.outbox.push(encode);
        }
    }

    pub fn queued_bytes(&self, to: NodeId) -> usize {
        find(&self.links.load(), to).map_or(0, |link| link.outbox.queued_bytes())
    }

    pub fn has(&self, peer: NodeId) -> bool {
        find(&self.links.load(), peer).is_some()
    }

    /// Hands a connection that the peer has dialled to its link.
    pub async fn accept(&self, peer: NodeId, stream: Stream) {
        let arrivals = find(&self.links.load(), peer).map(|link| link.arrivals.clone());
        if let Some(arrivals) = arrivals {
            let _ = arrivals.send(stream).await;
        }
    }

    /// Keeps a link to every member that is not gone. A new link queues frames at once, but delivers none until the
    /// data plane has this metadata.
    pub fn follow(&self, node: &Arc<Node>, metadata: &Metadata, data_plane: &Arc<dyn DataPlane>) {
        let old = self.links.load_full();
        let open = |member: &Member| {
            let (arrivals, arrived) = mpsc::channel(1);
            let link = Link { peer: member.node_id(), outbox: Arc::default(), arrivals };
            let carrier = Carrier {
                node: node.clone(),
                peer: Contact::from(&member.identity),
                outbox: link.outbox.clone(),
                data_plane: data_plane.clone(),
            };
            node.tasks.spawn(carrier.run(metadata.version, arrived));
            link
        };
        let mut links: Vec<Link> = (metadata.members.values())
            .filter(|member| member.status != MemberStatus::Gone && member.node_id() != node.id())
            .map(|member| find(&old, member.node_id()).cloned().unwrap_or_else(|| open(member)))
            .collect();
        links.sort_unstable_by_key(|link| link.peer);
        self.links.store(Arc::new(links));
    }
}

struct Carrier {
    node: Arc<Node>,
    peer: Contact,
    outbox: Arc<Outbox>,
    data_plane: Arc<dyn DataPlane>,
}

impl Carrier {
    async fn run(self, version: u64, mut arrived: mpsc::Receiver<Stream>) {
        self.node.await_version(version).await;
        let mut backoff = Backoff::new(FIRST_REDIAL, SLOWEST_REDIAL);
        let mut next = None;
        while !arrived.is_closed() {
            let stream = match next.take() {
                Some(stream) => Some(stream),
                None => tokio::select! {
                    stream = arrived.recv() => stream,
                    stream = self.dial(&mut backoff) => stream,
                },
            };
            let connected = stream.is_some();
            if let Some(stream) = stream {
                next = self.carry(stream, &mut arrived).await;
                backoff.reset();
            }
            let dropped_frames = self.outbox.clear();
            if connected || dropped_frames {
                self.data_plane.link_reset(self.peer.node_id);
            }
        }
    }

    /// One attempt, with the pause after a failure. On the side that does not dial, it is only the pause.
    async fn dial(&self, backoff: &mut Backoff) -> Option<Stream> {
        if self.node.id() > self.peer.node_id {
            sleep(HANDSHAKE_TIMEOUT).await;
            return None;
        }
        let dialled = handshake::dial(self.peer.address, self.node.greeting(Purpose::Data(self.peer.node_id))).await;
        if dialled.is_err() {
            sleep(backoff.next_pause()).await;
        }
        dialled.ok().map(|(stream, _)| stream)
    }

    /// Runs one connection to its end. Returns the next, if the peer has dialled that already.
    async fn carry(&self, stream: Stream, arrived: &mut mpsc::Receiver<Stream>) -> Option<Stream> {
        let (reader, writer) = stream.into_split();
        // A task of its own, so that replies queued by the reader wake it without rescheduling the reader.
        let mut writing = JoinSet::new();
        let outbox = self.outbox.clone();
        writing.spawn(async move { outbox.write_to(writer).await });

        let quiet_periods = AtomicU32::new(0);
        let watchdog = async {
            while quiet_periods.fetch_add(1, Ordering::Relaxed) < MAX_QUIET_PERIODS {
                sleep(KEEPALIVE_PERIOD).await;
                self.outbox.push_keepalive();
            }
        };
        let (cause, next) = tokio::select! {
            Err(error) = self.deliver(FrameReader::new(reader), &quiet_periods) => (error, None),
            Some(ended) = writing.join_next() => (ended.unwrap_or_else(io::Error::from), None),
            () = watchdog => (io::ErrorKind::TimedOut.into(), None),
            next = arrived.recv() => (io::Error::other("the link was replaced or closed"), next),
        };
        writing.shutdown().await;
        tracing::debug!(peer = %self.peer.consistent_id, %cause, "a data connection ended");
        next
    }

    async fn deliver(
        &self,
        mut reader: FrameReader<impl tokio::io::AsyncRead + Unpin>,
        quiet_periods: &AtomicU32,
    ) -> io::Result<std::convert::Infallible> {
        loop {
            reader.fill().await?;
            quiet_periods.store(0, Ordering::Relaxed);
            while let Some(frame) = reader.buffered()? {
                self.data_plane.receive(self.peer.node_id, frame);
            }
        }
    }
}
