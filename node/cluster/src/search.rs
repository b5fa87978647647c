//! From a start to being a member: find the cluster and join it, or found it.
//!
//! A memory-only cluster exists only while one of its members runs. A node takes up its old log and its vote if it
//! finds such a member, and otherwise counts as having no state. A node that is tied to a persistent cluster goes by
//! the rules in [`revival`] instead, and keeps every node that meets it from founding.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{Command, Metadata};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use tokio::time::{Instant, timeout, timeout_at};
use uuid::Uuid;

use crate::discovery::{Answer, Candidate, DiscoveryError, Founding, Survey};
use crate::error::Error;
use crate::group::{Group, enrolment_for};
use crate::messages::{Base, Contact, GroupId, GroupRequest, Phase, Presence, Verdict};
use crate::node::Node;
use crate::proposals::{LEADER_CHANGED, NO_LEADER, NO_MAJORITY};
use crate::revival::{self, Kin, WAY_OUT};
use crate::tasks::Backoff;
use crate::transport::handshake::{self, Greeting, HandshakeError, Purpose};
use crate::{admission, control};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// Once a running member has answered, the other addresses get only this much longer.
const STRAGGLER_PATIENCE: Duration = Duration::from_millis(100);
/// A wait that ends sooner is part of any start, and not worth a warning.
const QUIET_PERIOD: Duration = Duration::from_secs(1);
/// The same for a wait that needs nobody's help, and is long only on a slow machine.
const ROUTINE_QUIET_PERIOD: Duration = Duration::from_secs(10);
const ADMISSION_UNDER_WAY: &str = "the leader has not sent this node's admission yet";
/// How long a revival waits for discovery to work, so that it hears of any node that knows better. Past this it goes
/// by the recorded addresses, since a cluster must be able to start while the API server is down.
const DISCOVERY_PATIENCE: Duration = Duration::from_secs(10);
const REMINDER_PERIOD: Duration = Duration::from_secs(30);

/// Returns once this node has joined.
pub async fn run(node: &Arc<Node>) -> Result<(), Error> {
    let consistent_id = node.contact.consistent_id.clone();
    let search = Search {
        node,
        candidate: Candidate { node_id: node.id(), consistent_id, cluster_id: Uuid::new_v4() },
        started: Instant::now(),
        refusal: Mutex::new(None),
    };
    tokio::select! {
        outcome = search.rounds() => outcome?,
        never = revival::ask_for_admission(node, &search.refusal) => never,
    }
    node.await_version(1).await;
    Ok(())
}

type Regrouping<'a> = tokio::sync::MutexGuard<'a, ()>;

enum Progress {
    Joined,
    Waiting(String),
}

struct Search<'a> {
    node: &'a Arc<Node>,
    candidate: Candidate,
    started: Instant,
    /// The leader's last answer to [`revival::ask_for_admission`], unless it was yes.
    refusal: Mutex<Option<String>>,
}

