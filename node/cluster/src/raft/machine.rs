//! The metadata as openraft's state machine. It lives in memory, and starts from the stored snapshot.

use std::io;
use std::sync::Arc;

use firesteel_metadata::Metadata;
use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use tokio::sync::watch;

use super::log::Log;
use super::store::Store;
use super::{LogId, Snapshot, SnapshotMeta, StoredMembership, Types};

/// The outcome of the log up to `last`.
#[derive(Clone, Default)]
pub struct State {
    pub last: Option<LogId>,
    pub membership: StoredMembership,
    pub metadata: Arc<Metadata>,
}

impl From<Snapshot> for State {
    fn from(Snapshot { meta, snapshot }: Snapshot) -> Self {
        Self { last: meta.last_log_id, membership: meta.last_membership, metadata: snapshot }
    }
}

pub struct Machine {
    log: Log,
    state: watch::Sender<State>,
}

impl Machine {
    pub fn open(log: Log) -> io::Result<Self> {
        let state = log.store.snapshot()?.map(State::from).unwrap_or_default();
        Ok(Self { log, state: watch::Sender::new(state) })
    }

    pub fn watch(&self) -> watch::Receiver<State> {
        self.state.subscribe()
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Arc<Metadata>;
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let state = self.state.borrow();
        Ok((state.last, state.membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut state = self.state.borrow().clone();
        let mut answers = Vec::new();
        while let Some((entry, responder)) = entries.try_next().await? {
            state.last = Some(entry.log_id);
            let verdict = match entry.payload {
                EntryPayload::Blank => None,
                EntryPayload::Normal(proposal) => Some(Arc::make_mut(&mut state.metadata).apply(&proposal.0)),
                EntryPayload::Membership(membership) => {
                    state.membership = StoredMembership::new(state.last, membership);
                    None
                }
            };
            answers.extend(responder.map(|responder| (responder, verdict)));
        }
        self.log.store.note_committed(state.last);
        // Whoever gets an answer must find its effect in the state.
        self.state.send_replace(state);
        for (responder, verdict) in answers {
            responder.send(verdict);
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        let State { last, membership, metadata } = self.state.borrow().clone();
        let meta = SnapshotMeta { last_log_id: last, last_membership: membership };
        SnapshotBuilder { store: self.log.store.clone(), snapshot: Snapshot { meta, snapshot: metadata } }
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, metadata: Arc<Metadata>) -> io::Result<()> {
        let snapshot = Snapshot { meta: meta.clone(), snapshot: metadata };
        self.log.observer.logged(meta.last_log_id.map_or(0, |last| last.index));
        self.log.store.save_snapshot(snapshot.clone()).await?;
        self.log.store.note_committed(meta.last_log_id);
        self.state.send_replace(snapshot.into());
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        self.log.store.snapshot()
    }
}

pub struct SnapshotBuilder {
    store: Store,
    snapshot: Snapshot,
}

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    type SnapshotData = Arc<Metadata>;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.store.save_snapshot(self.snapshot.clone()).await?;
        Ok(self.snapshot.clone())
    }
}
