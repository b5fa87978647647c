//! The processes that this node is in touch with, and what it believes of each: the failure detector.
//!
//! Silence is counted in ticks of our own clock task and not read off a clock. A process that was itself paused has
//! missed one tick, however long the pause was, so it does not blame its peers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{FolderId, NodeId};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use crate::messages::{Contact, Pong, Presence, Request};
use crate::transport::calls::{CallError, Caller};

/// The time between pings. A lease survives one late answer.
pub const TICK: Duration = Duration::from_millis(200);
/// 1.4 to 1.6 s.
const SILENT_AFTER_TICKS: u32 = 8;
/// 10 s.
const LOST_AFTER_TICKS: u32 = 51;
/// A peer that has missed more is probably about to be found silent.
const PROMPT_WITHIN_TICKS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// Known only for a moment, and not heard yet.
    Unheard,
    Answering,
    Silent,
    /// Silent for too long to wait for.
    Lost,
    /// Its address refuses connections, or belongs to another process.
    Dead,
}

/// What the metadata says of a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tie {
    Member,
    GoneMember,
    /// It has not been admitted, or has been forgotten.
    Stranger,
}

pub struct Peer {
    pub contact: Contact,
    /// Has the peer pinged or dialled again at once.
    pub wake: Notify,
    state: Mutex<PeerState>,
}

struct PeerState {
    health: Health,
    missed_ticks: u32,
    /// For how many ticks its answers have said that its own pings do not reach us.
    one_sided_ticks: Option<u32>,
    tie: Tie,
    /// From the last answer, with the time at which we had asked.
    heard: Option<(Presence, Instant)>,
    caller: Option<Arc<Caller>>,
}

impl PeerState {
    fn fitness(&self) -> Health {
        let one_sided = self.one_sided_ticks.is_some_and(|ticks| ticks >= SILENT_AFTER_TICKS);
        if self.health == Health::Answering && one_sided { Health::Silent } else { self.health }
    }
}

impl Peer {
    pub fn health(&self) -> Health {
        self.state.lock().health
    }

    /// As [`Self::health`], but a peer that answers and cannot call us counts as silent: it gets no lease from us and
    /// cannot lead us. That stays out of the plain health, or two nodes that missed each other would go on doing so.
    pub fn fitness(&self) -> Health {
        self.state.lock().fitness()
    }

    pub fn is_answering(&self) -> bool {
        self.health() == Health::Answering
    }

    /// Unlike a peer that does not answer yet, this one has had its chance.
    pub fn is_suspect(&self) -> bool {
        !matches!(self.health(), Health::Unheard | Health::Answering)
    }

    pub fn is_prompt(&self) -> bool {
        let state = self.state.lock();
        state.health == Health::Answering && state.missed_ticks <= PROMPT_WITHIN_TICKS
    }

    pub fn tie(&self) -> Tie {
        self.state.lock().tie
    }

    /// `None` unless the peer is answering.
    pub fn presence(&self) -> Option<Presence> {
        self.heard().map(|(presence, _)| presence)
    }

    /// The presence, and an instant before the peer described itself so.
    pub fn heard(&self) -> Option<(Presence, Instant)> {
        let state = self.state.lock();
        state.heard.filter(|_| state.health == Health::Answering)
    }

    pub fn set_caller(&self, caller: Option<Arc<Caller>>) {
        self.state.lock().caller = caller;
    }

    pub async fn call<T: DeserializeOwned>(&self, request: &Request) -> Result<T, CallError> {
        let caller = self.state.lock().caller.clone();
        let Contact { consistent_id, address, .. } = &self.contact;
        let caller =
            caller.ok_or_else(|| CallError(format!("there is no connection to {consistent_id} at {address}")))?;
        caller.call(request).await
    }
}

pub struct Peers {
    all: Mutex<BTreeMap<NodeId, Arc<Peer>>>,
    /// Signalled when a peer's health or presence changes.
    changes: watch::Sender<()>,
    ping_requests: watch::Sender<()>,
    start: Instant,
}

impl Peers {
    pub fn new() -> Self {
        let (changes, ping_requests) = (watch::Sender::new(()), watch::Sender::new(()));
        Self { all: Mutex::default(), changes, ping_requests, start: Instant::now() }
    }

