//! Starting over when a majority of the voters is gone for good.
//!
//! The survivor with the longest log applies all of it, marks everyone else that does not answer as gone, and begins
//! a new Raft group under the next generation. The other survivors move to that group when they meet one of its
//! members, and keep running. What only the lost voters had logged is lost with them.
//!
//! A running node that was given up, or has applied more than the new generation began with, exits instead. Its data
//! plane has acted on epochs that the new history does not have, and would go on serving by them.
//!
//! In a persistent cluster the survivors may be restarted nodes that have not been admitted. They re-form in the same
//! way, and are admitted to the new group as to a revived one.

use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{Command, NodeId};
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use crate::error::Error;
use crate::group::{Group, enrolment_for};
use crate::messages::{Base, Contact, GroupId, GroupRequest, Inspection, Phase, Presence};
use crate::node::Node;
use crate::peers::{Health, Peer};
use crate::proposals::DEADLINE;
use crate::raft::machine::State;
use crate::revival::{self, Kin};
use crate::search::Until;
use crate::status::LogPosition;
use crate::{control, search};

const INSPECTION_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a node without a majority thinks again.
const RETRY: Duration = Duration::from_millis(100);
/// How often such a node asks discovery, in case the rest of its cluster now runs at addresses that it does not know.
const SURVEY_PERIOD: Duration = Duration::from_secs(5);

/// Who asked for the re-forming, which decides between survivors that are equally far ahead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Initiative {
    /// Someone chose this node.
    Command,
    /// Every survivor considers it, and only one may go ahead.
    Own,
}

pub fn inspect(node: &Node, group: &Group) -> Inspection {
    // The voters that a log far behind names may have lost their votes long ago.
    let has_quorum = group.has_quorum(node) && !group.is_behind(node);
    Inspection { position: group.position(), leading: group.leadership().leading, has_quorum }
}

pub async fn reform(node: Arc<Node>, initiative: Initiative) -> Result<(), Error> {
    let regrouping = node.regrouping.lock().await;
    let may_reform = match node.presence().phase {
        Phase::Running => true,
        Phase::Joining => node.kept().is_some() && node.store.replay().map_err(Error::group)?.is_founded(),
        Phase::Searching | Phase::Leaving => false,
    };
    let group = node.group().filter(|_| may_reform).ok_or_else(|| {
        let reason = node.waiting_for.lock().as_ref().map_or_else(String::new, |reason| format!(" ({reason})"));
        Error::ReformRefused(format!("this node is not a running member of a cluster{reason}"))
    })?;
    let survivors = check(&node, &group, initiative).await.map_err(Error::ReformRefused)?;

    let generation = group.id.generation + 1;
    tracing::warn!(generation, survivors = survivors.len(), "re-forming the metadata group");
    let begin = async {
        node.group.send_replace(None);
        group.close().await;
        let mut metadata = node.store.replay().map_err(Error::group)?;
        if !metadata.is_founded() {
            // We followed a survivor that died before it had sent us anything.
            metadata = (*node.metadata()).clone();
        }
        let base =
            Base { version: metadata.version, end: LogPosition::of(node.store.last_log_id().map_err(Error::group)?) };
        let id = GroupId { generation, origin: node.id(), base, ..group.id };
        metadata.apply(&Command::Reform { generation, survivors }).map_err(Error::group)?;
        let version = metadata.version;
        Group::begin(&node, enrolment_for(&node, id)?, metadata).await?;
        Ok(version)
    };
    let version = begin.await.inspect_err(|error: &Error| node.fail(error.clone()))?;
    drop(regrouping);
    // A node that waits must be admitted first. If that is refused, its status says why.
    let _ = timeout(DEADLINE, node.await_version(version)).await;
    Ok(())
}

