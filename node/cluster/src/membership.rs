//! The leader's duty to keep the Raft group in step with the cluster: every node that is there learns, and those that
//! [`voters::choose`] picks vote. It takes one step at a time, and looks again after each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{FolderId, Member, MemberStatus, Metadata};
use openraft::ChangeMembers;
use tokio::time::{sleep, timeout};

use crate::group::{Group, Leadership};
use crate::leave;
use crate::messages::{Phase, Presence};
use crate::node::Node;
use crate::proposals::DEADLINE;
use crate::raft::Owner;
use crate::voters::{self, Condition, Contender, Role};

const RETRY: Duration = Duration::from_millis(20);
/// A transfer that has not happened by then is tried again, perhaps to another voter.
const TRANSFER_PATIENCE: Duration = Duration::from_secs(1);

enum Step {
    AddLearners(BTreeMap<FolderId, Owner>),
    HandLeadTo(FolderId),
    SetVoters(BTreeSet<FolderId>),
    RemoveLearners(BTreeSet<FolderId>),
}

pub async fn run(node: Arc<Node>, group: Arc<Group>) {
    let (mut leaderships, mut states, mut peers) =
        (group.leadership.clone(), group.state.clone(), node.peers.changes());
    loop {
        let leadership = leaderships.borrow_and_update().clone();
        states.mark_unchanged();
        let may_act = leadership.leading && group.leads_up_to_date() && group.has_quorum(&node);
        let step = may_act.then(|| next_step(&node, &group, &leadership, &group.metadata())).flatten();
        let acted = step.is_some();
        if let Some(step) = step {
            take(&group, &leadership, step).await;
        }
        tokio::select! {
            _ = leaderships.changed() => {}
            _ = states.changed() => {}
            _ = peers.changed() => {}
            () = sleep(RETRY), if acted => {}
        }
    }
}

fn next_step(node: &Node, group: &Group, leadership: &Leadership, metadata: &Metadata) -> Option<Step> {
    let membership = leadership.membership.membership();
    let peers = node.peers.all();
    let present: BTreeMap<FolderId, (Presence, &str)> = (peers.iter())
        .filter_map(|peer| Some((peer.presence()?, peer.contact.consistent_id.as_str())))
        .chain([(node.presence(), node.contact.consistent_id.as_str())])
        .filter(|(presence, _)| presence.group == Some(group.id))
        .map(|entry| (entry.0.folder_id, entry))
        .collect();

    // Newcomers, and nodes that were dropped while cut off, need the log to learn that they are admitted or down.
    let newcomers: BTreeMap<FolderId, Owner> = (present.iter())
        .filter(|(folder, _)| membership.get_node(folder).is_none())
        .map(|(folder, (_, consistent_id))| (*folder, Owner { consistent_id: consistent_id.to_string() }))
        .collect();
    if !newcomers.is_empty() {
        return Some(Step::AddLearners(newcomers));
    }

    let sets = membership.get_joint_config();
    let current = sets.last()?;
    let contenders: Vec<Contender> = (membership.nodes())
        .map(|(folder, Owner { consistent_id })| {
            let member = metadata.members.get(consistent_id).filter(|member| member.identity.folder_id == *folder);
            let phase = present.get(folder).map(|(presence, _)| presence.phase);
            Contender {
                folder: *folder,
                consistent_id,
                zone: member.and_then(|member| member.identity.zone.as_deref()),
                in_baseline: metadata.baseline.contains(consistent_id),
                role: match current.contains(folder) {
                    true if *folder == group.folder_id => Role::Leader,
                    true => Role::Voter,
                    false => Role::Learner,
                },
                condition: match condition(member, phase) {
                    Condition::Leaving if leave::comes_back(metadata, consistent_id) => Condition::Parting,
                    Condition::Doubtful if metadata.is_persistent() && phase.is_some() => Condition::Returning,
                    condition => condition,
                },
            }
        })
        .collect();
    let chosen = voters::choose(&contenders);

    let steps_down = !chosen.contains(&group.folder_id) || node.presence().phase == Phase::Leaving;
    if steps_down && sets.len() == 1 {
        let heirs = contenders.iter().filter(|heir| heir.role == Role::Voter && chosen.contains(&heir.folder));
        // Without an heir among the present voters, we lead the change as a learner and hand over afterwards.
        if let Some(heir) = heirs.filter(|heir| heir.condition.is_up()).min_by_key(|heir| heir.condition) {
            return Some(Step::HandLeadTo(heir.folder));
        }
    }
    if chosen != *current || sets.len() > 1 {
        return Some(Step::SetVoters(chosen));
    }
    let gone = contenders.iter().filter(|gone| gone.role == Role::Learner && gone.condition == Condition::Crashed);
    Some(gone.map(|gone| gone.folder).collect::<BTreeSet<_>>())
        .filter(|gone| !gone.is_empty())
        .map(Step::RemoveLearners)
}

/// `phase` is that of the process that holds the folder, if one answers.
fn condition(member: Option<&Member>, phase: Option<Phase>) -> Condition {
    match (member.map(|member| member.status), phase) {
        (_, Some(Phase::Leaving)) => Condition::Leaving,
        (Some(MemberStatus::Online), Some(Phase::Running)) => Condition::Online,
        (Some(MemberStatus::Stopping), Some(Phase::Running)) => Condition::Stopping,
        (Some(MemberStatus::Gone) | None, None) => Condition::Crashed,
        _ => Condition::Doubtful,
    }
}

async fn take(group: &Group, leadership: &Leadership, step: Step) {
    let change = match step {
        Step::AddLearners(learners) => ChangeMembers::AddNodes(learners),
        Step::RemoveLearners(learners) => ChangeMembers::RemoveNodes(learners),
        Step::SetVoters(voters) => ChangeMembers::ReplaceAllVoters(voters),
        Step::HandLeadTo(heir) => {
            tracing::info!(to = %leadership.name_of(heir), "handing over the lead of the metadata group");
            let _ = group.raft.trigger().transfer_leader(heir).await;
            let _ = timeout(TRANSFER_PATIENCE, group.leadership.clone().wait_for(|now| !now.leading)).await;
            return;
        }
    };
    let voters = match &change {
        ChangeMembers::ReplaceAllVoters(voters) => voters.iter().map(|voter| leadership.name_of(*voter)).collect(),
        _ => Vec::new(),
    };
    // Those that lose their vote stay on as learners.
    match timeout(DEADLINE, group.raft.change_membership(change, true)).await {
        Ok(Ok(_)) if voters.is_empty() => {}
        Ok(Ok(_)) => tracing::info!(voters = %voters.join(", "), "the metadata group has new voters"),
        Ok(Err(error)) => {
            tracing::debug!(%error, "cannot change the metadata group yet");
            let _ = group.raft.trigger().heartbeat().await;
        }
        Err(_) => tracing::warn!("a change of the metadata group has not been committed within {DEADLINE:?}"),
    }
}
