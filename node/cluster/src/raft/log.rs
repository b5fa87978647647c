//! The store as openraft's log.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{EntryPayload, LogState, RaftLogReader};

use super::store::Store;
use super::{Entry, LogId, Types, Vote};

/// Entries share their connection with pings, which one batch must not hold up for long.
const MAX_BATCH_BYTES: usize = 256 << 10;

/// Hears of every change of membership that reaches this node, before the leader can learn that it has.
pub trait MembershipObserver: Send + Sync {
    /// The log, or a snapshot, may hold a new membership at this index.
    fn logged(&self, index: u64);
    /// The log ends at this index now.
    fn truncated(&self, index: u64);
}

#[derive(Clone)]
pub struct Log {
    pub store: Store,
    pub observer: Arc<dyn MembershipObserver>,
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.store.entries((range.start_bound().cloned(), range.end_bound().cloned()), usize::MAX)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.store.entries((Bound::Included(start), Bound::Excluded(end)), MAX_BATCH_BYTES)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        self.store.vote()
    }
}

/// Raft is not told the commit index of the last run: a restarted node shows no metadata until a leader has admitted it anyway.
impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        Ok(LogState { last_purged_log_id: self.store.purged()?, last_log_id: self.store.last_log_id()? })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.store.save_vote(*vote).await
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries: Vec<Entry> = entries.into_iter().collect();
        if let Some(change) = entries.iter().rfind(|entry| matches!(entry.payload, EntryPayload::Membership(_))) {
            self.observer.logged(change.log_id.index);
        }
        self.store.append(entries).await?;
        flushed.io_completed(Ok(()));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.store.truncate_after(last).await?;
        self.observer.truncated(last.map_or(0, |last| last.index));
        Ok(())
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.store.purge(last).await
    }
}
