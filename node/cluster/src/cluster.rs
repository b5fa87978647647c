//! The handle through which the rest of the node uses the cluster.

use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{Applied, Command, Metadata, NodeId};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, timeout};

use crate::config::{ClusterConfig, DataPlane};
use crate::error::{Error, ProposeError};
use crate::node::Node;
use crate::reform::Initiative;
use crate::status::{GroupStatus, Voter};
use crate::transport::frames::MAX_FRAME_BYTES;
use crate::transport::net::Listener;
use crate::{admission, leave, listen, proposals, publish, reform, search};

/// Several round trips, and still short enough for the caller to notice soon that its partition has moved.
const RENEWAL_PATIENCE: Duration = Duration::from_millis(100);

/// This node's place in a cluster. Clones share it.
#[derive(Clone)]
pub struct Cluster {
    node: Arc<Node>,
    /// Taken by [`Self::start`].
    listener: Arc<Mutex<Option<Listener>>>,
}

impl Cluster {
    /// The largest frame that [`Self::send`] carries. A larger one resets the link.
    pub const MAX_FRAME_BYTES: usize = MAX_FRAME_BYTES;

    /// Opens and locks the data folder, blocking for up to 10 s while another process has it. Call it inside a tokio
    /// runtime.
    pub fn new(config: ClusterConfig) -> Result<Self, Error> {
        let (node, listener) = Node::new(config)?;
        Ok(Self { node: Arc::new(node), listener: Arc::new(Mutex::new(Some(listener))) })
    }

    /// Finds, founds or joins the cluster in the background.
    ///
    /// # Panics
    /// If it is called twice.
    pub fn start(&self, data_plane: Arc<dyn DataPlane>) {
        let listener = self.listener.lock().take().expect("a cluster is started only once");
        let node = self.node.clone();
        self.node.tasks.spawn(listen::listen(node.clone(), listener));
        self.node.tasks.spawn(publish::run(node.clone(), data_plane));
        self.node.tasks.spawn(async move {
            if let Err(error) = search::run(&node).await {
                return node.fail(error);
            }
            node.tasks.spawn(admission::stay_admitted(node.clone()));
            node.tasks.spawn(reform::keep_a_group(node.clone()));
            node.tasks.spawn(reform::look_for_survivors(node.clone()));
        });
    }

    pub fn node_id(&self) -> NodeId {
        self.node.id()
    }

    /// Returns once this node has been admitted, and the data plane has been told.
    pub async fn joined(&self) {
        self.node.await_version(1).await;
    }

    /// Returns when the process must end. By then the node has closed its peer connections.
    pub async fn failed(&self) -> Error {
        let mut failures = self.node.failure.subscribe();
        loop {
            if let Some(error) = failures.borrow_and_update().clone() {
                return error;
            }
            let _ = failures.changed().await;
        }
    }

    /// The newest metadata for which [`DataPlane::metadata_changed`] has returned; the default until joined.
    pub fn metadata(&self) -> Arc<Metadata> {
        self.node.metadata()
    }

    /// Follows [`Self::metadata`].
    pub fn watch(&self) -> watch::Receiver<Arc<Metadata>> {
        self.node.watch()
    }

    /// Commits a command, and returns once it is applied here. It answers within 10 s, and may send the command more
    /// than once.
    pub async fn propose(&self, command: Command) -> Result<Applied, ProposeError> {
        proposals::propose(&self.node, command).await
    }

    /// As [`Self::propose`], and returns once the command is also applied on every node that is not suspected.
    pub async fn propose_everywhere(&self, command: Command) -> Result<Applied, ProposeError> {
        proposals::propose_everywhere(&self.node, command).await
    }

    /// Returns once everything that was committed before the call is applied here.
    pub async fn catch_up(&self) -> Result<(), ProposeError> {
        proposals::catch_up(&self.node).await
    }

