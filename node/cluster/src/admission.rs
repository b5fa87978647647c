//! Letting a node in, on the leader, and asking to be let back in after being marked down.

use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{Command, Identity, Rejection};
use tokio::time::{sleep, timeout};

use crate::group::Group;
use crate::messages::{Contact, Errand, Phase, Verdict};
use crate::node::Node;
use crate::peers::TICK;
use crate::proposals::{LEADER_CHANGED, ask_leader, commit};
use crate::transport::calls::CallError;
use crate::{control, liveness};

/// How long one request for admission is pursued, before the asker looks at the cluster afresh.
pub const ATTEMPT: Duration = Duration::from_millis(1500);
/// How long the leader waits for the newcomer to answer, or for its predecessor to stop. Shorter than an attempt, so
/// that the asker learns the reason.
const PEER_PATIENCE: Duration = Duration::from_secs(1);

pub async fn admit(node: &Arc<Node>, group: &Group, identity: Identity, seen: u64) -> Result<Verdict, CallError> {
    if !group.leads_up_to_date() {
        return Err(CallError::new(LEADER_CHANGED));
    }
    // A node that the leader cannot reach would only be marked down again.
    if identity.node_id != node.id() {
        let peer =
            control::meet(node, &Contact::from(&identity)).ok_or_else(|| CallError::new("too many nodes wait"))?;
        if timeout(PEER_PATIENCE, node.peers.wait_for(|| peer.is_answering().then_some(()))).await.is_err() {
            let address = identity.addresses.peer;
            return Err(CallError(format!("the leader gets no answer at {address}, which this node advertises")));
        }
    }

    let metadata = group.metadata();
    let predecessor = metadata.members.get(&identity.consistent_id).filter(|old| old.node_id() != identity.node_id);
    if let Some(old) = predecessor {
        let has_stopped = || match node.peers.get(old.node_id()) {
            _ if liveness::is_succeeded(node, old) => true,
            Some(peer) => peer.is_suspect(),
            None => !old.is_live(),
        };
        if timeout(PEER_PATIENCE, node.peers.wait_for(|| has_stopped().then_some(()))).await.is_err() {
            return Ok(Err(Rejection::InvalidNode(in_use(&Contact::from(&old.identity)))));
        }
    }
    commit(group, Command::Admit { identity, replaces: predecessor.map(|old| old.node_id()), seen }).await
}

pub fn in_use(holder: &Contact) -> String {
    format!("the consistent id {:?} is in use by the node at {}", holder.consistent_id, holder.address)
}

/// Asks for admission whenever our own metadata says that we are down. That the data plane has seen this is what
/// makes coming back safe: it has given up whatever it held.
pub async fn stay_admitted(node: Arc<Node>) {
    let mut versions = node.watch();
    loop {
        let Ok(seen) = versions.wait_for(|metadata| !metadata.is_live(node.id())).await.map(|seen| seen.version) else {
            return;
        };
        let presence = node.presence();
        if presence.phase == Phase::Leaving {
            return;
        }
        let errand = Errand::Admit { identity: node.identity(presence.folder_id), seen };
        match ask_leader(&node, &errand, ATTEMPT).await {
            Ok(Ok(applied)) => drop(timeout(ATTEMPT, node.await_version(applied.version)).await),
            Ok(Err(rejection)) => {
                tracing::info!(%rejection, "this node was marked down, and cannot come back yet");
                sleep(TICK).await;
            }
            Err(error) => tracing::info!(%error, "this node was marked down, and cannot come back yet"),
        }
    }
}
