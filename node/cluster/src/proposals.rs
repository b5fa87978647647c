//! Getting the leader to change or confirm the metadata, and waiting until others have it too.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{Applied, Command, FolderId, NodeId, Rejection};
use futures::future::{BoxFuture, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use openraft::ReadPolicy;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use crate::admission;
use crate::error::ProposeError;
use crate::group::Group;
use crate::messages::{Errand, GroupRequest, Request, Verdict};
use crate::node::Node;
use crate::peers::TICK;
use crate::raft::Proposal;
use crate::tasks::Backoff;
use crate::transport::calls::CallError;

/// Outlasts an election after a silent leader several times, and still answers a client within 10 s.
pub const DEADLINE: Duration = Duration::from_secs(9);
/// A command shares its connection with pings, and every node keeps its effect in memory.
const MAX_COMMAND_BYTES: usize = 4 << 20;
pub const NO_MAJORITY: &str = "there is no majority without the voters";
pub const NO_LEADER: &str = "no leader has been elected";
pub const LEADER_CHANGED: &str = "the leader has changed";
const FIRST_RETRY: Duration = Duration::from_millis(5);
const SLOWEST_RETRY: Duration = Duration::from_millis(100);

pub async fn propose(node: &Arc<Node>, command: Command) -> Result<Applied, ProposeError> {
    let bytes = serde_json::to_vec(&command).map_or(usize::MAX, |encoded| encoded.len());
    if bytes > MAX_COMMAND_BYTES {
        return Err(Rejection::TooLarge { bytes, limit: MAX_COMMAND_BYTES }.into());
    }
    ask_and_apply(node, Errand::Propose(command)).await
}

pub async fn propose_everywhere(node: &Arc<Node>, command: Command) -> Result<Applied, ProposeError> {
    let deadline = Instant::now() + DEADLINE;
    let applied = propose(node, command).await?;
    let metadata = node.metadata();
    let others = metadata.live_members().filter(|member| member.node_id() != node.id());
    let waits = others.map(|member| async move {
        timeout_at(deadline, await_version_on(node, member.node_id(), applied.version)).await.map_err(|_| {
            ProposeError::Unavailable(format!("{} has not applied the change", member.identity.consistent_id))
        })
    });
    join_all(waits).await.into_iter().collect::<Result<(), _>>()?;
    Ok(applied)
}

pub async fn catch_up(node: &Arc<Node>) -> Result<(), ProposeError> {
    ask_and_apply(node, Errand::ReadVersion).await.map(drop)
}

async fn ask_and_apply(node: &Arc<Node>, errand: Errand) -> Result<Applied, ProposeError> {
    let deadline = Instant::now() + DEADLINE;
    let applied = ask_leader(node, &errand, DEADLINE).await.map_err(|error| ProposeError::Unavailable(error.0))??;
    timeout_at(deadline, node.await_version(applied.version))
        .await
        .map_err(|_| ProposeError::Unavailable("this node has not caught up with the leader".into()))?;
    Ok(applied)
}

/// Returns once the peer has the version, or is suspected.
async fn await_version_on(node: &Node, peer: NodeId, version: u64) {
    let Some(contact) = node.peers.get(peer) else { return };
    let confirmed = async {
        let mut backoff = Backoff::new(FIRST_RETRY, SLOWEST_RETRY);
        while contact.call::<()>(&Request::AwaitVersion(version)).await.is_err() {
            sleep(backoff.next_pause()).await;
        }
    };
    let mut metadata = node.watch();
    tokio::select! {
        () = confirmed => {}
        () = node.peers.wait_for(|| contact.is_suspect().then_some(())) => {}
        _ = metadata.wait_for(|metadata| !metadata.is_live(peer)) => {}
    }
}

/// Tries until a leader gives a verdict, through elections and changes of generation.
pub async fn ask_leader(node: &Arc<Node>, errand: &Errand, patience: Duration) -> Result<Verdict, CallError> {
    let mut last_error = CallError::new("the leader has not answered");
    let attempts = async {
        let mut backoff = Backoff::new(FIRST_RETRY, SLOWEST_RETRY);
        loop {
            match ask_once(node, errand).await {
                Ok(verdict) => return verdict,
                Err(error) => last_error = error,
            }
            sleep(backoff.next_pause()).await;
        }
    };
    let verdict = timeout(patience, attempts).await;
    verdict.map_err(|_| missing_majority(node).unwrap_or(last_error))
}

/// Names the voters that do not answer, if they are too many.
pub fn missing_majority(node: &Node) -> Option<CallError> {
    let leadership = node.group().filter(|group| !group.has_quorum(node))?.leadership();
    let absent = leadership.voters().all().into_iter().filter(|voter| !node.reaches(*voter));
    let mut names: Vec<String> = absent.map(|voter| leadership.name_of(voter)).collect();
    names.sort();
    (!names.is_empty()).then(|| CallError(format!("{NO_MAJORITY} {}", names.join(", "))))
}

async fn ask_once(node: &Arc<Node>, errand: &Errand) -> Result<Verdict, CallError> {
    let group = node.group().ok_or_else(|| CallError::new("this node is not in a cluster"))?;
    let mut leadership = group.leadership.clone();
    let leader = leadership.borrow().leader.ok_or_else(|| CallError::new(NO_LEADER))?;
    let ask = async {
        if leader == group.folder_id {
            return run_errand(node, &group, errand.clone()).await;
        }
        let peer = node.peers.holder(leader).ok_or_else(|| CallError::new("the leader does not answer"))?;
        peer.call(&GroupRequest::Errand(errand.clone()).to(group.id)).await
    };
    tokio::select! {
        verdict = ask => verdict,
        _ = leadership.wait_for(|now| now.leader != Some(leader)) => Err(CallError::new(LEADER_CHANGED)),
    }
}

/// Fails unless this node leads.
pub fn run_errand<'a>(
    node: &'a Arc<Node>,
    group: &'a Group,
    errand: Errand,
) -> BoxFuture<'a, Result<Verdict, CallError>> {
    let run = async move {
        match errand {
            Errand::Propose(command) => commit(group, command).await,
            Errand::ReadVersion => {
                confirm_lead(group).await.map(|()| Ok(Applied { version: group.metadata().version }))
            }
            Errand::Admit { identity, seen } => admission::admit(node, group, identity, seen).await,
        }
    };
    // Boxed, or openraft's deeply nested futures would become part of the future of everyone who proposes.
    let too_late = |_| Err(CallError::new("the voters have not answered the leader"));
    timeout(DEADLINE, run).map(move |outcome| outcome.unwrap_or_else(too_late)).boxed()
}

