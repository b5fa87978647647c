//! A planned exit, which must not cost the others their majority.
//!
//! In a memory-only cluster a node that leaves gives up its vote, so the group shrinks with the cluster. In a
//! persistent one it will be back, and keeps its vote unless a learner can take it: a group that shrank to the last node
//! of a full stop could be revived from that one folder only.

use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{Command, Departure, FolderId, MemberStatus, Metadata, RegionKind};
use tokio::time::{sleep, timeout};

use crate::group::Group;
use crate::messages::{Errand, Phase};
use crate::node::Node;
use crate::proposals::ask_leader;
use crate::quorum::Voters;

/// Moving a vote takes a few commits. If they do not come, leaving is no worse than a crash.
const PATIENCE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(10);

pub async fn leave(node: &Arc<Node>) {
    let was_running = node.change_presence(|presence| {
        let running = presence.phase == Phase::Running;
        if running {
            // The leader takes it from here.
            presence.phase = Phase::Leaving;
        }
        running
    });
    if was_running {
        let depart = async {
            while has_duties(node) {
                sleep(POLL).await;
            }
            let gone = Errand::Propose(Command::MarkDown { node: node.id(), departure: Departure::Gone });
            // The closed port will tell the leader as much, should this fail.
            let _ = ask_leader(node, &gone, PATIENCE).await;
        };
        let pointless = async {
            while anyone_carries_on(node) {
                sleep(POLL).await;
            }
        };
        tokio::select! {
            outcome = timeout(PATIENCE, depart) => {
                if outcome.is_err() {
                    tracing::warn!("leaving without the metadata group's consent");
                }
            }
            () = pointless => {}
        }
    }
    node.stop();
}

pub async fn majority_lost(node: &Node) {
    let stays = |voter| voter == node.presence().folder_id || is_staying(node, voter);
    // Between two generations there is no group for a moment.
    while node.group().is_none_or(|group| group.leadership().voters().have_majority(stays)) {
        sleep(POLL).await;
    }
}

/// Whether we lead, or have a vote to pass on by either the applied or the logged membership.
fn has_duties(node: &Node) -> bool {
    node.group().is_some_and(|group| {
        let applied = Voters::of(group.state.borrow().membership.membership());
        let leadership = group.leadership();
        let logged = leadership.voters();
        let is_settled = applied == logged && logged.0.len() == 1;
        let keeps_vote =
            comes_back(&group.metadata(), &node.contact.consistent_id) && is_settled && !has_successor(node, &group);
        leadership.leading || (!keeps_vote && (applied.contains(group.folder_id) || logged.contains(group.folder_id)))
    })
}

/// Whether there is a working group, and it will go on working without us.
///
/// If not, we are not marked gone either. That keeps our copies in sync, for whichever majority starts first.
fn anyone_carries_on(node: &Node) -> bool {
    let Some(group) = node.group().filter(|group| group.has_quorum(node)) else { return false };
    let metadata = group.metadata();
    if comes_back(&metadata, &node.contact.consistent_id) {
        let voters = group.leadership().voters();
        return voters.0.len() > 1
            || voters.have_majority(|voter| is_staying(node, voter))
            || has_successor(node, &group);
    }
    metadata
        .live_members()
        .filter_map(|member| node.peers.get(member.node_id()))
        .any(|peer| !peer.is_suspect() && peer.presence().is_none_or(|presence| presence.phase != Phase::Leaving))
}

/// Whether a node that stops is expected back with its folder, as it has a seat and keeps data on disk.
pub fn comes_back(metadata: &Metadata, consistent_id: &str) -> bool {
    let mut kinds = metadata.members.get(consistent_id).into_iter().flat_map(|member| member.identity.regions.values());
    metadata.baseline.contains(consistent_id) && kinds.any(|kind| *kind == RegionKind::Persistent)
}

/// Whether the leader has a learner to give our vote to.
fn has_successor(node: &Node, group: &Group) -> bool {
    let (metadata, voters) = (group.metadata(), group.leadership().voters());
    let seated = metadata.members.iter().filter(|(id, _)| metadata.baseline.contains(id));
    let mut online = seated.filter(|(_, it)| it.status == MemberStatus::Online).map(|(_, it)| it.identity.folder_id);
    voters.contains(group.folder_id) && online.any(|folder| !voters.contains(folder) && is_staying(node, folder))
}

/// Whether another process holds that folder, answers, and is not leaving.
fn is_staying(node: &Node, folder: FolderId) -> bool {
    node.peers.holder(folder).and_then(|peer| peer.presence()).is_some_and(|presence| presence.phase != Phase::Leaving)
}
