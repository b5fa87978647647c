//! A planned exit, which must not cost the others their majority.

use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{Command, Departure};
use tokio::time::{sleep, timeout};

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

/// Whether we lead, or vote by either the applied or the logged membership.
fn has_duties(node: &Node) -> bool {
    node.group().is_some_and(|group| {
        let applied = Voters::of(group.state.borrow().membership.membership());
        let leadership = group.leadership();
        leadership.leading || applied.contains(group.folder_id) || leadership.voters().contains(group.folder_id)
    })
}

/// Whether there is a working group, and a member that will stay in it.
fn anyone_carries_on(node: &Node) -> bool {
    let Some(group) = node.group().filter(|group| group.has_quorum(node)) else { return false };
    let metadata = group.metadata();
    metadata
        .live_members()
        .filter_map(|member| node.peers.get(member.node_id()))
        .any(|peer| !peer.is_suspect() && peer.presence().is_none_or(|presence| presence.phase != Phase::Leaving))
}
