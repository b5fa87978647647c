//! Leases between nodes, which let a primary read without asking anyone.
//!
//! Each answered ping is a lease. The grantor promises: "before I act on any metadata newer than the version in this
//! grant that deposes you, I will wait out this lease". The holder counts the lease from the moment that it sent the
//! ping, so a delay or a pause only shortens it, and only once its data plane has that version.
//!
//! A *majority lease* is a lease from most voters. Whoever restarts a partition elsewhere waits until most voters have
//! applied the change and outwaited their leases, and two majorities share a node. That argument needs both sides to
//! mean the same voters, or adjacent sets of them. So a grant counts towards a majority only if the holder has applied
//! every change of voters that the grantor has logged, and the other side waits one lease after each such change.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use firesteel_metadata::{FolderId, Metadata, NodeId};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::lease_table::LeaseTable;
use crate::messages::{Grant, GroupId, Horizon};
use crate::quorum::Voters;
use crate::raft::log::MembershipObserver;

/// How long a grantor honours a lease. A failover waits this long.
pub const LEASE: Duration = Duration::from_millis(500);
/// How long a holder relies on it. The difference allows clocks to run 10% apart.
const HOLD: Duration = Duration::from_millis(450);

/// What the data plane has been told.
#[derive(Clone)]
pub struct Known {
    pub version: u64,
    pub group: GroupId,
    /// The index of the last applied log entry.
    pub index: u64,
    pub voters: Voters,
    pub live: bool,
}

pub struct Leases {
    me: NodeId,
    /// Times in the atomics and in [`Book`] are nanoseconds since this instant.
    start: Instant,
    held: LeaseTable,
    majority_until: AtomicU64,
    book: Mutex<Book>,
    /// Signalled when a grant has come to count.
    pub counted: Notify,
}

#[derive(Default)]
struct Book {
    /// Version 0 until we have joined. It is ahead of `known` while the data plane is being told.
    newest: Arc<Metadata>,
    horizon: Option<Horizon>,
    granted: HashMap<NodeId, u64>,
    /// The end of any lease that an earlier process in our place may have granted.
    inherited_until: u64,
    known: Option<Known>,
    voters_changed: u64,
    /// Each peer's newest grant, with its end, for as long as we have not applied all that it requires.
    early: HashMap<NodeId, (Grant, u64)>,
    votes: HashMap<FolderId, u64>,
    ended: bool,
}

impl Leases {
    pub fn new(me: NodeId) -> Self {
        Self {
            me,
            start: Instant::now(),
            held: LeaseTable::new(),
            majority_until: AtomicU64::new(0),
            book: Mutex::default(),
            counted: Notify::new(),
        }
    }

    #[inline]
    pub fn has_from(&self, peer: NodeId, now: Instant) -> bool {
        peer == self.me || self.held.holds(peer, self.stamp(now))
    }

    #[inline]
    pub fn has_majority(&self, now: Instant) -> bool {
        match self.majority_until.load(Ordering::Acquire) {
            u64::MAX => true,
            until => self.stamp(now) < until,
        }
    }

    pub fn grant(&self, to: NodeId) -> Option<Grant> {
        // One lock covers recording the grant and reading the version, so whoever announces a version and then asks
        // for `deposed_end` sees every grant that carries an older one.
        let mut book = self.book.lock();
        let horizon = book.horizon.filter(|_| book.newest.is_live(to))?;
        book.granted.insert(to, self.stamp(Instant::now() + LEASE));
        Some(Grant { version: book.newest.version, horizon })
    }

    /// Takes the grant that answered a ping sent at `asked`.
    pub fn receive(&self, from: NodeId, grant: Grant, asked: Instant) {
        let mut book = self.book.lock();
        book.early.insert(from, (grant, self.stamp(asked + HOLD)));
        self.settle(&mut book);
    }

    /// Call it before the data plane is told of `metadata`.
    pub fn announce(&self, metadata: Arc<Metadata>) {
        let (mut book, now) = (self.book.lock(), self.stamp(Instant::now()));
        book.granted.retain(|_, until| *until > now);
        if !metadata.is_live(self.me) {
            book.known.iter_mut().for_each(|known| known.live = false);
            self.majority_until.store(0, Ordering::Release);
        }
        book.newest = metadata;
    }

