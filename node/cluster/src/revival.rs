//! How a persistent cluster outlives its last process.
//!
//! A node is *tied* to a cluster once its disk holds that cluster's data, or its log says that the cluster is
//! persistent and has admitted it. A tied node founds nothing and joins no other cluster. It takes up its old log and its vote although no
//! member runs, and the ordinary election revives the group as soon as a majority of the voters has done the same.
//! Then each node asks the leader for admission, the leader included.
//!
//! Raft itself keeps a log that is merely behind from winning. What it cannot know of is settled by greetings, before
//! a node enters the group:
//!
//! - A newer generation always wins. A node that hears of one stays out of its own.
//! - An old copy of a folder has forgotten promises, and may believe that it is the only voter. So nobody stands for
//!   election while its log lacks an entry that another knows to be committed. That never holds back a node that could
//!   win rightfully.
//!
//! A node that can reach nobody who knows better has only its folder to go by.

use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::Metadata;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use uuid::Uuid;

use crate::admission;
use crate::error::Error;
use crate::group::Group;
use crate::messages::{Errand, GroupId, Holding, LogExtent};
use crate::node::Node;
use crate::peers::TICK;
use crate::proposals::{NO_LEADER, ask_leader, missing_majority};
use crate::raft::store::Store;
use crate::status::Kept;
use crate::transport::handshake::Greeting;

pub const WAY_OUT: &str = "start them or, if their folders are gone for good, run `firesteel reform` on a survivor";
/// An election takes a few milliseconds on a fast disk, and the start waits for it.
const LEADER_POLL: Duration = Duration::from_millis(10);
const RIVAL_REMINDER: Duration = Duration::from_secs(30);

/// The metadata after the whole log, and whether the log ties this node: the cluster was persistent at some point of
/// it, and this folder a member's. A restarted node cannot tell which entries were committed, so any of those points
/// may be the truth. A node that was refused has been sent the log too, and owes the cluster nothing.
pub fn recall(store: &Store) -> Result<(Metadata, bool), Error> {
    let folder_id = store.enrolment().map_err(Error::group)?.map(|enrolment| enrolment.folder_id);
    let (mut persistent, mut admitted) = (false, false);
    let replayed = store.replay_watching(|metadata| {
        persistent |= metadata.is_persistent();
        admitted |= metadata.members.values().any(|member| Some(member.identity.folder_id) == folder_id);
    });
    Ok((replayed.map_err(Error::group)?, persistent && admitted))
}

/// The cluster that a starting node is tied to, if any.
pub fn tie(recalled: &Metadata, persistent: bool, data_of: Option<Uuid>) -> Result<Option<Kept>, Error> {
    let Metadata { cluster_id, version, .. } = *recalled;
    match data_of {
        Some(data) if data != cluster_id && persistent => Err(Error::MixedFolder { data, metadata: cluster_id }),
        Some(data) if data != cluster_id => Ok(Some(Kept { cluster_id: data, version: 0 })),
        _ => Ok((persistent || data_of.is_some()).then_some(Kept { cluster_id, version })),
    }
}

/// What a tied node tells those that survey it.
pub fn holding(node: &Node) -> Option<Holding> {
    let cluster_id = node.kept()?.cluster_id;
    // A store that cannot be read stops Raft, which reports it.
    let log = node.store.extent().ok().flatten().filter(|log| log.group.cluster_id == cluster_id);
    let alone = node.group().is_some_and(|group| group.votes_alone());
    Some(Holding { cluster_id, log, alone })
}

/// Learns from a greeting in a survey, ours or theirs. It warns of two persistent clusters under one name: neither will
/// ever join the other, and clients that know addresses of both would write to both.
pub fn take_note(node: &Node, them: &Greeting) {
    node.acquaintances.note(them);
    let Some((ours, theirs)) = node.kept().zip(them.holding) else { return };
    let mut warned = node.rival_reported.lock();
    if ours.cluster_id != theirs.cluster_id && warned.is_none_or(|at| at.elapsed() >= RIVAL_REMINDER) {
        *warned = Some(Instant::now());
        tracing::warn!(
            node = %them.contact.consistent_id,
            address = %them.contact.address,
            their_cluster_id = %theirs.cluster_id,
            cluster_id = %ours.cluster_id,
            "a node of another cluster has this cluster's name; stop the one that was founded by mistake, and empty \
             its data folder"
        );
    }
}

/// The nodes of our cluster that answered one survey.
pub struct Kin<'a> {
    /// As it was before the survey, so that nobody seems behind for having answered earlier.
    ours: Holding,
    pub greetings: Vec<&'a Greeting>,
    strangers: Vec<&'a Greeting>,
}