/// The survivors, or the reason why this node must not re-form.
async fn check(node: &Node, group: &Group, initiative: Initiative) -> Result<Vec<NodeId>, String> {
    // Just after a start, a survivor that is further ahead may not have answered yet.
    let all_heard = || node.peers.all().iter().all(|peer| peer.health() != Health::Unheard).then_some(());
    let _ = timeout(INSPECTION_TIMEOUT, node.peers.wait_for(all_heard)).await;
    if let Some((peer, newer)) = newer_group(node, group) {
        return Err(format!("{} is in generation {} already", peer.consistent_id, newer.generation));
    }
    // Ours is read first. A leader without a majority may still be sending entries, and must come out ahead.
    let ours = inspect(node, group);
    // A node in no group has nothing to report.
    let peers: Vec<_> = (node.peers.all().into_iter())
        .filter_map(|peer| Some((peer.presence().filter(|them| them.group == Some(group.id))?.phase, peer)))
        .collect();
    let request = GroupRequest::Inspect.to(group.id);
    let inspect = |(_, peer): &(_, Arc<Peer>)| {
        let (peer, request) = (peer.clone(), &request);
        async move { timeout(INSPECTION_TIMEOUT, peer.call::<Inspection>(request)).await.ok()?.ok() }
    };
    let answers = join_all(peers.iter().map(inspect)).await;

    // A restarted voter may have logged other voters than we have, and find no majority of those. It would win any
    // election among ours, so a majority of them is of no use.
    let restarted = peers.iter().zip(&answers).filter(|((phase, _), _)| *phase == Phase::Joining);
    let stuck = restarted.filter_map(|(_, answer)| answer.filter(|it| !it.has_quorum)).map(|it| it.position).max();
    let can_go_on = |it: &Inspection| it.has_quorum && (it.leading || Some(it.position) >= stuck);
    if can_go_on(&ours) {
        return Err("a majority of the voters answers".into());
    }

    if let Some(objection) = survey_folders(node).await {
        return Err(objection);
    }

    let rank = |inspection: &Inspection, id: NodeId| {
        (inspection.position, (initiative == Initiative::Own).then_some((inspection.leading, id)))
    };
    let (mut best, mut survivors) = ((rank(&ours, node.id()), &node.contact), vec![node.id()]);
    for ((phase, peer), answer) in peers.iter().zip(answers) {
        // A newcomer to a memory-only cluster could not re-form even if it were ahead.
        if *phase == Phase::Joining && node.kept().is_none() {
            continue;
        }
        let name = &peer.contact.consistent_id;
        let Some(theirs) = answer else { return Err(format!("the survivor {name} has not said how far it is")) };
        // A node that waits to join and is behind us may know only voters of long ago.
        if can_go_on(&theirs) && (*phase != Phase::Joining || theirs.position >= ours.position) {
            return Err(format!("a majority of the voters answers {name}"));
        }
        if rank(&theirs, peer.contact.node_id) > best.0 {
            best = (rank(&theirs, peer.contact.node_id), &peer.contact);
        }
        survivors.push(peer.contact.node_id);
    }
    let Contact { node_id, consistent_id, .. } = best.1;
    if *node_id != node.id() {
        return Err(format!("the survivor {consistent_id} is further ahead; re-form there"));
    }
    Ok(survivors)
}

/// A restarted node is in no group until its first survey has ended, so only its greeting tells how far it is.
async fn survey_folders(node: &Node) -> Option<String> {
    node.kept()?;
    let addresses = search::places_to_look(node, &node.discovery.addresses().await);
    let answers = search::survey(node, addresses, Until::AllHaveHadTime).await;
    let greetings = answers.iter().filter_map(|(_, answer)| answer.as_ref().ok());
    let others: Vec<_> = greetings.filter(|greeting| greeting.contact.node_id != node.id()).collect();
    Kin::among(&others, revival::holding(node)?).objection_to_reforming()
}

/// Follows newer generations, and starts one where that needs no human.
pub async fn keep_a_group(node: Arc<Node>) {
    let (mut groups, mut peers) = (node.group.subscribe(), node.peers.changes());
    loop {
        let Some(group) = groups.borrow_and_update().clone() else {
            let _ = groups.changed().await;
            continue;
        };
        let mut leadership = group.leadership.clone();
        leadership.mark_unchanged();
        let has_quorum = group.has_quorum(&node);
        if let Some((_, newer)) = newer_group(&node, &group) {
            if let Err(error) = follow(&node, &group, newer).await {
                return node.fail(error);
            }
        } else if !has_quorum
            && node.kept().is_none()
            && the_absent_are_provably_dead(&node)
            && let Err(error) = reform(node.clone(), Initiative::Own).await
        {
            tracing::debug!(%error, "leaving the re-forming to another node");
        }
        tokio::select! {
            _ = groups.changed() => {}
            _ = peers.changed() => {}
            Ok(()) = leadership.changed() => {}
            () = sleep(RETRY), if !has_quorum => {}
        }
    }
}

