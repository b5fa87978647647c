//! The leader's duty to mark down the members that do not answer, and to free the seats of those that stay away.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{BaselinePolicy, Command, Departure, Member, MemberStatus, Metadata, NodeId};
use tokio::time::{Instant, sleep, timeout};

use crate::group::Group;
use crate::node::Node;
use crate::peers::{Health, TICK};
use crate::proposals::{DEADLINE, commit, futile};

/// After being cut off itself, the leader gives every member this long to be heard again.
const RECONNECTION_GRACE: Duration = Duration::from_secs(2);
/// A new leader refuses writes until the voters have answered it once.
const RETRY: Duration = Duration::from_millis(10);

pub async fn run(node: Arc<Node>, group: Arc<Group>) {
    let (mut leadership, mut states, mut peers) = (group.leadership.clone(), group.state.clone(), node.peers.changes());
    let mut absent_since = HashMap::new();
    let (mut cut_off, mut grace_ends) = (false, Instant::now());
    loop {
        let now = Instant::now();
        states.mark_unchanged();
        let voters = leadership.borrow_and_update().voters();
        let (leading, metadata) = (group.leads_up_to_date(), group.metadata());
        let has_quorum = voters.have_majority(|voter| node.reaches(voter));
        if std::mem::replace(&mut cut_off, !has_quorum && !voters.all().is_empty()) {
            grace_ends = now + RECONNECTION_GRACE;
        }
        // Followers keep this too, so that a change of leader does not start the timeout over. Without a majority
        // nobody could have come back, so that does.
        absent_since.retain(|id, _| has_quorum && metadata.member(*id).is_some_and(|member| !member.is_live()));
        for member in metadata.members.values().filter(|member| has_quorum && !member.is_live()) {
            absent_since.entry(member.node_id()).or_insert(now);
        }

        let mut look_again = None;
        if leading && has_quorum {
            // When most voters are late too, the fault is probably ours.
            let is_prompt =
                |voter| voter == group.folder_id || node.peers.holder(voter).is_some_and(|peer| peer.is_prompt());
            let trusts_silence = now >= grace_ends && voters.have_majority(is_prompt);
            let mut commands = Vec::new();
            for (member, health) in most_hopeless_first(others(&node, &metadata)) {
                match departure(member, health) {
                    Some(_) if health != Health::Dead && !trusts_silence => look_again = Some(TICK),
                    Some(departure) => commands.push(Command::MarkDown { node: member.node_id(), departure }),
                    None => {}
                }
            }
            if commands.is_empty() {
                let (expired, next_expiry) = expiries(&metadata, &absent_since, now);
                // A seat that cannot be freed stays so until the metadata changes, which wakes us.
                commands.extend(expired.into_iter().find(|command| futile(&group, command).is_none()));
                look_again = look_again.or(next_expiry);
            }
            // One at a time, since what we believe of the others may change while it commits.
            if let Some(command) = commands.into_iter().next() {
                let _ = timeout(DEADLINE, commit(&group, command)).await;
                look_again = Some(RETRY);
            }
        }
        tokio::select! {
            _ = leadership.changed() => {}
            _ = states.changed() => {}
            _ = peers.changed() => {}
            () = sleep(look_again.unwrap_or_default()), if look_again.is_some() => {}
        }
    }
}

fn others<'a>(node: &'a Node, metadata: &'a Metadata) -> impl Iterator<Item = (&'a Member, Health)> {
    metadata.members.values().filter(|member| member.node_id() != node.id()).map(|member| {
        let heard = node.peers.get(member.node_id()).map_or(Health::Unheard, |peer| peer.fitness());
        (member, if is_succeeded(node, member) { Health::Dead } else { heard })
    })
}

/// Whether another process has the member's folder. Its lock proves a death that silence at the old address does not.
pub fn is_succeeded(node: &Node, member: &Member) -> bool {
    let folder = member.identity.folder_id;
    let is_another = folder == node.presence().folder_id
        || node.peers.holder(folder).is_some_and(|holder| holder.contact.node_id != member.node_id());
    is_another && !node.peers.get(member.node_id()).is_some_and(|peer| peer.is_answering())
}

/// The last copy of a partition to be marked down is the one that it waits for, so that should be one that may return.
fn most_hopeless_first<T>(members: impl Iterator<Item = (T, Health)>) -> Vec<(T, Health)> {
    let mut members: Vec<_> = members.collect();
    members.sort_by_key(|(_, health)| (*health != Health::Dead, *health != Health::Lost));
    members
}

/// What a member's health calls for, unless the metadata says so already.
fn departure(member: &Member, health: Health) -> Option<Departure> {
    match health {
        Health::Silent if member.is_live() => Some(Departure::Offline),
        Health::Lost | Health::Dead if member.status != MemberStatus::Gone => Some(Departure::Gone),
        _ => None,
    }
}

/// The seats whose time is up, and how long it is until the next one's.
fn expiries(
    metadata: &Metadata,
    absent_since: &HashMap<NodeId, Instant>,
    now: Instant,
) -> (Vec<Command>, Option<Duration>) {
    let BaselinePolicy::Auto { timeout } = metadata.baseline_policy else { return (Vec::new(), None) };
    let (mut expired, mut waits) = (Vec::new(), Vec::new());
    for (id, member) in metadata.members.iter().filter(|(id, _)| metadata.baseline.contains(id)) {
        match absent_since.get(&member.node_id()).map(|since| timeout.saturating_sub(now - *since)) {
            Some(Duration::ZERO) => {
                expired.push(Command::ExpireSeat { consistent_id: id.clone(), since: member.since })
            }
            left => waits.extend(left),
        }
    }
    (expired, waits.into_iter().min())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_dead_are_marked_down_before_the_silent() {
        let members = [("paused", Health::Silent), ("long silent", Health::Lost), ("killed", Health::Dead)];
        let order: Vec<_> = most_hopeless_first(members.into_iter()).into_iter().map(|(name, _)| name).collect();
        assert_eq!(order, ["killed", "long silent", "paused"]);
    }
}
