//! The state that one node's requests and background tasks share, and its side of the peer links.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use bytes::Bytes;
use firesteel_cluster::{Cluster, DataPlane};
use firesteel_metadata::{ClusterState, Metadata, NodeId, TableId};
use firesteel_replication::{Early, Message, Payload, RequestId};
use firesteel_storage::DiskError;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tracing::warn;

use crate::GridConfig;
use crate::barrier::Barrier;
use crate::calls::Calls;
use crate::capture::Captures;
use crate::condition::Conditions;
use crate::early::{EarlyMessages, Held};
use crate::evict::Evictor;
use crate::feed::{Board, Inboxes};
use crate::finished::Origins;
use crate::keyspaces::Keyspaces;
use crate::mover::Mover;
use crate::scan::Remainders;
use crate::service::Services;
use crate::stats::Counters;
use crate::tx::{Orphans, Transactions};
use crate::view::View;
use crate::wire::{Frame, Reply, Request};

pub(crate) struct Node {
    pub itself: Weak<Self>,
    pub id: NodeId,
    pub cluster: Cluster,
    pub config: GridConfig,
    pub view: ArcSwap<View>,
    pub state: SharedState,
    pub keyspaces: Arc<Keyspaces>,
    /// Whether shards may hold entries of destroyed caches.
    pub holds_destroyed: AtomicBool,
    /// None without a persistent region.
    pub barrier: Option<Barrier>,
    /// Whether this node has joined, and offered what its disk holds.
    pub recovered: watch::Sender<bool>,
    /// Why the process must end.
    pub failure: Mutex<Option<DiskError>>,
    pub failed: Notify,
    pub conditions: Conditions,
    pub evictor: Evictor,
    pub captures: Captures,
    pub transactions: Transactions,
    pub orphans: Orphans,
    pub board: Arc<Board>,
    pub inboxes: Inboxes,
    pub services: Services,
    /// The primaries that were deposed up to this metadata version no longer have a majority's lease.
    pub outwaited: AtomicU64,
    /// A request found a lease lapsed.
    pub lease_wanted: Notify,
    pub calls: Calls,
    pub origins: Origins,
    pub remainders: Remainders,
    pub mover: Mover,
    pub counters: Counters,
    early: EarlyMessages,
}

/// The cluster's state, where a request can read it without loading the view.
#[derive(Default)]
pub(crate) struct SharedState(AtomicU8);

impl SharedState {
    const STATES: [ClusterState; 3] = [ClusterState::Active, ClusterState::ReadOnly, ClusterState::Inactive];

    #[inline]
    pub fn load(&self) -> ClusterState {
        Self::STATES[usize::from(self.0.load(Ordering::Relaxed))]
    }

    fn store(&self, state: ClusterState) {
        let index = Self::STATES.iter().position(|other| *other == state).expect("every state is listed");
        self.0.store(index as u8, Ordering::Relaxed);
    }
}

impl Node {
    pub fn new(itself: Weak<Self>, cluster: Cluster, config: GridConfig) -> Self {
        Self {
            itself,
            id: cluster.node_id(),
            cluster,
            barrier: config.disk().cloned().map(Barrier::new),
            recovered: watch::Sender::new(false),
            failure: Mutex::default(),
            failed: Notify::new(),
            conditions: Conditions::default(),
            evictor: Evictor::default(),
            captures: Captures::default(),
            transactions: Transactions::default(),
            orphans: Orphans::default(),
            board: Arc::new(Board::new(config.event_bytes)),
            inboxes: Inboxes::default(),
            services: Services::default(),
            config,
            view: ArcSwap::default(),
            state: SharedState::default(),
            keyspaces: Arc::default(),
            holds_destroyed: AtomicBool::new(false),
            outwaited: AtomicU64::new(0),
            lease_wanted: Notify::new(),
            calls: Calls::default(),
            origins: Origins::default(),
            remainders: Remainders::default(),
            mover: Mover::default(),
            counters: Counters::default(),
            early: EarlyMessages::default(),
        }
    }

    pub fn send(&self, to: NodeId, frame: &Frame<&Request>) {
        self.cluster.send(to, |out| frame.encode(out));
    }

    pub fn broadcast(&self, frame: &Frame<&Request>) {
        let view = self.view.load();
        let peers = view.metadata.live_members().map(|member| member.node_id()).filter(|&peer| peer != self.id);
        peers.for_each(|peer| self.send(peer, frame));
    }