    /// Queues one data frame, which `encode` appends to the link's buffer, leaving alone what is there already.
    ///
    /// It never waits. Frames are kept while the link is being dialled, and dropped if `to` is this node, is gone or
    /// is no member. `encode` runs under the link's lock, so it must not send.
    pub fn send(&self, to: NodeId, encode: impl FnOnce(&mut Vec<u8>)) {
        self.node.links.send(to, encode);
    }

    /// How much waits to be sent to that node. A link that is left to queue 256 MiB is reset.
    pub fn queued_bytes(&self, to: NodeId) -> usize {
        self.node.links.queued_bytes(to)
    }

    /// Whether `peer` will wait before it acts on any metadata that deposes us. True for ourselves. Takes no lock.
    #[inline]
    pub fn has_lease_from(&self, peer: NodeId, now: Instant) -> bool {
        self.node.leases.has_from(peer, now)
    }

    /// Whether a majority of the voters will, counting ourselves. False while our own metadata says that we are down.
    /// Takes no lock.
    #[inline]
    pub fn has_majority_lease(&self, now: Instant) -> bool {
        self.node.leases.has_majority(now)
    }

    /// Asks all peers for a lease now, and returns at the next grant that counts, or after 100 ms.
    pub async fn renew_leases(&self) {
        let counted = self.node.leases.counted.notified();
        self.node.peers.ping_all();
        let _ = timeout(RENEWAL_PATIENCE, counted).await;
    }

    /// When the last lease ends that we granted to a node that is not live in the newest metadata. Inside
    /// [`DataPlane::metadata_changed`], that is the metadata being passed.
    pub fn deposed_leases_end(&self) -> Instant {
        self.node.leases.deposed_end()
    }

    /// Returns once no node that `version` deposes can hold a majority lease. It keeps trying; drop it to give up.
    pub async fn outwait_deposed(&self, version: u64) {
        proposals::outwait_deposed(&self.node, version).await;
    }

    pub fn group(&self) -> GroupStatus {
        let node = &self.node;
        let group = node.group();
        let leadership = group.as_ref().map(|group| group.leadership()).unwrap_or_default();
        let describe = |folder_id| Voter {
            folder_id,
            consistent_id: leadership.name_of(folder_id),
            reachable: node.reaches(folder_id),
        };
        let presence = node.presence();
        let mut voters: Vec<Voter> = leadership.voters().all().into_iter().map(describe).collect();
        voters.sort_by(|a, b| a.consistent_id.cmp(&b.consistent_id));
        let waiting_for = node.waiting_for.lock().clone();
        GroupStatus {
            folder_id: presence.folder_id,
            leader: leadership.leader.map(describe),
            voters,
            voters_changing: leadership.voters().0.len() > 1,
            has_quorum: group.as_ref().is_some_and(|group| reform::inspect(node, group).has_quorum),
            position: group.map(|group| group.position()).unwrap_or_default(),
            generation: presence.group.map_or(0, |group| group.generation),
            kept: node.kept().filter(|_| waiting_for.is_some()),
            waiting_for,
        }
    }

    /// Returns once a majority of the voters is dead, silent or leaving, so that nothing more can be handed over.
    pub async fn majority_lost(&self) {
        leave::majority_lost(&self.node).await;
    }

    /// Begins a new generation from this survivor, which may be a restarted one that waits for its persistent cluster.
    /// Refused while a majority of the voters answers, or if a survivor that answers is further ahead.
    pub async fn reform(&self) -> Result<(), Error> {
        // On a task of its own, since being cancelled half-way would leave this node in no group.
        let (node, (done, outcome)) = (self.node.clone(), oneshot::channel());
        self.node.tasks.spawn(async move { drop(done.send(reform::reform(node, Initiative::Command).await)) });
        outcome.await.unwrap_or_else(|_| Err(Error::ReformRefused("this node has stopped".into())))
    }

    /// Gives up the lead and the vote, marks this node gone, and closes the peer port. Takes at most 5 s. Call it
    /// after the data has been handed over. A persistent cluster's node keeps a vote that no other can take.
    pub async fn leave(&self) {
        leave::leave(&self.node).await;
    }
}