    /// Call it after the data plane has been told.
    pub fn confirm(&self, known: Known) {
        let mut book = self.book.lock();
        // A founder's first voters replace none. Any other node cannot tell how old the first that it sees are.
        let is_founding = book.known.is_none() && book.inherited_until == 0;
        if !is_founding && book.known.as_ref().is_none_or(|old| old.voters != known.voters) {
            book.voters_changed = self.stamp(Instant::now());
        }
        book.known = Some(known);
        self.settle(&mut book);
    }

    /// Assumes that the process whose seat we take has granted a lease just now.
    pub fn inherit(&self) {
        self.book.lock().inherited_until = self.stamp(Instant::now() + LEASE);
    }

    /// Says which log we keep from now on.
    pub fn set_horizon(&self, horizon: Horizon) {
        let mut book = self.book.lock();
        book.horizon = Some(horizon);
        self.settle(&mut book);
    }

    /// Gives up the majority lease for good. A lone voter's would not run out by itself.
    pub fn end(&self) {
        let mut book = self.book.lock();
        book.ended = true;
        self.settle(&mut book);
    }

    /// When the last lease ends that we granted to a node that is not live in the newest metadata.
    pub fn deposed_end(&self) -> Instant {
        let book = self.book.lock();
        let deposed = book.granted.iter().filter(|(node, _)| !book.newest.is_live(**node));
        self.start + Duration::from_nanos(deposed.map(|(_, until)| *until).fold(book.inherited_until, u64::max))
    }

    /// The voters that the data plane's metadata goes with, and when majority leases from earlier ones have ended.
    pub fn voters(&self) -> (Voters, Instant) {
        let book = self.book.lock();
        let voters = book.known.as_ref().map(|known| known.voters.clone()).unwrap_or_default();
        match book.voters_changed {
            0 => (voters, self.start),
            changed => (voters, self.start + Duration::from_nanos(changed) + LEASE),
        }
    }

    /// Counts the grants whose conditions are met, and works out the majority lease anew.
    fn settle(&self, book: &mut Book) {
        let Book { known: Some(known), early, votes, horizon, ended, .. } = book else { return };
        let instant = Instant::now();
        let now = self.stamp(instant);
        let is_applied = |horizon: &Horizon| horizon.group == known.group && horizon.index <= known.index;
        let mut counted = false;
        votes.retain(|_, until| *until > now);
        early.retain(|peer, (grant, until)| {
            if *until <= now || grant.version > known.version {
                return *until > now;
            }
            self.held.extend(*peer, *until, now);
            counted = true;
            if is_applied(&grant.horizon) {
                let vote = votes.entry(grant.horizon.folder_id).or_default();
                *vote = (*vote).max(*until);
            }
            !is_applied(&grant.horizon)
        });

        // Our own vote is a grant like any other, renewed for as long as our log holds no voters that are news to us.
        let own = horizon.filter(is_applied).map(|horizon| horizon.folder_id);
        if let Some(horizon) = horizon {
            let was_alone = self.majority_until.load(Ordering::Acquire) == u64::MAX;
            if own.is_some() || was_alone {
                votes.insert(horizon.folder_id, self.stamp(instant + HOLD));
            }
        }
        let until = match own {
            _ if *ended || !known.live => 0,
            Some(own) if known.voters.have_majority(|voter| voter == own) => u64::MAX,
            _ => known.voters.agreed(|voter| votes.get(&voter).copied().unwrap_or(0)),
        };
        self.majority_until.store(until, Ordering::Release);
        if counted {
            self.counted.notify_waiters();
        }
    }

    #[inline]
    fn stamp(&self, instant: Instant) -> u64 {
        let elapsed = instant.saturating_duration_since(self.start);
        elapsed.as_secs() * 1_000_000_000 + u64::from(elapsed.subsec_nanos())
    }

    fn move_horizon(&self, to: impl FnOnce(u64) -> u64) {
        let mut book = self.book.lock();
        if let Some(horizon) = &mut book.horizon {
            horizon.index = to(horizon.index);
        }
        self.settle(&mut book);
    }
}

impl MembershipObserver for Leases {
    fn logged(&self, index: u64) {
        self.move_horizon(|old| old.max(index));
    }

    fn truncated(&self, index: u64) {
        self.move_horizon(|old| old.min(index));
    }
}

#[cfg(test)]
mod tests;