impl<'a> Kin<'a> {
    pub fn among(greetings: &[&'a Greeting], ours: Holding) -> Self {
        let (greetings, strangers) = greetings.iter().partition(|them| them.cluster() == Some(ours.cluster_id));
        Self { ours, greetings, strangers }
    }

    /// The group to enter, or the reason to stay out of any.
    pub fn group_to_enter(&self, node: &Node) -> Result<GroupId, String> {
        let Holding { cluster_id, log, .. } = self.ours;
        // If our folder is a copy of that node's we must not even vote.
        if let Some(twin) = self.greetings.iter().find(|them| them.contact.consistent_id == node.contact.consistent_id)
        {
            return Err(admission::in_use(&twin.contact));
        }
        let theirs = self.greetings.iter().filter_map(|them| Some((them.group()?, *them)));
        let newest = theirs.max_by_key(|(id, them)| (id.generation, id.origin, them.presence.running_in().is_some()));
        match (newest, log) {
            (Some((id, them)), _) if log.is_none_or(|ours| id.supersedes(&ours.group)) => {
                them.presence.running_in().ok_or_else(|| {
                    format!(
                        "{} holds generation {} of the cluster, which this folder lacks; it joins once that node runs",
                        them.contact.consistent_id, id.generation
                    )
                })
            }
            (_, Some(ours)) => self.usurper(ours).map_or(Ok(ours.group), Err),
            (_, None) => Err(format!(
                "this node belongs to the cluster {cluster_id}, but its group.redb is missing or was damaged, and no \
                 other node of that cluster answers; start one, or empty the data folder to begin anew{}",
                self.other_cluster()
            )),
        }
    }

    /// A node that has revived the group alone from an old copy. Its log has forked from ours under the same terms,
    /// which Raft would not notice, so the two must never meet.
    fn usurper(&self, ours: LogExtent) -> Option<String> {
        let (them, _) = self.logs_of(ours.group).find(|(them, log)| {
            let alone = them.holding.is_some_and(|holding| holding.alone);
            alone && them.presence.running_in().is_some() && log.end.lacks(ours.committed)
        })?;
        Some(format!(
            "{} runs alone from an old copy of its folder; stop it, empty that folder, and start it after the others",
            them.contact.consistent_id
        ))
    }

    fn logs_of(&self, group: GroupId) -> impl Iterator<Item = (&'a Greeting, LogExtent)> {
        let logs = self.greetings.iter().filter_map(|them| Some((*them, them.holding?.log?)));
        logs.filter(move |(_, log)| log.group == group)
    }

    /// The node that knows the most of the group's log to be committed.
    pub fn best_informed(&self, group: GroupId) -> Option<(&'a Greeting, LogExtent)> {
        self.logs_of(group).max_by_key(|(_, log)| log.committed)
    }

    /// Why this node must not re-form the group, going by the folders of all that answer, in a group or not.
    pub fn objection_to_reforming(&self) -> Option<String> {
        let ours = self.ours.log?;
        let logs = self.greetings.iter().filter_map(|them| Some((&them.contact.consistent_id, them.holding?.log?)));
        let (name, best) = logs.max_by_key(|(_, log)| (log.group.generation, log.group.origin, log.end))?;
        let is_ahead = best.group.supersedes(&ours.group) || (best.group == ours.group && best.end > ours.end);
        is_ahead.then(|| format!("the survivor {name} is further ahead; re-form there"))
    }

    /// Why a node that is in the group, where no member runs yet, has not been admitted.
    pub fn reason_to_wait(&self, node: &Node, group: &Group, refusal: Option<String>) -> String {
        let ahead = self.best_informed(group.id).filter(|(_, log)| group.position().lacks(log.committed));
        let reason = match (ahead.map(|(them, _)| &them.contact.consistent_id), missing_majority(node), refusal) {
            (Some(name), ..) if group.votes_alone() => format!(
                "this folder is an old copy, which {name} is ahead of; start the other nodes or, if this was the only \
                 voter, stop it and run `firesteel reform` on {name}"
            ),
            (_, Some(missing), _) => format!("{missing}; {WAY_OUT}"),
            (Some(name), ..) => format!("{name} is further ahead; this node joins once that one runs"),
            _ if !group.has_quorum(node) => format!("no voter has sent this node the group's log; {WAY_OUT}"),
            (.., refusal) => refusal.unwrap_or_else(|| NO_LEADER.into()),
        };
        reason + &self.other_cluster()
    }

    fn other_cluster(&self) -> String {
        let found = self.strangers.iter().find_map(|them| Some((them.contact.address, them.cluster()?)));
        found.map_or_else(String::new, |(address, other)| {
            format!(" (the node at {address} is of another cluster, {other}, which this folder cannot join)")
        })
    }
}

/// Asks the leader for admission whenever there is one, since no member may be running to pass the request on. It
/// runs beside the surveys, which silent addresses make slow.
pub async fn ask_for_admission(node: &Arc<Node>, refusal: &Mutex<Option<String>>) -> ! {
    loop {
        let Some(group) = node.group().filter(|group| node.kept().is_some() && group.has_quorum(node)) else {
            let (mut groups, mut peers) = (node.group.subscribe(), node.peers.changes());
            tokio::select! {
                _ = groups.changed() => {}
                _ = peers.changed() => {}
                () = sleep(TICK) => {}
            }
            continue;
        };
        if group.leadership().leader.is_none() {
            sleep(LEADER_POLL).await;
            continue;
        }
        let errand = Errand::Admit { identity: node.identity(group.folder_id), seen: 0 };
        *refusal.lock() = match ask_leader(node, &errand, admission::ATTEMPT).await {
            Ok(verdict) => verdict.err().map(|rejection| rejection.to_string()),
            Err(error) => Some(error.to_string()),
        };
        sleep(TICK).await;
    }
}