/// Looks for the rest of the cluster for as long as this node has no majority or no leader. A persistent cluster also
/// looks for its absent nodes, which may have been revived as another generation at addresses that it does not know.
pub async fn look_for_survivors(node: Arc<Node>) {
    let mut warned = false;
    loop {
        sleep(SURVEY_PERIOD).await;
        let Some(group) = node.group() else { continue };
        let has_quorum = group.has_quorum(&node);
        if !std::mem::replace(&mut warned, !has_quorum) && !has_quorum {
            tracing::warn!("a majority of the metadata group's voters does not answer");
        }
        let misses_some = node.kept().is_some() && node.metadata().members.values().any(|member| !member.is_live());
        // The leader may be a process that started while we were cut off, and that has forgotten us or never knew us.
        let is_led = group.leadership().leader.is_some_and(|leader| node.reaches(leader));
        if has_quorum && is_led && !misses_some {
            continue;
        }
        let addresses = node.discovery.addresses().await.unwrap_or_default();
        for greeting in search::survey(&node, addresses, Until::AMemberAnswers)
            .await
            .into_iter()
            .filter_map(|(_, answer)| answer.ok())
        {
            match greeting.presence.group {
                Some(other) if other.cluster_id == group.id.cluster_id => drop(control::meet(&node, &greeting.contact)),
                Some(other) if !has_quorum && node.kept().is_none() => tracing::warn!(
                    address = %greeting.contact.address,
                    cluster_id = %other.cluster_id,
                    "another cluster runs under this name; restart this node to join it",
                ),
                _ => {}
            }
        }
    }
}

fn newer_group(node: &Node, group: &Group) -> Option<(Contact, GroupId)> {
    // A persistent cluster's newer generation counts even while it waits for a majority: what we served meanwhile
    // would be lost.
    let group_of = |them: Presence| if node.kept().is_some() { them.group } else { them.running_in() };
    let groups =
        node.peers.all().into_iter().filter_map(|peer| Some((peer.contact.clone(), group_of(peer.presence()?)?)));
    groups.filter(|(_, id)| id.supersedes(&group.id)).max_by_key(|(_, id)| (id.generation, id.origin))
}

async fn follow(node: &Arc<Node>, old: &Group, newer: GroupId) -> Result<(), Error> {
    let _regrouping = node.regrouping.lock().await;
    if node.group().is_none_or(|current| current.id != old.id) {
        return Ok(());
    }
    // Rivals count versions in the same range, and the data plane cannot be told two histories of one version.
    if node.metadata().generation >= newer.generation {
        return Err(Error::RivalGeneration(newer.generation));
    }
    tracing::warn!(generation = newer.generation, "the metadata group was re-formed; following");
    node.group.send_replace(None);
    old.close().await;
    let State { last, metadata, .. } = old.state.borrow().clone();
    let is_next = newer.generation == old.id.generation + 1;
    if metadata.version.max(node.metadata().version) > newer.base.version
        || (is_next && newer.base.end.lacks(LogPosition::of(last)))
    {
        return Err(Error::LeftBehind(newer.generation));
    }
    Group::enter(node, newer).await.map(drop)
}

/// Only on loopback does a refused connection prove a death: elsewhere a firewall may be the one that refuses. In a
/// persistent cluster a death proves nothing, since the folder lives on.
fn the_absent_are_provably_dead(node: &Node) -> bool {
    let metadata = node.metadata();
    let others = || metadata.members.values().filter(|member| member.node_id() != node.id());
    let health = |id| node.peers.get(id).map(|peer| peer.health());
    metadata.members.values().all(|member| member.identity.addresses.peer.ip().is_loopback())
        // A silent node may be a voter that is only paused, or a survivor that is further ahead.
        && others().all(|member| matches!(health(member.node_id()), Some(Health::Answering | Health::Dead)))
}