impl Search<'_> {
    async fn rounds(&self) -> Result<(), Error> {
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        let mut logged = None::<(String, Instant)>;
        while let Progress::Waiting(reason) = self.round().await? {
            {
                let mut waiting_for = self.node.waiting_for.lock();
                if waiting_for.is_none() {
                    break;
                }
                *waiting_for = Some(reason.clone());
            }
            let is_repeat = logged.as_ref().is_some_and(|(old, at)| *old == reason && at.elapsed() < REMINDER_PERIOD);
            let is_routine = [NO_LEADER, LEADER_CHANGED, ADMISSION_UNDER_WAY].contains(&reason.as_str());
            if self.started.elapsed() >= if is_routine { ROUTINE_QUIET_PERIOD } else { QUIET_PERIOD } && !is_repeat {
                tracing::warn!("waiting to join: {reason}");
                logged = Some((reason, Instant::now()));
            }
            if timeout(backoff.next_pause(), self.node.await_version(1)).await.is_ok() {
                break;
            }
        }
        Ok(())
    }

    async fn round(&self) -> Result<Progress, Error> {
        let node = self.node;
        let listed = node.discovery.addresses().await;
        let addresses = places_to_look(node, &listed);
        let (holding, enrolment) = (revival::holding(node), node.store.enrolment().map_err(Error::group)?);
        let answers = tokio::select! {
            answers = survey(node, addresses, Until::AMemberAnswers) => answers,
            () = node.await_version(1) => return Ok(Progress::Joined),
        };
        let greetings: Vec<&Greeting> = (answers.iter())
            .filter_map(|(_, answer)| answer.as_ref().ok())
            .filter(|greeting| greeting.contact.node_id != node.id())
            .collect();

        // A re-forming by command moves a waiting node to another group too.
        let regrouping = node.regrouping.lock().await;
        if node.store.enrolment().map_err(Error::group)? != enrolment {
            return Ok(Progress::Waiting("the metadata group has been re-formed".into()));
        }
        if let Some(holding) = holding {
            return self.revive(&Kin::among(&greetings, holding), listed.err(), regrouping).await;
        }
        // Two clusters answer only after a founding was forced. Prefer the one that we were in.
        let former = enrolment.map(|old| old.group.cluster_id);
        let running = greetings.iter().filter_map(|greeting| greeting.presence.running_in());
        if let Some(group) = running.max_by_key(|id| (Some(id.cluster_id) == former, id.generation, id.origin)) {
            return self.join(group, &greetings, regrouping).await;
        }

        // Our log may have ended just before the cluster became persistent, and our vote may be needed.
        let keepers =
            || greetings.iter().filter_map(|greeting| Some((&greeting.contact, greeting.holding?.cluster_id)));
        if let Some((_, cluster_id)) = keepers().find(|(_, cluster_id)| Some(*cluster_id) == former) {
            node.keep(cluster_id);
            return Ok(Progress::Waiting("looking for the rest of the persistent cluster".into()));
        }
        // We were joining a cluster whose last member has gone. Its restarted voters must not revive it while
        // another node founds anew, so nobody founds until a later round finds them all outside it.
        if node.group().is_some() {
            let progress = self.withdraw("the cluster that this node was joining no longer answers").await;
            if let (recalled, true) = revival::recall(&node.store)? {
                node.keep(recalled.cluster_id);
            }
            return Ok(progress);
        }
        if let Some((Contact { consistent_id, address, .. }, cluster_id)) = keepers().next() {
            return Ok(Progress::Waiting(format!(
                "{consistent_id} at {address} holds the persistent cluster {cluster_id}; this node joins once that runs"
            )));
        }
        if let Err(error) = listed {
            return Ok(Progress::Waiting(format!("discovery failed: {error}")));
        }
        let incompatible = answers.iter().find(|(_, answer)| matches!(answer, Err(HandshakeError::Incompatible(_))));
        if let Some((address, Err(error))) = incompatible {
            return Ok(Progress::Waiting(format!("at {address}, {error}")));
        }
        let survey =
            Survey { answers: answers.iter().map(|(address, answer)| (*address, self.classify(answer))).collect() };
        match node.discovery.may_found(&self.candidate, &survey).await {
            Ok(Founding::Found) => self.found().await,
            Ok(Founding::Wait(reason)) => Ok(Progress::Waiting(reason)),
            Err(error) => Ok(Progress::Waiting(format!("discovery failed: {error}"))),
        }
    }

    /// One round of a node that is tied to a persistent cluster.
    async fn revive(
        &self,
        kin: &Kin<'_>,
        failure: Option<DiscoveryError>,
        regrouping: Regrouping<'_>,
    ) -> Result<Progress, Error> {
        let node = self.node;
        let id = match kin.group_to_enter(node) {
            Ok(id) => id,
            Err(reason) => return Ok(self.withdraw(&reason).await),
        };
        if let Some((_, log)) = kin.best_informed(id) {
            let mut known = node.known_committed.lock();
            let before = known.filter(|(group, _)| *group == id).map(|(_, committed)| committed);
            *known = Some((id, log.committed.max(before.unwrap_or_default())));
        }
        // Running members of an older generation learn of ours in this way.
        for greeting in &kin.greetings {
            control::meet(node, &greeting.contact);
        }
        if kin.greetings.iter().any(|greeting| greeting.presence.running_in() == Some(id)) {
            return self.join(id, &kin.greetings, regrouping).await;
        }
        if let Some(error) = failure.filter(|_| node.group().is_none() && self.started.elapsed() < DISCOVERY_PATIENCE) {
            return Ok(Progress::Waiting(format!("discovery failed: {error}")));
        }
        let Some(group) = self.enter(id).await? else { return Ok(Progress::Joined) };
        Ok(Progress::Waiting(kin.reason_to_wait(node, &group, self.refusal.lock().clone())))
    }

    fn classify(&self, answer: &Result<Greeting, HandshakeError>) -> Answer {
        match answer {
            Ok(greeting) if greeting.contact.node_id == self.node.id() => Answer::Myself,
            Ok(Greeting { contact, presence: Presence { phase: Phase::Searching, .. }, .. }) => {
                Answer::NoCluster { node_id: contact.node_id, consistent_id: contact.consistent_id.clone() }
            }
            Err(error) if error.proves_absence() => Answer::Refused,
            _ => Answer::Silent,
        }
    }

    async fn found(&self) -> Result<Progress, Error> {
        let (node, cluster_id) = (self.node, self.candidate.cluster_id);
        let enrolment =
            enrolment_for(node, GroupId { cluster_id, generation: 1, origin: node.id(), base: Base::default() })?;
        let founder = node.identity(enrolment.folder_id);
        let mut metadata = Metadata::default();
        metadata.apply(&Command::Found { cluster_id, settings: node.founding, founder }).map_err(Error::group)?;
        tracing::info!(%cluster_id, "founding a cluster");
        Group::begin(node, enrolment, metadata).await?;
        Ok(Progress::Joined)
    }

    async fn join(&self, id: GroupId, greetings: &[&Greeting], regrouping: Regrouping<'_>) -> Result<Progress, Error> {
        let node = self.node;
        let members: Vec<&Contact> = (greetings.iter())
            .filter(|greeting| greeting.presence.running_in() == Some(id))
            .map(|greeting| &greeting.contact)
            .collect();
        // The leader checks this too, but if our folder is a copy of that node's we must not even vote.
        if let Some(twin) = members.iter().find(|member| member.consistent_id == node.contact.consistent_id) {
            return Ok(self.withdraw(&admission::in_use(twin)).await);
        }
        let Some(group) = self.enter(id).await? else { return Ok(Progress::Joined) };
        drop(regrouping);
        // There may be no leader until the restarted voters have found each other.
        for greeting in greetings.iter().filter(|greeting| greeting.presence.group == Some(id)) {
            control::meet(node, &greeting.contact);
        }

        let sponsor = members.choose(&mut rand::rng()).and_then(|member| node.peers.get(member.node_id));
        let ask = async {
            let sponsor = sponsor.ok_or("no member can be reached")?;
            node.peers.wait_for(|| sponsor.is_answering().then_some(())).await;
            let request = GroupRequest::Join(node.identity(group.folder_id)).to(id);
            let verdict: Verdict = sponsor.call(&request).await.map_err(|error| error.to_string())?;
            verdict.map_err(|rejection| rejection.to_string())?;
            std::future::pending::<Result<(), String>>().await
        };
        Ok(tokio::select! {
            () = node.await_version(1) => Progress::Joined,
            outcome = timeout(2 * admission::ATTEMPT, ask) => Progress::Waiting(match outcome {
                Ok(Err(reason)) if reason.contains(NO_MAJORITY) => format!("{reason}; {WAY_OUT}"),
                Ok(Err(reason)) => reason,
                _ => ADMISSION_UNDER_WAY.into(),
            }),
        })
    }

    /// Moves to that group unless we are in it. `None` if we have been admitted to another meanwhile.
    async fn enter(&self, id: GroupId) -> Result<Option<Arc<Group>>, Error> {
        if let Some(group) = self.node.group().filter(|group| group.id == id) {
            return Ok(Some(group));
        }
        match self.withdraw("the cluster has moved on to another group").await {
            Progress::Joined => Ok(None),
            Progress::Waiting(_) => Group::enter(self.node, id).await.map(Some),
        }
    }

    /// Leaves the group that we were joining, if any, unless the admission has arrived after all.
    async fn withdraw(&self, reason: &str) -> Progress {
        let withdrawn = self.node.change_presence(|presence| {
            let joined = matches!(presence.phase, Phase::Running | Phase::Leaving);
            if !joined {
                *presence = Presence::searching(presence.folder_id);
            }
            !joined
        });
        if !withdrawn {
            return Progress::Joined;
        }
        if let Some(group) = self.node.group.send_replace(None) {
            group.close().await;
        }
        Progress::Waiting(reason.into())
    }
}

