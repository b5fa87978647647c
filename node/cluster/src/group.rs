//! This node's part in one Raft group, from opening it to closing it.
//!
//! A group begins as a snapshot with one voter, written by the founder or by the survivor that re-forms. Everyone
//! else begins with an empty log, and gets that snapshot from the leader.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use firesteel_metadata::{FolderId, Metadata};
use openraft::async_runtime::WatchReceiver;
use openraft::{Config, ServerState, SnapshotPolicy};
use tokio::sync::watch;

use crate::error::Error;
use crate::messages::{GroupId, Horizon, Phase};
use crate::node::{Node, random_id};
use crate::proposals::DEADLINE;
use crate::quorum::Voters;
use crate::raft::log::Log;
use crate::raft::machine::{Machine, State};
use crate::raft::network::Network;
use crate::raft::store::{Enrolment, Store};
use crate::raft::{LogId, Membership, Owner, Raft, Snapshot, SnapshotMeta, StoredMembership, Vote};
use crate::status::LogPosition;
use crate::tasks::Tasks;
use crate::{election, liveness, membership};

/// Who leads and who votes, by our log, committed or not.
#[derive(Clone, Default, PartialEq)]
pub struct Leadership {
    pub vote: Option<Vote>,
    pub leader: Option<FolderId>,
    pub leading: bool,
    pub membership: Arc<StoredMembership>,
}

impl Leadership {
    fn of(raft: &Raft) -> Self {
        let metrics = raft.server_metrics().borrow_watched().clone();
        let leading = metrics.state == ServerState::Leader;
        Self {
            vote: Some(metrics.vote),
            leader: metrics.current_leader,
            leading,
            membership: metrics.membership_config,
        }
    }

    pub fn voters(&self) -> Voters {
        Voters::of(self.membership.membership())
    }

    pub fn name_of(&self, folder: FolderId) -> String {
        self.membership.get_node(&folder).map_or_else(|| folder.to_string(), |owner| owner.consistent_id.clone())
    }
}

pub struct Group {
    pub id: GroupId,
    pub folder_id: FolderId,
    pub raft: Raft,
    /// What is applied here. Before this node's admission that may be old news.
    pub state: watch::Receiver<State>,
    pub leadership: watch::Receiver<Leadership>,
    tasks: Tasks,
}

fn raft_config() -> Config {
    Config {
        // Elections are started by the failure detector (see `election`), so these timers only catch a leader that
        // answers pings and does nothing else. They can be long, which keeps a slow disk from unseating leaders.
        heartbeat_interval: 1000,
        election_timeout_min: 3000,
        election_timeout_max: 3500,
        // Until `election` has seen that this node may stand.
        enable_elect: false,
        enable_pre_vote: Some(true),
        // A restarted leader has forgotten what it committed, and would answer a read from before that.
        enable_leader_restore: Some(false),
        // A follower whose folder was restored from a copy must not make the leader panic.
        allow_log_reversion: Some(true),
        backoff: "50ms".into(),
        // A restart replays at most this many entries, and a node that has missed a few needs no snapshot.
        snapshot_policy: SnapshotPolicy::LogsSinceLast(1024),
        max_in_snapshot_log_to_keep: 128,
        ..Config::default()
    }
}

impl Group {
    /// Enters a group that exists. What the folder holds is kept if it is of that group, and dropped otherwise.
    pub async fn enter(node: &Arc<Node>, id: GroupId) -> Result<Arc<Self>, Error> {
        let store = node.store.take_over();
        let enrolment = enrolment_for(node, id)?;
        if store.enrolment().map_err(Error::group)? != Some(enrolment) {
            store.enrol(enrolment, None).await.map_err(Error::group)?;
        }
        Self::open(node, store, enrolment).await
    }

    /// Begins a group in which we are the only voter.
    pub async fn begin(node: &Arc<Node>, enrolment: Enrolment, metadata: Metadata) -> Result<Arc<Self>, Error> {
        let me = enrolment.folder_id;
        let owners = BTreeMap::from([(me, Owner { consistent_id: node.contact.consistent_id.clone() })]);
        let membership = Membership::new(vec![BTreeSet::from([me])], owners).map_err(Error::group)?;
        let first = Some(LogId::new(Vote::new(0, me).leader_id, 0));
        let meta = SnapshotMeta { last_log_id: first, last_membership: StoredMembership::new(first, membership) };
        let store = node.store.take_over();
        store.enrol(enrolment, Some(Snapshot { meta, snapshot: Arc::new(metadata) })).await.map_err(Error::group)?;
        Self::open(node, store, enrolment).await
    }