    pub fn reply(&self, request: RequestId, reply: Reply) {
        if request.origin == self.id {
            self.calls.complete(request.number, reply);
        } else {
            let reply = if self.has_room_for(request.origin, reply.bytes()) { reply } else { Reply::Interrupted };
            self.send(request.origin, &Frame::Reply { number: request.number, reply });
        }
    }

    fn follow(&self, metadata: &Arc<Metadata>) {
        let old = self.view.load_full();
        if let Some(disk) = self.config.disk().filter(|_| !old.metadata.is_founded()) {
            // Table ids and marks mean nothing outside the cluster that gave them.
            if let Err(error) = disk.bind(metadata.cluster_id.as_u128()) {
                *self.failure.lock() = Some(error);
                return self.failed.notify_one();
            }
            disk.retain_tables(&|table| metadata.tables.contains_key(&TableId(table)));
        }
        if !Arc::ptr_eq(&old.metadata.listeners, &metadata.listeners) {
            self.board.follow(metadata);
        }
        self.view.store(Arc::new(old.advance(self, metadata)));
        self.state.store(metadata.state);
        self.deliver_early();
        if metadata.topology.major != old.metadata.topology.major {
            self.calls.interrupt(|node| !metadata.is_live(node));
            self.origins.forget(|node| metadata.member(node).is_none());
            self.conditions.forget(|node| metadata.member(node).is_none());
            self.conditions.report();
        }
        if old.metadata.is_founded() {
            crate::news::log(&old.metadata, metadata);
        }
        self.mover.wake();
    }

    fn receive(&self, from: NodeId, frame: &[u8]) {
        match postcard::from_bytes::<Frame<Request>>(frame) {
            Ok(Frame::Replicate { address, envelope }) => {
                self.replicate(Held { from, address, envelope, bytes: frame.len() })
            }
            Ok(Frame::Call { number, term, request }) => {
                let id = RequestId { origin: from, number };
                if let Some(reply) = self.serve(id, term, &request) {
                    self.reply(id, reply);
                }
            }
            Ok(Frame::Reply { number, reply }) => self.calls.complete(number, reply),
            Ok(Frame::Finished(finished)) => self.origins.hear(from, finished),
            Ok(Frame::Condition(condition)) => self.hear_condition(from, &condition),
            Ok(Frame::Wake(number)) => self.transactions.wake(number),
            Ok(Frame::Heard(progress)) => self.board.hear(&progress),
            Err(error) => warn!(peer = %from, %error, "dropped a frame that this release cannot read"),
        }
    }

    fn replicate(&self, mut message: Held) {
        let view = self.view.load();
        let chunk = match &message.envelope.message {
            Message::Chunk(chunk) => Some((chunk.piece.bytes(), chunk.through.is_some())),
            _ => None,
        };
        let (partition, ends_a_copy) =
            (message.address.partition, matches!(message.envelope.message, Message::ChunkLoaded { .. }));
        match view.tables.get(&message.address.table) {
            Some(table) => {
                if matches!(&message.envelope.message, Message::Chunk(chunk) if !table.admits(partition, &chunk.piece))
                {
                    return;
                }
                let result = table.lock(partition).act(self, |replica, out| {
                    out.ends_a_copy = chunk.is_some_and(|(_, last)| last);
                    replica.receive(message.from, message.envelope, out)
                });
                table.watch_strain(self);
                let Err(Early(envelope)) = result else {
                    chunk.into_iter().for_each(|(bytes, last)| self.counters.received.count(bytes, last));
                    if ends_a_copy {
                        self.mover.wake();
                    }
                    return;
                };
                message.envelope = envelope;
            }
            None if message.address.table.0 <= view.metadata.version => return,
            None => {}
        }
        self.early.hold(message);
        if self.view.load().metadata.version != view.metadata.version {
            self.deliver_early();
        }
    }

    fn deliver_early(&self) {
        self.early.take().into_iter().for_each(|message| self.replicate(message));
    }
}

/// The cluster holds this for as long as it runs, and must not keep the node alive by that.
pub(crate) struct Link(pub Weak<Node>);

impl DataPlane for Link {
    fn metadata_changed(&self, metadata: &Arc<Metadata>) {
        self.0.upgrade().inspect(|node| node.follow(metadata));
    }

    fn receive(&self, from: NodeId, frame: Bytes) {
        self.0.upgrade().inspect(|node| node.receive(from, &frame));
    }

    fn link_reset(&self, peer: NodeId) {
        let Some(node) = self.0.upgrade() else { return };
        node.calls.interrupt(|to| to == peer);
        node.conditions.report();
    }
}