    pub fn get(&self, node: NodeId) -> Option<Arc<Peer>> {
        self.all.lock().get(&node).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Peer>> {
        self.all.lock().values().cloned().collect()
    }

    pub fn count(&self) -> usize {
        self.all.lock().len()
    }

    /// The answering process that has this folder.
    pub fn holder(&self, folder: FolderId) -> Option<Arc<Peer>> {
        let holds = |peer: &&Arc<Peer>| peer.presence().is_some_and(|presence| presence.folder_id == folder);
        self.all.lock().values().find(holds).cloned()
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Asks `check` now and after each change, until it finds something.
    pub async fn wait_for<T>(&self, mut check: impl FnMut() -> Option<T>) -> T {
        let mut changes = self.changes();
        loop {
            if let Some(found) = check() {
                return found;
            }
            let _ = changes.changed().await;
        }
    }

    /// Our own presence has changed. That concerns the peers, and whoever waits on theirs.
    pub fn announce_own_change(&self) {
        self.ping_all();
        self.changes.send_replace(());
    }

    pub fn ping_all(&self) {
        self.ping_requests.send_replace(());
    }

    pub fn ping_requests(&self) -> watch::Receiver<()> {
        self.ping_requests.subscribe()
    }

    /// All peers share their ticks, so that an idle node wakes once for all of them.
    pub fn next_tick(&self) -> Instant {
        let ticks = self.start.elapsed().as_nanos() / TICK.as_nanos() + 1;
        self.start + Duration::from_nanos((ticks * TICK.as_nanos()) as u64)
    }

    /// Finds or adds the peer, and sets its tie if one is given. `added` is called for a new one.
    pub fn entry(&self, contact: &Contact, tie: Option<Tie>, added: impl FnOnce(Arc<Peer>)) -> Arc<Peer> {
        let mut all = self.all.lock();
        let peer = all.entry(contact.node_id).or_insert_with(|| {
            let state = PeerState {
                health: Health::Unheard,
                missed_ticks: 0,
                one_sided_ticks: None,
                tie: Tie::Stranger,
                heard: None,
                caller: None,
            };
            let peer = Arc::new(Peer { contact: contact.clone(), wake: Notify::new(), state: Mutex::new(state) });
            added(peer.clone());
            peer
        });
        if let Some(tie) = tie
            && std::mem::replace(&mut peer.state.lock().tie, tie) != tie
        {
            peer.wake.notify_one();
        }
        peer.clone()
    }

    /// Makes strangers of all peers that `is_member` does not name.
    pub fn estrange(&self, is_member: impl Fn(NodeId) -> bool) {
        for peer in self.all.lock().values().filter(|peer| !is_member(peer.contact.node_id)) {
            peer.state.lock().tie = Tie::Stranger;
        }
    }

    /// Drops the peer if it is a stranger that will not answer. Returns whether it did.
    pub fn forget_if_irrelevant(&self, peer: &Peer) -> bool {
        let mut all = self.all.lock();
        let irrelevant = peer.tie() == Tie::Stranger && matches!(peer.health(), Health::Lost | Health::Dead);
        if irrelevant {
            all.remove(&peer.contact.node_id);
        }
        irrelevant
    }

    pub fn record_answer(&self, peer: &Peer, pong: &Pong, asked: Instant) {
        self.update(peer, |state| {
            state.one_sided_ticks = pong.misses_caller.then(|| state.one_sided_ticks.unwrap_or(0));
            (state.health, state.missed_ticks, state.heard) = (Health::Answering, 0, Some((pong.presence, asked)));
        });
    }

    pub fn record_death(&self, peer: &Peer) {
        self.update(peer, |state| state.health = Health::Dead);
    }

    pub fn record_tick(&self, peer: &Peer) {
        self.update(peer, |state| {
            state.missed_ticks = state.missed_ticks.saturating_add(1);
            // While it does not answer either, the fault is not one-sided, and each side needs time to recover from it.
            let is_heard = state.missed_ticks <= PROMPT_WITHIN_TICKS;
            state.one_sided_ticks = state.one_sided_ticks.filter(|_| is_heard).map(|ticks| ticks.saturating_add(1));
            match (state.health, state.missed_ticks) {
                (Health::Dead, _) | (_, ..SILENT_AFTER_TICKS) => {}
                (_, ..LOST_AFTER_TICKS) => state.health = Health::Silent,
                _ => state.health = Health::Lost,
            }
        });
    }

    fn update(&self, peer: &Peer, change: impl FnOnce(&mut PeerState)) {
        let mut state = peer.state.lock();
        let summary = |state: &PeerState| (state.health, state.fitness(), state.heard.map(|(presence, _)| presence));
        let before = summary(&state);
        change(&mut state);
        let after = summary(&state);
        drop(state);
        if before.0 != after.0 {
            tracing::debug!(peer = %peer.contact.consistent_id, health = ?after.0, "a peer's health changed");
        }
        if before != after {
            self.changes.send_replace(());
        }
    }
}