    async fn open(node: &Arc<Node>, store: Store, enrolment: Enrolment) -> Result<Arc<Self>, Error> {
        let Enrolment { folder_id, group: id } = enrolment;
        let index = store.last_log_id().map_err(Error::group)?.map_or(0, |last| last.index);
        node.leases.set_horizon(Horizon { group: id, folder_id, index });
        let log = Log { store, observer: node.leases.clone() };
        let machine = Machine::open(log.clone()).map_err(Error::group)?;
        let state = machine.watch();
        let config = Arc::new(raft_config().validate().map_err(Error::group)?);
        let network = Network { node: node.clone(), group: id };
        let raft = Raft::new(folder_id, config, network, log, machine).await.map_err(Error::group)?;

        // Raft's metrics are blank until it has run for a moment, and blank ones would look like a lost majority.
        raft.with_raft_state(|_| ()).await.map_err(Error::group)?;
        let (reports, leadership) = watch::channel(Leadership::of(&raft));
        let group = Arc::new(Self { id, folder_id, raft, state, leadership, tasks: Tasks::new() });
        // Peers call as soon as they see the presence, and the publisher checks it as soon as it sees the group.
        node.change_presence(|presence| {
            (presence.folder_id, presence.group, presence.leading) = (folder_id, Some(id), false);
            if presence.phase == Phase::Searching {
                presence.phase = Phase::Joining;
            }
            node.group.send_replace(Some(group.clone()));
        });
        group.tasks.spawn(report_leadership(node.clone(), group.clone(), reports));
        group.tasks.spawn(election::run(node.clone(), group.clone()));
        group.tasks.spawn(liveness::run(node.clone(), group.clone()));
        group.tasks.spawn(membership::run(node.clone(), group.clone()));
        group.tasks.spawn(compact(node.clone(), group.clone()));
        Ok(group)
    }

    pub async fn close(&self) {
        self.tasks.stop();
        if let Err(error) = self.raft.shutdown().await {
            tracing::warn!(%error, "the metadata group did not stop cleanly");
        }
    }

    pub fn leadership(&self) -> Leadership {
        self.leadership.borrow().clone()
    }

    pub fn metadata(&self) -> Arc<Metadata> {
        self.state.borrow().metadata.clone()
    }

    pub fn position(&self) -> LogPosition {
        LogPosition::of(self.raft.data_metrics().borrow_watched().last_log)
    }

    /// Whether we lead and have applied an entry of our own term. Until then a new leader's metadata may be behind.
    pub fn leads_up_to_date(&self) -> bool {
        let Leadership { vote, leading, .. } = self.leadership();
        leading && self.state.borrow().last.map(|last| last.leader_id) == vote.map(|vote| vote.leader_id)
    }

    pub fn votes_alone(&self) -> bool {
        self.leadership().voters().have_majority(|voter| voter == self.folder_id)
    }

    /// Whether our log lacks an entry that another node knows to be committed.
    pub fn is_behind(&self, node: &Node) -> bool {
        let known = *node.known_committed.lock();
        known.is_some_and(|(group, committed)| group == self.id && self.position().lacks(committed))
    }

    pub fn has_quorum(&self, node: &Node) -> bool {
        self.leadership().voters().have_majority(|voter| node.reaches(voter))
    }
}

/// The id under which this folder takes part in `group`.
///
/// A folder that drops its log must never again vote in the same group under the same id, having forgotten what it
/// promised. Generations only rise, so it keeps its id along those, and draws a new one on any other move.
pub fn enrolment_for(node: &Node, group: GroupId) -> Result<Enrolment, Error> {
    let folder_id = match node.store.enrolment().map_err(Error::group)? {
        None => node.presence().folder_id,
        Some(old) if old.group == group || group.supersedes(&old.group) => old.folder_id,
        Some(old) => {
            let GroupId { cluster_id, generation, .. } = old.group;
            tracing::info!(%cluster_id, generation, "discarding the metadata of a cluster that has ended");
            FolderId(random_id())
        }
    };
    Ok(Enrolment { folder_id, group })
}

/// Raft's own policy counts entries, but each restart of a persistent cluster logs a few very large ones, and every
/// later start would replay them.
async fn compact(node: Arc<Node>, group: Arc<Group>) {
    let (mut states, raft) = (group.state.clone(), &group.raft);
    // These calls fail only when Raft has stopped, which is reported elsewhere.
    while states.changed().await.is_ok() {
        let Some(last) = states.borrow().last.filter(|_| node.store.is_worth_compacting()) else { continue };
        let _ = raft.trigger().snapshot().await;
        // The request is dropped if an older snapshot is being built. The next change then asks again.
        let _ = raft.wait(Some(DEADLINE)).metrics(|now| now.snapshot >= Some(last), "a snapshot").await;
        let _ = raft.trigger().purge_log(last.index).await;
    }
}

async fn report_leadership(node: Arc<Node>, group: Arc<Group>, reports: watch::Sender<Leadership>) {
    let mut metrics = group.raft.server_metrics();
    loop {
        let now = Leadership::of(&group.raft);
        node.change_presence(|presence| presence.leading = now.leading);
        if now.leading && !reports.borrow().leading {
            tracing::info!(generation = group.id.generation, "this node leads the metadata group");
        }
        reports.send_if_modified(|reported| std::mem::replace(reported, now.clone()) != now);
        if metrics.changed().await.is_err() {
            break;
        }
    }
    // Closing the group ends this task first, so Raft has stopped by itself.
    let stopped = group.raft.metrics().borrow_watched().running_state.clone();
    match stopped {
        Ok(()) | Err(openraft::errors::Fatal::Stopped) => {}
        Err(fatal) => node.fail(Error::group(fatal)),
    }
}