/// Commits a command, on the leader. One that would be rejected or change nothing never reaches the log.
pub async fn commit(group: &Group, command: Command) -> Result<Verdict, CallError> {
    if futile(group, &command).is_some() {
        // The verdict stands only if no other leader has gone further.
        confirm_lead(group).await?;
        if let Some(verdict) = futile(group, &command) {
            return Ok(verdict);
        }
    }
    match group.raft.client_write(Proposal(command)).await {
        Ok(response) => response.data.ok_or_else(|| CallError::new("the command got no verdict")),
        Err(error) => {
            // A leader takes writes only while the voters have answered it lately, so have them answer.
            let _ = group.raft.trigger().heartbeat().await;
            Err(CallError(format!("the leader cannot take the change: {error}")))
        }
    }
}

/// The verdict on a command, if it would leave the applied metadata as it is.
pub fn futile(group: &Group, command: &Command) -> Option<Verdict> {
    let metadata = group.metadata();
    let verdict = (*metadata).clone().apply(command);
    (!verdict.as_ref().is_ok_and(|applied| applied.version > metadata.version)).then_some(verdict)
}

/// Returns once a majority has confirmed our lead, and all that was committed before is applied here.
async fn confirm_lead(group: &Group) -> Result<(), CallError> {
    let confirmed = group.raft.ensure_linearizable(ReadPolicy::ReadIndex).await;
    confirmed.map(drop).map_err(|error| CallError(format!("the leader cannot confirm its lead: {error}")))
}

/// Returns once a majority of the voters have each run [`outwait_here`].
pub async fn outwait_deposed(node: &Node, version: u64) {
    node.await_version(version).await;
    loop {
        let (voters, earlier_voters_outwaited) = node.leases.voters();
        let majority = async {
            let mut waits: FuturesUnordered<_> =
                voters.all().into_iter().map(|voter| outwait_on(node, voter, version)).collect();
            let mut done = BTreeSet::new();
            while !voters.have_majority(|voter| done.contains(&voter)) {
                done.insert(waits.next().await?);
            }
            Some(())
        };
        let voters_changed = async {
            while node.leases.voters().0 == voters {
                sleep(TICK).await;
            }
        };
        tokio::select! {
            Some(()) = majority => return sleep_until(earlier_voters_outwaited).await,
            () = voters_changed => {}
        }
    }
}

async fn outwait_on(node: &Node, voter: FolderId, version: u64) -> FolderId {
    if voter == node.presence().folder_id {
        outwait_here(node, version).await;
        return voter;
    }
    loop {
        let peer = node.peers.wait_for(|| node.peers.holder(voter)).await;
        if peer.call::<()>(&Request::Outwait(version)).await.is_ok() {
            return voter;
        }
        sleep(SLOWEST_RETRY).await;
    }
}

pub async fn outwait_here(node: &Node, version: u64) {
    node.await_version(version).await;
    sleep_until(node.leases.deposed_end()).await;
}