/// What discovery has listed and, unless that is everything, where else a member may be.
pub fn places_to_look(node: &Node, listed: &Result<Vec<SocketAddr>, DiscoveryError>) -> Vec<SocketAddr> {
    let mut addresses = listed.clone().unwrap_or_default();
    if listed.is_err() || !node.discovery.lists_every_node() {
        addresses.extend(&node.recorded);
        addresses.extend(node.acquaintances.all());
    }
    addresses
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Until {
    AMemberAnswers,
    AllHaveHadTime,
}

/// Greets each address once. The answers are in the order of the addresses.
pub async fn survey(
    node: &Node,
    mut addresses: Vec<SocketAddr>,
    until: Until,
) -> Vec<(SocketAddr, Result<Greeting, HandshakeError>)> {
    let mut seen = HashSet::new();
    addresses.retain(|address| seen.insert(*address));
    let mut answers: Vec<_> = addresses.iter().map(|address| (*address, Err(HandshakeError::TimedOut))).collect();
    let ask =
        |(position, address)| async move { (position, handshake::dial(address, node.greeting(Purpose::Survey)).await) };
    let mut pending: FuturesUnordered<_> = addresses.into_iter().enumerate().map(ask).collect();
    let mut deadline = None;
    loop {
        let next = match deadline {
            Some(deadline) => timeout_at(deadline, pending.next()).await.unwrap_or(None),
            None => pending.next().await,
        };
        let Some((position, answer)) = next else { return answers };
        let answer = answer.map(|(_, greeting)| greeting).inspect(|greeting| revival::take_note(node, greeting));
        if until == Until::AMemberAnswers
            && answer
                .as_ref()
                .is_ok_and(|other| other.presence.running_in().is_some() && other.contact.node_id != node.id())
        {
            deadline.get_or_insert(Instant::now() + STRAGGLER_PATIENCE);
        }
        answers[position].1 = answer;
    }
}
