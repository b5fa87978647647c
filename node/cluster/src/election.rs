//! Starts an election as soon as the failure detector misses the leader.
//!
//! openraft's followers refuse to vote for a whole election timeout after they last heard the leader. Short timeouts
//! would make a loaded machine hold needless elections, so they are long, and each voter drops that loyalty by itself
//! when it finds the leader dead or silent. The pre-vote then passes only if a majority has done so. Reads never rely
//! on the loyalty, so dropping it early is safe.

use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::FolderId;
use openraft::errors::Fatal;
use openraft::raft::TransferLeaderRequest;
use tokio::time::{Instant, sleep_until};

use crate::group::Group;
use crate::node::Node;
use crate::peers::Health;
use crate::quorum::Voters;
use crate::raft::{Types, Vote};
use crate::tasks::Backoff;

/// Between one voter's first try and the next one's.
const STAGGER: Duration = Duration::from_millis(40);
/// Between pre-votes, which cost no disk write.
const RETRY: Duration = Duration::from_millis(100);
/// How long an election under way is left alone. It doubles, so that one gets through on any disk.
const FIRST_PATIENCE: Duration = Duration::from_millis(300);
const LONGEST_PATIENCE: Duration = Duration::from_secs(3);
/// A leader that has stepped down unseen shows only in a later ping, which signals no change.
const RECHECK: Duration = Duration::from_secs(1);

pub async fn run(node: Arc<Node>, group: Arc<Group>) {
    // It fails only when Raft has stopped, which is reported elsewhere.
    let _ = campaign_when_needed(&node, &group).await;
}

async fn campaign_when_needed(node: &Node, group: &Group) -> Result<(), Fatal<Types>> {
    let (mut leadership, mut peers) = (group.leadership.clone(), node.peers.changes());
    let mut patience = Backoff::new(FIRST_PATIENCE, LONGEST_PATIENCE);
    let (mut last_vote, mut voted_at, mut due) = (None, Instant::now(), None);
    loop {
        let voters = leadership.borrow_and_update().voters();
        // Asked of Raft itself, since its metrics lag while a vote is being written.
        let vote: Vote = group.raft.with_raft_state(|state| *state.vote_ref()).await?;
        let now = Instant::now();
        if last_vote != Some(vote) {
            let is_under_way = last_vote.is_some() && !vote.committed;
            due = is_under_way.then(|| now + patience.next_pause() + stagger(node, group, &voters));
            (last_vote, voted_at) = (Some(vote), now);
        }

        let leader = vote.leader_id.node_id;
        let is_led = vote.committed && (leader == group.folder_id || still_leads(node, leader, voted_at));
        let may_stand = !group.is_behind(node);
        group.raft.runtime_config().elect(may_stand);
        let can_win = voters.contains(group.folder_id) && voters.have_majority(|voter| node.reaches(voter));
        let mut wake_at = node.peers.next_tick() + RECHECK;
        if is_led {
            patience.reset();
            due = None;
        } else if can_win {
            if vote.committed {
                // A transfer to the leader itself starts no election here. It only ends our loyalty.
                let _ = group.raft.handle_transfer_leader(TransferLeaderRequest::new(vote, leader, None)).await?;
            }
            wake_at = due.unwrap_or_else(|| now + stagger(node, group, &voters));
            if wake_at <= now {
                if may_stand {
                    group.raft.trigger().elect(true).await?;
                }
                wake_at = now + RETRY;
            }
            due = Some(wake_at);
        }
        tokio::select! {
            _ = leadership.changed() => {}
            _ = peers.changed() => {}
            () = sleep_until(wake_at) => {}
        }
    }
}

/// Whether the node that we accepted as leader at `since` answers, and has not denied the role since.
fn still_leads(node: &Node, leader: FolderId, since: Instant) -> bool {
    let heard =
        node.peers.holder(leader).filter(|peer| peer.fitness() == Health::Answering).and_then(|peer| peer.heard());
    heard.is_some_and(|(presence, asked)| presence.leading || asked < since + RETRY)
}

/// Higher ids go first, as they also win a tie within a term.
fn stagger(node: &Node, group: &Group, voters: &Voters) -> Duration {
    let ahead = voters.all().into_iter().filter(|voter| *voter > group.folder_id && node.reaches(*voter));
    STAGGER * ahead.count() as u32
}
